"""Optimisers for populations of independent members."""

from lagwise.optim.optimizers import LBFGS, Adam, LevenbergMarquardt, Optimizer

__all__ = ["LBFGS", "Adam", "LevenbergMarquardt", "Optimizer"]
