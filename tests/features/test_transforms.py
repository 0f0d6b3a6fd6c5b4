import math

import numpy as np
import pytest

from lagwise.features.base import Window
from lagwise.features.transforms import Transforms


def generate(family, **values):
    """The family's columns by name. Windows start at lag 2."""
    values = {source: np.array(rows, dtype=float) for source, rows in values.items()}
    windows = [Window(source, 2, rows.shape[1]) for source, rows in values.items()]
    block = family.fit(windows, values, np.zeros(len(values["x"])), seed=0)
    result = block.compute(values, np.arange(len(block.columns)))
    return {column.name: result[:, number] for number, column in enumerate(block.columns)}


def test_every_name_is_the_formula_of_its_column():
    found = generate(Transforms(depth=2), x=[[2.5, 7.0]])
    functions = {
        "sqrt": lambda x: math.sqrt(abs(x)),
        "log": lambda x: math.log(abs(x)),
        "arctan": math.atan,
    }
    assert len(found) > 1000
    for name, column in found.items():
        formula = name.replace("x lag 2", "2.5").replace("x lag 3", "7.0")
        assert column[0] == pytest.approx(eval(formula, functions)), name


def test_reordered_and_cancelling_formulas_are_left_out():
    family = Transforms(functions=["plus", "minus", "product", "division", "x_log_x", "x_log_y"])
    assert list(generate(family, x=[[1, 2]])) == [
        "x lag 2 * log(x lag 2)",
        "x lag 3 * log(x lag 3)",
        "x lag 2 + x lag 3",
        "x lag 2 - x lag 3",
        "x lag 2 * x lag 2",
        "x lag 2 * x lag 3",
        "x lag 3 * x lag 3",
        "x lag 2 / x lag 3",
        "x lag 3 / x lag 2",
        "x lag 2 * log(x lag 3)",
        "x lag 3 * log(x lag 2)",
    ]


def test_no_composition_is_a_multiple_of_another_or_of_the_lag():
    x = np.random.default_rng(1).uniform(0.2, 6, (200, 1))
    found = generate(Transforms(depth=2), x=x)
    assert "sqrt(log(x lag 2))" in found
    assert "log(sqrt(x lag 2))" not in found
    correlations = np.corrcoef([x[:, 0], *found.values()])
    assert np.abs(np.triu(correlations, 1)).max() < 1 - 1e-9


def test_values_outside_the_domain():
    found = generate(Transforms(), x=[[-4, 0]])
    assert found["sqrt(x lag 2)"] == 2
    assert found["x lag 2 * sqrt(x lag 2)"] == -8
    assert found["log(x lag 2)"] == pytest.approx(math.log(4))
    assert found["log(x lag 3)"] == found["x lag 2 / x lag 3"] == 0


def test_across_pairs_the_first_source_with_each_other():
    values = {"x": [[2]], "y": [[3]], "z": [[5]]}
    found = generate(Transforms(functions=["plus"]), **values)
    assert found == {"x lag 2 + y lag 2": 5, "x lag 2 + z lag 2": 7}
    assert generate(Transforms(functions=["plus"], across=False), **values) == {}
