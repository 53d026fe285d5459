"""Logs that are rosbag2 recordings."""
