format: 1
sample_time: 0.2
continuous: true
title: Pump, tank and valve
subsystems:
  pump:
    A:
    - [-2]
    B:
    - [1]
    C:
    - [1]
    error_bound: [1]
    disturbance_bound: [0.01]
    noise_bound: [0.002]
    initial_error_bound: [0.5]
    state_bound: [3]
    input_bound: [1]
    sensors:
      u:
      - {topic: /pump/command, type: std_msgs/msg/Float64, field: data}
      y:
      - {topic: /joints, type: sensor_msgs/msg/JointState, field: 'velocity[0]', scale: 2, offset: -0.5}
      tolerance: 0.01
  tank:
    A:
    - [-0.5, 0.5]
    - [0, -1]
    C:
    - [1, 0]
    D:
    - [1]
    - [2]
    error_bound:
      generators:
      - [1, 0.2, 0.1]
      - [0, 1.5, -0.3]
    disturbance_bound: [0.004]
    noise_bound: [0.001]
    initial_estimate: [0.25, -0.5]
    initial_error_bound: [0.5, 0.5]
    rate_bound: [5, 5]
    disturbance_per_step: true
    parents:
      pump:
        A:
        - [0]
        - [0.25]
        A_self:
        - [0, 0]
        - [0, -0.25]
    state_names: [level, inflow]
    state_units: [m, m/s]
    output_names: [gauge]
    output_units: [m]
design: {margin: 0.002}
simulation:
  steps: 12
  seed: 4
  disturbance: vertex
  input:
    offset: [0.25]
    amplitude: [0.5]
schedule:
- step: 4
  plug_in: valve
  definition:
    A:
    - [-1]
    C: []
    error_bound: [1]
    disturbance_bound: [0.01]
    initial_error_bound: [0.5]
    children:
      tank:
        A: [0.05, 0]
        use_output: false
- {step: 8, unplug: valve, redesign: true}
