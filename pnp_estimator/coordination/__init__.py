"""The order of samples and the plug protocol, without ROS, threads or clocks."""
