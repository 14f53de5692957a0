"""What the front end and the methods share: observations, camera poses, and the scene's scale."""

from collections.abc import Sequence

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, median_of
from fgnav.factors import Camera
from fgnav.factors.internal import Tracks, rig_of, triangulate
from fgnav.solvers import Smoother
from fgnav.solvers.internal import version_of
from fgnav.vision._lens_error import LensModel
from fgnav.vision._resection import Points, points_of
from fgnav.vision._shutter import Shutter
from fgnav.vision._store import NONE, Gathered, Store, grown

# Without odometry, lengths are in units that put the first scene this far away.
NOMINAL_DEPTH = 10.0
# This many points of known depth fix a pose with its scale.
LEAST_POINTS = 6
_LEAST_VARIANCE_RATIO = 0.2**2
# A scene is flat if this share of its inverse depths are measured within that of the typical one.
_FLAT_SHARE, _FLAT = 0.7, 0.1


class Scene:
    """Its frames are those in the graph, and its poses are those of the first camera.

    What it knows of the points in view changes only through its own methods.

    Attributes:
        keys, times: Of each frame's pose in the smoother.
        depth: The typical distance to the points in view.
        relief: How far their inverse depths scatter, as a share of the typical one; at most 1.
        variance_ratio: That of a pixel's innovation as measured, to the stated one.
        has_inertial_scale: Whether the scale rests on an IMU, and its first solves are over.
        has_own_unit: Whether a sensor that came up later has yet to bring the scale to metres.
        further_seen, further_inliers: Counts of the observations of further cameras or of depth.
        contradicted: In how many frames in a row most of those have contradicted their tracks.
    """

    def __init__(
        self, cameras: Sequence[Camera], pixel_sigma: float, depth_sigma: float, smoother: Smoother
    ) -> None:
        self.cameras, self.camera = cameras, cameras[0]
        self.pixel_sigma = pixel_sigma
        self.rig = rig_of(cameras, pixel_sigma, depth_sigma)
        self.focal = float(self.rig.weights[0, 0])  # sigmas in a radian
        self.smoother, self.estimator = smoother, smoother.estimator
        self.keys: list[int] = []
        self.times: list[float] = []
        self.store = Store()
        self.shutter: Shutter | None = None
        self.lens = LensModel()
        self.depth = NOMINAL_DEPTH
        self.depth_is_measured, self.relief = False, 1.0
        self.variance_ratio, self.has_inertial_scale = 1.0, False
        self.has_own_unit = False
        self.further_seen = self.further_inliers = self.contradicted = 0
        self._body_T_camera = self.camera.body_T_camera.matrix()
        self._camera_T_body = self.camera.body_T_camera.inverse().matrix()
        self._poses: Floats = np.zeros((0, 4, 4))
        self._current, self._version = set[int](), -1
        self._known: tuple[int, Ints, Points] | None = None

    def poses(self, frames: Ints | list[int]) -> Floats:
        """(n, 4, 4) matrices `world_T_camera`: the estimates, or the starting values just set."""
        self._catch_up()
        wanted = frames if isinstance(frames, list) else frames.tolist()
        if stale := [frame for frame in wanted if frame not in self._current]:
            bodies = [self.smoother.pose(self.keys[frame]).matrix() for frame in stale]
            self._poses[stale] = np.array(bodies) @ self._body_T_camera
            self._current.update(stale)
        return self._poses.take(wanted, 0)

    def pose(self, frame: int) -> Floats:
        self._catch_up()
        if frame not in self._current:
            self._poses[frame] = self.smoother.pose(self.keys[frame]).matrix() @ self._body_T_camera
            self._current.add(frame)
        return np.asarray(self._poses[frame].copy())

    def step(self, frame: int) -> Floats:
        """To this frame's pose from the one before."""
        return np.asarray(np.linalg.solve(self.pose(frame - 1), self.pose(frame)))

    def set_pose(self, frame: int, world_T_camera: Floats) -> None:
        self._catch_up()
        self._poses = grown(self._poses, frame + 1)
        self._poses[frame] = world_T_camera
        self._current.add(frame)

    def body(self, world_T_camera: Floats) -> gtsam.Pose3:
        body = world_T_camera @ self._camera_T_body
        # Products of estimates feed the next estimates, so round-off would grow without this.
        return gtsam.Pose3(gtsam.Rot3.ClosestTo(body[:3, :3]), body[:3, 3])

    def _catch_up(self) -> None:
        if self._version != (version := version_of(self.estimator)):
            self._current, self._version, self._known = set(), version, None

    def assume_depth(self, depth: float, *, is_measured: bool) -> None:
        self.depth, self.depth_is_measured = depth, is_measured

    def assume_survey(self, depth: float, variance_ratio: float) -> None:
        """Of photographs that were all placed beforehand."""
        self.assume_depth(depth, is_measured=True)
        self.variance_ratio, self.shutter = variance_ratio, None

    def rescale(self, scale: float) -> None:
        self.depth *= scale

    def count_further(self, seen: int, fitting: int, known: int, wrong: int) -> None:
        """A frame's: those that fit in it, and of those whose tracks are known, the wrong ones."""
        self.further_seen += seen
        self.further_inliers += fitting - wrong
        self.contradicted = (self.contradicted + 1) * (2 * wrong > known >= LEAST_POINTS)

    def learn_depth(self, points: Points) -> Bools:
        """Gives those whose depth is known."""
        if (known := points.has_depth()).sum() >= LEAST_POINTS:
            self.assume_depth(1 / median_of(points.points[known, 2]), is_measured=True)
        return known

    def learn(self, points: Points, chi_squares: Floats) -> None:
        """From a frame's tracks, and how their new pixels fit."""
        if (known := self.learn_depth(points)).sum() >= 3 * LEAST_POINTS:
            self._learn_relief(points)
            # The median of a chi-square with two degrees of freedom is 2 ln 2.
            measured, old = median_of(chi_squares[known]) / (2 * np.log(2)), self.variance_ratio
            limited = min(max(measured, old / 4), old * 4)
            self.variance_ratio = max(float(old**0.7 * limited**0.3), _LEAST_VARIANCE_RATIO)

    def _learn_relief(self, points: Points) -> None:
        """Over flat ground new points have a depth at once, by which a narrow view tells a turn
        from a step sideways. Beside another sensor, that would pass for a measure of the scale."""
        if self.further_inliers or self.smoother.node(-1).step is not None:
            self.relief = 1.0
            return
        x, y, z = (points.poses[-1, :3, 3] - points.poses[0, :3, 3]) @ points.poses[-1, :3, :3]
        if self.relief == 1 and abs(z) >= np.hypot(x, y):  # it is not passing the scene
            return
        sigmas = self.depth / np.maximum(points.factors[:, 2, 2], 1e-300)
        deviations = np.abs(self.depth * points.points[:, 2] - 1)
        beyond = (deviations - 2 * sigmas)[sigmas < _FLAT]
        if self.relief == 1:
            is_flat = np.mean(np.maximum(sigmas, deviations) < _FLAT) > _FLAT_SHARE
            self.relief = _FLAT if is_flat else 1.0
        elif len(beyond) >= 3 * LEAST_POINTS:
            relief = max(3 * np.sort(beyond)[int(_FLAT_SHARE * len(beyond))], _FLAT)
            relief = self.relief**0.9 * relief**0.1
            self.relief = float(relief) if relief < 3 * _FLAT else 1.0

    def shorten(self, slots: Ints) -> None:
        """Keep only each chain's last observation, so that it has no depth and no scale."""
        store = self.store
        store.previous[store.last[store.active[slots]]], self._known = NONE, None

    def triangulate(self, gathered: Gathered) -> tuple[Points, Floats]:
        """The tracks' points at today's poses, and their chi-squares."""
        return self.fit(self.poses(gathered.frames), gathered.tracks, 1 / self.depth)

    def fit(
        self, poses: Floats, tracks: Tracks, typical: float, relief: float = 1.0
    ) -> tuple[Points, Floats]:
        fitted, factors, misfits = triangulate(poses, tracks, self.rig, typical, relief)
        return points_of(poses, tracks, self.rig, fitted, factors), misfits

    def points(self, chains: Ints) -> Points:
        """The chains' points, to locate a view by. Frames between keyframes all use the same."""
        self._catch_up()
        if self._known is not None and self._known[0] == self.store.size and len(self._known[1]):
            _, known, points = self._known
            order = np.argsort(known)
            rows = order[np.minimum(np.searchsorted(known, chains, sorter=order), len(known) - 1)]
            if np.array_equal(known[rows], chains):
                return points.subset(rows)
        # The depth prior must not reject near points here, so it is three times as wide.
        gathered, relief = self.store.gather(chains), min(3 * self.relief, 1.0)
        points, _ = self.fit(self.poses(gathered.frames), gathered.tracks, 1 / self.depth, relief)
        precision = points.factors[:, 2, 2]
        precision[precision < 1.001 * self.depth] /= 3 if self.depth_is_measured else 100
        self._known = self.store.size, chains, points
        return points
