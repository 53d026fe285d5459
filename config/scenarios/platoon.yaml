# Three cars at 25 m/s and 20 m apart. A fourth joins at the tail, and leaves again.
# Only the leader measures its position. A follower measures its gap, an output that sees the car
# ahead. That tells no more than the car ahead knows of itself, so E widens towards the tail.
# Positions count from a point that moves along at 25 m/s. Each car's cruise control is part of A:
#   0.5 da/dt = -a + 0.5 (gap - 20) + (v_ahead - v) - (v - 25) + u
# where the leader follows the moving point. All figures are our own.
format: 1
title: A platoon that a car joins and leaves
sample_time: 0.1
continuous: true
subsystems:
  car0:
    <<: &car
      A: [[0, 1, 0], [0, 0, 1], [-1, -4, -2]]
      B: [0, 0, 2]
      C: [[-1, 0, 0], [0, 1, 0]]
      state_names: [position, speed, acceleration]
      state_units: [m, m/s, m/s^2]
      output_names: [gap, speed]
      output_units: [m, m/s]
      disturbance_bound: [0, 0.02, 0.2]
      noise_bound: [0.1, 0.05]
      initial_error_bound: [0.2, 0.1, 0.3]
      input_bound: {min: -1, max: 0.5}
      state_bound: [10, 4, 5]     # Around the operating point.
      rate_bound: [4, 5, 20]
    C: [[1, 0, 0], [0, 1, 0]]
    output_names: [position, speed]
    operating_point: {x: [0, 25, 0]}
    error_bound: [0.5, 0.3, 1]
  car1:
    <<: *car
    operating_point: {x: [-20, 25, 0]}
    error_bound: [1, 0.3, 1]
    parents:
      car0: &ahead
        A: [[0, 0, 0], [0, 0, 0], [1, 2, 0]]
        C: [[1, 0, 0], [0, 0, 0]]
  car2:
    <<: *car
    operating_point: {x: [-40, 25, 0]}
    error_bound: [1.5, 0.3, 1]
    parents: {car1: *ahead}
  car3:
    <<: *car
    plugged: false
    operating_point: {x: [-60, 25, 0]}
    error_bound: [2.5, 0.3, 1]
    parents: {car2: *ahead}
simulation:
  steps: 600
  physical: true
  inputs:
    car0: {offset: -0.25, amplitude: 0.75, frequency: 0.03}
schedule:
  - {step: 200, plug_in: car3}
  - {step: 400, unplug: car3}
