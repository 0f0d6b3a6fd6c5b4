_target_: lagwise.models.KNN
neighbours: auto
max_neighbours: 300
max_rows: 10000
