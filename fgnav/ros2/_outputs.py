"""The state as ROS's messages, and the part of the tf tree that is ours (REP 105)."""

import math
from collections import deque
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion import State
from fgnav.io.internal import OWN_TOPICS, TF, Mountings, frame_name, pose_row, stamp_of
from fgnav.ros2 import _cdr
from fgnav.ros2._bus import Bus

ODOMETRY, POSE = f"{OWN_TOPICS}odometry", f"{OWN_TOPICS}pose"
_POSE_PERIOD = 0.045  # seconds; the covariance costs more than all the rest of a state
_MEMORY = 30  # samples, over which the turn rate's noise is measured


class Outputs:
    """Of `map_tf` and `odom_tf`, None means: unless another node is heard to publish it.

    Attributes:
        body: The name of the frame whose state is published.
        owned: Those of `map` and `odom` whose transform another node publishes.
    """

    def __init__(
        self,
        bus: Bus,
        mountings: Mountings,
        frames: tuple[str, str],
        *,
        map_tf: bool | None,
        odom_tf: bool | None,
    ) -> None:
        self._bus, self._mountings, (self._map, self._odom) = bus, mountings, frames
        self._wanted, self.body = {"map": map_tf, "odom": odom_tf}, "base_link"
        self._parents: dict[str, str] = {}  # as other nodes have them
        self._base, self._body_T_base = self.body, gtsam.Pose3()
        self._spread_at, self._twist_spread = -math.inf, np.zeros((6, 6))
        self._turn_rates = deque[Floats](maxlen=_MEMORY)
        bus.advertise(ODOMETRY, "nav_msgs/Odometry")
        bus.advertise(POSE, "geometry_msgs/PoseWithCovarianceStamped")
        bus.advertise("/tf", TF)

    @property
    def owned(self) -> list[str]:
        children = {"map": self._parents.get(self._base, self._odom), "odom": self._base}
        return [name for name, child in children.items() if child in self._parents]

    def set_body(self, frame: str) -> None:
        """A frame has only one parent, so `odom` leads to the root of the body's rigid tree."""
        self.body, self._base = frame, self._mountings.root(frame)
        self._body_T_base = self._mountings.between(frame, self._base)

    def hear(self, message: Any, *, static: bool) -> tuple[float, gtsam.Pose3] | None:
        """Takes in another node's transforms. Gives the time and `odom_T_base` if it has that."""
        found = None
        for each in message.transforms:
            parent, child = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
            self._parents[child] = parent
            if parent in (self._map, self._odom):
                self._mountings.moving.add(child)
            if child == self._base and not static:
                row = np.array(pose_row(each.transform.translation, each.transform.rotation))
                if np.isfinite(row).all() and abs(math.hypot(*row[3:]) - 1) < 0.01:
                    x, y, z, w = row[3:] / math.hypot(*row[3:])
                    pose = gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), row[:3])
                    found = stamp_of(each), pose
        self._mountings.add(message, static=static)
        return found

    def publish(self, state: State, cause: Any) -> None:
        """It gets the very stamp of the message that is its `cause`, which a float would round."""
        stamp, world, odom = stamp_at(state.time), state.world_T_body, state.odom_T_body
        if hasattr(cause, "header") and abs(stamp_of(cause) - state.time) < 1e-6:
            stamp = cause.header.stamp.sec, cause.header.stamp.nanosec
        rotation = world.rotation().matrix()
        self._turn_rates.append(state.turn_rate)
        if abs(state.time - self._spread_at) >= _POSE_PERIOD:
            self._spread_at = state.time
            self._twist_spread[:3, :3] = rotation.T @ state.velocity_covariance @ rotation
            if len(changes := np.diff(self._turn_rates, axis=0)):
                self._twist_spread[3:, 3:] = changes.T @ changes / (2 * len(changes))
            covariance = ros_covariance(rotation, state.covariance)
            self._bus.publish(POSE, _cdr.pose_with_covariance(stamp, self._map, world, covariance))
        twist = np.concatenate([state.velocity @ rotation, state.turn_rate])
        frames = self._odom, self.body
        self._bus.publish(ODOMETRY, _cdr.odometry(stamp, frames, odom, twist, self._twist_spread))
        edges, is_ours = [], self._publishes("odom")
        if self._publishes("map") and (is_ours or "odom" not in self.owned):
            edges.append((self._map, self._odom, world * odom.inverse()))
        if is_ours:
            edges.append((self._odom, self._base, odom * self._body_T_base))
        self._send(stamp, edges)

    def publish_above(self, state: State, odom_T_base: gtsam.Pose3) -> None:
        """`map -> odom`, where `odom` is another node's, which has this pose at the same time."""
        odom = self._parents[self._base]
        if self._publishes("map") and not self._publishes("odom") and odom != self._map:
            map_T_odom = state.world_T_body * self._body_T_base * odom_T_base.inverse()
            self._send(stamp_at(state.time), [(self._map, odom, map_T_odom)])

    def _publishes(self, name: str) -> bool:
        wanted = self._wanted[name]
        return name not in self.owned if wanted is None else wanted

    def _send(self, stamp: _cdr.Stamp, edges: list[tuple[str, str, gtsam.Pose3]]) -> None:
        if edges:
            self._bus.publish("/tf", _cdr.transforms(stamp, edges))


def ros_covariance(rotation: Floats, covariance: Floats) -> Floats:
    """Ours has the rotation first, on the body's axes. ROS's has the position first, and both on
    the fixed axes of the header's frame: B P B' with B = [[0, R], [R, 0]]."""
    reorder = np.zeros((6, 6))
    reorder[:3, 3:] = reorder[3:, :3] = rotation
    return np.asarray(reorder @ covariance @ reorder.T).ravel()


def stamp_at(time: float) -> _cdr.Stamp:
    seconds = min(max(math.floor(time), 0), 2**31 - 1)
    return seconds, min(max(round((time - seconds) * 1e9), 0), 10**9 - 1)
