# @package _global_
# Tikka, Hollmén and Lendasse (2005). Of the laser's first 5,546 values, the last 4,546 validate.
defaults:
  - plain
  - override /selector: sisal_bootstrap
  - override /optimizer: lm

lags: 20
horizon: 20
data:
  test: 4547
selector:
  repeats: 1000
  validation: 0.8227
optimizer:
  iterations: 100
  curvature_rows: null
model:
  neurons: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
  weight_decay: 0.0
  skip: false
  huber: null
  restarts: 100
  combine: best
  validation:
    share: 0.8227
    refit: false
