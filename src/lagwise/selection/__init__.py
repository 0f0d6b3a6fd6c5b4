"""Selectors, which rank the candidate inputs and keep the best for each step ahead."""

from lagwise.selection.base import KeepAll, Selection, Selector
from lagwise.selection.forward import Forward
from lagwise.selection.forward_backward import ForwardBackward
from lagwise.selection.lasso import Lasso
from lagwise.selection.sisal import Sisal, SisalBootstrap

__all__ = [
    "Forward",
    "ForwardBackward",
    "KeepAll",
    "Lasso",
    "Selection",
    "Selector",
    "Sisal",
    "SisalBootstrap",
]
