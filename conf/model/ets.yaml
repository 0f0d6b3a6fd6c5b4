_target_: lagwise.models.ETS
