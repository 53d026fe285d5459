"""Starting and stopping a network's processes, by `up` or by a launch file."""
