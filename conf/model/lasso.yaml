_target_: lagwise.models.LassoModel
