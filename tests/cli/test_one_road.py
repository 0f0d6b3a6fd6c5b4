"""A table gives the same results whole and in batches, and whole and by `update`."""

import logging
import tempfile
from contextlib import chdir, contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lagwise import Forecaster
from lagwise.app.cli.main import main

DAYS, TRAINED, HORIZON = pd.date_range("2024-01-01", periods=104), 84, 4
STORES = {"small": [1, 2, 3], "long": 10**17 + np.arange(3), "text": ["007", "7", "a/{b}"]}
few_examples = settings(max_examples=4, phases=[Phase.generate])


def sales(events, ids, seed):
    """Three stores of four items. After training they have lost rows, a wild value and a launch."""
    usual, random = np.random.default_rng(0), np.random.default_rng(seed)
    table = pd.MultiIndex.from_product(
        [STORES[ids], range(4), DAYS], names=["store", "item", "day"]
    )
    table = table.to_frame(index=False).assign(promo=usual.random(len(table)) < 0.2)
    table["y"] = usual.poisson(20 + 9 * table["promo"]).astype(float)
    new = table["day"] >= DAYS[TRAINED]
    if events:
        kept = np.where(new, random.random(len(table)), usual.random(len(table))) < 0.3
        # One series alone shows where the table ends.
        kept = np.where(table["day"] >= DAYS[-3], table.index < len(DAYS), kept)
        return table[kept | table["day"].isin(DAYS[[0, TRAINED - 1]])].drop(columns="promo")
    unlisted = random.integers(4)
    wild = table.index[new & (table["day"] < DAYS[-9]) & (table["item"] != unlisted)]
    table.loc[random.choice(wild, 3), "y"] = 5000
    table.loc[table["day"] >= DAYS[-HORIZON], "y"] = np.nan
    lost = new & (table["day"] < DAYS[-HORIZON - 1]) & (random.random(len(table)) < 0.05)
    launch = table[(table.index < len(DAYS)) & (table["day"] >= DAYS[-HORIZON - 3])].assign(item=9)
    unplanned = (table["day"] >= DAYS[-HORIZON]) & (table["item"] == unlisted)
    return pd.concat([table[~lost & ~unplanned], launch])


@cache
def model(events, ids):
    table = sales(events, ids, 0)
    options = (
        {"frequency": "D", "aggregate": "sum", "events": True} if events else {"known": "promo"}
    )
    forecaster = Forecaster(HORIZON, 7, model="linear", levels=[80])
    forecaster.fit(table[table["day"] < DAYS[TRAINED]], "y", id=["store", "item"], **options)
    return forecaster.file_content()


@contextmanager
def beside(content):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        with open("m.lagwise", "wb") as file:  # noqa: PTH123
            file.write(content)
        yield


def results(table, *options):
    """The table that the command writes, and the kind and the series of each warning."""
    table.to_parquet("t.parquet")
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.notice)
    logging.getLogger("lagwise").addHandler(handler)
    try:
        assert main(["forecast", "m.lagwise", "t.parquet", "--out", "f.parquet", *options]) == 0
    finally:
        logging.getLogger("lagwise").removeHandler(handler)
    written = pd.read_parquet("f.parquet", dtype_backend="numpy_nullable")
    written = written.sort_values(list(written.loc[:, :"step"]), ignore_index=True)
    return written, sorted((n.kind, sorted(map(str, n.series))) for n in said)


@pytest.mark.parametrize("events", [False, True])
@pytest.mark.parametrize(
    "totals", [[], ["--by", "[[store],[],[store,item]]"]], ids=["steps", "totals"]
)
@few_examples
@given(st.sampled_from(list(STORES)), st.integers(0, 999), st.integers(2, 5), st.integers(0, 5))
def test_whole_in_batches_and_by_update(events, totals, ids, seed, batches, overlap):
    table = sales(events, ids, seed)
    new = table[table["day"] >= DAYS[TRAINED - overlap * (not events)]]
    with beside(model(events, ids)):
        whole, said = results(table, *totals)
        batched, said_of_batches = results(
            table, *totals, "--batch-rows", str(len(table) // batches)
        )
        updated, said_of_update = results(new, *totals, "--update", "true")
        detected, _ = results(new[new["day"] >= DAYS[TRAINED]], *totals, "--batch-rows", "60")
    for other in (batched, updated, detected):
        pd.testing.assert_frame_equal(other, whole, check_dtype=False, atol=1e-6)
    # Batches do not score the last forecasts, and an update speaks of its new rows alone.
    assert said_of_batches == [notice for notice in said if notice[0] != "worse"]
    ahead = {"skipped", "too_short"}
    assert [n for n in said_of_update if n[0] in ahead] == sorted(n for n in said if n[0] in ahead)
    assert events or {"skipped", "too_short", "gaps", "wild_values"} <= {kind for kind, _ in said}
