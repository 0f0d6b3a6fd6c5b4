import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from joblib.externals.loky import get_reusable_executor
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

from lagwise.app.cli import sweep
from lagwise.app.cli import train as training
from lagwise.app.cli.compare import VALIDATION_ERRORS
from lagwise.app.cli.config import compose
from lagwise.app.cli.folder import RunFolder
from lagwise.app.cli.main import main
from lagwise.app.cli.outcomes import Outcome, summarise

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


def finished(settings, errors, **fields):
    """The outcomes of jobs that left these errors, from overlapping origins of one series."""
    outcomes = []
    for job, (values, error) in enumerate(zip(settings, errors, strict=True)):
        Path(str(job)).mkdir(exist_ok=True)
        origins = np.arange(len(error))
        rows = {"origin": origins, "time": origins + 4, "truth": 0.0, "error": error, "scale": 1.0}
        pd.DataFrame(rows).to_parquet(Path(str(job), VALIDATION_ERRORS))
        known = {"error": np.mean(error), "status": "finished", "seconds": 1.0, **fields}
        outcomes.append(Outcome(job=job, settings=values, folder=str(job), **known))
    return outcomes


def summarised(outcomes):
    summarise(outcomes, RunFolder(Path(), ()), "train")
    return pd.read_csv("sweep.csv")


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    return saved


@pytest.mark.usefixtures("figures")
def test_ranks_ignore_the_test_tail_and_never_cross_data():
    jobs = finished([{"lags": lags} for lags in (1, 2, 3)], [[2], [9], [1]])
    for job, target, test in zip(jobs, "aba", (1, 9, 2), strict=True):
        job.problem, job.test_mae = ["horizon=2", f"data.target={target}"], test
    assert summarised(jobs)[["group", "rank", "job"]].to_numpy().tolist() == [
        ["data.target=a", 1, 2],
        ["data.target=a", 2, 0],
        ["data.target=b", 1, 1],
    ]


@pytest.mark.usefixtures("figures")
def test_seeds_are_averaged_and_their_scatter_can_hide_a_difference(capsys):
    settings = [{"model.neurons": size, "seed": seed} for size in (8, 16) for seed in range(3)]
    errors = np.random.default_rng(0).exponential(size=400)
    # The best job is not of the best setting.
    rows = summarised(finished(settings, np.outer([0.8, 1.2, 1.3, 0.9, 1.0, 1.1], errors)))
    assert rows["model.neurons"].tolist() == [16] * 3 + [8] * 3
    assert rows["rank"].tolist() == [1] * 3 + [2] * 3
    assert rows["difference"].tolist() == pytest.approx([0] * 3 + [0.1] * 3)
    assert "No difference is beyond chance" in capsys.readouterr().out

    rows = summarised(finished(settings, np.outer([1.09, 1.1, 1.11, 0.99, 1.0, 1.01], errors)))
    assert 0.05 < rows["low"].iloc[-1] < 0.1 < rows["high"].iloc[-1] < 0.15
    assert "beyond chance: 1 of 1" in capsys.readouterr().out


@pytest.mark.usefixtures("figures")
def test_the_errors_that_an_earlier_sweep_left_to_a_failed_job_do_not_count():
    settings = [{"lags": lags, "seed": seed} for lags in (1, 2) for seed in range(2)]
    jobs = finished(settings, np.outer([1, 1, 2, 50], np.ones(100)))
    jobs[-1].error, jobs[-1].status = None, "failed"
    assert summarised(jobs)["difference"].tolist() == pytest.approx([0, 0, 1, 1])


def test_one_swept_number_is_a_curve_and_two_are_a_map(figures):
    summarised(finished([{"model.neurons": size} for size in (16, 2, 4)], [[2], [3], [1]]))
    ((curve,),) = (axes.lines for axes in figures[0].axes)
    assert list(zip(*curve.get_data(), strict=True)) == [("2", 3), ("4", 1), ("16", 2)]

    grid = [(size, decay) for size in (16, 4) for decay in (10.0, 2.0, 0.1)]
    settings = [{"model.neurons": size, "model.weight_decay": decay} for size, decay in grid]
    summarised(finished(settings, [[size + decay] for size, decay in grid]))
    axes, _ = figures[1].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == tuple(settings[0])
    assert axes.collections[0].get_array().tolist() == [[4.1, 16.1], [6, 18], [14, 26]]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0.1", "2", "10"]


@pytest.mark.parametrize("keys", [[], ["seed"], ["a"], ["a", "b"], ["a", "b", "c"]])
@pytest.mark.parametrize("fields", [{}, {"error": None}])
def test_any_sweep_can_be_drawn(keys, fields):
    settings = [dict.fromkeys(keys, value) for value in (1, "auto", None, [1, 2])]
    assert len(summarised(finished(settings, [[1], [2], [3], [4]], **fields))) == 4


def test_users_text_stays_text(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    names = [r"cost $\per{ $", "=1+1", "[/red]", "負荷"]
    jobs = finished([{"data.target": name, "note": name} for name in names], [[1]] * 4)
    assert summarised(jobs)["data.target"].tolist() == [names[0], "'=1+1", *names[2:]]
    out = capsys.readouterr().out
    assert all(name in out for name in names)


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
    monkeypatch.setattr("lagwise.app.cli.outcomes.plot", lambda *_: b"")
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
    assert sweep._threads(compose("train", launcher, with_hydra=True).hydra.launcher) == threads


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


def test_a_sweep_of_backtests_is_ranked_as_its_jobs_compare(capsys):
    noise = np.random.default_rng(0).normal(0, 0.05, 300)
    np.savetxt("wave.csv", np.sin(np.arange(300) / 3) + noise)
    options = ["data.path=wave.csv", "lags=1,6", "horizon=2", "model=linear"]
    assert main(["backtest", "-m", *options, "hydra.sweep.dir=sweep"]) == 0
    best, other = table()
    assert (best["lags"], best["rank"], other["rank"]) == ("6", "1", "2")
    assert float(other["difference"]) + 1 == pytest.approx(
        float(other["test_mae"]) / float(best["test_mae"])
    )
    assert 0 < float(best["seconds"]) < 60
    assert "beyond chance: 1 of 1" in capsys.readouterr().out
    assert main(["compare", "sweep/0", "sweep/1"]) == 0
    assert f"({float(other['low']):+.1%}, {float(other['high']):+.1%})" in capsys.readouterr().out


@pytest.mark.parametrize("series", [1, 3])
def test_a_differences_rows_are_those_of_the_validation_error(series):
    walks = np.random.default_rng(0).normal(size=(series, 200)).cumsum(axis=1)
    rows = pd.DataFrame(walks * np.arange(1, series + 1)[:, None] ** 3).T.melt(var_name="id")
    rows.to_csv("walks.csv", index=False)
    options = ["walks.csv", "--id", "id", "--target", "value", "horizon=3", "lags=4", "--no-report"]
    options += ["model=linear", "model.weight_decay=0.1,100", "--test", "0", "--folder", "sweep"]
    assert main(["train", "-m", *options]) == 0
    best, other = table()
    assert float(other["difference"]) + 1 == pytest.approx(
        float(other["validation_error"]) / float(best["validation_error"])
    )
    assert float(other["low"]) < float(other["difference"]) < float(other["high"])
