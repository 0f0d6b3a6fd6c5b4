# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      horizon: 1,10,20
