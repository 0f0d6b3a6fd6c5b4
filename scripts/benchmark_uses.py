"""How the time of each use of a model grows with ten times the rows, steps, series or columns.

python scripts/benchmark_uses.py [--only rows steps series known] [--effort normal]

The data are those of benchmark_growth.py, and times are the processor's. Commands run within this
process, so imports are left out.
"""

import argparse
import contextlib
import io
import logging
import tempfile
import time
from collections.abc import Callable

import pandas as pd
from benchmark_growth import generated

from lagwise import Forecaster
from lagwise.app.cli.main import main as lagwise

USUAL = {"rows": 1000, "steps": 24, "series": 30, "known": 2}


def uses(rows: int, steps: int, series: int, known: int, effort: str) -> dict[str, Callable]:
    """In an order in which they can run."""
    table = generated(rows + 2 * steps, series, known).assign(plan=lambda table: table["y"] + 1)
    place = table.groupby("unique_id").cumcount()
    table["y"] = table["y"].where(place < rows + steps)
    past = table.assign(y=table["y"].where(place < rows))[place < rows + steps]
    new, plan = table[place >= rows], past[past["y"].isna()].assign(x0=1.0)
    past.to_csv("past.csv", index=False)
    new.to_csv("new.csv", index=False)
    model = Forecaster(horizon=steps, levels=[80], effort=effort)
    columns = list(table.filter(regex="^x"))
    train = f"train past.csv --horizon {steps} --effort {effort} --known [{','.join(columns)}]"
    return {
        "fit": lambda: model.fit(past, known=columns, compare="plan"),
        "predict": model.predict,
        "predict from a file": lambda: model.predict("past.csv"),
        "totals": lambda: model.totals("cumulative", by=[]),
        "peaks": lambda: model.totals("D", statistic="max"),
        "sample": lambda: model.sample(50),
        "explain": model.explain,
        "what_if": lambda: model.what_if({"plan": plan}),
        "anomalies": model.anomalies,
        "sensitivity": model.sensitivity,
        "evaluate": lambda: model.evaluate(past, rows * 4 // 5, steps).summary(),
        "report": lambda: model.report("report.html"),
        "workbook": lambda: model.report("forecast.xlsx"),
        "save and load": lambda: model.save("m.lagwise") or Forecaster.load("m.lagwise"),
        "update": lambda: model.update(new),
        "lagwise forecast": lambda: command("forecast m.lagwise new.csv --out next.csv"),
        "lagwise train": lambda: command(f"{train} --compare plan"),
    }


def command(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if lagwise(line.split()):
            raise RuntimeError(f"This command failed: lagwise {line}")


def measure(size: dict[str, int], effort: str) -> pd.Series:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, use in uses(**size, effort=effort).items():
            start = time.process_time()
            use()
            seconds[name] = time.process_time() - start
    return pd.Series(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=USUAL, default=list(USUAL))
    parser.add_argument("--effort", default="quick")
    options = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    measure(USUAL | {"series": 2}, options.effort)  # Imports and compiling are not timed.
    table = pd.DataFrame({"seconds": measure(USUAL, options.effort)})
    for name in options.only:
        larger = measure(USUAL | {name: 10 * USUAL[name]}, options.effort)
        table[f"10 x {name}"] = larger / table["seconds"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
