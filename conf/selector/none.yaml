_target_: lagwise.selection.KeepAll
