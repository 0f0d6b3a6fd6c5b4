_target_: lagwise.optim.LevenbergMarquardt
iterations: 100
tolerance: 1.0e-06
