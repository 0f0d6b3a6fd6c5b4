"""Fitting a whole forecaster: choices by validation in time order, then the final fit."""
