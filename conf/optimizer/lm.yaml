_target_: lagwise.optim.LevenbergMarquardt
iterations: 50
tolerance: 1.0e-06
curvature_rows: 2000
