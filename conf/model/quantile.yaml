_target_: lagwise.models.Quantile
neurons: 64
weight_decay: auto
