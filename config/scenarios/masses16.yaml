# The example of Riverso, Farina, Scattolini and Ferrari-Trecate, "Plug-and-play distributed state
# estimation for linear systems" (2013): 16 masses in a plane, in the groups s1 s2 / s3 s4.
format: 1
title: 16 masses in four groups
mass_array:
  rows: 4
  columns: 4
  group: [2, 2]
  sensors: paper            # Two masses of a group report displacement, the other two velocity.
  spring: 0.5               # N/m
  damper: 0.5               # N s/m
  sample_time: 0.2
  error_bound: [1, 1.5]     # Displacement in m and velocity in m/s, of every mass.
  disturbance_bound: 0.015
  initial_error_bound: [1, 1.5]  # The error starts anywhere in E.
  # The rest is not in the paper. With these bounds an estimator recovers from a fault by itself,
  # and also covers the array that moves in continuous time.
  state_bound: [40, 10]
  # In m/s and m/s^2. Random disturbances keep to this; one in tune with the array could reach
  # 5.7 m/s. masses16_physical allows for that, but the paper's design then needs parents' outputs.
  rate_bound: [3, 3.2]
  input_bound: 0.1          # Every force is 0.1 sin(k).
