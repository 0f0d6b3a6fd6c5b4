_target_: lagwise.selection.ForwardBackward
start: empty
max_neighbours: 300
max_rows: 1500
seed: null
