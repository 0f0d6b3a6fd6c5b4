# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      horizon: 1,10,20
      model.neurons: 4,8,16
      model.weight_decay: 0.01,0.1,1.0
