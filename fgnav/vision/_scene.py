"""What the front end and the methods share: observations, camera poses, and the scene's scale."""

from collections.abc import Sequence

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera
from fgnav.factors.internal import Tracks, rig_of, triangulate
from fgnav.solvers import Smoother
from fgnav.vision._lens_error import LensModel
from fgnav.vision._resection import Points, points_of
from fgnav.vision._shutter import Shutter
from fgnav.vision._store import NONE, Gathered, Store, grown

# Without odometry, lengths are in units that put the first scene this far away.
NOMINAL_DEPTH = 10.0


class Scene:
    """Its frames are those in the graph, and its poses are those of the first camera.

    Attributes:
        keys, times: Of each frame's pose in the smoother.
        depth: The typical distance to the points in view.
        relief: How far their inverse depths scatter, as a share of the typical one; at most 1.
        spread: The variance of a pixel's innovation as measured, in units of the stated one.
        has_inertial_scale: Whether the scale rests on an IMU, and its first solves are over.
        has_own_unit: Whether a sensor that came up later has yet to bring the scale to metres.
        further: How many observations of further cameras or of depth came, and how many fitted.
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
        self.spread, self.has_inertial_scale = 1.0, False
        self.has_own_unit = False
        self.further, self.contradicted = np.zeros(2, np.int64), 0
        self._body_T_camera = self.camera.body_T_camera.matrix()
        self._camera_T_body = self.camera.body_T_camera.inverse().matrix()
        self._poses: Floats = np.zeros((0, 4, 4))
        self._current: set[int] = set()
        self._known: tuple[int, Ints, Points] | None = None

    def poses(self, frames: Ints | list[int]) -> Floats:
        """(n, 4, 4) matrices `world_T_camera`: the estimates, or the starting values just set."""
        wanted = frames if isinstance(frames, list) else frames.tolist()
        if stale := [frame for frame in wanted if frame not in self._current]:
            bodies = [self.smoother.pose(self.keys[frame]).matrix() for frame in stale]
            self._poses[stale] = np.array(bodies) @ self._body_T_camera
            self._current.update(stale)
        return self._poses[wanted]

    def pose(self, frame: int) -> Floats:
        return np.asarray(self.poses([frame])[0])

    def set_pose(self, frame: int, world_T_camera: Floats) -> None:
        self._poses = grown(self._poses, frame + 1)
        self._poses[frame] = world_T_camera
        self._current.add(frame)

    def body(self, world_T_camera: Floats) -> gtsam.Pose3:
        body = world_T_camera @ self._camera_T_body
        # Products of estimates feed the next estimates, so round-off would grow without this.
        return gtsam.Pose3(gtsam.Rot3.ClosestTo(body[:3, :3]), body[:3, 3])

    def forget_poses(self) -> None:
        """Call this when the estimator has moved on."""
        self._current.clear()
        self._known = None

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
