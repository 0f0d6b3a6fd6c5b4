defaults:
  - _self_
  - reading

run: null  # a run's folder or a model file
out: null  # standard output; a file's extension names its format
explanation: null  # a file for the drivers of the forecast
levels: null  # those that the model was trained with
quantiles: null  # likewise
point: null  # likewise; median or mean
origin: observed  # or end, or a time
data:
  path: null  # the end of the training data, which the model file holds
  extra: []
  future: null
