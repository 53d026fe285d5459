# One subsystem at one step, for rqt_plot, on NAME/plot. Published by the monitor.

std_msgs/Header header
int64 step
float64[] estimate
float64[] bound
float64[] lower   # estimate - bound
float64[] upper   # estimate + bound
float64[] truth   # Empty unless the plant is simulated.
float64[] error   # truth - estimate
float64 share     # The error lies in share * E.
