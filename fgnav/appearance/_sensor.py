"""An atlas and a camera as a sensor on a smoother."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._atlas import Atlas
from fgnav.appearance._sequence import SequenceLocator
from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import AppearanceFix, Camera
from fgnav.factors.internal import appearance_measurement, camera_place, mounting_on_level_body
from fgnav.solvers import Node, SensorModel, Smoother, Start, Transaction

_EXACT = 1e-9  # a variance below this is that of the smoother's default start
_ROUGH, _ROUGH_HEADING = 5.0, math.radians(30)  # the first in a fix's sigmas


@dataclass(frozen=True)
class _FixMeasurement:
    time: float
    source: str
    factor: Callable[[int, gtsam.Pose3], Any]
    position: tuple[Floats, Floats, float]


class AppearanceSensor(SensorModel):
    """Puts a camera's fixes on a smoother, where they remove the drift of its other sensors.

    Register it with `Smoother.add` before the first pose. If the smoother has no `start`, the
    robot may then be anywhere on the atlas, and the first fix moves its whole path there.

    Args:
        atlas: Its positions must be in the smoother's unit, and in a frame with z up.
        camera: Gives the mounting. By default the camera is at the body's origin and looks ahead.

    Attributes:
        placed: Whether the path is in the atlas's frame yet.
    """

    def __init__(self, atlas: Atlas, *, camera: Camera | None = None) -> None:
        self._atlas, self._locator = atlas, SequenceLocator(atlas, independent=True)
        mounting = mounting_on_level_body(camera)
        self._camera = Camera(1, 1, 0, 0, body_T_camera=mounting)
        self._last_time: float | None = None
        self.placed = True

    def begin(self, smoother: Smoother, first: Node, start: Start) -> None:
        """Leave x, y and the heading open, unless something else has placed the start."""
        if start.given or start.covariance.diagonal()[3:5].max() > _EXACT:
            return
        places = np.vstack([region.map.places for region in self._atlas._regions])
        reach = 2 * np.linalg.norm(np.ptp(places, axis=0))
        start.pose = gtsam.Pose3(start.pose.rotation(), [*places.mean(axis=0), start.pose.z()])
        body_R_world = np.kron(np.eye(2), start.pose.rotation().matrix().T)
        open_ended = body_R_world * [0, 0, math.pi, reach, reach, 0]
        start.covariance = start.covariance + open_ended @ open_ended.T
        self.placed = False

    def add_image(self, smoother: Smoother, time: float, image: ArrayLike) -> AppearanceFix:
        """Locate the next image, and measure the fix if it is accepted.

        Args:
            time: In seconds. The smoother must have committed a pose at that time or later;
                its path since the last image is the odometry for the sequence.
            image: Grey (rows, columns) or BGR (rows, columns, 3).

        Raises:
            InputError: It is not an image, or the time is not among those of the graph's poses.
        """
        body = _body_at(smoother, time)
        fix = self._locator.locate(image, distance=self._distance_to(smoother, body))
        self._last_time = time
        if fix.accepted:
            if not self.placed:
                self._move_path(smoother, time, body, fix)
            parts = appearance_measurement(fix, self._camera)
            smoother.measure(_FixMeasurement(time, "appearance", *parts))
        return fix

    def oldest_needed(self) -> float:
        """A marginalised pose could not be moved, so all stay until the path is placed."""
        return math.inf if self.placed else -math.inf

    def _distance_to(self, smoother: Smoother, body: gtsam.Pose3) -> float | None:
        """None if the last image's pose has left the graph."""
        if self._last_time is None:
            return None
        try:
            last = _body_at(smoother, self._last_time)
        except InputError:
            return None
        moved = camera_place(body, self._camera)[0] - camera_place(last, self._camera)[0]
        return math.hypot(*moved[:2])

    def _move_path(
        self, smoother: Smoother, time: float, body: gtsam.Pose3, fix: AppearanceFix
    ) -> None:
        """Start all poses anew where the fix puts them: a robust prior cannot pull from afar."""
        now = gtsam.Pose2(*camera_place(body, self._camera)[0])
        move = gtsam.Pose3(gtsam.Pose2(*fix.position, fix.heading) * now.inverse())
        resets = {node.key: move * node.pose for node in smoother.nodes()}
        # So rough that it adds nothing to the fix, except for a heading that was not measured.
        variance = _ROUGH**2 * np.trace(fix.covariance[:2, :2])
        rough = replace(fix, covariance=np.diag([variance, variance, _ROUGH_HEADING**2]))
        factor = appearance_measurement(rough, self._camera)[0](*smoother.pose_at(time))
        moving = Transaction([factor], source="appearance", resets=resets, batch=True)
        self.placed = moving not in smoother.commit(moving).errors


def _body_at(smoother: Smoother, time: float) -> gtsam.Pose3:
    key, pose_T_body = smoother.pose_at(time)
    return gtsam.Pose3(smoother.pose(key)) * pose_T_body
