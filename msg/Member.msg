# One subsystem that the manager knows, plugged in or not.

string name
string token           # Its ROS name: the topics are TOKEN/sample, TOKEN/estimate and so on.
bool plugged
string[] parents       # Plugged parents, while it is plugged itself.
string[] outputs_from  # Those whose y it receives.
Verdict design         # feasible is false for a subsystem that a forced unplug left uncertified.
float64[] error_bound  # Half-widths of the box around E.
string[] state_names
string[] state_units
int32[] grid_cells     # For a group of a mass array: row, column of each mass. Otherwise empty.
string sensors         # JSON: where the bridge finds u and y. Empty if it is not bridged.
bool starts_known      # It has an initial_error_bound, or no state_bound to start from.
string[] output_names
string[] joint_names     # For sensor_msgs/JointState. Empty if the scenario gives no `joints`.
int32[] joint_positions  # By joint: the index of the state that is its position, or -1.
int32[] joint_velocities # The same for its velocity.
float64[] operating_point  # The state x0 that its model is linear around.
