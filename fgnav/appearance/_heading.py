"""Heading from sweeps: only at the trained heading do fixes move as odometry does.

Each direction of the first sweep is supposed to be the trained one, and odometry's steps are turned
to match. The direction with the least inconsistency and novelty wins. With a camera the measured
turns refine it; without one, its error is up to half a step of the sweep.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._atlas import Atlas
from fgnav.appearance._consistency import inconsistency
from fgnav.core.arrays import Floats, Ints, finite_array
from fgnav.core.planar import wrap_all
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import AppearanceFix, Camera
from fgnav.factors.internal import camera_place

_WIDEST_GAP = math.radians(6)  # between the views that two sweeps give for one direction
_INCONSISTENT = 0.5  # of the distance travelled
_MOST_DISSIMILARITY = 0.8  # that of unrelated images is about 1


@dataclass(frozen=True)
class HeadingResult:
    """Where the robot is, from its sweeps.

    Attributes:
        world_T_odometry: Takes a pose by odometry into the map's frame.
        pose: The body's in the map's frame, at the last image.
        heading_sigma: Of the rotation between the two frames, in radians.
        fixes: The accepted ones among the views that gave the answer, by the image's index.
        directions: (m,), where the camera looked in the first sweep, in radians by odometry.
        inconsistency: (m,), in the map's unit: for each of those, supposing it to be the trained
            one. NaN if a sweep has no such view.
    """

    world_T_odometry: gtsam.Pose2
    pose: gtsam.Pose2
    heading_sigma: float
    fixes: dict[int, AppearanceFix]
    directions: Floats
    inconsistency: Floats


def find_heading(
    atlas: Atlas, images: Iterable[ArrayLike], odometry: ArrayLike, *, camera: Camera | None = None
) -> HeadingResult:
    """Find the robot from turns on the spot at two or more places inside the atlas.

    Args:
        images: Grey or BGR arrays, at most 10 degrees apart if the atlas was trained with a camera,
            and else 5.
        odometry: (n, 3), the body's x, y and heading at each image, in any one frame, in the
            atlas's unit and radians.
        camera: Gives the mounting; by default the one that the atlas was trained with.

    Raises:
        InputError: There are fewer than two sweeps, or the atlas has no grid.
        NoAnswerError: In no direction are the views familiar and their fixes consistent.
    """
    bodies = finite_array(odometry, "odometry", (None, 3))
    if not atlas._grids:
        raise InputError("sweeps are for grids; on a route each fix has the heading")
    sweeps = _sweeps(bodies, min(grid.map.spacing for grid in atlas._grids) / 2)
    answers = [atlas._answer(image) for image in images]
    if len(answers) != len(bodies):
        raise InputError(f"there are {len(bodies)} poses by odometry but {len(answers)} images")
    found = [answer.fix for answer in answers]
    camera = camera or atlas._pipeline.camera
    cameras = np.array([camera_place(gtsam.Pose2(*body), camera)[0] for body in bodies])
    seen = np.array([(*fix.position, fix.heading) for fix in found])
    dissimilarity = np.array([answer.dissimilarity for answer in answers])

    # Row by row: the image of each sweep that looks the way that one of the first sweep does.
    directions = cameras[sweeps[0], 2]
    gaps = [np.abs(wrap_all(cameras[sweep, 2] - directions[:, None])) for sweep in sweeps]
    views = np.column_stack([s[gap.argmin(axis=1)] for s, gap in zip(sweeps, gaps, strict=True)])
    complete = np.max([gap.min(axis=1) for gap in gaps], axis=0) <= _WIDEST_GAP
    if not complete.any():
        raise InputError("the sweeps have no direction in common")
    rotations = np.angle(np.exp(1j * (seen[views, 2] - cameras[views, 2])).sum(axis=1))
    steps = np.diff(cameras[views, :2], axis=1)
    turned = zip(seen[views, :2], steps @ _matrices(-rotations), strict=True)
    gamma = np.where(complete, [inconsistency(*pair) for pair in turned], np.nan)
    shares = gamma / np.linalg.norm(steps, axis=2).sum(axis=1)
    # Views just beside the trained one are consistent too, but less familiar.
    mean_dissimilarity = dissimilarity[views].mean(axis=1)
    best = int(np.nanargmin(shares + 2 * mean_dissimilarity))
    if shares[best] > _INCONSISTENT or mean_dissimilarity[best] > _MOST_DISSIMILARITY:
        raise NoAnswerError(
            "in no direction do the sweeps agree with the map and the odometry; they must be "
            "inside the trained area, and pass the trained heading in steps of about 5 degrees"
        )

    fixes = {int(i): found[i] for i in views[best] if found[i].accepted}
    measured = bool(fixes) and atlas._pipeline.camera is not None
    used = list(fixes) if measured else views[best]
    misses = wrap_all(seen[used, 2] - cameras[used, 2] - rotations[best])
    rotation = float(rotations[best] + misses.mean())
    if measured:
        variance = np.mean([fix.covariance[2, 2] for fix in fixes.values()])
    else:  # the trained heading lies anywhere within a step
        variance = np.median(wrap_all(np.diff(directions)) ** 2) / 12
    origins = seen[used, :2] - cameras[used, :2] @ _matrices(np.array([-rotation]))[0]
    frame = gtsam.Pose2(*np.median(origins, axis=0), rotation)
    pose, sigma = frame.compose(gtsam.Pose2(*bodies[-1])), math.sqrt(variance + misses.var())
    return HeadingResult(frame, pose, sigma, fixes, directions, gamma)


def _sweeps(bodies: Floats, tolerance: float) -> list[Ints]:
    """Runs of three or more images between which the body has only turned."""
    starts = [0]
    for index, body in enumerate(bodies):
        if np.linalg.norm(body[:2] - bodies[starts[-1], :2]) > tolerance:
            starts.append(index)
    runs = np.split(np.arange(len(bodies)), starts[1:])
    sweeps = [run for run in runs if len(run) > 2 and np.ptp(bodies[run, 2]) > _WIDEST_GAP]
    if len(sweeps) < 2:
        raise InputError(
            f"heading needs turns on the spot at two places or more, and there are {len(sweeps)}"
        )
    return sweeps


def _matrices(angles: Floats) -> Floats:
    c, s = np.cos(angles), np.sin(angles)
    return np.moveaxis(np.array([[c, -s], [s, c]]), 2, 0)
