# @package _global_
# Hido and Morimura: the lasso on cumulative sums, for delays up to 5 and windows up to 10.
defaults:
  - plain
  - override /selector: none
  - override /model: lasso

lags: 15
horizon: 1
features:
  - {name: cumsum, window: 15}
recipe:
  plain_lags: false
