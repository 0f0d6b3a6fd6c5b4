# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.neurons: 2,4,8,16,32
