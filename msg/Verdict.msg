# The outcome of one subsystem's design. The figures are upper bounds, infinite where no gain exists.

string name
bool feasible
string reason    # Why not, and what would help.
float64 beta
float64 gamma
float64 usage    # The share of E that the error can take while the parents stay inside theirs.
bool kept_gain   # The gain from before the change goes on.
