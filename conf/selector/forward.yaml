_target_: lagwise.selection.Forward
model: null
validation:
  _target_: lagwise.models.Validation
  method: tail
  share: 0.2
  folds: 10
  repeats: 1
  refit: true
max_inputs: null
patience: 2
seed: null
