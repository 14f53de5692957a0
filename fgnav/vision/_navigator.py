"""The visual navigator: feature observations in, pose and covariance out."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry, Trajectory
from fgnav.factors.internal import (
    DEPTH_SIGMA,
    cameras_of,
    independent_normal_equations,
    joint_normal_equations,
)
from fgnav.motion import OdometryModel
from fgnav.motion.internal import between
from fgnav.solvers import Estimator, Smoother, Transaction
from fgnav.solvers.internal import (
    PoseEstimate,
    Status,
)
from fgnav.vision import _light as light
from fgnav.vision import _matching as matching
from fgnav.vision._baselines import Projection, Smart
from fgnav.vision._blocks import Blocks, Method
from fgnav.vision._evidence import Evidence, Keyframe
from fgnav.vision._front_end import FrontEnd, Placement
from fgnav.vision._keyframes import Keyframes, Located
from fgnav.vision._loops import is_loop, loop_closure
from fgnav.vision._repeats import Repeats
from fgnav.vision._scale import UNIT_SIGMA
from fgnav.vision._scene import Scene
from fgnav.vision._shutter import Shutter
from fgnav.vision._structure import Structure, triangulate_all
from fgnav.vision._units import Units
from fgnav.vision._updates import Updates
from fgnav.vision._view import View, view_of
from fgnav.vision._warm_up import warm_up_navigator

_METHODS: dict[str, Callable[[Scene, bool], Method]] = {
    "lba": lambda scene, learns: light.Light(scene, joint_normal_equations, learns=learns),
    "lba-classic": lambda scene, _: light.Light(scene, independent_normal_equations, learns=False),
    "ba": lambda scene, _: Projection(scene),
    "smart": lambda scene, _: Smart(scene),
}
METHODS = tuple(_METHODS)

# A prediction only guides the search for the pose, which should not trust it too much.
_PREDICTION_MARGIN = 3.0
_ENOUGH_TO_JUDGE = 20


class VisualNavigator:
    """Estimates the motion of a camera or a rig from feature tracks, frame by frame.

    The result is metric with a stereo rig, depths, odometry or an IMU. Otherwise the unit of length
    is a tenth of the distance to the first scene. Frame i has the key `gtsam.symbol("x", i)` in
    `estimator`, where you can add factors of your own between frames. On a shared smoother, or
    with `keyframes`, take the key from the frame's estimate.

    Args:
        camera: One, or a rig's, each with its own lens and mounting on the body.
        method: One of `METHODS`.
        pixel_sigma: The noise of a feature's position, on each axis.
        depth_sigma: The noise of a depth at 1 m. It grows with the square of the distance.
        learn_noise: Whether `lba` measures the noise in its residuals, with the drift of the
            tracks, and takes that in place of the stated sigmas where they differ. It then also
            looks for a rolling shutter, and corrects for one that it finds.
        correct_lens: With `learn_noise`, whether a small error of the calibration that the tracks
            show is corrected. Either way, the covariance allows for it.
        keyframes: Keep only the frames that add something in the graph. The others are placed
            relative to the keyframe before them, and their estimates have that one's key.
        start: The first pose, `world_T_body`, which fixes the world frame.
        start_sigmas: Its six sigmas, rotation then position; by default it is as good as exact.
        lag: Keep only about this many seconds of poses in the graph, so that time and memory
            stay flat. Older ones are marginalised; `smooth` still gives them, as they were then.
            No loop closes, and no point is triangulated, beyond the window.
        scene_depth: Without odometry, a guess in metres of the distance to the first scene. The
            scale is then left loose, for metric factors of your own to fix.
        smoother: One to share with other sensors. It then owns `start` and `lag`, and its motion
            models predict each frame's pose and give the scale.

    Raises:
        InputError: If the method is unknown, a sigma is not positive, or `start`, its sigmas or
            `lag` are given beside a `smoother`.
    """

    def __init__(
        self,
        camera: Camera | Sequence[Camera],
        *,
        method: str = "lba",
        pixel_sigma: float = 1.0,
        depth_sigma: float = DEPTH_SIGMA,
        learn_noise: bool = True,
        correct_lens: bool = True,
        keyframes: bool = False,
        start: gtsam.Pose3 | None = None,
        start_sigmas: ArrayLike | None = None,
        lag: float | None = None,
        scene_depth: float | None = None,
        smoother: Smoother | None = None,
    ) -> None:
        if method not in _METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if smoother is None:
            smoother = Smoother(lag=lag, start=start or gtsam.Pose3(), start_sigmas=start_sigmas)
        elif any(option is not None for option in (start, start_sigmas, lag)):
            raise InputError("give start, start_sigmas and lag to the smoother that is shared")
        if smoother.lag is not None and not method.startswith("lba"):
            raise InputError(f"the baseline {method} does not run with a lag")
        self._scene = Scene(cameras_of(camera), pixel_sigma, depth_sigma, smoother)
        warm_up_navigator(self._scene.cameras, method)
        if scene_depth is not None:
            self._scene.assume_depth(positive(scene_depth, "scene_depth"), is_measured=False)
        self._front_end = FrontEnd(self._scene, UNIT_SIGMA if scene_depth is None else 0.3)
        if learn_noise and method == "lba":
            self._scene.shutter = Shutter(self._scene.cameras)
        self._scene.lens.corrects = correct_lens
        self._method = method
        self._blocks = smoother.add(
            Blocks(self._scene, self._front_end, _METHODS[method](self._scene, learn_noise))
        )
        self._keyframes = Keyframes(self._scene) if keyframes else None
        self._odometry = smoother.add(OdometryModel())
        self._repeats = Repeats()
        self._record = smoother.add(Evidence(self._scene, metric=scene_depth is not None))
        self._times, self._statuses = self._record.times, self._record.statuses
        self._numbers: list[int] = []  # of the frames that are in the graph
        self._covariance = np.zeros((6, 6))  # of the last of those
        self._updates = Updates(self._blocks, self._record)
        smoother.add(
            Units(self._record, self._front_end, self._blocks, self._updates, self._keyframes)
        )

    @property
    def smoother(self) -> Smoother:
        """The smoother that holds the poses. Other sensors can join it."""
        return self._scene.smoother

    @property
    def estimator(self) -> Estimator:
        """The estimator that holds the poses."""
        return self._scene.estimator

    @property
    def metric(self) -> bool:
        """Whether lengths are in metres. If not, scale is arbitrary."""
        return self._record.metric

    @property
    def pixel_sigma(self) -> float:
        """The stated noise of a feature's position."""
        return self._scene.pixel_sigma

    @property
    def scene_depth(self) -> float:
        """The typical distance to the points now in view."""
        return self._scene.depth

    @property
    def statuses(self) -> tuple[Status, ...]:
        """Each frame's status now: one that waited for parallax is `tracking` once it came."""
        return tuple(self._statuses)

    def add_frame(
        self, frame: Frame, *, factors: Iterable[Any] = (), odometry_factor: bool = True
    ) -> PoseEstimate:
        """Take in the next frame. A frame that is refused leaves the navigator as it was.

        Args:
            factors: Yours, to enter with the new pose, which they may name.
            odometry_factor: False if `factors` hold the frame's odometry in another form. It then
                only predicts the pose, and does not count twice.
        """
        self._check(frame)
        factors, warnings = list(factors), list(frame._warnings)
        frame, slipped = self._repeats.check(len(self._times), frame)
        self._front_end.end_tracks(slipped)
        self._record.pair_check.add(frame)
        view = self._view(frame, warnings)
        if frame.odometry is not None and odometry_factor and self._times:
            self._odometry.add(self._times[-1], frame.time, frame.odometry)
        number, keyframes = len(self._times), self._keyframes
        found: Located | Floats | None = None
        if keyframes is not None and self._statuses[-1:] == ["tracking"] and self._is_settled():
            located = keyframes.locate(view, frame.time, is_aided=self._record.is_aided)
            needed = factors or len(frame.links) or self.smoother.waiting or not odometry_factor
            if located.is_redundant and not needed:
                covariance = keyframes.leave_out(number, frame, located.fix, self._covariance)
                self._times.append(frame.time)
                self._statuses.append("tracking")
                body, key = self._scene.body(located.fix.pose), self._scene.keys[-1]
                return PoseEstimate(
                    frame.time, key, body, covariance, "tracking", located.inliers, 0,
                    self._pixel_noise(), tuple(warnings), is_keyframe=False,
                )  # fmt: skip
            if not located.is_weak and odometry_factor:
                found = located.fix.pose if len(frame.links) else located  # links change its tracks
            elif keyframes.last is not None:
                self._promote(keyframes, warnings)
                view = self._view(frame, [])
        self._times.append(frame.time)
        self._statuses.append("coasting")
        try:
            return self._add_keyframe(
                number, frame, view, warnings, found, factors, odometry_factor
            )
        except InputError:
            if len(self._numbers) == 0 or self._numbers[-1] != number:
                del self._times[-1], self._statuses[-1]
            raise

    def smooth(self) -> Trajectory:
        """Refine all poses with everything seen so far. More frames can follow."""
        if self._keyframes is not None and self._keyframes.last is not None:
            self._promote(self._keyframes, [])
        self.smoother.smooth()
        poses = [pose.matrix() for pose in body_poses(self, range(len(self._times)))]
        return Trajectory(np.array(self._times), np.array(poses).reshape(-1, 4, 4))

    def triangulate(self) -> Structure:
        """The points of all tracks whose depth is measured, from today's poses."""
        return triangulate_all(self._scene)

    def _check(self, frame: Frame) -> None:
        if self._times and frame.time <= self._times[-1]:
            raise InputError(f"times must increase, but {frame.time} follows {self._times[-1]}")
        if frame.odometry is not None and self._front_end.has_scale and not self._record.metric:
            raise InputError("odometry must begin with the second frame: the scale is fixed now")
        if len(frame.cameras) and frame.cameras.max() >= (count := len(self._scene.cameras)):
            raise InputError(f"a feature names camera {frame.cameras.max()}, but there are {count}")
        if self._method != "lba" and not np.isnan(frame.depths).all():
            raise InputError(f"the method {self._method} takes no depths; lba does")

    def _view(self, frame: Frame, warnings: list[str]) -> View:
        scene = self._scene
        view, lost = view_of(len(scene.keys), frame, scene.cameras, scene.store, scene.shutter)
        if lost:
            warnings.append(f"{lost} pixels lie outside the lens model's range")
        return view

    def _is_settled(self) -> bool:
        return self._scene.depth_is_measured and not self._updates.is_finding_scale

    def _pixel_noise(self) -> float:
        return self._scene.pixel_sigma * float(np.sqrt(self._scene.variance_ratio))

    def _promote(self, keyframes: Keyframes, warnings: list[str]) -> None:
        """Make the last frame a keyframe after all."""
        number, frame, found = keyframes.take_last()
        self._add_keyframe(number, frame, self._view(frame, []), warnings, found, [], True)

    def _add_keyframe(
        self,
        number: int,
        frame: Frame,
        view: View,
        warnings: list[str],
        found: Located | Floats | None,
        factors: list[Any],
        odometry_factor: bool,
    ) -> PoseEstimate:
        scene, changes = self._scene, Transaction(source="the camera")
        odometry = self._add_pose(frame, changes, as_factor=odometry_factor)
        self._numbers.append(number)
        for factor in factors:
            self.estimator.add_factor(factor)
        scene.store.link(frame.links, view.slots)
        key, expected, step = scene.keys[-1], len(matching.recent(scene, view)), None
        if view.frame:
            placement = self._front_end.place(changes, view, frame.time, odometry, found)
            step = None if self._keyframes is None else scene.step(view.frame)
        else:
            world_T_camera = self.smoother.pose(key) * scene.camera.body_T_camera
            placement = self._front_end.begin(view, frame.time, world_T_camera.matrix())
        if expected > max(_ENOUGH_TO_JUDGE, 2 * placement.inliers):
            warnings.append(f"only {placement.inliers} of {expected} tracks fit: wrong matches")
        self._note(number, placement, warnings)
        record = Keyframe(number, expected, placement.inliers, scene.depth, scene.variance_ratio)
        self._record.keyframes.append(record)
        if self._keyframes is not None:
            self._keyframes.note_keyframe(view, step)

        returned, drifted = (
            matching.rejoin(scene, view) if placement.admitted else (view.slots[:0],) * 2
        )
        self._updates.prepare(changes, placement, has_scale=self._front_end.has_scale)
        self._blocks.closing_loop = len(drifted) > len(returned)
        self._updates.apply(changes, warnings)
        if self._blocks.closing_loop:
            returned = np.append(returned, self._close_loop(view, drifted, warnings))
        self._covariance = self.estimator.covariance(key)
        refound = 0 if is_loop(scene, returned) else len(returned)
        return PoseEstimate(
            frame.time,
            key,
            self.estimator.estimate(key),
            self._covariance,
            placement.status,
            placement.inliers,
            len(returned) - refound,
            self._pixel_noise(),
            tuple(warnings),
            refound=refound,
        )

    def _note(self, number: int, placement: Placement, warnings: list[str]) -> None:
        self._statuses[number] = placement.status
        if placement.restarted_from is not None:
            first = self._numbers[placement.restarted_from] + 1
            self._statuses[first:] = ["tracking"] * (number + 1 - first)
            if placement.carries_scale:
                self._record.restarts.append((first - 1, number, placement.scale_sigma))
        if placement.ambiguous:
            warnings.append("the scene is flat and two motions explain it about equally well")

    def _add_pose(self, frame: Frame, changes: Transaction, *, as_factor: bool) -> Odometry | None:
        """Gives the motion since the last keyframe, if anything but the camera knows it."""
        scene, smoother = self._scene, self.smoother
        odometry = frame.odometry if scene.keys else None
        if odometry is not None and as_factor:
            smoother.relink(self._odometry, scene.times[-1])
        node = smoother.add_pose(frame.time)
        if odometry is not None and not as_factor:
            changes.fallback.append(between(scene.keys[-1], node.key, odometry))
        elif odometry is not None and self._times[-2] != scene.times[-1]:
            odometry = None  # it covers only the last of the frames since
        if odometry is None and scene.keys and (step := node.step) is not None:
            sigmas = (_PREDICTION_MARGIN * s for s in (step.position_sigma, step.rotation_sigma))
            odometry = type(step)(smoother.pose(scene.keys[-1]).between(node.pose), *sigmas)
        self._updates.note_step(odometry)
        scene.keys.append(node.key)
        scene.times.append(frame.time)
        return odometry

    def _close_loop(self, view: View, rows: Ints, warnings: list[str]) -> Ints:
        """Take out the drift first; the returning tracks would look like wrong matches in it."""
        closure = loop_closure(self._scene, view, rows, free_scale=not self._record.metric)
        if closure is None:
            return rows[:0]
        scaffolds = list(closure.factors)
        self._updates.commit(closure, warnings)
        returned, _ = matching.rejoin(self._scene, view)
        changes = Transaction(removed=scaffolds, source="a loop")
        self._blocks.extend_open_block(changes)
        self._updates.commit(changes, warnings)
        return returned


def body_poses(navigator: VisualNavigator, frames: Iterable[int]) -> list[gtsam.Pose3]:
    """Today's estimates of any frames, in the graph or not."""
    scene, keyframes, numbers = navigator._scene, navigator._keyframes, navigator._numbers
    return [
        keyframes.pose(frame)
        if keyframes is not None and frame in keyframes.between
        else navigator.smoother.pose(scene.keys[bisect_left(numbers, frame)])
        for frame in frames
    ]
