"""What a camera's own tracks say against its path."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Bools
from fgnav.solvers import Reason, SensorModel, Smoother
from fgnav.solvers.internal import Status
from fgnav.vision._lens_evidence import lens_reasons
from fgnav.vision._pair_check import PairCheck
from fgnav.vision._scene import Scene
from fgnav.vision._stereo import overlap

_WINDOW = 10  # keyframes
# Speed and depth that both change by this factor within two windows are a jump in scale.
_SCALE_JUMP = 2.5
# A vehicle has this share of its steps within the first angle of one axis, in radians. Even in its
# tightest turn a camera stays within the second. More tracks than these would tell for themselves.
_ON_AXIS_SHARE, _ON_AXIS, _OFF_AXIS, _FEW_TRACKS = 0.4, 0.06, 0.4, 100
_AXIS_CANDIDATES, _LEAST_STEP = 100, 0.005  # the latter in scene depths
_LEAST_FITTING, _MOST_NOISE = 0.6, 2.5  # a share of the tracks; sigmas
_LEAST_MATCHED = 0.02  # of the tracks, between cameras that look the same way
_SHARED_DISPARITY, _MOST_SCALE_ERROR = 0.25, 0.05  # in pixel sigmas; a share
_CALIBRATION = "check the calibration, and that the images are of this camera"


class Keyframe(NamedTuple):
    """Its number among all frames; the tracks that it continues, and how many of those fit."""

    number: int
    expected: int
    inliers: int
    depth: float
    spread: float


@dataclass(eq=False)
class Evidence(SensorModel):
    """The navigator's record.

    Attributes:
        times, statuses: Of all frames.
        restarts: The first and last frame of each stretch over which the scale was carried by
            speed or depth alone, and its sigma as a share.
        is_aided: Whether a motion model has predicted the poses.
        scale_is_open: Whether an IMU or a rig should measure the scale, and has not yet.
        longest_coast: The seconds for which a camera alone may rely on its last velocity.
    """

    scene: Scene
    times: list[float] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    keyframes: list[Keyframe] = field(default_factory=list)
    restarts: list[tuple[int, int, float]] = field(default_factory=list)
    metric: bool = False
    is_aided: bool = False
    scale_is_open: bool = False
    longest_coast: float = 1.0

    def __post_init__(self) -> None:
        self.pair_check = PairCheck(self.scene.cameras, self.scene.pixel_sigma)

    def reasons(self, smoother: Smoother) -> Iterator[Reason]:
        if len(self.statuses) > 1 and "tracking" not in self.statuses[1:]:
            yield self._nothing_measured()
        else:
            yield from self._of_scale(smoother)
            yield from self._of_coasting()
            yield from self._of_fit()
        yield from self._of_further_sensors()
        yield from self.pair_check.reasons()
        yield from self.scene.lens.reasons()
        yield from lens_reasons(self.scene)

    def _nothing_measured(self) -> Reason:
        if "rotation-only" in self.statuses:
            finding = "no parallax: translation is unobservable; only rotations hold"
            advice = "move the camera sideways, or add a second camera, depth or odometry"
        else:
            finding = "no two frames share enough tracks to measure any motion"
            advice = "check that the frames overlap, and that a track keeps its id"
        return Reason("doubtful" if self.metric else "failed", "camera", finding, advice)

    def _of_scale(self, smoother: Smoother) -> Iterator[Reason]:
        if self.scale_is_open:
            finding = "the motion never revealed the scale, so lengths are not in metres"
            advice = (
                "an IMU needs changes of speed or turns, and cameras that share no view need turns"
            )
            yield Reason("doubtful", "camera", finding, f"add odometry or fixes: {advice}")
        if self.is_aided or smoother.positions:
            return
        if self.scene.further_inliers:
            yield from self._of_disparities()
            return
        advice = "track more features, or add a second camera, an IMU or odometry"
        if self.restarts:
            first, last, sigma = self.restarts[0]
            count = len(self.restarts)
            more = f"; this is the first of {count} such stretches" if count > 1 else ""
            finding = f"no track carries the scale, which is assumed to hold to {sigma:.0%}{more}"
            yield Reason("doubtful", "camera", finding, advice, frames=(first, last))
        if frames := self._off_axis():
            finding = "with few tracks, the path leaves the axis of the camera's usual travel"
            finding += ": a turn may have been taken for a step sideways"
            yield Reason("doubtful", "camera", finding, advice, frames=frames)
        if jump := self._scale_jump():
            finding = f"the speed and the scene's depth both change by a factor of {jump[0]:.2g}"
            yield Reason(
                "doubtful", "camera", f"{finding}: the scale jumps", advice, frames=jump[1]
            )

    def _of_disparities(self) -> Iterator[Reason]:
        """An error e that all disparities d share changes every step by e / d."""
        first, *others = self.scene.cameras
        pairs = [each.body_T_camera for each in others if overlap(first, each)]
        if not pairs or not self.metric:
            return
        depth = np.mean([each.depth for each in self.keyframes])
        disparity = first.fx * max(map(first.body_T_camera.range, pairs)) / depth
        error = _SHARED_DISPARITY * self.scene.pixel_sigma
        if error > _MOST_SCALE_ERROR * disparity:
            finding = (
                f"the scale rests on disparities of about {disparity:.1f} px, so {error:.2g} px"
            )
            finding += f" of error in the calibration changes it by {error / disparity:.0%}"
            yield Reason(
                "doubtful", "camera", finding, "widen the baseline, or add an IMU or odometry"
            )

    def _off_axis(self) -> tuple[int, int] | None:
        """The first and last frame of such stretches, for a camera that travels as on a vehicle."""
        count = min(len(self.keyframes), len(self.scene.keys))
        if count <= 3 * _WINDOW:
            return None
        poses, (numbers, _, inliers, depths, _) = (
            self.scene.poses(list(range(count))),
            np.transpose(self.keyframes[1:count]),
        )
        steps = np.einsum("nk,nki->ni", np.diff(poses[:, :3, 3], axis=0), poses[:-1, :3, :3])
        lengths = np.linalg.norm(steps, axis=1)
        if (moving := lengths > _LEAST_STEP * depths).sum() <= 3 * _WINDOW:
            return None
        directions, numbers = steps[moving] / lengths[moving, None], numbers[moving]
        sample = directions[:: len(directions) // _AXIS_CANDIDATES + 1]
        sines = np.sqrt(1 - np.minimum((sample @ directions.T) ** 2, 1))
        sines = sines[np.quantile(sines, _ON_AXIS_SHARE, axis=1).argmin()]
        if np.quantile(sines, _ON_AXIS_SHARE) > _ON_AXIS:
            return None
        is_off = (sines > _OFF_AXIS) & (inliers[moving] < _FEW_TRACKS)
        starts = np.flatnonzero(np.convolve(is_off, np.ones(_WINDOW), "valid") > 0.7 * _WINDOW)
        if not len(starts):
            return None
        return int(numbers[starts[0]]), int(numbers[starts[-1] + _WINDOW - 1])

    def _scale_jump(self) -> tuple[float, tuple[int, int]] | None:
        count = min(len(self.keyframes), len(self.scene.keys))
        if count <= 2 * _WINDOW:
            return None
        steps = np.diff(self.scene.poses(list(range(count)))[:, :3, 3], axis=0)
        speeds = np.linalg.norm(steps, axis=1) / np.diff(self.scene.times[:count])
        logs = np.log([speeds + 1e-300, [each.depth for each in self.keyframes[1:count]]])
        levels = np.median(np.lib.stride_tricks.sliding_window_view(logs, _WINDOW, axis=1), axis=2)
        speed, depth = levels[:, _WINDOW:] - levels[:, :-_WINDOW]
        shared = np.where(speed * depth > 0, np.minimum(np.abs(speed), np.abs(depth)), 0.0)
        if shared[worst := int(shared.argmax())] < np.log(_SCALE_JUMP):
            return None
        frames = self.keyframes[worst].number, self.keyframes[worst + 2 * _WINDOW].number
        return float(np.exp(np.sign(depth[worst]) * shared[worst])), frames

    def _of_coasting(self) -> Iterator[Reason]:
        coasting = np.array([False, *(status == "coasting" for status in self.statuses), False])
        edges = np.flatnonzero(np.diff(coasting)).reshape(-1, 2)
        if self.is_aided or not len(edges):
            return
        times = np.array(self.times)
        lengths = times.take(edges[:, 1], mode="clip") - times.take(edges[:, 0] - 1, mode="clip")
        if lengths.max() > self.longest_coast:
            first, end = edges[lengths.argmax()].tolist()
            finding = f"it sees nothing known for {lengths.max():.1f} s, and the path is a guess"
            yield Reason(
                "doubtful", "camera", finding, "add an IMU or odometry", frames=(first, end - 1)
            )

    def _of_fit(self) -> Iterator[Reason]:
        # A camera that follows another sensor coasts where its tracks contradict that one.
        judged = ("tracking", "coasting") if self.is_aided else ("tracking",)
        tracked = [each for each in self.keyframes if self.statuses[each.number] in judged]
        if not tracked:
            return
        # Blur passes, and costs a camera alone little. Another sensor can pull the path away.
        width = min(2 * _WINDOW, len(tracked)) if self.is_aided else len(tracked)
        numbers, expected, inliers, _, spreads = np.lib.stride_tricks.sliding_window_view(
            np.transpose(tracked), width, axis=1
        )
        others = "; or check the other sensors" * self.is_aided

        def reason(is_bad: Bools, finding: str, advice: str) -> Reason:
            frames = int(numbers[is_bad].min()), int(numbers[is_bad].max())
            own = None if is_bad.all() else frames
            return Reason("doubtful", "camera", finding, advice + others, frames=own)

        counts = expected.sum(axis=1)  # the few tracks on a blank wall count as few
        shares = 1 - (counts - inliers.sum(axis=1)) / counts.clip(max(np.median(counts), 1))
        if shares.min() < _LEAST_FITTING:
            finding = f"only {shares.min():.0%} of the tracks fit the path"
            yield reason(shares < _LEAST_FITTING, finding, f"mask what moves, and {_CALIBRATION}")
        if (noises := np.sqrt(np.median(spreads, axis=1))).max() > _MOST_NOISE:
            finding = f"the tracks are {noises.max():.1f} times as noisy as stated"
            yield reason(noises > _MOST_NOISE, finding, _CALIBRATION)

    def _of_further_sensors(self) -> Iterator[Reason]:
        seen, fitting = self.scene.further_seen, self.scene.further_inliers
        advice = "check the cameras' order, mountings and clocks, or the depth's unit"
        first, *others = self.scene.cameras
        tracks = sum(each.expected for each in self.keyframes)
        if any(overlap(first, other) for other in others) and seen < _LEAST_MATCHED * tracks:
            finding = f"only {seen / tracks:.1%} of the features are found in a second camera"
            # So few are chance matches, and a scale that rests on them alone is wrong.
            is_wrong = self.metric and not self.is_aided
            yield Reason("failed" if is_wrong else "doubtful", "camera", finding, advice)
        elif fitting < _LEAST_FITTING * seen:
            finding = f"only {fitting / seen:.0%} of the stereo matches and depths fit their tracks"
            is_wrong = fitting < _LEAST_FITTING / 2 * seen
            yield Reason("failed" if is_wrong else "doubtful", "camera", finding, advice)
