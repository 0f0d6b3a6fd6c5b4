import os
import signal
import socket
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_info

from lagwise import Compute, Forecaster, LagwiseError, Recipe
from lagwise.app.cli.main import main
from lagwise.core import parallel
from lagwise.core.progress import Monitor
from lagwise.ensemble import series
from lagwise.models import MLP
from lagwise.optim import LBFGS

# A Ray on loopback, which lives until its standard input is closed.
HEAD = """
import sys, ray
from lagwise.core.parallel import ray_session

with ray_session("local", num_cpus=2, object_store_memory=80_000_000, _temp_dir=sys.argv[1]):
    print(ray.get_runtime_context().gcs_address, flush=True)
    sys.stdin.read()
"""


def three_series():
    random = np.random.default_rng(0)
    waves = {name: np.sin(np.arange(90) / n) for n, name in enumerate("abc", start=2)}
    return pd.concat(
        pd.DataFrame({"id": name, "y": wave + random.normal(0, 0.1, 90)})
        for name, wave in waves.items()
    )


def forecaster(**compute):
    return Forecaster(
        horizon=2,
        lags=4,
        model=MLP(neurons=2, weight_decay=0.1),
        optimizer=LBFGS(5),
        shared=False,
        recipe=Recipe(level="none", transform="none"),
        trainer=Compute(**compute),
    )


def forecasts(**compute):
    return forecaster(**compute).fit(three_series(), "y", id="id").predict()


def kill_the_first_worker_on_series_a(monkeypatch, mark):
    driver = os.getpid()

    def fit(panel, monitor, plan):
        from lagwise.ensemble.fit import fit_ensemble

        if panel.series[0].id == "a" and os.getpid() != driver and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return fit_ensemble(panel, plan, monitor)

    monkeypatch.setattr(series, "_fit_or_reason", fit)


@pytest.fixture
def loky():
    yield
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)


@pytest.fixture
def ray_address(monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
    # Short, since it holds sockets. Workers start there too, away from the driver's files.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        command, pipe = [sys.executable, "-c", HEAD, folder], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=folder) as head:
            address = head.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            yield address


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::FutureWarning:ray")
def test_ray_gives_the_serial_numbers_and_survives_a_killed_worker(
    ray_address, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    three_series().to_csv("series.csv", index=False)
    grid = ["train", "-m", "data.path=series.csv", "data.id=id", "lags=4", "horizon=2"]
    # Networks come below, as their libraries take each new worker seconds to import.
    grid += ["report=false", "model=linear", "model.weight_decay=0.1,-1,10"]
    on_ray = ["hydra/launcher=ray", f"hydra.launcher.ray.init.address={ray_address}"]
    assert main([*grid, "hydra.sweep.dir=serial"]) == 1
    assert main([*grid, *on_ray, "hydra.sweep.dir=ray"]) == 1
    serial, spread = (pd.read_csv(f"{name}/sweep.csv") for name in ("serial", "ray"))
    assert list(spread["status"]) == ["finished", "finished", "failed"]
    pd.testing.assert_frame_equal(
        *(table.drop(columns=["folder", "seconds"]) for table in (spread, serial)), check_exact=True
    )
    assert Path("ray/2/forecast.csv").read_text() == Path("serial/2/forecast.csv").read_text()

    expected = forecasts()
    kill_the_first_worker_on_series_a(monkeypatch, tmp_path / "killed")
    pd.testing.assert_frame_equal(forecasts(ray=ray_address), expected, check_exact=True)
    assert (tmp_path / "killed").exists()


@pytest.mark.usefixtures("loky")
def test_joblib_gives_the_serial_numbers():
    pd.testing.assert_frame_equal(forecasts(jobs=2), forecasts(), check_exact=True)
    serial, spread = (
        forecaster(jobs=jobs).backtest(three_series(), "y", id="id", test=4, refit=1).forecasts
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(spread, serial, check_exact=True)

    def refuse(item, monitor):
        raise LagwiseError("No good.")

    with pytest.raises(LagwiseError, match=r"^No good\.$"):
        parallel.spread(refuse, [1, 2], Compute(jobs=2), Monitor())


@pytest.mark.usefixtures("loky")
def test_a_worker_loads_torch_only_if_asked_and_then_with_one_thread():
    def threads(wanted, monitor):
        return import_module("torch").get_num_threads() if wanted else "torch" in sys.modules

    assert parallel.spread(threads, [False, False], Compute(jobs=2), Monitor()) == [False, False]
    assert parallel.spread(threads, [True, False], Compute(jobs=2), Monitor())[0] == 1


@pytest.mark.usefixtures("loky")
def test_joblib_survives_a_killed_worker(tmp_path):
    def square(number, monitor):
        if number == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    assert parallel.spread(square, range(6), Compute(jobs=2), Monitor()) == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "killed").exists()


@pytest.mark.usefixtures("loky")
def test_workers_that_always_die_end_in_an_error(monkeypatch):
    monkeypatch.setattr(parallel, "RETRIES", 1)
    with pytest.raises(LagwiseError, match="keep dying"):
        parallel.spread(lambda item, monitor: os._exit(1), [1, 2], Compute(jobs=2), Monitor())


def test_each_fit_has_one_thread_and_the_caller_keeps_its_own():
    def threads(item, monitor):
        return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert parallel.spread(threads, [1, 2], Compute(), Monitor()) == [{1}, {1}]
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_an_address_where_nothing_listens_is_refused():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for spelling in (address, f"ray://{address}"):
            with pytest.raises(LagwiseError, match=f"No Ray cluster answers at {spelling}"):
                forecasts(ray=spelling)


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:port", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(LagwiseError, match="HOST:PORT"):
        forecasts(ray=address)


def test_without_ray_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(parallel, "find_spec", lambda name: None)
    with pytest.raises(LagwiseError, match=r"install '\.\[ray\]'"):
        forecasts(ray="local")
