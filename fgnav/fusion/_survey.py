"""Photographs in any order: matched by their fixes or their looks, and placed all at once."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Camera, Frame, Trajectory
from fgnav.fusion._sources import Sources
from fgnav.solvers.internal import SAME_TIME, START_TURN_SIGMA, Positions, align

if TYPE_CHECKING:
    from fgnav.vision.internal import Part, Placed

_LEAST_PERIOD = 0.4  # seconds; faster images are a video
# A part of the survey is placed by at least so many fixes, which span so many of their sigmas.
_LEAST_FIXES, _LEAST_SPAN = 3, 3.0
_EVEN_GROUND = 0.2  # the sigma of a step within a part, as a share of its length plus the depth
_DISCONNECTED = (
    "it shares no tracks with the largest part of the survey; its part rests on its own fixes"
)
_AMBIGUOUS = "the scene is flat and two motions explain it about equally well"


class SurveyLayout(NamedTuple):
    """The starting poses of a survey's photographs, with their tracks.

    Attributes:
        spread: The tracks' variance, in units of the stated one.
    """

    placed: list["Placed"]
    camera: Camera
    start_sigmas: Floats
    depth: float
    spread: float

    @property
    def time(self) -> float:
        return self.placed[-1].frame.time


def _fixes(sources: Sources) -> Positions | None:
    return Positions.of(each for _, each in sources.measurements if each.time >= sources.times[0])


def is_survey(sources: Sources, frames: Iterable[Frame]) -> bool:
    """Whether one camera took photographs too far apart for flow, with at most measurements."""
    if sources.camera is None or len(sources.rig) > 1 or sources.logs:
        return False
    if len(sources.times) < _LEAST_FIXES:
        return False
    if sources.measurements and (sources.start or _fixes(sources) is None):
        return False
    if np.median(np.diff(sources.times)) < _LEAST_PERIOD:
        return False
    from fgnav.vision.internal import DescribedFrame

    # The first two are matched in any case, to choose the front end.
    head = list(islice(frames, 2, 10))
    is_bare = all(each.odometry is None and np.isnan(each.depths).all() for each in head)
    return is_bare and any(isinstance(each, DescribedFrame) for each in head)


def lay_out(sources: Sources, frames: Sequence[Frame]) -> SurveyLayout | None:
    """Each photograph's starting pose in the world. None if no part of them can be placed, or if
    they have no fixes and no fewer are placed one by one."""
    from fgnav.vision.internal import Placed, count_chained, reconstruct, tie

    fixes, camera, sigma = _fixes(sources), sources.camera, sources.pixel_sigma
    assert camera is not None
    if (chained := count_chained(frames)) == len(frames) and fixes is None:
        return None
    times = np.array([frame.time for frame in frames])
    places, known = None, np.full((len(frames), 4), np.nan)
    if fixes is not None:
        places = np.transpose([np.interp(times, fixes.times, axis) for axis in fixes.points.T])
        fixed = np.array([np.abs(fixes.times - time).min() < _LEAST_PERIOD / 2 for time in times])
        known[fixed] = np.column_stack([places, np.interp(times, fixes.times, fixes.sigmas)])[fixed]
    ties = tie(frames, places, camera, sigma)
    parts, camera = reconstruct(ties, known, camera, sigma, refine_lens=sources.refine_lens)
    if fixes is None:
        found = [
            (part, _from_start(part, sources)) for part in parts[:1] if len(part.views) >= chained
        ]
    else:
        found = [(part, own) for part in parts if (own := _in_world(part, times, fixes, camera))]
    if not found:
        return None
    poses, labels = np.zeros((len(frames), 4, 4)), np.full(len(frames), -1)
    fits, warnings = np.zeros(len(ties.views), dtype=bool), dict[int, tuple[str, ...]]()
    for label, (part, (world, _, _)) in enumerate(found):
        poses[part.views], labels[part.views], fits[part.rows] = world, label, True
        warnings[int(part.views[0])] = (_DISCONNECTED,) * (label > 0) + (
            _AMBIGUOUS,
        ) * part.ambiguous
    largest, (_, start_sigmas, depth) = found[0]
    steps = _bridge(poses, times, labels, places, np.isfinite(known[:, 0]), depth)
    placed = []
    for view, time in enumerate(times.tolist()):
        # Tracks of two parts may share an id, though the match did not fit.
        rows = np.flatnonzero((matched := ties.views == view) & fits)
        frame = Frame(time, ties.tracks[rows] * len(found) + labels[view], ties.pixels[rows])
        pose, count = gtsam.Pose3(poses[view]), int(matched.sum())
        placed.append(Placed(frame, pose, steps[view], count, warnings.get(view, ())))
    return SurveyLayout(placed, camera, start_sigmas, depth, largest.spread)


def _from_start(part: "Part", sources: Sources) -> tuple[Floats, Floats, float]:
    """As `_in_world`, with the part's first view at the start, in one camera's own unit."""
    from fgnav.vision.internal import NOMINAL_DEPTH

    assert sources.camera is not None
    start, sigmas = sources.start or (gtsam.Pose3(), np.full(6, 1e-6))
    poses, mounting = np.linalg.inv(part.poses[0]) @ part.poses, sources.camera.body_T_camera
    poses[:, :3, 3] *= NOMINAL_DEPTH / part.depth
    return (start * mounting).matrix() @ poses @ mounting.inverse().matrix(), sigmas, NOMINAL_DEPTH


def _in_world(
    part: "Part", times: Floats, fixes: Positions, camera: Camera
) -> tuple[Floats, Floats, float] | None:
    """The bodies' poses, the sigmas of such a start, and the scene's depth."""
    # A fix says where the part is only if the photographs on both sides of it belong to it.
    sides = [np.searchsorted(times, fixes.times + SAME_TIME) - 1]
    sides.append(np.searchsorted(times, fixes.times - SAME_TIME))
    own = Positions(*(each[np.isin(sides, part.views).all(axis=0)] for each in fixes))
    if len(own.times) < _LEAST_FIXES:
        return None
    if np.ptp(own.points, axis=0).max() < _LEAST_SPAN * np.median(own.sigmas):
        return None
    mounting = camera.body_T_camera
    turn = gtsam.Pose3(mounting.rotation(), np.zeros(3)).matrix()
    poses = turn @ np.linalg.inv(part.poses[0]) @ part.poses @ turn.T
    own = own._replace(levers=own.levers - mounting.translation())
    # A bend that is within the fixes' noise does not decide the roll.
    sigma, shifts = float(np.median(own.sigmas)), own.points - own.points.mean(axis=0)
    is_straight = np.linalg.svd(shifts, compute_uv=False)[1] < sigma * len(shifts) ** 0.5
    at_fixes = Trajectory(times[part.views], poses).at(own.times, max_gap=np.inf).poses
    upright = is_straight * sigma / START_TURN_SIGMA
    move, scale, *_ = align(at_fixes, own, metric=False, level=False, upright=upright)
    start, reach = (
        move * gtsam.Pose3(poses[0]),
        10 * sigma + 0.1 * np.ptp(own.points, axis=0).max() + 1,
    )
    sigmas = np.repeat([START_TURN_SIGMA, reach], 3)
    poses[:, :3, 3] *= scale
    world = start.matrix() @ poses @ turn @ mounting.inverse().matrix()
    return world, sigmas, scale * part.depth


def _bridge(
    poses: Floats, times: Floats, labels: Ints, places: Floats | None, fixed: Bools, depth: float
) -> Floats:
    """Fills in the poses of no part, labelled -1, and gives the sigmas of the step to each pose.

    Such a pose is turned as the one nearest in time. It is at its fix, or else keeps the velocity;
    or without any fixes, where the order means little, it stays at that one.
    """
    # Too wide to add information, these only keep a pose from being free.
    sigmas = np.tile(np.repeat([1.0, 3 * depth], 3), (len(times), 1))
    # Where no point is in three views, a step's length comes from the ground being even.
    lengths = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    within = (labels[1:] == labels[:-1]) & (labels[1:] >= 0)
    sigmas[1:][within, 3:] = _EVEN_GROUND * (depth + lengths[within, None])
    known = np.flatnonzero(labels >= 0)
    for view in np.flatnonzero(labels < 0).tolist():
        near = known[np.abs(times[known] - times[view]).argmin()]
        poses[view], beyond = poses[near], 2 * near - view
        if places is None:
            continue
        poses[view, :3, 3] = places[view]
        if not fixed[view] and abs(near - view) == 1 and beyond in known:
            share = (times[view] - times[near]) / (times[near] - times[beyond])
            step = share * (poses[near, :3, 3] - poses[beyond, :3, 3])
            poses[view, :3, 3] = poses[near, :3, 3] + step
            sigmas[max(view, near), 3:] = 0.01 * depth + 0.5 * np.linalg.norm(step)
    return sigmas
