_target_: lagwise.models.Experts
components: 2
weight_decay: 0.1
restarts: 4
variance_floor: 0.0001
validation:
  _target_: lagwise.models.Validation
  method: tail
  share: 0.2
  folds: 10
  repeats: 1
  refit: true
expert: linear
neurons: 4
