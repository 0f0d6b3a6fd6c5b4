_target_: lagwise.optim.Adam
iterations: 1000
batch: 256
learning_rate: 0.01
