import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lagwise import Forecaster, LagwiseError, load_laser
from lagwise.core.compiling import sort_columns
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from lagwise.selection import Sisal, elimination
from planted import autoregression


def table(rows=120, inputs=7, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, inputs)) + 0.5 * random.normal(size=(rows, 1))
    return x, 2 * x[:, 1] - x[:, 4] + 0.5 * random.normal(size=rows)


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def refitting(x, y, plan, width):
    """The algorithm as the papers state it: a least-squares fit for every resample and size."""
    usable = np.flatnonzero(np.isfinite(y))
    if plan.training is None:
        held = [np.intersect1d(line, usable) for line in plan.held_out]
        training = [np.setdiff1d(usable, rows) for rows in held]
    else:
        training = [line[np.isin(line, usable)] for line in plan.training[:-1]]
    left, dropped, validation, spreads = list(range(x.shape[1])), [], [], []
    while left:
        own = x[:, left]

        def fit(rows, own=own):
            return np.linalg.lstsq(own[rows], y[rows])[0]

        def mse(rows, weights, own=own):
            return np.nanmean((own[rows] @ weights - y[rows]) ** 2)

        weights = np.array([fit(rows) for rows in training])
        spreads.append(np.std(list(map(mse, training, weights)), ddof=1))
        if plan.training is None:
            validation.append(np.mean(list(map(mse, held, weights))))
        else:
            validation.append(mse(plan.held_out[0], fit(np.intersect1d(plan.training[-1], usable))))
        median, ordered, count = np.median(weights, axis=0), np.sort(weights, axis=0), len(weights)
        widths = {
            "std": weights.std(axis=0, ddof=1),
            "median": np.sqrt(((weights - median) ** 2).sum(axis=0) / (count - 1)),
            "quantile": ordered[round(count * 0.835) - 1] - ordered[round(count * 0.165) - 1],
        }
        dropped.append(left.pop(np.argmin(np.abs(median) / widths[width])))
    return dropped[::-1], np.array(validation[::-1]), np.array(spreads[::-1])


@pytest.mark.parametrize("width", ["std", "median", "quantile"])
@pytest.mark.parametrize("resampling", ["cv", "bootstrap", "blocked"])
def test_path_equals_refitting_on_the_same_resamples(resampling, width):
    x, y = table(rows=123)
    selector = Sisal(resampling=resampling, width=width, repeats=12, seed=3).fit(x, y)
    plan = selector.plan(*x.shape, seed=3)
    ranking, validation, spreads = refitting(standardised(x), standardised(y), plan, width)
    found = selector.selection_
    assert found.ranking.tolist() == ranking
    np.testing.assert_allclose(found.validation_error[1:], validation, rtol=1e-9)
    assert found.best == validation.argmin() + 1
    threshold = validation.min() + spreads[validation.argmin()]
    assert found.threshold == pytest.approx(threshold)
    assert found.sparse == np.argmax(validation <= threshold) + 1


@pytest.mark.parametrize("resampling", ["cv", "bootstrap"])
def test_tasks_that_share_a_pass_leave_out_their_own_missing_rows(resampling):
    x, y = table()
    targets = np.column_stack([y, x[:, 2] + np.roll(y, 1)])
    targets[-3:, 0] = targets[[5, 50], 1] = np.nan
    columns = [np.arange(7), np.array([6, 2, 3, 0, 1, 5])]
    problem = Problem(x, targets, tuple(Task(own, n) for n, own in enumerate(columns)))
    selector = Sisal(resampling=resampling, repeats=12)
    for n, found in enumerate(run(selector.select(problem, None, Training()))):
        plan = selector.plan(*x.shape, seed=0)
        ranking, validation, _ = refitting(x[:, columns[n]], targets[:, n], plan, "quantile")
        assert found.ranking.tolist() == columns[n][ranking].tolist()
        np.testing.assert_allclose(found.validation_error[1:], validation, rtol=1e-9)


def test_the_sorting_network_sorts_any_number_of_rows():
    for rows in (*range(1, 35), 200, 1000):
        values = np.random.default_rng(rows).normal(size=(rows, 9)).round(1)
        sort_columns(found := values.copy())
        np.testing.assert_array_equal(found, np.sort(values, axis=0))


def test_each_repeat_of_the_folds_holds_every_row_out_once():
    plan = Sisal(repeats=3, folds=4).plan(10, 2, seed=0)
    for repeat in plan.held_out.reshape(3, -1):
        assert sorted(repeat[repeat < 10]) == list(range(10))


@pytest.mark.parametrize(
    ("step", "lags"), [(1, [1, 2, 3, 4, 6, 7, 8, 16]), (10, [1, 2, 3, 4, 6, 17, 19])]
)
def test_laser_sets_are_the_published_ones(step, lags):
    values, origins = load_laser().to_numpy(), np.arange(19, 1000 - step)
    x, y = values[origins[:, None] - np.arange(20)], values[origins + step]
    selector = Sisal(keep="sparse", repeats=100, folds=10).fit(x, y)
    assert (selector.get_support(indices=True) + 1).tolist() == lags


def test_duplicates_and_constants_are_dropped_first():
    x, y = table(rows=300)
    x = np.column_stack([x, 3 * x[:, 1] + 7, np.full(300, 2.0), x[:, 4]])
    selector = Sisal().fit(x, y)
    assert selector.get_support(indices=True).tolist() == [1, 4]
    assert sorted(selector.selection_.ranking[-3:]) == [7, 8, 9]


def test_a_sum_of_other_columns_is_kept_when_it_is_the_answer():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 6))
    x = np.column_stack([x, x[:, :4].sum(axis=1)])
    assert Sisal().fit(x, x[:, 6] + random.normal(0, 0.3, 400)).get_support(indices=True) == [6]


def test_more_inputs_than_rows_gives_a_finite_path():
    found = Sisal().fit(*table(rows=12, inputs=30)).selection_
    assert sorted(found.ranking) == list(range(30))
    assert np.isfinite(found.validation_error).all()


def test_it_is_a_scikit_learn_selector_at_any_scale():
    x, y = table(rows=300)
    x = x * 10.0 ** np.arange(-9, 12, 3)
    pipeline = make_pipeline(clone(Sisal(keep="sparse")), LinearRegression()).fit(x, 1e9 + y)
    np.testing.assert_array_equal(pipeline[0].transform(x), x[:, [1, 4]])


@pytest.mark.filterwarnings("ignore:Estimator Sisal does not inherit")
def test_it_passes_scikit_learns_own_checks():
    check_estimator(Sisal(repeats=1), on_skip=None)


def test_it_can_be_searched_and_keeps_the_names_of_columns():
    x, y = table(rows=300)
    x = pd.DataFrame(x, columns=list("abcdefg"))
    pipeline = make_pipeline(Sisal(repeats=2), LinearRegression()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"sisal__folds": [4, 5]}, cv=2).fit(x, y)
    selector = search.best_estimator_[0]
    assert selector.folds in (4, 5)
    assert list(selector.transform(x)) == list(selector.get_feature_names_out()) == ["b", "e"]
    assert not hasattr(selector, "predict")


def test_screening_is_forward_regression(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_CANDIDATES", 8)
    x, y = map(standardised, table(rows=30, inputs=50))
    x[:, 0], x[:, 2] = 0, x[:, 1]
    columns, taken = np.arange(50), []
    for _ in range(8):
        fits = [x[:, [*taken, column]] for column in columns]
        taken.append(np.argmin([np.linalg.norm(y - a @ np.linalg.lstsq(a, y)[0]) for a in fits]))
    task = Task(columns, 0)
    found = elimination.screened(Problem(x, y[:, None], (task,)), task).columns
    # Either of two copies may be taken, but not both.
    assert sorted(np.where(found == 2, 1, found)) == sorted(1 if n == 2 else n for n in taken)


@pytest.mark.parametrize(("defaults", "ranked"), [(True, 120), (False, 150)])
def test_only_the_defaults_screen_and_what_matters_is_kept(defaults, ranked):
    x, y = table(rows=400, inputs=150)
    # The last two help only together.
    x[:, 149] = x[:, 148] + 0.3 * x[:, 149]
    y = standardised(y + 3 * (x[:, 149] - x[:, 148]))
    problem = Problem(standardised(x), y[:, None], (Task(np.arange(150), 0),))
    (selection,) = run(Sisal(repeats=2).select(problem, None, Training(defaults=defaults)))
    assert len(selection.ranking) == ranked
    assert set(selection.ranking[:4]) == {1, 4, 148, 149}


@pytest.mark.parametrize(
    "setting", [{"keep": "most"}, {"folds": 1}, {"repeats": 10**9}, {"width": 1}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(LagwiseError, match=f"selector.{next(iter(setting))}"):
        Sisal(**setting).fit(*table())


@pytest.mark.parametrize(("lags", "most"), [("auto", 50), (6, 1000)])
def test_only_the_defaults_draw_fewer_resamples_than_the_papers(lags, most, monkeypatch):
    counts, eliminate = [], elimination.eliminate

    def counted(grams, **settings):
        counts.append(grams.resamples)
        return eliminate(grams, **settings)

    monkeypatch.setattr(elimination, "eliminate", counted)
    Forecaster(3, lags=lags, model="linear").fit(autoregression({1: 0.8}, 90))
    assert max(counts) == most


@pytest.mark.parametrize("resampling", ["bootstrap", "blocked"])
def test_a_far_step_of_a_short_series_is_validated_on_its_own_newest_rows(resampling):
    x = np.random.default_rng(0).normal(size=(90, 4))
    y = np.where(np.arange(90) < 67, x[:, 2] + 0.3 * x[::-1, 0], np.nan)[:, None]
    tasks, defaults = (Task(np.arange(4), 0),), Training(defaults=True)
    (whole,), (cut,) = (
        run(Sisal(resampling=resampling).select(Problem(x[:n], y[:n], tasks), None, defaults))
        for n in (90, 67)
    )
    np.testing.assert_allclose(whole.validation_error, cut.validation_error)


def test_a_sample_of_a_large_table_keeps_the_rows_of_a_step_that_has_few(monkeypatch):
    monkeypatch.setattr("lagwise.selection.sisal.STEP_ROWS", 50)
    x = np.random.default_rng(0).normal(size=(4000, 4))
    y = np.column_stack([x[:, 1], np.where(np.arange(4000) < 30, x[:, 3], np.nan)])
    problem = Problem(x, y, (Task(np.arange(4), 0), Task(np.arange(4), 1)))
    found = run(Sisal().select(problem, None, Training(defaults=True)))
    assert [one.columns.tolist() for one in found] == [[1], [3]]
    assert len(problem.with_tasks(problem.tasks[:1]).sampled(50).x) == 50
