"""The results of two navigators as one, where the second took over from the first."""

import math
from collections import Counter
from dataclasses import replace

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Trajectory
from fgnav.fusion._graph import moved_estimate
from fgnav.fusion._results import Fused
from fgnav.solvers.internal import FrameChange, Navigation, online_trajectory


def change_between(
    to: gtsam.Pose3, pose: gtsam.Pose3, covariance: Floats | None = None, *, is_level: bool
) -> FrameChange:
    """What takes `pose` to one with this covariance. A frame that `is_level` by gravity stays so,
    and is turned only about z."""
    turn, gauge = to.rotation() * pose.rotation().inverse(), np.zeros((7, 7))
    if is_level:
        quaternion = turn.toQuaternion()
        turn = gtsam.Rot3.Rz(2 * math.atan2(quaternion.z(), quaternion.w()))
    if covariance is not None:
        axes = np.kron(np.eye(2), to.rotation().matrix())
        gauge[:6, :6] = axes @ covariance @ axes.T
    shift = to.translation() - turn.rotate(pose.translation())
    return FrameChange(gtsam.Pose3(turn, shift), to.translation(), gauge)


def joined(first: Fused, second: Fused, change: FrameChange | None, *, is_placed: bool) -> Fused:
    """The two overlap, and the second's poses count from where the first's end.

    Args:
        change: What the second's online poses were moved by. Without one, its fixes set the world.
        is_placed: Whether the first is in that world already.
    """
    a, b = first.tracking.navigation, second.tracking.navigation
    cut = int(np.searchsorted(b.smoothed.times, a.smoothed.times[-1], "right"))
    time = float(np.clip(b.smoothed.times[max(cut - 1, 0)], *a.smoothed.times[[0, -1]]))
    seam = a.smoothed.at([time], max_gap=math.inf).poses[0]
    early, late, later = a.smoothed.poses, b.smoothed.poses[cut:], b.estimates[cut:]
    found, lost = second.map, list[str]()
    if found is not None and first.map is not None:
        lost = [f"map: another sensor came, and this run's places before {time:.3f} s are not kept"]
    if change is not None or not is_placed:
        early = b.smoothed.poses[max(cut - 1, 0)] @ np.linalg.inv(seam) @ early
    if change is not None:  # the run's world is where it began
        starts = gtsam.Pose3(a.smoothed.poses[0]), gtsam.Pose3(early[0])
        back = change_between(*starts, is_level=second.imu_biases is not None).new_T_old.matrix()
        early, late = back @ early, back @ late
        found = found and replace(found, poses=back @ found.poses)
        later = tuple(moved_estimate(each, change) for each in later)
    online = online_trajectory(estimates := a.estimates + later)
    navigation = Navigation(
        Trajectory(online.times, np.concatenate([early, late])),
        online,
        estimates,
        np.concatenate([a.frame_seconds, b.frame_seconds[cut:]]),
        a.seconds + b.seconds,
        True,
        (*a.breaks, *(row - cut + len(early) for row in b.breaks if row >= cut)),
        a.warnings + b.warnings,
        verdict=a.verdict + b.verdict,
        lens_correction=b.lens_correction,
    )
    updates = first.tracking.updates + second.tracking.updates[cut:]
    residuals = dict(first.residuals)
    for name, rows in second.residuals.items():
        residuals[name] = np.vstack([residuals.get(name, rows[:0]), rows[rows[:, 0] > time]])
    return replace(
        second,
        tracking=replace(second.tracking, navigation=navigation, updates=updates),
        used=summed(first.used, second.used),
        set_aside=summed(first.set_aside, second.set_aside),
        dropped=summed(first.dropped, second.dropped),
        warnings=tuple(dict.fromkeys([*lost, *first.warnings, *second.warnings])),
        map=found,
        residuals=residuals,
    )


def summed(a: dict[str, int], b: dict[str, int]) -> dict[str, int]:
    (total := Counter(a)).update(b)
    return dict(total)
