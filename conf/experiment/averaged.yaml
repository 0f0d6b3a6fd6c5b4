# @package _global_
# The papers' two phases, with the average of ten lightly decayed networks in place of the best one.
defaults:
  - tikka2008_best

model:
  neurons: 10
  weight_decay: 0.1
  combine: average
