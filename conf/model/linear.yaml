_target_: lagwise.models.Linear
weight_decay: 0.0
validation:
  _target_: lagwise.models.Validation
  method: tail
  share: 0.2
  folds: 10
  repeats: 1
  refit: true
