import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

from lagwise.core.errors import LagwiseError
from lagwise.models.knn import KNN
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task


def table(rows=300):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 3))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] + 0.5 * random.normal(size=rows)


def problem_of(x, y, rows=None):
    return Problem(x, y[:, None], (Task(np.arange(x.shape[1]), 0, rows),))


def fit(model, x, y):
    return run(model.fit(problem_of(x, y), Training()))[0]


@pytest.mark.parametrize("neighbours", [1, 7, 300])
def test_agrees_with_scikit_learn(neighbours):
    x, y = table(800)
    expected = KNeighborsRegressor(neighbours).fit(x[:300], y[:300]).predict(x[300:])
    assert fit(KNN(neighbours), x[:300], y[:300]).predict(x[300:]) == pytest.approx(expected)


def test_auto_takes_the_count_of_least_leave_one_out_error():
    x, y = table()
    # Without queries, scikit-learn leaves each row out of its own neighbours.
    errors = [
        ((KNeighborsRegressor(k).fit(x, y).predict(None) - y) ** 2).sum() for k in range(1, 31)
    ]
    assert fit(KNN(max_neighbours=30), x, y).describe() == {"neighbours": np.argmin(errors) + 1}


def test_held_out_predictions_leave_usable_rows_out():
    x, y = table()
    y[:10] = np.nan
    problem = problem_of(x, y, rows=np.arange(300) < 250)
    _, held_out = run(KNN(5).fit_with_held_out(problem, Training()))
    oracle = KNeighborsRegressor(5).fit(x[10:250], y[10:250])
    expected = oracle.predict(x)
    expected[10:250] = oracle.predict(None)
    assert held_out[:, 0] == pytest.approx(expected)


def test_the_newest_row_wins_a_tie():
    x, y = np.array([[0.3], [0.3], [5.0], [0.3], [0.3], [7.0]]), np.arange(6.0)
    assert fit(KNN(2), x, y).predict(np.array([[0.3], [0.1]])).tolist() == [3.5, 3.5]


def test_ties_break_alike_alone_and_in_a_batch():
    random = np.random.default_rng(0)
    x = (random.integers(5, size=(400, 6)) - 1.7) / 1.3
    predictor = fit(KNN(3), x[:300], random.normal(size=300))
    alone = [predictor.predict(row[None])[0] for row in x[300:]]
    assert predictor.predict(x[300:]).tolist() == alone


def test_a_long_table_is_sampled_with_a_note():
    x, y = table()
    notes = []
    program = KNN(1, max_rows=50).fit_with_held_out(problem_of(x, y), Training(note=notes.append))
    (predictor,), held_out = run(program)
    assert (predictor.x.shape, predictor.x.dtype) == ((50, 3), np.float32)
    assert (predictor.predict(x) == y).sum() == 50
    assert not (held_out[:, 0] == y).any()
    assert "model.max_rows" in notes[0]


def test_without_inputs_it_predicts_the_mean():
    x, y = np.empty((3, 0)), np.array([1.0, 2.0, 6.0])
    (predictor,), held_out = run(KNN().fit_with_held_out(problem_of(x, y), Training()))
    assert predictor.predict(x).tolist() == [3, 3, 3]
    assert held_out[:, 0].tolist() == [4, 3.5, 1.5]


@pytest.mark.parametrize(("y", "expected"), [([np.nan, np.nan], 0), ([np.nan, 2.0], 2)])
def test_one_row_or_none(y, expected):
    assert fit(KNN(), np.eye(2), np.array(y)).predict(np.eye(2)).tolist() == [expected] * 2


@pytest.mark.parametrize(
    "setting", [{"neighbours": 0}, {"neighbours": "all"}, {"max_neighbours": 0}, {"max_rows": 1}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(LagwiseError, match=f"model.{next(iter(setting))}"):
        KNN(**setting).check()
