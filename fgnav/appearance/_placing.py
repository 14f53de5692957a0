"""A monocular trajectory's place and scale, as a start for the priors."""

from collections.abc import Mapping

import gtsam
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import AppearanceFix, Camera
from fgnav.factors.internal import camera_place, mounting_on_level_body

_MOST_FIXES = 300  # fixes whose pairs are all compared


def place_trajectory(
    poses: ArrayLike, fixes: Mapping[int, AppearanceFix], *, camera: Camera | None = None
) -> gtsam.Similarity3:
    """The similarity that takes a camera's path into the map; use its `transformFrom`.

    A robust prior cannot pull from far away, so a graph should start from this. Medians make it
    robust to a minority of wrong fixes. The camera ends up at its mounting's height.

    Args:
        poses: (n, 4, 4), camera to world, in any frame and any unit of length.
        fixes: By index into `poses`. Refused ones are ignored.
        camera: Its mounting says how the camera is tilted; by default it is level.

    Raises:
        InputError: The poses are not finite, or an index is not among them.
        NoAnswerError: The accepted fixes are too few or too close together to give a scale.
    """
    matrices = finite_array(poses, "poses", (None, 4, 4))
    if any(not 0 <= index < len(matrices) for index in fixes):
        raise InputError(f"a fix has an index that is not among the {len(matrices)} poses")
    used = [index for index, fix in fixes.items() if fix.accepted]
    used = used[:: len(used) // _MOST_FIXES + 1]
    if len(used) < 2:
        raise NoAnswerError(f"a scale needs two accepted fixes or more, and there are {len(used)}")
    mounting, ahead = mounting_on_level_body(camera), camera_place(gtsam.Pose2(), camera)[0][2]
    facing = [gtsam.Rot3.Yaw(fixes[i].heading - ahead).compose(mounting.rotation()) for i in used]
    rotations = Rotation.from_matrix([r.matrix() for r in facing] @ matrices[used, :3, :3].mT)
    # Each fix gives a rotation. Those near the one that is closest to all others are averaged.
    apart = np.arccos(np.abs(rotations.as_quat() @ rotations.as_quat().T).clip(max=1))
    from_middle = apart[apart.sum(axis=1).argmin()]
    rotation = rotations[from_middle <= 3 * np.median(from_middle) + 1e-6].mean().as_matrix()

    own = matrices[used, :3, 3] @ rotation.T
    mapped = np.array([(*fixes[i].position, mounting.z()) for i in used])
    first, second = np.triu_indices(len(used), 1)
    own_gaps, map_gaps = (
        np.linalg.norm((p[first] - p[second])[:, :2], axis=1) for p in (own, mapped)
    )
    wide = own_gaps >= np.median(own_gaps)
    sigma = np.sqrt(np.median([np.trace(np.asarray(fixes[i].covariance)[:2, :2]) for i in used]))
    if not own_gaps[wide].all() or np.median(map_gaps[wide]) < 10 * sigma:
        raise NoAnswerError("the fixes lie too close together to give a scale")
    scale = float(np.median(map_gaps[wide] / own_gaps[wide]))
    return gtsam.Similarity3(gtsam.Rot3(rotation), np.median(mapped / scale - own, axis=0), scale)
