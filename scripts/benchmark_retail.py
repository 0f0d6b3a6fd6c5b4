"""Time and peak memory on a generated table like the M5 competition's, from Parquet.

python scripts/benchmark_retail.py [--series 30000] [--explanatory] [--only library totals]
python scripts/benchmark_retail.py --series 300000 --only batches

`library` is `Forecaster.fit` and `predict`, and `totals` the same fit with totals by store and for
all. `command` is the whole default `lagwise train`. `batches` fits and forecasts a folder on all
cores, and `all_batches` also scores, explains and adds up each series, as is the default. Each runs
in a process of its own, imports included, and shows its progress.
"""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

DAYS, HORIZON, STORES = 1_900, 28, 10
SERIES_PER_WRITE = 500
EXPLANATORY = {"known": ["price"], "static": ["store", "category"]}
OF_BATCHES = {
    "batches": ["trainer.jobs=-1", "data.test=0", "totals.over=null", "explanation=false"],
    "all_batches": ["trainer.jobs=-1"],
}
LIBRARY = """
from lagwise import Forecaster, show_progress

with show_progress():
    forecaster = Forecaster(horizon={horizon}).fit({path!r}, "sales", id="item", **{columns})
    print(forecaster.predict(levels=(80, 95)))
"""
TOTALS = """
import time
from lagwise import Forecaster, show_progress

with show_progress():
    start = time.perf_counter()
    forecaster = Forecaster(horizon={horizon}).fit({path!r}, "sales", id="item", **{columns})
    fitted = time.perf_counter()
    print(forecaster.totals(by=[["store"], []], levels=(80, 95)))
print(f"The fit took {{fitted - start:.0f}} s, and totals {{time.perf_counter() - fitted:.0f}} s.")
"""


def generated(numbers: np.ndarray, columns: dict[str, list[str]]) -> pd.DataFrame:
    """Mostly sparse counts with a weekly season. A third are zeros until a late launch."""
    random = np.random.default_rng(numbers[0])
    each, days = (len(numbers), 1), np.arange(DAYS + HORIZON)
    week = 1 + random.uniform(0.1, 0.5, each) * np.cos(2 * np.pi * days / 7)
    drift = np.exp(np.cumsum(random.normal(0, 0.01, (len(numbers), len(days))), axis=1))
    discount = 0.2 * (random.random((len(numbers), days[-1] // 7 + 1)) < 0.1)[:, days // 7]
    launch = random.integers(DAYS - 200, size=each) * (random.random(each) < 1 / 3)
    rate = random.lognormal(-0.7, 1.3, each) * week * drift * (1 + 2 * discount) * (days >= launch)
    sales = np.where(days < DAYS, random.poisson(rate * random.gamma(3, 1 / 3, rate.shape)), np.nan)
    items = pd.DataFrame({"item": [f"ITEM_{n // STORES:04}_STORE_{n % STORES}" for n in numbers]})
    items["store"] = [f"STORE_{n % STORES}" for n in numbers]
    items["category"] = random.choice(["FOODS", "HOBBIES", "HOUSEHOLD"], len(numbers))
    table = items.loc[items.index.repeat(len(days))].assign(
        date=np.tile(pd.date_range("2011-01-29", periods=len(days)), len(numbers)),
        sales=sales.ravel(),
        price=(random.lognormal(1, 0.7, each) * (1 - discount)).round(2).ravel(),
    )
    table = table[["item", "date", "sales", *(name for own in columns.values() for name in own)]]
    return table if "known" in columns else table.dropna()


def write_table(path: Path, series: int, columns: dict[str, list[str]]) -> None:
    """One file or, if the path has no extension, a folder of them."""
    starts = range(0, series, SERIES_PER_WRITE)
    parts = (generated(np.arange(series)[n : n + SERIES_PER_WRITE], columns) for n in starts)
    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    if not path.suffix:
        path.mkdir()
        for number, table in enumerate(tables):
            pq.write_table(table, path / f"part-{number}.parquet")
        return
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def arguments(way: str, path: Path, columns: dict[str, list[str]]) -> list[str]:
    if program := {"library": LIBRARY, "totals": TOTALS}.get(way):
        return ["-c", program.format(horizon=HORIZON, path=str(path), columns=columns)]
    options = [f"data.path={path}", "data.target=sales", "data.id=item", f"horizon={HORIZON}"]
    options += [f"data.{role}=[{','.join(names)}]" for role, names in columns.items()]
    return ["-m", "lagwise", "train", *options, *OF_BATCHES.get(way, ())]


def measure(arguments: list[str], folder: Path) -> str:
    """Memory is the peak of the sum over the process and its workers, read five times a second."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *arguments], cwd=folder)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.2)
    if process.returncode:
        sys.exit("The run failed.")
    return f"{time.perf_counter() - start:.0f} s, {peak / 1e9:.1f} GB"


def main() -> None:
    ways = ["library", "totals", "command", *OF_BATCHES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30_000)
    parser.add_argument("--explanatory", action="store_true", help="add a price and two attributes")
    parser.add_argument("--only", nargs="+", choices=ways, default=ways)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the tables and the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (options.keep or Path(scratch)).resolve()).mkdir(exist_ok=True)
        for way in options.only:
            plain = {"static": ["store"]} if way == "totals" else {}
            columns = EXPLANATORY if options.explanatory else plain
            name = "_".join([str(options.series), *columns]) + ".parquet" * (way not in OF_BATCHES)
            if not (path := folder / name).exists():
                write_table(path, options.series, columns)
            result = measure(arguments(way, path, columns), folder)
            print(f"{options.series:,} series of {DAYS:,} days, {way}: {result}", flush=True)


if __name__ == "__main__":
    main()
