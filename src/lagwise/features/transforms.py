"""Formulas over the newest values, built from functions that are defined for every number."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from lagwise.core.records import Record
from lagwise.features.base import (
    LARGEST_VALUE,
    Block,
    Column,
    Window,
    WindowFamily,
    Windows,
    blank_columns,
    bounded,
    mean_column,
)

# Formulas count as equal if they agree to one part in so many, on so many random rows.
PROBE_ROWS = 16
PROBE_PRECISION = 1e7
# The fingerprint of every constant formula.
CONSTANT = b""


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
        return mean_column(self.source, self.lag, self.lag)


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


@dataclass(frozen=True, eq=False)
class TransformsBlock(Block, tag="block.transforms"):
    """One formula for each column."""

    formulas: tuple[Call, ...]

    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        result = blank_columns(values, keep)
        for place, number in enumerate(keep):
            result[:, place] = self.formulas[number].evaluate(values)
        return result


@dataclass(frozen=True, kw_only=True)
class Transforms(WindowFamily, tag="features.transforms"):
    """Fixed functions of one or two recent values, such as roots, logarithms and products.

    A formula is left out if, for positive inputs, it is constant or equals a lag or an earlier
    formula up to scale and offset.

    Args:
        sources: The series to compute features of. None means all.
        window: How many of the newest values of each series to use. None means all its lags.
        functions: Any of "sqrt", "x_sqrt_x", "arctan", "log", "x_log_x", "plus", "minus",
            "product", "division", "x_sqrt_y" and "x_log_y". The default is all.
        depth: How deeply the functions nest, from 1 to 4.
        across: Whether to also pair the first series' newest value with that of each other series.
    """

    relative: ClassVar[bool] = False

    window: int | None = 2
    functions: Sequence[str] = field(
        default=tuple(FUNCTIONS), metadata={"choices": FUNCTIONS, "at_least_one": "function"}
    )
    depth: int = field(default=1, metadata={"most": 4})
    across: bool = True

    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> TransformsBlock:
        chosen = self._choose(windows)
        groups = [
            [Value(w.source, lag, position) for position, lag in enumerate(w.lags)] for w in chosen
        ]
        if self.across:
            groups += [[groups[0][0], other[0]] for other in groups[1:]]
        # Formulas are compared on fixed random inputs, so the columns do not depend on the data.
        random = np.random.default_rng(0)
        probes = {w.source: random.uniform(0.5, 4, (PROBE_ROWS, w.length)) for w in chosen}
        formulas: dict[bytes, Call] = {}
        for group in groups:
            known: dict[bytes, Expression] = {_fingerprint(value, probes): value for value in group}
            for _ in range(self.depth):
                for formula in self._calls([*known.values()]):
                    if (key := _fingerprint(formula, probes)) != CONSTANT and key not in known:
                        known[key] = formulas.setdefault(key, formula)
                        self._limit_columns(len(formulas))
        kept = tuple(formulas.values())
        return TransformsBlock(tuple(formula.column() for formula in kept), kept)

    def _calls(self, operands: list[Expression]) -> Iterator[Call]:
        """Every call on the `operands`, those with a single argument first."""
        for function in sorted(self.functions, key=lambda name: name in BIVARIATE):
            for arguments in product(operands, repeat=2 if function in BIVARIATE else 1):
                yield Call(function, arguments)


def _fingerprint(expression: Expression, probes: Windows) -> bytes:
    """Equal for formulas that agree, up to scale and offset, on random positive inputs.

    This one test does the work of a table of rewriting rules: y * x is x * y, (x + y) - y is x,
    log(sqrt(x)) is half of log(x), and so on for identities that a table would miss.
    """
    outputs = expression.evaluate(probes)
    changes = outputs - outputs[0]
    largest = changes[np.abs(changes).argmax()]
    if abs(largest) <= abs(outputs[0]) / PROBE_PRECISION:
        return CONSTANT
    return np.rint(changes / largest * PROBE_PRECISION).astype(np.int64).tobytes()
