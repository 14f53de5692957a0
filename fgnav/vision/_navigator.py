"""The visual navigator: feature observations in, pose and covariance out."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, finite_array, positive
from fgnav.errors import FactorError, InputError, NoAnswerError
from fgnav.factors import Camera, Frame, Odometry, Trajectory
from fgnav.factors.internal import independent_normal_equations, joint_normal_equations
from fgnav.solvers import Estimator
from fgnav.solvers.internal import with_thresholds
from fgnav.vision import _light as light
from fgnav.vision import _matching as matching
from fgnav.vision._baselines import Projection, Smart
from fgnav.vision._bootstrap import View
from fgnav.vision._front_end import FrontEnd, Placement, Status, odometry_sigmas
from fgnav.vision._loops import loop_scaffolds
from fgnav.vision._scene import Batch, Scene, pose_key
from fgnav.vision._structure import Structure, triangulate_all

_METHODS: dict[str, Callable[[Scene], light.Light | Projection | Smart]] = {
    "lba": lambda scene: light.Light(scene, joint_normal_equations),
    "lba-classic": lambda scene: light.Light(scene, independent_normal_equations),
    "ba": Projection,
    "smart": Smart,
}
METHODS = tuple(_METHODS)

# In radians, and for lengths as a share of the scene's depth.
_POSE_THRESHOLD = 0.01
_LANDMARK_THRESHOLD = 0.1
_RETIRED_AT_ONCE = 4
_ENOUGH_TO_JUDGE = 20


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """A frame's pose as known at its own time.

    Attributes:
        key: The pose's key in the navigator's estimator.
        covariance: (6, 6), rotation then position, in the body frame.
        status: `tracking`; `rotation-only` where the tracks show no parallax; `coasting` where
            they show nothing, and odometry or the motion prior carries the pose.
        inliers: How many observations agree with the pose.
        returned: How many tracks came back after a gap and so closed a loop.
        pixel_noise: The noise that the recent residuals show, but at least a fifth of the sigma.
        warnings: What else went wrong in this frame.
    """

    time: float
    key: int
    world_T_body: gtsam.Pose3
    covariance: Floats
    status: Status
    inliers: int
    returned: int
    pixel_noise: float
    warnings: tuple[str, ...]


class VisualNavigator:
    """Estimates the motion of one camera from feature tracks, frame by frame.

    With odometry in the frames the result is metric. Without it, the unit of length is a tenth
    of the distance to the first scene. Frame i has the key `gtsam.symbol("x", i)` in
    `estimator`, where you can add factors of your own between frames.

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
    """

    def __init__(
        self,
        camera: Camera,
        *,
        method: str = "lba",
        pixel_sigma: float = 1.0,
        start: gtsam.Pose3 | None = None,
        start_sigmas: ArrayLike | None = None,
        lag: float | None = None,
        scene_depth: float | None = None,
    ) -> None:
        if method not in _METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        sigmas = np.full(6, 1e-6) if start_sigmas is None else start_sigmas
        self._start_sigmas = finite_array(sigmas, "start_sigmas", (6,))
        if self._start_sigmas.min() <= 0:
            raise InputError("start_sigmas must be positive")
        self._lag = None if lag is None else positive(lag, "lag")
        if lag is not None and not method.startswith("lba"):
            raise InputError(f"the baseline {method} does not run with a lag")
        self._retired: list[Floats] = []
        self._start = gtsam.Pose3() if start is None else start
        self._scene = Scene(camera, pixel_sigma, Estimator())
        if scene_depth is not None:
            self._scene.depth = positive(scene_depth, "scene_depth")
        self._front_end = FrontEnd(self._scene, 1e-3 if scene_depth is None else 0.3)
        self._method = _METHODS[method](self._scene)
        self._times: list[float] = []
        self._statuses: list[Status] = []
        self._metric = scene_depth is not None
        self._tuned_depth = 0.0
        self._block: list[View] = []
        self._block_is_full = False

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
        for factor in factors:
            self.estimator.add_factor(factor)
        scene, batch, warnings = self._scene, Batch(), []
        scene.forget_poses()
        rays = scene.camera.normalize(frame.pixels)
        usable = np.abs(rays).max(axis=1, initial=0) < 1e3
        if not usable.all():
            warnings.append(f"{np.sum(~usable)} pixels lie outside the lens model's range")
        view = View(len(self._times), scene.store.slots(frame.track_ids[usable]), rays[usable])
        scene.store.link(frame.links, view.slots)
        key, expected = pose_key(view.frame), len(matching.recent(scene, view))
        if self._times:
            placement = self._front_end.place(batch, view, frame.time, frame.odometry)
            self._metric |= frame.odometry is not None
        else:
            placement = self._begin(batch, view, frame.time)
        if frame.odometry is not None and view.frame:
            step = _odometry_factor(key, frame.odometry)
            (batch.added if odometry_factor else batch.fallback).append(step)
        if expected > max(_ENOUGH_TO_JUDGE, 2 * placement.inliers):
            warnings.append(f"only {placement.inliers} of {expected} tracks fit: wrong matches")
        self._times.append(frame.time)
        self._statuses.append(placement.status)
        if placement.restarted_from is not None:
            waited = view.frame - placement.restarted_from
            self._statuses[-waited:] = ["tracking"] * waited
        if placement.ambiguous:
            warnings.append("the scene is flat and two motions explain it about equally well")

        returned, drifted = (
            matching.rejoin(scene, view) if placement.admitted else (0, view.slots[:0])
        )
        self._extend(batch, placement)
        self._tune_thresholds()
        self._commit(batch, warnings, iterations=1 if placement.restarted_from is None else 3)
        if len(drifted) > returned:
            returned += self._close_loop(view, drifted, warnings)
        self._retire_old_poses()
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
        for _ in range(2 if self._times else 0):
            batch = Batch()
            self._scene.forget_poses()
            self._method.refresh(batch)
            self._commit(batch, [], iterations=2)
        poses = self._retired + self._matrices(range(len(self._retired), len(self._times)))
        return Trajectory(np.array(self._times), np.array(poses).reshape(-1, 4, 4))

    def triangulate(self) -> Structure:
        """The points of all tracks whose depth is measured, from today's poses."""
        self._scene.forget_poses()
        return triangulate_all(self._scene)

    def _matrices(self, frames: range) -> list[Floats]:
        return [self.estimator.estimate(pose_key(frame)).matrix() for frame in frames]

    def _retire_old_poses(self) -> None:
        """Only between blocks: a factor that is marginalised can no longer be replaced."""
        waiting = self._front_end.waiting
        if self._lag is None or not isinstance(self._method, light.Light):
            return
        if self._block and not self._block_is_full:
            return
        end = min(bisect_left(self._times, self._times[-1] - self._lag), waiting[0].frame)
        leaving = range(len(self._retired), end)
        if len(leaving) < _RETIRED_AT_ONCE:
            return
        poses = self._matrices(leaving)
        self.estimator.marginalize(map(pose_key, leaving))
        self._retired += poses
        self._block = []
        self._method.forget_marginalized()
        self._scene.store.drop_before(end, np.concatenate([view.slots for view in waiting]))

    def _check(self, frame: Frame) -> None:
        if self._times and frame.time <= self._times[-1]:
            raise InputError(f"times must increase, but {frame.time} follows {self._times[-1]}")
        if frame.odometry is not None and self._front_end.has_scale and not self._metric:
            raise InputError("odometry must begin with the second frame: the scale is fixed now")

    def _begin(self, batch: Batch, view: View, time: float) -> Placement:
        key, noise = pose_key(0), gtsam.noiseModel.Diagonal.Sigmas(self._start_sigmas)
        batch.variables[key] = self._start
        batch.added.append(gtsam.PriorFactorPose3(key, self._start, noise))
        world_T_camera = self._start * self._scene.camera.body_T_camera
        return self._front_end.begin(view, time, world_T_camera.matrix())

    def _extend(self, batch: Batch, placement: Placement) -> None:
        """Hand the admitted views to the method, a block of frames at a time."""
        if placement.restarted_from is not None or placement.status != "tracking":
            self._block = []
        if not any(len(view.slots) for view in placement.admitted):
            self._block = []
            return
        for view in placement.admitted:
            if self._block_is_full:
                self._block = []
            self._block.append(view)
            self._block_is_full = light.is_full(self._scene, self._block[0].frame, view.frame)
            if self._block_is_full or view is placement.admitted[-1]:
                self._extend_block(batch)

    def _extend_block(self, batch: Batch) -> None:
        store, first, last = self._scene.store, self._block[0].frame, self._block[-1].frame
        span = slice(*np.searchsorted(store.frame[: store.size], [first, last + 1]))
        gathered = store.gather_until(span)
        if not len(gathered.frames):
            return
        chosen = light.choose_views(self._scene, gathered, first)
        self._method.extend(batch, first, gathered, chosen)
        if self._block_is_full and not chosen.all():
            store.forget(gathered, chosen[gathered.tracks.views], light.EARLIER_VIEWS)

    def _close_loop(self, view: View, rows: Ints, warnings: list[str]) -> int:
        """Take out the drift first; the returning tracks would look like wrong matches in it."""
        scaffolds = loop_scaffolds(self._scene, view, rows)
        if not scaffolds:
            return 0
        self._commit(Batch(added=scaffolds), warnings, iterations=8)
        returned, _ = matching.rejoin(self._scene, view)
        batch = Batch(removed=scaffolds)
        self._extend_block(batch)
        self._commit(batch, warnings, iterations=1)
        return returned

    def _tune_thresholds(self) -> None:
        depth = self._scene.depth
        if not depth / 3 < self._tuned_depth < 3 * depth:
            self._tuned_depth = depth
            self.estimator.relinearize_threshold = with_thresholds(
                self.estimator.relinearize_threshold,
                x=_POSE_THRESHOLD * np.repeat([1.0, depth], 3),
                l=_LANDMARK_THRESHOLD * depth,
            )

    def _commit(self, batch: Batch, warnings: list[str], *, iterations: int) -> None:
        """Update the estimator; a user's factor that spoils the update is set aside."""
        alone = False
        while True:
            batch.stage(self.estimator)
            try:
                self.estimator.update(iterations=iterations)
            except (NoAnswerError, InputError) as error:
                if isinstance(error, NoAnswerError) and self._method.mend(batch, error):
                    continue
                if isinstance(error, FactorError) and self._can_remove(error.factor, batch):
                    batch.removed.append(error.factor)
                    warnings.append(f"a factor was taken out of the graph: {error}")
                elif alone:
                    raise
                else:
                    warnings.append(f"the changes staged for this frame were dropped: {error}")
                alone = True
                if batch.fallback:
                    batch.added.append(batch.fallback.pop())
            else:
                self._scene.forget_poses()
                return

    def _can_remove(self, factor: object, batch: Batch) -> bool:
        return self.estimator.has_factor(factor) and not any(f is factor for f in batch.removed)


def _odometry_factor(key: int, odometry: Odometry) -> Any:
    noise = gtsam.noiseModel.Diagonal.Sigmas(odometry_sigmas(odometry))
    return gtsam.BetweenFactorPose3(key - 1, key, odometry.previous_T_current, noise)
