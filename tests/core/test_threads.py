import threading

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from lagwise import Forecaster
from lagwise.core.threads import in_shares, in_threads, limited_threads, own_threads
from lagwise.features import matrix
from lagwise.forecasting import pipelines
from lagwise.models.networks import objective
from lagwise.optim import LBFGS, Adam
from planted import autoregression


@pytest.fixture(autouse=True)
def three_threads():
    with own_threads():
        pass  # Loads SciPy's BLAS, so that the limit reaches it.
    with threadpool_limits(3, "blas"):
        yield


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_items_run_at_once_and_come_back_in_order():
    together = threading.Barrier(3, timeout=100)
    assert in_threads(lambda n: (together.wait(), n * n)[1], range(6)) == [0, 1, 4, 9, 16, 25]


def test_items_are_drawn_as_they_are_needed_so_that_progress_counts_them():
    drawn, together = [], threading.Barrier(3, timeout=100)

    def work(_):
        together.wait()
        count = len(drawn)
        together.wait()
        return count

    assert in_threads(work, map(drawn.append, range(6))) == [3, 3, 3, 6, 6, 6]


def test_shares_cover_everything_once():
    assert in_shares(lambda part: [*range(7)][part], 7, most=5) == [[0, 1], [2, 3], [4, 5, 6]]


def test_blas_has_one_thread_meanwhile_and_gets_its_own_back():
    assert in_threads(lambda _: blas_threads(), range(2)) == [{1}, {1}]
    assert blas_threads() == {3}


@pytest.mark.parametrize(
    ("asked", "count"), [("1", 1), ("2,1", 2), ("64", 6), ("", 6), ("0", 6), ("many", 6)]
)
def test_omp_num_threads_holds_where_no_blas_is_found(asked, count, monkeypatch):
    no_blas = ThreadpoolController().select(user_api=[])
    monkeypatch.setattr("lagwise.core.threads._blas", lambda: no_blas)
    monkeypatch.setattr("os.cpu_count", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    with own_threads() as threads:
        assert threads == count


def test_a_limit_and_a_worker_keep_work_on_their_own_thread():
    def others(_=None):
        used = in_threads(lambda _: threading.current_thread(), range(20))
        return set(used) - {threading.current_thread()}, in_shares(lambda part: part, 9, 9)

    alone = (set(), [slice(0, 9)])
    with limited_threads(1):
        assert others() == alone
    assert in_threads(others, range(3)) == [alone] * 3


def test_a_workers_error_reaches_the_caller_under_the_callers_numpy_settings():
    caller, together = threading.current_thread(), threading.Barrier(2, timeout=100)

    def divide(_):
        together.wait()
        return np.ones(1) / (threading.current_thread() is caller)

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        in_threads(divide, range(2))


@pytest.mark.parametrize("optimizer", [Adam(60, batch=32), LBFGS(20)])
def test_the_count_of_threads_changes_no_forecast(optimizer, monkeypatch):
    monkeypatch.setattr(objective, "THREAD_WORK", 1)
    monkeypatch.setattr(matrix, "CELLS_AT_ONCE", 1)
    monkeypatch.setattr(pipelines.Pipeline, "origins_at_once", 32)
    values = autoregression({1: 0.6, 3: 0.2}, 700)

    def forecast():
        return Forecaster(horizon=5, lags=6, optimizer=optimizer).fit(values).predict()

    with limited_threads(1):
        alone = forecast()
    pd.testing.assert_frame_equal(forecast(), alone, check_exact=True)
