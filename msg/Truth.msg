# The simulator's true state, on NAME/truth. No estimator subscribes to it.

std_msgs/Header header
int64 step
uint64 run
float64[] state
