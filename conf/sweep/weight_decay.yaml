# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.weight_decay: 0.001,0.01,0.1,1.0,10.0
