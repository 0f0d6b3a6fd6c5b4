import csv
import json
import threading
from pathlib import Path

import numpy as np
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from joblib.externals.loky import get_reusable_executor
from omegaconf import OmegaConf
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

from lagwise.app.cli import sweep
from lagwise.app.cli import train as training
from lagwise.app.cli.config import compose
from lagwise.app.cli.folder import RunFolder
from lagwise.app.cli.main import main
from lagwise.app.cli.outcomes import Outcome, comparable, ranked, summarise
from lagwise.app.cli.sweep import RECORDS

TINY = ["lags=4", "report=false", "model.weight_decay=0.1", "recipe.level=none"]
TINY += ["recipe.transform=none", "optimizer=lbfgs", "optimizer.iterations=5"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(folder="sweep"):
    with Path(folder, "sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def errors(folder):
    return {row["job"]: row["validation_error"] for row in table(folder)}


def hparams_page(folder):
    """The rows of TensorBoard's HParams page, from the code that serves it."""
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    runs.Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(folder))
    context = backend_context.Context(TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(
        slice_size=100, allowed_statuses=api_pb2.Status.values()
    )
    return list_session_groups.Handler(RequestContext(), context, "", request).run().session_groups


@pytest.fixture
def pretend_training(monkeypatch):
    """Training whose best size is 8 neurons, for tests of what surrounds it."""

    def train(cfg, folder, quiet):
        if cfg.model.neurons == 13:
            raise ZeroDivisionError("unlucky")
        if cfg.model.neurons == 14:
            raise SystemExit(3)
        if cfg.model.neurons == 15:
            raise KeyboardInterrupt
        scores = {"validation_error": 1.0 + abs(cfg.model.neurons - 8)}
        (folder / "metrics.json").write_text(json.dumps(scores))

    monkeypatch.setattr(training, "run", train)


def test_a_sweep_ranks_within_horizons_and_outlives_failed_jobs(capsys):
    assert main(["train", *TINY, "horizon=1,2", "-m", "model.neurons=2,0,3"]) == 1
    out, err = capsys.readouterr()
    (folder,) = Path("outputs").iterdir()
    rows = table(folder)

    assert err == "Error: 2 of 6 jobs failed.\n"
    assert "model.neurons must be at least 1" in out
    assert "Fitting" not in out
    assert [(row["horizon"], row["rank"]) for row in rows] == [
        (horizon, rank) for horizon in "12" for rank in ("1", "2", "")
    ]
    scores = {}
    for best, second, failed in (rows[:3], rows[3:]):
        assert float(best["validation_error"]) < float(second["validation_error"])
        assert (failed["status"], failed["model.neurons"]) == ("failed", "0")
        for row in (best, second):
            own = json.loads(Path(row["folder"], "metrics.json").read_text())["validation_error"]
            assert float(row["validation_error"]) == own
            scores[int(row["horizon"]), int(row["model.neurons"])] = own
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")

    page = {
        (
            group.hparams["horizon"].number_value,
            group.hparams["model.neurons"].number_value,
        ): m.value
        for group in hparams_page(folder)
        for m in group.metric_values
        if m.name.tag == "validation_error"
    }
    assert page == pytest.approx(scores)


def test_ranks_ignore_the_test_tail_and_never_cross_data():
    jobs = [
        Outcome(n, str(n), {}, {"horizon": 2, "data.target": target}, "finished", validation, test)
        for n, (target, validation, test) in enumerate([("a", 2, 1), ("b", 9, 9), ("a", 1, 2)])
    ]
    assert [(row["group"], row["rank"], row["job"]) for row in ranked(comparable(jobs))] == [
        ("data.target=a", 1, 2),
        ("data.target=a", 2, 0),
        ("data.target=b", 1, 1),
    ]


def test_users_text_stays_text(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    names = [r"cost $\per{ $", "=1+1", "[/red]", "負荷"]
    jobs = [
        Outcome(
            n, str(n), {"data.target": name, "note": name}, {"data.target": name}, "finished", 1
        )
        for n, name in enumerate(names)
    ]
    summarise(jobs, RunFolder(tmp_path, ()))
    out = capsys.readouterr().out
    assert all(name in out for name in names)
    assert [row["data.target"] for row in table(tmp_path)] == [names[0], "'=1+1", *names[2:]]


@pytest.mark.usefixtures("pretend_training")
@pytest.mark.parametrize(
    ("arguments", "jobs"),
    [
        (["sweep=neurons"], 5),
        (["sweep=weight_decay"], 5),
        (["-m", "sweep=horizon"], 3),
        (["sweep=grid", "horizon=5", "model.neurons=8"], 3),
        (["--multirun", "seed=1,2"], 2),
        (["hydra.mode=MULTIRUN", "data.target=année,b c"], 2),
    ],
)
def test_ways_to_ask_for_a_sweep(arguments, jobs, monkeypatch):
    monkeypatch.setattr("lagwise.app.cli.outcomes.plot", lambda groups: b"")
    assert main(["train", *arguments, "hydra.sweep.dir=sweep"]) == 0
    assert len(table()) == jobs


@pytest.mark.usefixtures("pretend_training")
def test_any_exception_costs_only_its_own_job():
    assert main(["train", "-m", "model.neurons=13,14,8", "hydra.sweep.dir=sweep"]) == 1
    assert [(row["job"], row["status"]) for row in table()] == [
        ("2", "finished"),
        ("0", "failed"),
        ("1", "failed"),
    ]
    assert table()[1]["cause"].startswith("ZeroDivisionError: unlucky")
    assert "in train" in Path("sweep/0/traceback.txt").read_text()


@pytest.mark.usefixtures("pretend_training")
def test_an_interrupted_sweep_sums_up_its_own_jobs_so_far(capsys):
    assert main(["train", "-m", "model.neurons=1,2,3", "hydra.sweep.dir=sweep"]) == 0
    assert main(["train", "-m", "model.neurons=8,15,9", "hydra.sweep.dir=sweep"]) == 130
    assert [row["status"] for row in table()] == ["finished", "unfinished"]
    assert f"resume={Path('sweep/1')}" in capsys.readouterr().out


@pytest.mark.usefixtures("pretend_training")
@pytest.mark.filterwarnings("ignore:The ``declarative_base")
def test_optuna_outlives_failed_trials(capsys):
    search = ["sweep=optuna", "hydra.sweeper.n_trials=8", "model.neurons=choice(13,8)"]
    assert main(["train", *search, "data.target=a (b)", "hydra.sweep.dir=sweep"]) == 1
    rows = table()
    assert len(rows) == 8
    failed = [row["model.neurons"] for row in rows if row["status"] == "failed"]
    assert set(failed) == {"13"}
    assert len(failed) == [row["model.neurons"] for row in rows].count("13")
    best = OmegaConf.load("sweep/optimization_results.yaml").best_params
    assert best["model.neurons"] == int(rows[0]["model.neurons"]) == 8
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_the_joblib_launcher_gives_the_serial_numbers():
    grid = ["train", "-m", *TINY, "horizon=2", "model.neurons=2,0,3"]
    assert main([*grid, "hydra.sweep.dir=serial"]) == 1
    try:
        launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
        assert main([*grid, *launcher, "hydra.sweep.dir=spread"]) == 1
    finally:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    assert errors("spread") == errors("serial")
    assert sum(bool(error) for error in errors("spread").values()) == 2


@pytest.mark.parametrize(
    ("launcher", "threads"),
    [
        (["hydra/launcher=joblib"], 1),
        (["hydra/launcher=joblib", "hydra.launcher.n_jobs=3"], 2),
        (["hydra/launcher=ray", "+hydra.launcher.ray.remote.num_cpus=4"], 4),
        ([], None),
    ],
)
def test_each_job_gets_its_share_of_eight_cores(launcher, threads, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 8)
    assert sweep._threads(compose("train", launcher, with_hydra=True)) == threads


@pytest.mark.parametrize(
    ("argument", "kind", "extra"),
    [
        ("hydra/launcher=joblib", "launcher", "joblib"),
        ("hydra/launcher=ray", "launcher", "ray"),
        ("hydra/sweeper=optuna", "sweeper", "optuna"),
        ("sweep=optuna", "sweeper", "optuna"),
    ],
)
def test_a_missing_plugin_names_its_extra(argument, kind, extra, monkeypatch, capsys):
    Plugins.instance()
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"][kind], f"{extra}.yaml")
    assert main(["train", "-m", argument]) == 1
    assert f"pip install '.[{extra}]'" in capsys.readouterr().err


def test_a_sweep_of_backtests_is_listed_and_not_ranked():
    np.savetxt("wave.csv", np.sin(np.arange(80) / 3))
    options = ["data.path=wave.csv", "lags=2,3", "horizon=2", "model=linear"]
    assert main(["backtest", "-m", *options, "hydra.sweep.dir=sweep"]) == 0
    assert [(row["rank"], row["status"]) for row in table()] == [("", "finished")] * 2
    assert all(float(row["test_mae"]) < 0.1 for row in table())


def test_a_sweep_replaces_no_record_and_outlasts_one_that_it_may_not_read(monkeypatch, capsys):
    """Windows refuses to replace a file that is being read, and to read one that is being moved."""
    replace, read, refusals = Path.replace, Path.read_bytes, [PermissionError()]

    def replacing(self, target):
        assert not (target.parent.name == RECORDS and target.exists())
        return replace(self, target)

    def reading(self):
        if refusals and threading.current_thread() is not threading.main_thread():
            raise refusals.pop()
        return read(self)

    monkeypatch.setattr(Path, "replace", replacing)
    monkeypatch.setattr(Path, "read_bytes", reading)
    monkeypatch.setattr(sweep, "POLL_SECONDS", 0.01)
    assert main(["train", "-m", *TINY, "horizon=1", "seed=1,2", "hydra.sweep.dir=sweep"]) == 0
    assert capsys.readouterr().out.count("validation error") == 2
    assert not refusals
