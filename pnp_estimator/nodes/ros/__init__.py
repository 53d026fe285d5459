"""What all nodes need of rclpy: executors, parameters, topics and messages."""
