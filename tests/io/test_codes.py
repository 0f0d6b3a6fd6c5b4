"""Codes for a missing value, and marks beside numbers."""

import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from lagwise.io.numbers import evident_codes
from planted import linear

DAYS = pd.date_range("2024-01-01", periods=40)
LOADS = np.random.default_rng(0).normal(50, 5, 40).round(2)


def table_with(code, loads=LOADS):
    values = [code if row in (3, 9) else load for row, load in enumerate(loads)]
    return pd.DataFrame({"date": DAYS, "load": values})


def gaps(dataset):
    return np.flatnonzero(np.isnan(dataset.series[0].channels["load"].values)).tolist()


@pytest.mark.parametrize("code", [-200, -999, -99.99, 9999, 1e20])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_code_far_from_all_other_values_is_missing(code, precision):
    table = table_with(code).astype({"load": precision})
    dataset = build_dataset(table)
    assert gaps(dataset) == [3, 9]
    assert f"Took {code:g} in 'load'" in dataset.warnings[0]
    assert "data.missing" in dataset.warnings[0]
    assert gaps(build_dataset(table, missing=[])) == []


@pytest.mark.parametrize(
    ("code", "loads"), [(-200, (LOADS - 50) * 30), (99, LOADS), (-150, LOADS), (999, LOADS * 14)]
)
def test_other_numbers_are_kept(code, loads):
    assert gaps(build_dataset(table_with(code, loads))) == []


def test_a_file_may_declare_its_code(saved):
    text = "# 2 stations. Missing value: -1\n" + table_with(-1).to_csv(index=False)
    assert gaps(build_dataset(saved(text))) == [3, 9]


@pytest.mark.parametrize("code", [0, "M"])
def test_a_model_keeps_the_codes_that_it_was_given(code, saved):
    model = linear().fit(saved(table_with(code)), missing=[code])
    assert gaps(conform(model.schema_, table_with(code))) == [3, 9]


def test_a_code_found_in_training_holds_where_it_would_not_stand_out():
    schema = build_dataset(table_with(-200)).schema
    assert gaps(conform(schema, table_with(-200, (LOADS - 50) * 30))) == [3, 9]


def test_a_word_for_missing_leaves_the_decimal_mark_alone(saved):
    rows = (f"2024-01-0{day};{load};2,5\n" for day, load in enumerate(["1,250", "M", "1,375"], 1))
    path = saved("date;load;wind\n" + "".join(rows))
    dataset = build_dataset(path, target="load", missing="M")
    np.testing.assert_array_equal(dataset.series[0].channels["load"].values, [1.25, np.nan, 1.375])


def test_codes_must_be_numbers_or_words():
    with pytest.raises(LagwiseError, match=r"data\.missing must list"):
        build_dataset(table_with(0), missing=[True])


@pytest.mark.parametrize(
    ("cell", "value", "note"),
    [
        ("***", np.nan, ""),
        (":", np.nan, ""),
        ("143.9#", 143.9, "without the footnote mark, such as '143.9#'"),
        ("7341 p", 7341, "without the footnote mark"),
        ("73.4E", 73.4, "without the footnote mark"),
        ("<1", 0.5, "as half the limit, such as '<1'"),
    ],
)
def test_marks_among_numbers(saved, cell, value, note):
    table = read_table(saved(table_with(cell)))
    np.testing.assert_array_equal(table["load"], table_with(value)["load"])
    assert note in " ".join(table.attrs["notes"])


def test_a_round_number_is_not_the_nines_that_round_to_it():
    assert evident_codes(np.array([1, 2, 3, 4, 5, 10_000])) == []
    assert evident_codes(np.array([1, 2, 3, 4, 5, 9999.0])) == [9999]


@pytest.mark.parametrize(
    "loads",
    [
        [*LOADS[:30] * 5, *[999] * 10],
        [*LOADS[:30], *[999] * 10],
        [999, *LOADS[1:] * 5],
        [999, *LOADS[1:] * 9],
    ],
)
def test_a_code_that_could_be_a_price_is_asked_about(loads, saved):
    table = pd.DataFrame({"date": DAYS, "load": loads})
    with pytest.raises(LagwiseError, match=r"data\.missing=\[999\].*data\.missing=\[\]"):
        build_dataset(table)
    assert build_dataset(table, missing=[]).series[0].channels["load"].values.tolist() == loads
    kept = len(loads) - loads.count(999)
    assert (
        build_dataset(saved("# Missing: 999\n" + table.to_csv(index=False))).series[0].length
        == kept
    )
    assert conform(build_dataset(table_with(999)).schema, table).series[0].length == kept
