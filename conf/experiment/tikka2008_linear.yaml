# @package _global_
# Tikka and Hollmén (2008): the linear model on SISAL's sparse set.
defaults:
  - plain
  - override /model: linear

lags: 20
horizon: [1, 10, 20]
selector:
  keep: sparse
  repeats: 100
