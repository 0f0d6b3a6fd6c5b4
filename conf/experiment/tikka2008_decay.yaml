# @package _global_
# Tikka and Hollmén (2008): 20 neurons on all lags, with 30 weight decays from 1e-4 to 1e3.
defaults:
  - tikka2008_all

model:
  neurons: 20
  weight_decay: [
    0.0001, 0.000174, 0.000304, 0.00053, 0.000924, 0.00161, 0.00281, 0.00489, 0.00853, 0.0149,
    0.0259, 0.0452, 0.0788, 0.137, 0.24, 0.418, 0.728, 1.27, 2.21, 3.86,
    6.72, 11.7, 20.4, 35.6, 62.1, 108.0, 189.0, 329.0, 574.0, 1000.0,
  ]
