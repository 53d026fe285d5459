# Frequency control in five areas joined by tie lines: the HYCON2 benchmark (arXiv:1207.2000), with
# the parameters of its public implementations. The outputs, bounds and loads are our own.
# The inputs of an area are its reference power and its load; the disturbance is more load.
# The state and rate bounds hold under the loads below, for every start and disturbance. All rotor
# angles can drift together, but the worst disturbance takes over 40 hours to move them by 100 rad.
format: 1
title: Power network of five areas
sample_time: 1.0
continuous: true
subsystems:
  area1:
    <<: &area
      C: [[1, 0, 0, 0], [0, 1, 0, 0]]
      state_names: [rotor angle, speed, mechanical power, valve]
      state_units: [rad, p.u., p.u., p.u.]
      output_names: [rotor angle, speed]
      output_units: [rad, p.u.]
      error_bound: [0.01, 0.01, 0.1, 0.1]
      initial_error_bound: [0.01, 0.01, 0.1, 0.1]
      disturbance_bound: 0.01
      noise_bound: 0.0001
      input_bound: 0.1
      state_bound: [100, 0.06, 0.8, 1]
      rate_bound: [0.02, 0.03, 1, 4]
    A: [[0, 1, 0, 0], [0, -0.0291666666667, 0.0416666666667, 0],
        [0, 0, -1.53846153846, 1.53846153846], [0, -200, 0, -10]]
    B: [[0, 0], [0, -0.0416666666667], [0, 0], [10, 0]]
    D: [0, -0.0416666666667, 0, 0]
    parents:  # A tie line carries power in proportion to the difference of the angles.
      area2:
        A: [[0, 0, 0, 0], [0.166666666667, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.166666666667, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
  area2:
    <<: *area
    A: [[0, 1, 0, 0], [0, -0.045, 0.05, 0], [0, 0, -2.5, 2.5], [0, -160, 0, -10]]
    B: [[0, 0], [0, -0.05], [0, 0], [10, 0]]
    D: [0, -0.05, 0, 0]
    parents:
      area1:
        A: [[0, 0, 0, 0], [0.2, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.2, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
      area3:
        A: [[0, 0, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
      area5:
        A: [[0, 0, 0, 0], [0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
  area3:
    <<: *area
    A: [[0, 1, 0, 0], [0, -0.05625, 0.0625, 0],
        [0, 0, -3.33333333333, 3.33333333333], [0, -125, 0, -10]]
    B: [[0, 0], [0, -0.0625], [0, 0], [10, 0]]
    D: [0, -0.0625, 0, 0]
    parents:
      area2:
        A: [[0, 0, 0, 0], [0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
      area4:
        A: [[0, 0, 0, 0], [0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
  area4:
    <<: *area
    A: [[0, 1, 0, 0], [0, -0.04375, 0.0625, 0],
        [0, 0, -1.66666666667, 1.66666666667], [0, -125, 0, -10]]
    B: [[0, 0], [0, -0.0625], [0, 0], [10, 0]]
    D: [0, -0.0625, 0, 0]
    parents:
      area3:
        A: [[0, 0, 0, 0], [0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.125, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
      area5:
        A: [[0, 0, 0, 0], [0.1875, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.1875, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
  area5:
    <<: *area
    plugged: false
    A: [[0, 1, 0, 0], [0, -0.043, 0.05, 0],
        [0, 0, -1.25, 1.25], [0, -133.333333333, 0, -6.66666666667]]
    B: [[0, 0], [0, -0.05], [0, 0], [6.66666666667, 0]]
    D: [0, -0.05, 0, 0]
    parents:
      area2:
        A: [[0, 0, 0, 0], [0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
      area4:
        A: [[0, 0, 0, 0], [0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        A_self: [[0, 0, 0, 0], [-0.15, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
simulation:
  steps: 800
  input: {amplitude: [0.08, 0.1], frequency: 0.05}
  inputs:
    area2: {amplitude: [0.08, 0.1], frequency: 0.03, phase: 3}
    area4: {amplitude: [0.04, 0.05], frequency: 0.08, phase: 1}
schedule:
  - {step: 200, plug_in: area5}
  - {step: 400, unplug: area4}
  - {step: 600, plug_in: area4}
