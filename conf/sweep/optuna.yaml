# @package _global_
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    n_trials: 20
    sampler:
      seed: 0
    params:
      model.neurons: int(interval(2, 32))
      model.weight_decay: tag(log, interval(0.001, 10))
