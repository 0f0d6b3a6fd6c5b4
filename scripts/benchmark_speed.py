"""Times lagwise and each baseline in the same run, and prints medians and ratios.

python scripts/benchmark_speed.py --data FOLDER [--only sisal start] [--earlier CLONE]

`forecast` needs the `peers` extra, `fits` a clone of an earlier commit, and `separate` the file
m3_monthly.parquet in the folder, or in the one given as --suite.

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

from lagwise import Compute, Forecaster, load_laser, read_table
from lagwise.models import MLP
from lagwise.optim import LBFGS
from lagwise.regression.jobs import run
from lagwise.regression.problem import Problem, Task
from lagwise.regression.training import Training
from lagwise.selection import Sisal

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
SEPARATE_SERIES = 120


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
    for name, own in zip(commands, ours, strict=True):
        report(name, own, baseline)


def fits(folder: Path, earlier: Path) -> None:
    scripts = Path(__file__).resolve().parent

    def timed(clone: Path) -> float:
        path = os.pathsep.join([str(clone / "src"), str(scripts)])
        return float(python("-c", DEFAULT_FITS, str(folder), PYTHONPATH=path))

    ours, theirs = np.median([[timed(scripts.parent), timed(earlier)] for _ in range(3)], axis=0)
    report("Four default fits", ours, theirs)


def separate(folder: Path) -> None:
    table = pd.read_parquet(folder / "m3_monthly.parquet")
    ids = table["id"].unique()
    table = table[table["id"].isin(ids[np.linspace(0, len(ids) - 1, SEPARATE_SERIES).astype(int)])]
    table = table[table.groupby("id").cumcount(ascending=False) >= 18]
    for jobs in (1, 2):
        forecaster = Forecaster(18, shared=False, trainer=Compute(jobs=jobs))
        each = seconds(partial(forecaster.fit, table, "y", time="time", id="id")) / SEPARATE_SERIES
        print(f"shared=false with trainer.jobs={jobs}: {each:.2f} s a series", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (sisal, networks, forecast, start, fits, separate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of panel.json")
    parser.add_argument("--suite", type=Path, help="the folder of m3_monthly.parquet")
    parser.add_argument("--earlier", type=Path, help="a clone of the commit to compare fits with")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    folders = {"fits": (arguments.data, arguments.earlier)}
    folders["separate"] = (arguments.suite or arguments.data,)
    for name in arguments.only:
        if None in folders.get(name, ()):
            print(f"{name} is left out, as it needs --earlier.")
        else:
            parts[name](*folders.get(name, [arguments.data]))


if __name__ == "__main__":
    main()
