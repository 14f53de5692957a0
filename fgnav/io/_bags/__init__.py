"""ROS 1 bags, ROS 2 `.db3` and MCAP, through `rosbags`. Images are read as a stream."""
