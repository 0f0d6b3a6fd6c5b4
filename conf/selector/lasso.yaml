_target_: lagwise.selection.Lasso
