"""What the front end and the methods share: observations, camera poses, and the scene's scale."""

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera
from fgnav.factors.internal import pixel_weights, triangulate
from fgnav.solvers import Smoother
from fgnav.vision._resection import Points
from fgnav.vision._store import Gathered, Store, grown

# Without odometry, lengths are in units that put the first scene this far away.
NOMINAL_DEPTH = 10.0


class Scene:
    """Attributes:
    keys, times: Of each frame's pose in the smoother.
    depth: The typical distance to the points in view.
    spread: The variance of the pixel noise as measured, in units of the stated one.
    """

    def __init__(self, camera: Camera, pixel_sigma: float, smoother: Smoother) -> None:
        self.camera = camera
        self.pixel_sigma = pixel_sigma
        self.weights = pixel_weights(camera, pixel_sigma)
        self.smoother, self.estimator = smoother, smoother.estimator
        self.keys: list[int] = []
        self.times: list[float] = []
        self.store = Store()
        self.depth = NOMINAL_DEPTH
        self.depth_is_measured = False
        self.spread = 1.0
        self._body_T_camera = camera.body_T_camera.matrix()
        self._camera_T_body = camera.body_T_camera.inverse().matrix()
        self._poses: Floats = np.zeros((0, 4, 4))
        self._current: set[int] = set()

    def poses(self, frames: Ints | list[int]) -> Floats:
        """(n, 4, 4) matrices `world_T_camera`: the estimates, or the starting values just set."""
        wanted = frames if isinstance(frames, list) else frames.tolist()
        if stale := [frame for frame in wanted if frame not in self._current]:
            bodies = [self.smoother.pose(self.keys[frame]).matrix() for frame in stale]
            self._poses[stale] = np.array(bodies) @ self._body_T_camera
            self._current.update(stale)
        return self._poses[wanted]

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

    def triangulate(self, gathered: Gathered) -> tuple[Points, Floats]:
        """The tracks' points at today's poses, and their chi-squares."""
        poses = self.poses(gathered.frames)
        points, factors, misfits = triangulate(poses, gathered.tracks, self.weights, 1 / self.depth)
        return Points(poses, gathered.hosts, points, factors), misfits
