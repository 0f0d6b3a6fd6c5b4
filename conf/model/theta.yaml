_target_: lagwise.models.Theta
