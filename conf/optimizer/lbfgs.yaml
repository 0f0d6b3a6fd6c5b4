_target_: lagwise.optim.LBFGS
iterations: 300
history: 10
tolerance: 1.0e-07
