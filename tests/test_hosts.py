"""lagwise inside another program, which keeps its signals, settings and environment."""

import logging
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits
from torch.overrides import TorchFunctionMode

from lagwise import Compute, Forecaster, LagwiseError, Monitor
from lagwise.core.threads import limited_threads
from lagwise.features.shapes import _cluster
from lagwise.models import KNN
from lagwise.optim import LBFGS, LevenbergMarquardt
from planted import PLAIN, TINY, autoregression, linear

VALUES = autoregression({1: 0.8}, 120)


def small(**settings):
    return linear(**{"model": TINY, "optimizer": LBFGS(30)} | settings)


def overlapping(work):
    """Run `work(pause)` in two threads. The first to reach its pause is also the first to end."""
    first_paused, second_paused = threading.Event(), threading.Event()

    def pause_first(*_):
        first_paused.set()
        assert second_paused.wait(100)

    def pause_second(*_):
        second_paused.set()
        first.result(100)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, pause_first)
        assert first_paused.wait(100)
        second = pool.submit(work, pause_second)
        return first.result(), second.result()


def test_fits_in_two_threads_leave_the_process_as_it_was():
    def fit(pause):
        forecaster = small(trainer=Compute(precision=64))
        return forecaster.fit(VALUES, callbacks=LambdaCallback(on_train_start=pause)).predict()

    def state():
        levels = [logging.getLogger(f"lightning.{name}").level for name in ("pytorch", "fabric")]
        return torch.get_default_dtype(), levels, list(warnings.filters)

    alone, before = fit(lambda *_: None), state()
    for forecast in overlapping(fit):
        pd.testing.assert_frame_equal(forecast, alone, check_exact=True)
    assert state() == before


@pytest.mark.parametrize("clustering", [False, True])
def test_limits_in_two_threads_leave_the_process_its_cores(clustering, monkeypatch):
    """BLAS is at risk under the older threadpoolctl of `make lowest`, and torch under any."""
    own, fit = threading.local(), KMeans.fit
    monkeypatch.setattr(KMeans, "fit", lambda *arguments: (own.pause(), fit(*arguments)))

    def limited(pause):
        if clustering:
            own.pause = pause
            return _cluster(VALUES[:, None], clusters=2, seed=0)
        with limited_threads(1):
            return pause()

    def limits_of_a_new_thread():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: (torch.get_num_threads(), threadpool_info())).result()

    usual = torch.get_num_threads()
    with threadpool_limits(2):
        torch.set_num_threads(2)
        before = limits_of_a_new_thread()
        overlapping(limited)
        after = limits_of_a_new_thread()
    torch.set_num_threads(usual)
    assert after == before


def test_a_filter_that_the_host_adds_during_a_fit_stays():
    add = LambdaCallback(on_train_start=lambda *_: warnings.simplefilter("once", BytesWarning))
    small().fit(VALUES, callbacks=add)
    assert warnings.filters[0][:3] == ("once", None, BytesWarning)


@pytest.fixture
def terminated_fit():
    """Fits under a handler of SIGTERM, and sends that signal as training begins."""
    usual = signal.getsignal(signal.SIGTERM)

    def fit(handler):
        signal.signal(signal.SIGTERM, handler)
        send = LambdaCallback(on_train_start=lambda *_: signal.raise_signal(signal.SIGTERM))
        return small().fit(VALUES, callbacks=send)

    yield fit
    signal.signal(signal.SIGTERM, usual)


def test_the_hosts_handler_decides_what_sigterm_does(terminated_fit):
    going_on = Mock()
    assert terminated_fit(going_on).predict().equals(small().fit(VALUES).predict())
    going_on.assert_called_once()
    assert signal.getsignal(signal.SIGTERM) is going_on
    with pytest.raises(SystemExit, match=r"^0$"):
        terminated_fit(Mock(side_effect=SystemExit(0)))


def test_with_no_handler_sigterm_is_no_success(terminated_fit):
    with pytest.raises(SystemExit, match="143"):
        terminated_fit(signal.SIG_DFL)


def test_a_fit_under_slurm_neither_resumes_a_strangers_checkpoint_nor_edits_variables(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    expected = small().fit(VALUES).predict()
    for name in ("SLURM_NTASKS", "SLURM_PROCID", "WORLD_SIZE"):
        monkeypatch.setenv(name, "2")
    before = dict(os.environ)
    assert small().fit(VALUES).predict().equals(expected)
    assert dict(os.environ) == before


def test_fitting_and_scoring_do_not_wait_for_a_process_group(monkeypatch):
    expected = small().backtest(VALUES).overall
    for name, answer in (("is_initialized", True), ("get_world_size", 2), ("get_rank", 1)):
        monkeypatch.setattr(torch.distributed, name, Mock(return_value=answer))
    for name in ("all_gather", "all_reduce", "barrier", "broadcast"):
        monkeypatch.setattr(torch.distributed, name, Mock(side_effect=AssertionError))
    assert small().backtest(VALUES).overall == expected


AFTER_THE_MAIN_THREAD = """
import threading
import lagwise

def fit():
    threading.main_thread().join()
    import numpy as np, pandas as pd, threadpoolctl
    from lagwise.core.threads import in_threads, own_threads

    with own_threads():
        pass  # Loads SciPy's BLAS, so that the limit reaches it.
    threadpoolctl.threadpool_limits(2, "blas")
    print(in_threads(abs, [-1, -2]))
    lines = [pd.DataFrame({"unique_id": n, "y": n * np.arange(60)}) for n in (1, 2)]
    apart = {"shared": False, "trainer": lagwise.Compute(jobs=2)}
    forecaster = lagwise.Forecaster(1, 2, model="linear", **apart)
    print(forecaster.fit(pd.concat(lines)).predict()["forecast"].round().tolist())

threading.Thread(target=fit).start()
"""
AS_THE_MAIN_THREAD_ENDS = """
import threading, time
from lagwise import Compute, Monitor
from lagwise.core.parallel import spread

def square(number, monitor):
    time.sleep(0.05)
    return number**2

def fit():
    print(sum(spread(square, range(20), Compute(jobs=2), monitor)))

monitor, begun = Monitor(), threading.Event()
monitor.on_stage = lambda name: begun.set()
threading.Thread(target=fit).start()
begun.wait()
"""


@pytest.mark.parametrize(
    ("program", "printed"),
    [(AFTER_THE_MAIN_THREAD, "[1, 2]\n[60.0, 120.0]\n"), (AS_THE_MAIN_THREAD_ENDS, "2470\n")],
    ids=["after", "meanwhile"],
)
def test_a_fit_may_outlive_the_main_thread(program, printed):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=300
    )
    assert done.stdout == printed, done.stderr


def test_scikit_learn_clones_and_configures_a_forecaster():
    original = linear().fit(VALUES)
    copy = clone(original)
    assert not hasattr(copy, "fitted_")
    assert copy.get_params() == original.get_params()
    assert len(copy.set_params(horizon=5).fit(VALUES).predict()) == 5
    with pytest.raises(LagwiseError, match="got 'horizont'"):
        Forecaster().set_params(horizont=5)


@pytest.mark.parametrize("model", ["knn", {"name": "knn", "neighbours": 9}, KNN(neighbours=9)])
def test_nested_settings_reach_a_component_however_it_was_given(model, tmp_path):
    original = Forecaster(3, lags=6, model=model)
    nested = {"model__neighbours": 2, "selector__keep": "sparse", "recipe__validate": False}
    replace(original).set_params(**nested).fit(VALUES).save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    plan = loaded.plan()
    assert (plan.model.neighbours, plan.selector.keep, plan.recipe.validate) == (2, "sparse", False)
    assert set(loaded.settings_["neighbours"]) == {2}
    assert original.plan().model.neighbours != 2


def test_nested_settings_reach_into_a_copy_of_a_new_regressor():
    pipeline = make_pipeline(Ridge())
    forecaster = Forecaster().set_params(model__ridge__alpha=5, model=pipeline)
    assert (forecaster.model[0].alpha, pipeline[0].alpha) == (5, 1)


@pytest.mark.parametrize("path", ["modle__neurons", "model__nerons", "recipe__valid", "seed__x"])
def test_a_mistyped_nested_setting_is_refused(path):
    with pytest.raises(LagwiseError, match=r"modle|nerons|valid'|seed"):
        Forecaster().set_params(**{path: 1}).plan()


def test_paths_may_be_text_and_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    small().fit(VALUES, monitor=Monitor("~/checkpoints")).save("~/model")
    assert list(Path("home/checkpoints").iterdir())
    resumed = Monitor("~/checkpoints")
    resumed.on_round = Mock(side_effect=AssertionError)
    assert (
        small().fit(VALUES, monitor=resumed).predict().equals(Forecaster.load("~/model").predict())
    )


def test_auto_does_not_take_apples_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert (Compute("auto").device(), Compute("mps").device()) == ("cpu", "mps")


class OldAppleGpu(TorchFunctionMode):
    """Each tensor is on MPS, where torch 2.6 lacks some kernels, until `cpu()` moves it."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        moved = any(hasattr(one, "moved") for one in arguments)
        if function == torch.Tensor.is_mps.__get__:
            return not moved
        assert moved or not any(name in function.__name__ for name in ("nanmedian", "cholesky"))
        result = function(*arguments, **keywords or {})
        if function is torch.Tensor.cpu:
            result = result.clone()
            result.moved = True
        return result


@pytest.mark.parametrize("settings", [{"optimizer": LevenbergMarquardt(3)}, {"model": "mixture"}])
def test_what_apples_gpu_lacks_runs_on_the_cpu(settings):
    with OldAppleGpu():
        small(recipe=replace(PLAIN, validate=True), **settings).fit(VALUES)
