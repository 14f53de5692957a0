"""Which of a bag's frames is the body, and where its sensors are on that."""

from collections.abc import Sequence

import gtsam
import numpy as np

from fgnav.io._bags.bag import Bag, Topic
from fgnav.io._bags.messages import IMAGES

_BASES = ("base_link", "base_footprint")
_ALIGNED = 0.7  # the cosine of 45 degrees


class BodyFrame:
    """The frame that the odometry moves; else REP 105's base; else the IMU's, if tf joins that to
    a camera.

    Attributes:
        frame: Empty if the bag has none of them.
        imu_frame: That of the IMU in use, if there is one.
    """

    def __init__(self, bag: Bag, sensors: Sequence[tuple[str, Topic]]) -> None:
        self._tf = bag.mountings
        self._topics = [*(topic for _, topic in sensors), *bag.of_kind(*IMAGES)]
        frames = {kind: topic.frame for kind, topic in sensors}
        self.imu_frame = frames.get("imu", "")
        cameras = {topic.frame for topic in bag.of_kind(*IMAGES)} - {self.imu_frame}
        used = cameras | set(frames.values())
        imu_has_camera = any(self._tf.between(self.imu_frame, frame) for frame in cameras)
        candidates = [
            frames.get("odometry") or frames.get("wheels"),
            *(base for base in _BASES if any(self._tf.between(base, frame) for frame in used)),
            self.imu_frame if imu_has_camera else "",
        ]
        self.frame = next(filter(None, candidates), "")
        self._placed = {self.frame: gtsam.Pose3()} if self.frame else {}

    def mounting(self, frame: str) -> gtsam.Pose3 | None:
        for known, pose in self._placed.items():
            if frame and (step := self._tf.between(known, frame)) is not None:
                return pose * step
        return None

    def assume(self, frame: str, mounting: gtsam.Pose3) -> None:
        """Place a frame that tf does not join to the body, and with it all that it is joined to."""
        self._placed.setdefault(frame, mounting)

    def optical_frame(self, topic: Topic) -> str:
        """By REP 103 an image names its optical frame. Some drivers name the camera's link, or
        that of another sensor, which says nothing of the optical axes."""
        frame = topic.frame
        if "optical" in frame:
            return frame
        if len(children := [name for name in self._tf.children(frame) if "optical" in name]) == 1:
            return children[0] if frame not in _BASES else ""
        return "" if frame in (self.frame, self.imu_frame, *_BASES) else frame

    def is_link(self, frame: str) -> bool:
        """Whether an image's frame has x ahead and z up, as simulators stamp them, and is not the
        optical one that REP 103 asks for. Where it is mounted goes before its name."""
        if not frame or "optical" in frame:
            return False
        for base in _BASES:
            if (mounting := self._tf.between(base, frame)) is not None:
                axes = mounting.rotation().matrix()
                if axes[2, 1] < -_ALIGNED or min(axes[0, 0], axes[2, 2]) > _ALIGNED:
                    return bool(axes[2, 2] > _ALIGNED)
        for other in {topic.frame for topic in self._topics if topic.kind in IMAGES} - {frame}:
            step = self._tf.between(frame, other)
            if step and abs(step.x()) > _ALIGNED * np.linalg.norm(step.translation()):
                return False  # cameras stand side by side, and not one behind the other
        return "link" in frame and frame in self._tf.frames

    def has_others(self, topic: Topic) -> bool:
        return any(other.kind != topic.kind for other in self._topics)
