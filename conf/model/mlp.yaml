_target_: lagwise.models.MLP
neurons: 16
weight_decay: auto
skip: auto
restarts: auto
combine: average
huber: auto
validation:
  _target_: lagwise.models.Validation
  method: tail
  share: 0.2
  folds: 10
  repeats: 1
  refit: true
