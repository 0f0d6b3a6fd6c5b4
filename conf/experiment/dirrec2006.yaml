# @package _global_
# Sorjamaa and Lendasse (2006): k-NN on inputs from forward-backward selection, for 100 steps.
defaults:
  - plain
  - override /selector: forward_backward
  - override /model: knn

lags: 30
horizon: 100
strategy: dirrec
