import csv
import io

import numpy as np
import pandas as pd
import pytest

from lagwise.data.writing import csv_text


def parsed(frame, delimiter=","):
    return list(csv.reader(io.StringIO(csv_text(frame), newline=""), delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1"])
def test_formulas_stay_text(text):
    assert parsed(pd.DataFrame({text: [text]})) == [["'" + text], ["'" + text]]


def test_no_formula_starts_where_semicolons_separate():
    cells = sum(parsed(pd.DataFrame({"step": [1], "id": ["a;=1+1"]}), ";"), [])  # noqa: RUF017
    assert not any(cell.startswith("=") for cell in cells)


def test_numbers_and_ordinary_text_are_unchanged():
    numbers = [-0.1 - 0.2, 1e-300, -1e12 / 3]
    ids = ['a "b", c', -7, "x\ny"]
    rows = parsed(pd.DataFrame({"id": ids, "value": numbers, "gap": np.nan}))[1:]
    assert [row[0] for row in rows] == [str(one) for one in ids]
    assert [float(row[1]) for row in rows] == numbers
    assert [row[2] for row in rows] == [""] * 3


@pytest.mark.parametrize(
    ("rate", "zone", "second"),
    [
        ("D", None, "2024-01-02"),
        ("h", None, "2024-01-01 01:00:00"),
        ("h", "Europe/Warsaw", "2024-01-01 01:00:00+01:00"),
        ("250ms", None, "2024-01-01 00:00:00.250000"),
    ],
)
def test_stamps_are_iso_and_all_of_one_form(rate, zone, second):
    stamps = pd.date_range("2024-01-01", periods=2, freq=rate, tz=zone)
    _, [first], [written] = parsed(pd.DataFrame({"time": stamps}))
    assert written == second
    assert len(first) == len(second)
