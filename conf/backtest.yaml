defaults:
  - train
  - _self_

backtest:
  stride: null  # steps or a duration; the horizon
  at: null  # the local time of day of each origin, as 09:00
  refit: null  # never
  window: null  # all rows so far
