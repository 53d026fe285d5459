# A subsystem's input and output at one step, on NAME/sample (reliable, volatile).
# Only step, u and y are required.

std_msgs/Header header  # When y was measured. Passed on to the estimate; never used for ordering.
int64 step
float64[] u             # The input held from this step to the next. NaN: missing.
float64[] y             # The output at this step. NaN: missing.

# Tells one run of the plant from the next, and must be the same for all subsystems. 0: not stated.
uint64 run
# The plant is now within initial_error_bound of initial_estimate: the estimator starts afresh.
bool initial
# CRC-32 of the names of the parents that act during this step, sorted and joined by commas,
# with the lowest bit set. Lets an estimator notice a plant that is wired otherwise. 0: not stated.
uint32 wiring
