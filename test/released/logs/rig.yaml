format: 1
sample_time: 0.5
design: {method: lq}
subsystems:
  tank: &tank
    {A: 0.8, B: 1, C: 1, error_bound: 1, disturbance_bound: 0.01, noise_bound: 0.01, input_bound: 1}
  pump: {<<: *tank, parents: {tank: {A: 0.1}}}
simulation: {steps: 16, dropout: 0.1, seed: 1, input: {amplitude: 1}}
schedule:
  - {step: 5, plug_in: valve, definition: {<<: *tank, children: {pump: {A: 0.1}}}}
  - {step: 12, unplug: tank}
