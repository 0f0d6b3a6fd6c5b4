_target_: lagwise.models.Trees
max_trees: 400
leaves: 15
min_leaf_rows: 10
learning_rate: 0.1
