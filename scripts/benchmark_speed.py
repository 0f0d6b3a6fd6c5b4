"""Times lagwise and each baseline in the same run, and prints medians and ratios.

python scripts/benchmark_speed.py --data FOLDER [--only sisal start] [--earlier CLONE]

`forecast`, `short`, `shared` and `quick` need the `peers` extra. `fits` and `shared` need a clone
of an earlier commit. Those from `short` on read tasks of suite_tasks.py from the folder, or from
the one given as --suite.

Run nothing else on the machine meanwhile.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from panel_peers import fit_mlforecast, long_table
from panel_tasks import load_panel
from sklearn.neural_network import MLPRegressor
from suite_tasks import TASKS, SuiteTask

from lagwise import Compute, Forecaster, load_laser, read_table
from lagwise.models import MLP
from lagwise.optim import LBFGS
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task
from lagwise.selection import Sisal

SCRIPTS = Path(__file__).resolve().parent
NETWORKS = 500
SPARSE_LAGS_AT_STEP_10 = np.array([1, 2, 3, 4, 6, 17, 19])
# Run in a process of its own for each commit. The first fit only loads the libraries.
DEFAULT_FITS = """
import pathlib, sys, time
from lagwise import Forecaster, load_laser
from panel_tasks import load_panel
Forecaster(horizon=1, lags=2).fit(load_laser()[:100])
panel, start = load_panel(pathlib.Path(sys.argv[1])), time.perf_counter()
for task in map(panel.get, ("h2o", "poland_daily", "bike", "poland_hourly")):
    rows = task.table[: task.train]
    Forecaster(task.horizon).fit(rows, task.target, time=task.time, known=task.known)
print(time.perf_counter() - start)
"""
SHARED_FIT = """
import sys, time, pandas as pd
from lagwise import Forecaster, load_laser
Forecaster(horizon=2).fit(load_laser()[:300])
table, start = pd.read_parquet(sys.argv[1]), time.perf_counter()
forecast = Forecaster(int(sys.argv[2])).fit(table, "y", time="time", id="id").predict()
print(time.perf_counter() - start)
forecast.to_parquet(sys.argv[3])
"""
SHORT_SERIES, SEPARATE_SERIES = 102, 120
LIMITED_TASKS = (
    "m3_monthly",
    "m4_hourly",
    "hierarchical_sales_daily",
    "jena_weather_hourly",
    "uci_air_quality_hourly",
)
TIME_LIMITS = (5, 15, 40, 120)
SUITE = {task.name: task for task in TASKS}


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: tuple[Callable[[], object], int], rounds: int = 3) -> list[float]:
    """Each work's median time, over rounds that take turns so that noise falls on all alike."""
    times = [[] for _ in works]
    for _ in range(rounds):
        for own, (work, repeats) in zip(times, works, strict=True):
            own += [seconds(work) for _ in range(repeats)]
    return [float(np.median(own)) for own in times]


def report(name: str, ours: float, baseline: float, note: str = "") -> None:
    ratio = (
        f"{baseline / ours:,.1f} times faster"
        if baseline > 4 * ours
        else f"{ours / baseline:.2f} of it"
    )
    print(f"{name}: {ours:.4g} s against {baseline:.4g} s, {ratio}. {note}", flush=True)


def windowed(values: np.ndarray, lags: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    origins = np.arange(max(lags.max(), 20) - 1, len(values) - steps.max())[:, None]
    tables = values[origins - lags + 1], values[origins + steps]
    return tuple((table - table.mean(axis=0)) / table.std(axis=0) for table in tables)


def refit(x: np.ndarray, y: np.ndarray, held_out: np.ndarray, size: int) -> None:
    rows = np.ones(len(x) + 1, dtype=bool)
    rows[held_out] = False
    np.linalg.lstsq(x[rows[:-1], :size], y[rows[:-1]])


def sisal(folder: Path) -> None:
    x, y = windowed(load_laser().to_numpy()[:1000], np.arange(1, 21), np.array([1]))
    selector = Sisal(repeats=100).fit(x, y[:, 0])
    folds = selector.plan(*x.shape, seed=0).held_out

    def refit_all() -> None:
        for size in range(1, 21):
            for held_out in folds:
                refit(x, y, held_out, size)

    report("SISAL, laser", *medians((lambda: selector.fit(x, y[:, 0]), 15), (refit_all, 1)))

    task = load_panel(folder)["victoria"]
    demand = task.table[task.target].to_numpy()[: task.train]
    wide, targets = windowed(demand, np.arange(1, 201), np.arange(1, 49))
    problem = Problem(wide, targets, tuple(Task(np.arange(200), step) for step in range(48)))
    selector = Sisal(repeats=10)
    tracemalloc.start()
    ours = seconds(lambda: run(selector.select(problem, None, Training())))
    peak = tracemalloc.get_traced_memory()[1] + wide.nbytes + targets.nbytes
    tracemalloc.stop()
    fold = selector.plan(*wide.shape, seed=0).held_out[0]
    sample = [seconds(lambda n=n: refit(wide, targets[:, 0], fold, n)) for n in range(3, 201, 5)]
    note = f"Arrays peak at {peak / 1e9:.2f} GB; the baseline is from {len(sample)} of its fits."
    report("SISAL, victoria", ours, float(np.mean(sample)) * 200 * 100 * 48, note)


def scikit_network(x: np.ndarray, y: np.ndarray, seed: int) -> float:
    """Its loss is half of (squared errors + alpha * |weights|^2) / N."""
    settings = {"activation": "tanh", "solver": "lbfgs", "alpha": 0.1, "max_iter": 200}
    with warnings.catch_warnings(action="ignore"):
        network = MLPRegressor(hidden_layer_sizes=(5,), random_state=seed, **settings)
        return 2 * network.fit(x, y[:, 0]).loss_


def torch_network(x: np.ndarray, y: np.ndarray, seed: int) -> float:
    torch.manual_seed(seed)
    first, last = torch.nn.Linear(x.shape[1], 5), torch.nn.Linear(5, 1)
    inputs, truth = torch.tensor(x).float(), torch.tensor(y).float()
    weights = [*first.parameters(), *last.parameters()]
    optimizer = torch.optim.LBFGS(weights, max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        penalty = 0.1 * (first.weight.square().sum() + last.weight.square().sum())
        loss = ((last(first(inputs).tanh()) - truth).square().sum() + penalty) / len(x)
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    return float(closure())


def population(x: np.ndarray, y: np.ndarray, goal: float) -> None:
    model = MLP(5, 0.1, skip=False, restarts=NETWORKS, huber=None)
    problem = Problem(x, y, (Task(np.arange(x.shape[1]), 0),))
    job = next(model.fit(problem, Training(LBFGS(iterations=2000))))
    while not job.loss <= goal:
        if job.done:
            raise RuntimeError(f"the population ended at {job.loss}, short of {goal}")
        job.advance()


def networks(folder: Path) -> None:
    x, y = windowed(load_laser().to_numpy()[:1000], SPARSE_LAGS_AT_STEP_10, np.array([10]))
    for name, train, sample in (
        ("scikit-learn", scikit_network, 200),
        ("torch", torch_network, 50),
    ):
        losses, times = [], []
        for seed in range(sample):
            times.append(seconds(lambda s=seed, t=train, own=losses: own.append(t(x, y, s))))
        goal = float(np.median(losses))
        (ours,) = medians((lambda goal=goal: population(x, y, goal), 1), rounds=5)
        note = f"To a median loss of {goal:.4f}; the baseline is from {sample} networks."
        report(f"{NETWORKS} networks, {name}", ours, float(np.median(times)) * NETWORKS, note)


def fitted_victoria(folder: Path):
    task = load_panel(folder)["victoria"]
    table = task.table[: task.train + task.horizon].copy()
    table.loc[task.train :, task.target] = np.nan
    return task, Forecaster(task.horizon).fit(table, task.target, known=task.known)


def forecast(folder: Path) -> None:
    task, ours = fitted_victoria(folder)
    peer = fit_mlforecast(task, "lightgbm", direct=True)
    rows = slice(task.train, task.train + task.horizon)
    future, peer_future = (
        task.table[rows].drop(columns=task.target),
        long_table(task)[rows].drop(columns="y"),
    )
    works = (
        lambda: ours.predict(future=future),
        lambda: ours.predict(future=future, levels=(80, 95)),
        lambda: peer.predict(task.horizon, X_df=peer_future),
    )
    plain, with_intervals, baseline = medians(*((work, 10) for work in works))
    report("One forecast, victoria", plain, baseline)
    report("The same with intervals", with_intervals, baseline)


def python(*arguments: str, status: int = 0, **variables: str) -> str:
    # An installed package has its bytecode, and so must a clone.
    variables["PYTHONDONTWRITEBYTECODE"] = ""
    command, environment = [sys.executable, *arguments], os.environ | variables
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode != status:
        raise RuntimeError(done.stderr)
    return done.stdout


def start(folder: Path) -> None:
    def process(*arguments: str, status: int = 0) -> tuple[Callable[[], object], int]:
        return lambda: python(*arguments, status=status), 1

    with tempfile.TemporaryDirectory() as scratch:
        fitted_victoria(folder)[1].save(f"{scratch}/model.lagwise")
        read_table(folder / "h2o.csv")[:120].to_csv(f"{scratch}/monthly.csv", index=False)
        short = (f"data.path={scratch}/monthly.csv", f"hydra.run.dir={scratch}/run")
        commands = {
            "lagwise train, 120 monthly rows": process("-m", "lagwise", "train", *short),
            "lagwise forecast": process("-m", "lagwise", "forecast", f"run={scratch}"),
            "lagwise --help": process("-m", "lagwise", "--help"),
            "A missing file": process("-m", "lagwise", "train", "data.path=absent.csv", status=1),
        }
        *ours, baseline = medians(
            *commands.values(), process("-c", "import torch, pandas"), rounds=7
        )
        # As after an install: numba's loops and matplotlib's list of fonts are yet to be made.
        caches = {"NUMBA_CACHE_DIR": f"{scratch}/numba", "MPLCONFIGDIR": f"{scratch}/matplotlib"}
        train = partial(python, "-m", "lagwise", "train", *short, **caches)
        first, second = seconds(train), seconds(train)
    report("The first run, against the next", first, second, f"{first - second:.1f} s more.")
    for name, own in zip(commands, ours, strict=True):
        report(name, own, baseline)


def under(clone: Path, program: str, *arguments: object) -> float:
    """The seconds that a program prints, when it imports the lagwise of that clone."""
    path = os.pathsep.join([str(clone / "src"), str(SCRIPTS)])
    return float(python("-c", program, *map(str, arguments), PYTHONPATH=path))


def fits(folder: Path, earlier: Path) -> None:
    clones = SCRIPTS.parent, earlier
    times = [[under(clone, DEFAULT_FITS, folder) for clone in clones] for _ in range(3)]
    report("Four default fits", *np.median(times, axis=0))


def held_out(folder: Path, task: SuiteTask, count: int | None = None) -> list[pd.DataFrame]:
    """The history and the test rows of all series, or of so many that are evenly spaced."""
    table = pd.read_parquet(folder / f"{task.name}.parquet")
    ids = table["id"].unique()
    ids = ids[:: len(ids) // (count or len(ids))][:count]
    table = table[table["id"].isin(ids)].sort_values(["id", "time"])
    tested = table.groupby("id").cumcount(ascending=False) < task.horizon
    return [table[~tested], table[tested]]


def mase(task: SuiteTask, past: pd.DataFrame, ahead: pd.DataFrame, forecast: object) -> float:
    """The forecasts are in the order of the rows `ahead`."""
    scale = past.groupby("id")["y"].agg(lambda y: y.diff(task.season).abs().mean())
    return ((ahead["y"] - np.ravel(forecast)).abs() / ahead["id"].map(scale)).mean()


def short(folder: Path) -> None:
    from statsforecast.models import AutoETS, AutoTheta

    task = SUITE["m3_monthly"]
    past, ahead = held_out(folder, task, SHORT_SERIES)
    series = [own for _, own in past.groupby("id")]

    def ours(own: pd.DataFrame, effort: str = "normal") -> np.ndarray:
        forecaster = Forecaster(task.horizon, effort=effort)
        return forecaster.fit(own, "y", time="time").predict()["forecast"]

    def theirs(own: pd.DataFrame) -> np.ndarray:
        models, y = (AutoETS(task.season), AutoTheta(task.season)), own["y"].to_numpy(float)
        return np.mean([model.forecast(y, task.horizon)["mean"] for model in models], axis=0)

    # Loading the libraries is not timed. Only a fit with networks loads torch.
    Forecaster(horizon=2).fit(load_laser()[:300])
    ours(series[0]), theirs(series[0])
    made, times = ([], [], []), np.zeros(3)
    # They take turns, so that noise falls on both alike.
    for own in series:
        for number, method in enumerate((ours, partial(ours, effort="quick"), theirs)):
            began = time.perf_counter()
            made[number].append(method(own))
            times[number] += (time.perf_counter() - began) / len(series)
    errors = [mase(task, past, ahead, forecasts) for forecasts in made]
    for effort, took, error in zip(("normal", "quick"), times, errors, strict=False):
        note = f"MASE {error:.3f}, {errors[-1]:.3f}."
        report(f"A short series, {effort}, against statsforecast", took, times[-1], note)


def recursive_lightgbm(task: SuiteTask, past: pd.DataFrame) -> tuple[float, pd.Series]:
    """The seconds and the forecasts of mlforecast, untuned, on two seasons of scaled lags."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.target_transforms import LocalStandardScaler

    table = past.assign(unique_id=past["id"], ds=past.groupby("id").cumcount())
    lags, began = range(1, 2 * task.season + 1), time.perf_counter()
    model = {"model": LGBMRegressor(verbose=-1)}
    peer = MLForecast(model, freq=1, lags=list(lags), target_transforms=[LocalStandardScaler()])
    forecast = peer.fit(table[["unique_id", "ds", "y"]]).predict(task.horizon)
    return time.perf_counter() - began, forecast.sort_values(["unique_id", "ds"])["model"]


def shared(folder: Path, earlier: Path) -> None:
    for task in (SUITE["m3_monthly"], SUITE["m4_hourly"]):
        (past, ahead), results = held_out(folder, task), []
        with tempfile.TemporaryDirectory() as scratch:
            past.to_parquet(given := f"{scratch}/past.parquet")
            made = {SCRIPTS.parent: f"{scratch}/ours", earlier: f"{scratch}/theirs"}
            times = [
                [under(clone, SHARED_FIT, given, task.horizon, made[clone]) for clone in made]
                for _ in range(3)
            ]
            for took, path in zip(np.median(times, axis=0), made.values(), strict=True):
                forecast = pd.read_parquet(path).sort_values(["id", "step"])["forecast"]
                results.append((took, forecast))
        results.append(recursive_lightgbm(task, past))
        (ours, error), *others = ((took, mase(task, past, ahead, own)) for took, own in results)
        for name, (theirs, own) in zip(("the clone", "mlforecast"), others, strict=True):
            report(f"{task.name}, against {name}", ours, theirs, f"MASE {error:.3f}, {own:.3f}.")


def timed(task: SuiteTask, past: pd.DataFrame, **settings: object) -> tuple[float, Forecaster]:
    began, columns = time.perf_counter(), ["id", "time", "y"]
    forecaster = Forecaster(task.horizon, **settings).fit(past[columns], "y", time="time", id="id")
    return time.perf_counter() - began, forecaster


def quick(folder: Path) -> None:
    Forecaster(horizon=2).fit(load_laser()[:300])
    for task in (SUITE["m3_monthly"], SUITE["m4_hourly"]):
        (past, ahead), times = held_out(folder, task), []
        for _ in range(3):
            took, forecaster = timed(task, past, effort="quick")
            peer_took, theirs = recursive_lightgbm(task, past)
            times.append((took + seconds(forecaster.predict), peer_took))
        ours = forecaster.predict().sort_values(["id", "step"])["forecast"]
        note = "MASE {:.3f}, {:.3f}.".format(*(mase(task, past, ahead, f) for f in (ours, theirs)))
        report(f"{task.name}, quick, against mlforecast", *np.median(times, axis=0), note)


def limits(folder: Path) -> None:
    """The last horizon of each series is forecast, from the target alone."""
    Forecaster(horizon=2).fit(load_laser()[:300])
    for task in map(SUITE.get, LIMITED_TASKS):
        past, ahead = held_out(folder, task)
        for limit in TIME_LIMITS:
            took, forecaster = timed(task, past, time_limit=limit)
            forecast = ahead.merge(forecaster.predict(origin="end"), "left", ["id", "time"])
            error = mase(task, past, ahead, forecast["forecast"])
            print(f"{task.name}, {limit} s: took {took:.1f} s, MASE {error:.3f}", flush=True)
            if "time_limit" not in set(forecaster.notices_["kind"]):
                break


def separate(folder: Path) -> None:
    table, _ = held_out(folder, SUITE["m3_monthly"], SEPARATE_SERIES)
    for jobs in (1, 2):
        forecaster = Forecaster(18, shared=False, trainer=Compute(jobs=jobs))
        each = seconds(partial(forecaster.fit, table, "y", time="time", id="id")) / SEPARATE_SERIES
        print(f"shared=false with trainer.jobs={jobs}: {each:.2f} s a series", flush=True)


def main() -> None:
    every = (sisal, networks, forecast, start, fits, short, shared, quick, limits, separate)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of panel.json")
    parser.add_argument("--suite", type=Path, help="the folder of m3_monthly.parquet")
    parser.add_argument("--earlier", type=Path, help="a clone of the commit to compare fits with")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    suite = arguments.suite or arguments.data
    folders = {"fits": (arguments.data, arguments.earlier), "shared": (suite, arguments.earlier)}
    folders |= dict.fromkeys(["short", "quick", "limits", "separate"], (suite,))
    for name in arguments.only:
        if None in folders.get(name, ()):
            print(f"{name} is left out, as it needs --earlier.")
        else:
            parts[name](*folders.get(name, [arguments.data]))


if __name__ == "__main__":
    main()
