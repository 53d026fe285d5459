"""The ROS 2 nodes and their clients: the only importers of rclpy."""
