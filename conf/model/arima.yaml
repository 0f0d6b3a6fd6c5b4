_target_: lagwise.models.ARIMA
