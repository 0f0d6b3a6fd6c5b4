# @package _global_
# Tikka and Hollmén (2008): the network and its search, which the other tikka2008 files share.
defaults:
  - plain
  - override /optimizer: lm

lags: 20
horizon: [1, 10, 20]
optimizer:
  iterations: 100
  curvature_rows: null
model:
  neurons: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]
  weight_decay: 0.0
  skip: false
  huber: null
  restarts: 10
  combine: best
  validation:
    method: cv
    repeats: 5
