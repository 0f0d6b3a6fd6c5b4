import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lagwise.core.errors import LagwiseError
from lagwise.regression import neighbours
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from lagwise.selection.forward_backward import ForwardBackward, InputSet


def planted(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 6))
    return x, 2 * np.abs(x[:, 4]) + np.sin(2 * x[:, 1]) + 0.1 * random.normal(size=rows)


def naive_error(x, y, inputs, most):
    x, y = x[::-1, sorted(inputs)], y[::-1]  # The newest row wins a tie.
    distances = cdist(x, x, "sqeuclidean") + np.diag(np.full(len(x), np.inf))
    order = distances.argsort(axis=1, kind="stable")
    return min(((y[order[:, :k]].mean(axis=1) - y) ** 2).mean() for k in range(1, most + 1))


def naive_search(x, y, start, most):
    chosen = set(start)
    error = naive_error(x, y, chosen, most) if chosen else np.inf
    while True:
        options = [chosen ^ {p} for p in range(x.shape[1]) if chosen != {p}]
        errors = [naive_error(x, y, option, most) for option in options]
        if min(errors) >= error:
            return chosen
        chosen, error = options[np.argmin(errors)], min(errors)


@pytest.mark.parametrize("start", [[], [0, 2], [0, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("whole_numbers", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_a_naive_search(start, whole_numbers, seed, monkeypatch):
    monkeypatch.setattr(neighbours, "BLOCK_CELLS", 1)  # Many blocks, so that trials are given up.
    x, y = planted(90, seed)
    y += x[:, 0] * x[:, 3]
    x = np.rint(2 * x) if whole_numbers else x
    problem = Problem(x, y[:, None], (Task(np.arange(6), 0),))
    (found,) = run(ForwardBackward(start, max_neighbours=20).select(problem, None, Training()))

    expected = naive_search(x, y, start, 20)
    assert set(found.columns) == expected
    path = [naive_error(x, y, found.ranking[:n], 20) for n in range(1, found.kept + 1)]
    assert found.validation_error[1:] == pytest.approx(path)
    if found.kept > 1:
        without = [naive_error(x, y, expected - {p}, 20) for p in found.ranking]
        assert without == sorted(without, reverse=True)


@pytest.mark.parametrize("scale", [0.0, 1e-5, 1.0, 10.0])
@pytest.mark.parametrize(("rows", "most"), [(2, 1), (64, 300), (257, 1), (257, 100)])
def test_the_compiled_error_is_that_of_the_flipped_set(scale, rows, most):
    x, y = planted(rows)
    x[:, :2] = np.sign(x[:, :2])
    inputs = InputSet(scale * x, y, most)
    for position in (0, 1, 4, 0, 1, 4):
        expected = inputs.error_after_flip(position)
        inputs.flip(position)
        assert inputs.row_errors().sum(axis=0).min() == pytest.approx(expected, rel=1e-12)


def test_a_distance_rounded_below_zero_counts_as_zero():
    x, y = planted(60)
    inputs = InputSet(np.zeros_like(x), y, 5)
    expected = inputs.error_after_flip(0)
    inputs.distances -= 1e-12
    assert inputs.error_after_flip(0) == expected


@pytest.mark.parametrize("start", ["empty", "all", "random"])
def test_recovers_inputs_that_no_linear_model_sees(start):
    x, y = planted(1000)
    selector = ForwardBackward(start, max_rows=300).fit(x, y)
    assert selector.selection_.columns.tolist() == [4, 1]
    assert np.array_equal(selector.transform(x), x[:, [1, 4]])


def test_tasks_use_their_own_columns_and_rows():
    x, y = planted(200)
    targets = np.column_stack([y, np.where(np.arange(200) < 150, x[:, 3], np.nan)])
    tasks = (Task(np.array([5, 4, 1]), 0), Task(np.array([2, 3]), 1), Task(np.arange(0), 0))
    found = run(ForwardBackward().select(Problem(x, targets, tasks), None, Training()))
    assert [selection.columns.tolist() for selection in found] == [[4, 1], [3], []]


def test_a_constant_target_keeps_one_input():
    assert ForwardBackward().fit(planted(30)[0], np.ones(30)).get_support().sum() == 1


@pytest.mark.parametrize(
    "setting", [{"start": "half"}, {"start": 3}, {"start": [-1]}, {"start": [6]}, {"max_rows": 2}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(LagwiseError, match=f"selector.{next(iter(setting))}"):
        ForwardBackward(**setting).fit(*planted(20))
