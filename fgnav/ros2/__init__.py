"""fgnav as a ROS 2 node. It needs the extra `ros2`, and no ROS."""

from fgnav.ros2._node import Node

__all__ = ["Node"]
