defaults:
  - train
  - _self_

backtest:
  stride: null  # the horizon
  refit: null  # never
  window: null  # all rows so far
