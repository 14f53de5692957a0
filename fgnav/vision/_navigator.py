"""The visual navigator: feature observations in, pose and covariance out."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Ints, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry, Trajectory
from fgnav.factors.internal import cameras_of, independent_normal_equations, joint_normal_equations
from fgnav.motion import OdometryModel
from fgnav.motion.internal import between
from fgnav.solvers import Estimator, Smoother, Transaction
from fgnav.solvers.internal import PoseEstimate, Status, with_thresholds
from fgnav.vision import _light as light
from fgnav.vision import _matching as matching
from fgnav.vision._baselines import Projection, Smart
from fgnav.vision._blocks import Blocks, Method
from fgnav.vision._bootstrap import View
from fgnav.vision._front_end import FrontEnd
from fgnav.vision._loops import loop_scaffolds
from fgnav.vision._scene import Scene
from fgnav.vision._structure import Structure, triangulate_all

_METHODS: dict[str, Callable[[Scene], Method]] = {
    "lba": lambda scene: light.Light(scene, joint_normal_equations),
    "lba-classic": lambda scene: light.Light(scene, independent_normal_equations),
    "ba": Projection,
    "smart": Smart,
}
METHODS = tuple(_METHODS)

# In radians, and for lengths as a share of the scene's depth.
_POSE_THRESHOLD = 0.01
_LANDMARK_THRESHOLD = 0.1
# A prediction only guides the search for the pose, which should not trust it too much.
_PREDICTION_MARGIN = 3.0
_ENOUGH_TO_JUDGE = 20


class VisualNavigator:
    """Estimates the motion of one camera from feature tracks, frame by frame.

    With odometry in the frames the result is metric. Without it, the unit of length is a tenth
    of the distance to the first scene. Frame i has the key `gtsam.symbol("x", i)` in
    `estimator`, where you can add factors of your own between frames. On a shared smoother, take
    the key from the frame's estimate.

    Args:
        method: One of `METHODS`.
        pixel_sigma: The noise of a feature's position, on each axis.
        start: The first pose, `world_T_body`, which fixes the world frame.
        start_sigmas: Its six sigmas, rotation then position; by default it is as good as exact.
        lag: Keep only about this many seconds of poses in the graph, so that time and memory
            stay flat. Older ones are marginalised; `smooth` still gives them, as they were then.
            No loop closes, and no point is triangulated, beyond the window.
        scene_depth: Without odometry, a guess in metres of the distance to the first scene. The
            scale is then left loose, for metric factors of your own to fix.
        smoother: One to share with other sensors. It then owns `start` and `lag`, and its motion
            models predict each frame's pose and give the scale.
    """

    def __init__(
        self,
        camera: Camera | Sequence[Camera],
        *,
        method: str = "lba",
        pixel_sigma: float = 1.0,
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
        self._scene = Scene(cameras_of(camera)[0], pixel_sigma, smoother)
        if scene_depth is not None:
            self._scene.depth = positive(scene_depth, "scene_depth")
        self._front_end = FrontEnd(self._scene, 1e-3 if scene_depth is None else 0.3)
        self._blocks = smoother.add(Blocks(self._scene, self._front_end, _METHODS[method]))
        self._odometry = smoother.add(OdometryModel())
        self._statuses: list[Status] = []
        self._metric = scene_depth is not None
        self._tuned_depth = 0.0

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
        return self._metric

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
        scene, warnings = self._scene, []
        changes = Transaction(source="the camera")
        odometry = self._add_pose(frame, changes, as_factor=odometry_factor)
        for factor in factors:
            self.estimator.add_factor(factor)
        rays = scene.camera.normalize(frame.pixels)
        usable = np.abs(rays).max(axis=1, initial=0) < 1e3
        usable &= frame.cameras == 0
        if not usable.all():
            warnings.append(f"{np.sum(~usable)} pixels lie outside the lens model's range")
        view = View(len(scene.keys) - 1, scene.store.slots(frame.track_ids[usable]), rays[usable])
        scene.store.link(frame.links, view.slots)
        key, expected = scene.keys[-1], len(matching.recent(scene, view))
        if view.frame:
            placement = self._front_end.place(changes, view, frame.time, odometry)
        else:
            world_T_camera = self.smoother.pose(key) * scene.camera.body_T_camera
            placement = self._front_end.begin(view, frame.time, world_T_camera.matrix())
        if expected > max(_ENOUGH_TO_JUDGE, 2 * placement.inliers):
            warnings.append(f"only {placement.inliers} of {expected} tracks fit: wrong matches")
        self._statuses.append(placement.status)
        if placement.restarted_from is not None:
            waited = view.frame - placement.restarted_from
            self._statuses[-waited:] = ["tracking"] * waited
        if placement.ambiguous:
            warnings.append("the scene is flat and two motions explain it about equally well")

        returned, drifted = (
            matching.rejoin(scene, view) if placement.admitted else (0, view.slots[:0])
        )
        self._blocks.extend(changes, placement)
        self._blocks.closing_loop = len(drifted) > returned
        self._tune_thresholds()
        changes.iterations = 1 if placement.restarted_from is None else 3
        self._commit(changes, warnings)
        if self._blocks.closing_loop:
            returned += self._close_loop(view, drifted, warnings)
        return PoseEstimate(
            frame.time,
            key,
            self.estimator.estimate(key),
            self.estimator.covariance(key),
            placement.status,
            placement.inliers,
            returned,
            scene.pixel_sigma * float(np.sqrt(scene.spread)),
            tuple(warnings),
        )

    def smooth(self) -> Trajectory:
        """Refine all poses with everything seen so far. More frames can follow."""
        self.smoother.smooth()
        poses = [self.smoother.pose(key).matrix() for key in self._scene.keys]
        return Trajectory(np.array(self._scene.times), np.array(poses).reshape(-1, 4, 4))

    def triangulate(self) -> Structure:
        """The points of all tracks whose depth is measured, from today's poses."""
        self._scene.forget_poses()
        return triangulate_all(self._scene)

    def _check(self, frame: Frame) -> None:
        if (times := self._scene.times) and frame.time <= times[-1]:
            raise InputError(f"times must increase, but {frame.time} follows {times[-1]}")
        if frame.odometry is not None and self._front_end.has_scale and not self._metric:
            raise InputError("odometry must begin with the second frame: the scale is fixed now")

    def _add_pose(self, frame: Frame, changes: Transaction, *, as_factor: bool) -> Odometry | None:
        """Gives the motion since the last frame, if anything but the camera knows it."""
        scene, smoother = self._scene, self.smoother
        odometry = frame.odometry if scene.keys else None
        if odometry is not None and as_factor:
            self._odometry.add(scene.times[-1], frame.time, odometry)
            smoother.relink(self._odometry, scene.times[-1])
        node = smoother.add_pose(frame.time)
        if odometry is not None and not as_factor:
            changes.fallback.append(between(scene.keys[-1], node.key, odometry))
        if odometry is None and scene.keys and (step := node.step) is not None:
            sigmas = (_PREDICTION_MARGIN * s for s in (step.position_sigma, step.rotation_sigma))
            odometry = Odometry(smoother.pose(scene.keys[-1]).between(node.pose), *sigmas)
        self._metric |= odometry is not None
        scene.keys.append(node.key)
        scene.times.append(frame.time)
        scene.forget_poses()
        return odometry

    def _close_loop(self, view: View, rows: Ints, warnings: list[str]) -> int:
        """Take out the drift first; the returning tracks would look like wrong matches in it."""
        scaffolds = loop_scaffolds(self._scene, view, rows)
        if not scaffolds:
            return 0
        self._commit(Transaction(scaffolds, source="a loop", iterations=8), warnings)
        returned, _ = matching.rejoin(self._scene, view)
        changes = Transaction(removed=scaffolds, source="a loop")
        self._blocks.extend_open_block(changes)
        self._commit(changes, warnings)
        return returned

    def _tune_thresholds(self) -> None:
        depth = self._scene.depth
        if not depth / 3 < self._tuned_depth < 3 * depth:
            self._tuned_depth, self.estimator.relinearize_skip = depth, 1
            self.estimator.relinearize_threshold = with_thresholds(
                self.estimator.relinearize_threshold,
                x=_POSE_THRESHOLD * np.repeat([1.0, depth], 3),
                l=_LANDMARK_THRESHOLD * depth,
            )

    def _commit(self, changes: Transaction, warnings: list[str]) -> None:
        changes.repair = partial(self._blocks.method.repair, changes)
        try:
            outcome = self.smoother.commit(changes)
        finally:
            changes.repair = None
        if changes in outcome.errors:
            self._blocks.close()
        warnings += outcome.warnings
        self._scene.forget_poses()


def body_poses(navigator: VisualNavigator, frames: Iterable[int]) -> list[gtsam.Pose3]:
    return [navigator.smoother.pose(navigator._scene.keys[frame]) for frame in frames]
