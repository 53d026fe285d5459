# masses16 as a testbed would have it: the whole array moves in continuous time, the sensors are
# noisy, and some readings are lost.
format: 1
title: 16 masses, physical
mass_array:
  noise_bound: [0.001, 0.002]  # Displacement in m and velocity in m/s.
  rate_bound: [6, 4.5]         # Of displacement in m/s and of velocity in m/s^2.
  initial_error_bound: [1, 1.5]
  state_bound: [40, 10]
  input_bound: 0.1
simulation:
  physical: true
  dropout: 0.001
