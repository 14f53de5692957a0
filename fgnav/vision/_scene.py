"""What the front end and the methods share: observations, camera poses, and the scene's scale."""

from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera
from fgnav.factors.internal import pixel_weights, triangulate
from fgnav.solvers import Estimator
from fgnav.vision._resection import Points
from fgnav.vision._store import Gathered, Store, grown

# Without odometry, lengths are in units that put the first scene this far away.
NOMINAL_DEPTH = 10.0
_POSE_ZERO = int(gtsam.symbol("x", 0))


def pose_key(frame: int) -> int:
    return _POSE_ZERO + frame


@dataclass
class Batch:
    """The navigator's changes for one update, kept apart so that they can be staged again."""

    variables: dict[int, Any] = field(default_factory=dict)
    resets: dict[int, Any] = field(default_factory=dict)
    added: list[Any] = field(default_factory=list)
    removed: list[Any] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    # Added only if the user's factors, which stand in for them, have to be dropped.
    fallback: list[Any] = field(default_factory=list)

    def stage(self, estimator: Estimator) -> None:
        for key, value in self.variables.items():
            estimator.add_variable(key, value)
        for key, value in self.resets.items():
            estimator.reset_variable(key, value)
        for factor in self.removed:
            if estimator.has_factor(factor):
                estimator.remove_factor(factor)
        for factor in self.added:
            estimator.add_factor(factor)
        for key in self.dropped:
            estimator.remove_variable(key)


class Scene:
    """Attributes:
    depth: The typical distance to the points in view.
    spread: The variance of the pixel noise as measured, in units of the stated one.
    """

    def __init__(self, camera: Camera, pixel_sigma: float, estimator: Estimator) -> None:
        self.camera = camera
        self.pixel_sigma = pixel_sigma
        self.weights = pixel_weights(camera, pixel_sigma)
        self.estimator = estimator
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
            bodies = [self.estimator.estimate(pose_key(frame)).matrix() for frame in stale]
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
