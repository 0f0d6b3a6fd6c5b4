defaults:
  - _self_
  - reading
  - selector: sisal
  - model: mlp
  - optimizer: auto
  - experiment: null
  - sweep: null

data:
  path: null  # the built-in laser series
  target: null
  time: null
  known: []
  past: []
  static: []
  compare: []  # columns with somebody else's forecasts, to be scored beside ours
  extra: []
  id: null  # a column, or a list of them
  country: null
  future: null
  test: null  # a share, rows, a duration or the first time; 0.2; for the laser, all but its first 1,000 values
  frequency: null
  aggregate: null
  events: null  # true: a period with no rows is 0 under sum, and unchanged under last; detected
  timezone: null
  stamps: null  # start or end: which of its period a time is; asked if in doubt
  missing: null  # codes such as -999 are looked for; a list settles them
  sparse: null  # columns whose empty cells are 0; asked if in doubt
  ignore: null  # periods, as [[2020-03-01,2020-09-30]], or a column that marks them with 1
  cumulative: false  # true forecasts the changes of a running total
  hierarchy: null  # groups that are forecast too and reconciled, as [[state],[state,region]]
  batch_rows: null  # Parquet is taken in batches of so many rows; 5,000,000 if it is large

horizon: null  # steps, or a duration such as 6 months; from the frequency; 20 for the laser
gap: 0  # steps, or a duration, between the origin and the horizon
lags: null  # auto; 20 for the laser
strategy: direct
seed: 0
features: []
pca: null
max_inputs: null
effort: normal  # or quick
time_limit: null  # seconds for the whole run
members: []  # further models, as [trees,knn] or [{_target_:sklearn.svm.SVR}]
pretrained: null  # a Chronos model: a name on the Hugging Face hub, or a folder
levels: [80, 95]
quantiles: []
point: median  # or mean
shared: true
origin: observed

totals:
  over: auto  # the horizon, if the target is an amount; or horizon, step, cumulative, 3, MS, ... or null
  statistic: sum  # or max or min
  by: null  # columns that group the series, or several lists of them; [] adds them all

sample:
  paths: null  # so many joint futures go into sample.csv
  seed: 0

recipe:
  _target_: lagwise.Recipe
  level: auto
  transform: auto
  blend: auto
  plain_lags: true
  calendar: auto
  nonnegative: true
  validate: true
  windows: null
  max_rows: null
  bounds: null
  robust: auto
  prune: auto

trainer:
  _target_: lagwise.Compute
  accelerator: cpu
  precision: 32
  jobs: 1
  ray: null

out: null  # a further file for the forecasts, in the format that its extension names
report: true
explanation: true  # the table of each forecast's drivers
details: false  # also print the errors and the kept inputs by step, and the leaderboard
resume: null
checkpoint_seconds: 10

hydra:
  job:
    chdir: false
  sweep:
    subdir: ${hydra.job.num}
