"""The rigid part of a bag's tf tree: where the sensors are mounted."""

from typing import Any

import gtsam
import numpy as np

from fgnav.io._bags.messages import pose_row
from fgnav.io._files.transforms import QUATERNION_TOLERANCE

# By REP 105 these are fixed in the world. A robot that stands still is not mounted on them.
_WORLD_FRAMES = ("odom", "map", "earth", "world", "odom_combined")
_TOLERANCE = 1e-4  # in metres, and of a quaternion's parts: a transform that changes less is rigid


def frame_name(name: str) -> str:
    """ROS 1 often writes a leading slash, which tf2 ignores."""
    return name.strip().lstrip("/")


class Mountings:
    """Those of `/tf_static`, and those of `/tf` that never change."""

    def __init__(self) -> None:
        self._edges: dict[str, tuple[str, tuple[float, ...]]] = {}
        self.moving: set[str] = set()

    def add(self, message: Any, *, static: bool) -> None:
        for each in message.transforms:
            parent, child = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
            if child in self.moving:
                continue
            row = pose_row(each.transform.translation, each.transform.rotation)
            earlier = self._edges.get(child, (parent, row))[1]
            changed = not all(abs(a - b) < _TOLERANCE for a, b in zip(row, earlier, strict=True))
            if (changed and not static) or parent.rpartition("/")[2] in _WORLD_FRAMES:
                self.moving.add(child)
                self._edges.pop(child, None)
            elif np.isfinite(row).all() and abs(np.linalg.norm(row[3:]) - 1) < QUATERNION_TOLERANCE:
                self._edges[child] = parent, row if static else earlier

    @property
    def frames(self) -> set[str]:
        return {*self._edges, *(parent for parent, _ in self._edges.values())}

    def children(self, frame: str) -> list[str]:
        return sorted(child for child, (parent, _) in self._edges.items() if parent == frame)

    def root(self, frame: str) -> str:
        """The frame from which this one hangs, by rigid steps alone."""
        return self._from_root(frame)[0]

    def between(self, a: str, b: str) -> gtsam.Pose3 | None:
        """`a_T_b`, or None if no rigid chain joins the two."""
        (root_a, pose_a), (root_b, pose_b) = self._from_root(a), self._from_root(b)
        return pose_a.between(pose_b) if root_a == root_b else None

    def _from_root(self, frame: str) -> tuple[str, gtsam.Pose3]:
        pose, passed = gtsam.Pose3(), set()
        while frame in self._edges and frame not in passed:
            passed.add(frame)
            frame, row = self._edges[frame]
            x, y, z, w = np.divide(row[3:], np.linalg.norm(row[3:]))
            pose = gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), np.array(row[:3])) * pose
        return frame, pose
