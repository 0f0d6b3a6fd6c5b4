defaults:
  - _self_
  - reading

run: null  # a run's folder or a model file
out: null  # standard output; a file's extension names its format
explanation: null  # a file for the drivers of the forecast
report: null  # an HTML file for the report
save: null  # a .lagwise file or a run's folder, for the model with the new rows in it
update: null  # detected; true takes data.path as new rows, and false as the whole history
pretrained: null  # where its pretrained model's folder is, if that is new to this machine
levels: null  # those that the model was trained with
quantiles: null  # likewise
point: null  # likewise; median or mean
origin: observed  # or end, a time, or a time of day
what_if: []  # files with other plans, whose forecasts and changes take the forecast's place
status: null  # a JSON file for an account of the run
strict: false  # exit with 3 if a series was skipped or is stale, or the model needs a new fit
totals:  # these, or the sample, take the forecast's place
  out: null  # a file for them, beside the forecast
  over: null  # horizon, step, cumulative, a number of steps, or a period such as MS
  statistic: sum  # or max or min
  by: null  # columns that group the series, or several lists of them; [] adds them all
sample:
  paths: null
  seed: 0
trainer:  # where the batches are forecast
  jobs: 1
  ray: null
data:
  path: null  # new rows, or a whole history; by default, the history in the model file
  extra: []
  future: null
  batch_rows: null  # Parquet is taken in batches of so many rows; 5,000,000 if it is large
