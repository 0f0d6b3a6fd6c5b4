_target_: lagwise.optim.LBFGS
iterations: 300
history: 30
tolerance: 1.0e-07
