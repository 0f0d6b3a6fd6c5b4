# @package _global_
# Tikka and Hollmén (2008): networks on the inputs that forward selection finds with them.
defaults:
  - tikka2008_network
  - override /selector: forward

selector:
  patience: null
  validation:
    method: cv
    folds: 2
    repeats: 5
# Here the paper chooses the neurons by the same two folds as the inputs.
model:
  validation:
    folds: 2
