"""Formulas over lagged values, built from functions that are defined for every number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagwise.features.base import Column, Windows, span_name
from lagwise.features.windowed import LARGEST_VALUE, bounded
from lagwise.records import Record


def _sqrt(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(x))


def _log(x: np.ndarray) -> np.ndarray:
    return np.log(np.abs(x), out=np.zeros_like(x), where=x != 0)


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.divide(x, y, out=np.zeros_like(x), where=np.abs(y) > 1 / LARGEST_VALUE)


class Function(NamedTuple):
    """A function, and the template that names its columns.

    In `template`, {0} and {1} are the arguments' names. {x} and {y} are the same names, in
    parentheses where the argument is itself an infix expression.
    """

    apply: Callable[..., np.ndarray]
    template: str


UNIVARIATE = {
    "sqrt": Function(_sqrt, "sqrt({0})"),
    "x_sqrt_x": Function(lambda x: x * _sqrt(x), "{x} * sqrt({0})"),
    "arctan": Function(np.arctan, "arctan({0})"),
    "log": Function(_log, "log({0})"),
    "x_log_x": Function(lambda x: x * _log(x), "{x} * log({0})"),
}
BIVARIATE = {
    "plus": Function(np.add, "{x} + {y}"),
    "minus": Function(np.subtract, "{x} - {y}"),
    "product": Function(np.multiply, "{x} * {y}"),
    "division": Function(_divide, "{x} / {y}"),
    "x_sqrt_y": Function(lambda x, y: x * _sqrt(y), "{x} * sqrt({1})"),
    "x_log_y": Function(lambda x, y: x * _log(y), "{x} * log({1})"),
}
FUNCTIONS = UNIVARIATE | BIVARIATE


@dataclass(frozen=True)
class Value(Record, tag="expression.value"):
    """One lagged value, found at `position` in its source's window."""

    source: str
    lag: int
    position: int

    def evaluate(self, values: Windows) -> np.ndarray:
        return bounded(values[self.source][:, self.position])

    def column(self) -> Column:
        return Column(span_name(self.source, self.lag, self.lag), self.source, self.lag)


@dataclass(frozen=True)
class Call(Record, tag="expression.call"):
    """One of `FUNCTIONS`, applied to values or to other calls."""

    function: str
    arguments: tuple["Expression", ...]

    def evaluate(self, values: Windows) -> np.ndarray:
        arguments = (argument.evaluate(values) for argument in self.arguments)
        return bounded(FUNCTIONS[self.function].apply(*arguments))

    def column(self) -> Column:
        inner = [argument.column() for argument in self.arguments]
        operands = [
            f"({column.name})" if _is_infix(argument) else column.name
            for argument, column in zip(self.arguments, inner, strict=True)
        ]
        template = FUNCTIONS[self.function].template
        name = template.format(*(column.name for column in inner), x=operands[0], y=operands[-1])
        return Column(name, inner[0].source, min(column.lag for column in inner))


Expression = Value | Call


def _is_infix(expression: Expression) -> bool:
    return isinstance(expression, Call) and "{x}" in FUNCTIONS[expression.function].template
