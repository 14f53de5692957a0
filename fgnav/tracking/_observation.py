"""One detection's factors on its target's new state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Ground, TargetProjectionFactor
from fgnav.factors.internal import TargetPositionFactor, position_whitener
from fgnav.solvers import Estimator
from fgnav.tracking import _cues as cues
from fgnav.tracking._boxes import Box, Depth, Plane

_PERSPECTIVE = 0.05  # the share of its width by which a box seen askew is beside its object
_POSITION_ROWS = np.eye(3, 6)


@dataclass(frozen=True)
class Viewpoint:
    """Where an image was taken. `camera` is mounted on the pose with the key `pose`."""

    estimator: Estimator
    time: float
    pose: int
    body: gtsam.Pose3
    camera: Camera
    scene_depth: float
    ground: Ground | None

    @cached_property
    def world_T_camera(self) -> Floats:
        return np.array((self.body * self.camera.body_T_camera).matrix())

    @property
    def centre(self) -> Floats:
        return self.world_T_camera[:3, 3]

    @cached_property
    def origin(self) -> Floats:
        return np.array(self.body.translation())

    @cached_property
    def pose_covariance(self) -> Floats:
        """(6, 6), of the pose's turn and shift on the world's axes."""
        axes = np.kron(np.eye(2), self.body.rotation().matrix())
        return np.asarray(axes @ self.estimator.covariance(self.pose) @ axes.T)

    @cached_property
    def plane(self) -> Plane | None:
        if (ground := self.ground) is None:
            return None
        up, variance = np.array(ground.up), ground.sigma**2
        frame = self.camera.body_T_camera.matrix() if ground.on_body else self.world_T_camera
        if not ground.on_body:
            variance += up @ self.pose_covariance[3:, 3:] @ up
        return Plane(up @ frame[:3, :3], up @ frame[:3, 3] - ground.level, math.sqrt(variance))

    def direction(self, box: Box) -> Floats:
        """The unit vector to the box's centre, in the world."""
        return np.asarray(self.world_T_camera[:3, :3] @ box.ray / math.hypot(*box.ray))

    def ground_cue(self, key: int, box: Box, height: float) -> cues.Cue | None:
        """For a point, or a box from above: its centre is `height` over the ground."""
        if self.ground is None or (self.plane and box.stands_on(self.plane)):
            return None
        sight = np.array([self.centre, self.direction(box)])
        return cues.ground_cue(self.pose, key, self.ground, height, self.estimator, sight)


@dataclass(frozen=True)
class Observation:
    """What makes the factors; and their whitened rows (n, 6), of which the first two are bearings.

    Attributes:
        misses: (n,), what the rows should add to the state at which they were linearised.
        biases: (n, 3), each row's errors that are common to all of a target's detections, in
            sigmas: of the two bearings, and of the range.
    """

    factors: list[Callable[[], Any]]
    rows: Floats
    misses: Floats
    biases: Floats


def observation(
    view: Viewpoint, key: int, state: Floats, box: Box, ranged: Depth | None, more: list[cues.Cue]
) -> Observation:
    """With a range it measures a position, and is linear in the state; otherwise a direction."""
    detection, camera, biases = box.detection, view.camera, np.zeros((3, 3))
    if detection.box_width is not None:
        biases[0, 0] = math.hypot(1, _PERSPECTIVE * detection.box_width / detection.sigma)
        biases[1, 1] = 1
    if ranged is None:
        bearing = TargetProjectionFactor(view.pose, key, detection, camera)
        seen = _linearized(bearing, biases[:2], view, key, state)
    else:
        point = box.ray * ranged.value / math.hypot(*box.ray)
        whitener = position_whitener(camera, point, detection.sigma, ranged.noise)
        biases[2, 2], turn = ranged.common / ranged.noise, view.world_T_camera[:3, :3].T
        seen = Observation(
            [partial(TargetPositionFactor, view.pose, key, camera, point, whitener)],
            whitener @ turn @ _POSITION_ROWS,
            whitener @ (point - turn @ (state[:3] - view.centre)),
            biases,
        )
    for cue in more:
        own = _linearized(cue.factor, np.array([[0, 0, cue.bias]]), view, key, state)
        seen = Observation(
            seen.factors + own.factors,
            np.vstack([seen.rows, own.rows]),
            np.append(seen.misses, own.misses),
            np.vstack([seen.biases, own.biases]),
        )
    return seen


def _linearized(
    factor: Any, biases: Floats, view: Viewpoint, key: int, state: Floats
) -> Observation:
    """The target's state is the factor's last key."""
    values = gtsam.Values()
    values.insert(view.pose, view.body)
    values.insert(key, state)
    jacobian, misses = factor.linearize(values).jacobian()
    return Observation([lambda: factor], np.asarray(jacobian[:, -6:]), np.asarray(misses), biases)
