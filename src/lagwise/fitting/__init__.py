"""Fitting a forecaster: validation in time order, the search for defaults, the final fit."""
