# What an estimator says of itself, on NAME/heartbeat (latched): once a second and on every change.
# The simulator fills in the first block, on simulator_heartbeat.

string name
string node          # Fully qualified; the lifecycle services are under it.
uint64 instance      # New with every start of the node.
string state         # unconfigured, inactive, active or finalized.
int64 step           # Of the latest estimate; -1 before the first.
float64 rate         # Steps per second of wall time.
bool linked          # Every topic that it needs has been matched.
uint64 change        # The plug change that it has prepared and not yet made; 0 for none.
uint32 wiring        # As in Sample.

string status        # As in Estimate; empty unless it is estimating.
string reason
float64 share
bool settled         # The error stays in E for good if the parents' errors do and no data go missing.
int64 lag            # Samples that have arrived and are not yet used.
uint64 dropped       # Messages thrown away: duplicate, late, out of sequence or malformed.
uint64 missed        # Steps taken without some of their data.
uint32 designs       # Designs that this node has run.
Verdict design       # Of the design in force.

float64[] residual_use  # By output: the largest share of its allowed residual that it used lately.
float64 delay        # Seconds from a sample's arrival to its estimate: the longest of the last second.
string behind        # Why it does not keep up with its samples. Otherwise empty.
uint64 carried       # Steps taken from an earlier estimate of a parent, widened to that step.
uint64 made          # The latest plug change that it has made; 0 for none.
uint64 serial        # The highest that it has had in a Command.
