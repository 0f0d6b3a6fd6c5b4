_target_: lagwise.optim.LevenbergMarquardt
iterations: 60
tolerance: 1.0e-06
