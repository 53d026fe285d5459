# What `demo` runs: the 16 masses of masses16, and two more groups that are clamped in place.
#   s1 s2 s5
#   s3 s4 s6
format: 1
title: 16 masses, and two groups that ask to join
mass_array:
  rows: 4
  columns: 6
  names: [s1, s2, s5, s3, s4, s6]
  unplugged: [s5, s6]
  initial_error_bound: [1, 1.5]
  state_bound: [100, 12]
  rate_bound: [12, 4.5]
  input_bound: 0.1
subsystems:
  s2:
    # With three neighbours and eight sensors, it needs twice the room of the others.
    error_bound: [2, 3, 2, 3, 2, 3, 2, 3, 2, 3, 2, 3, 2, 3, 2, 3]
  s6:
    # So loose that its neighbours, who rely on it, could not keep their own bounds.
    error_bound: [100, 150, 100, 150, 100, 150, 100, 150, 100, 150, 100, 150, 100, 150, 100, 150]
