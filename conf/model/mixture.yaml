_target_: lagwise.models.Mixture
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
iterations: 100
tolerance: 1.0e-05
