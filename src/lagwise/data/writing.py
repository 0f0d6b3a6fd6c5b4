"""CSV text that is safe to open in a spreadsheet."""

import datetime as dt

import numpy as np
import pandas as pd

_FORMULA_MARKS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def csv_text(frame: pd.DataFrame) -> str:
    """The frame with no index: numbers at full precision, ISO stamps, and text that is no formula."""
    columns = [_cells(frame.iloc[:, index]) for index in range(frame.shape[1])]
    rows = [[_cell(name) for name in frame.columns], *zip(*columns, strict=True)]
    return "".join((",".join(row) or '""') + "\n" for row in rows)


def _cells(column: pd.Series) -> list[str]:
    if pd.api.types.is_datetime64_dtype(column.dtype):
        stamps = column.dropna()
        if (stamps == stamps.dt.normalize()).all():
            days = np.datetime_as_string(column.to_numpy(), unit="D")
            return ["" if day == "NaT" else day for day in days.tolist()]
    return [_cell(value) for value in column.tolist()]


def _cell(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value)
    if isinstance(value, dt.datetime):
        return value.isoformat(sep=" ")
    text = str(value)
    if text.lstrip().startswith(_FORMULA_MARKS) or text.startswith(("\t", "\r", "\n")):
        text = "'" + text
    # Where spreadsheets split at semicolons or tabs, a formula could start after one.
    for separator in ";\t":
        for mark in _FORMULA_MARKS:
            text = text.replace(separator + mark, f"{separator}'{mark}")
    if any(mark in text for mark in ',;\t"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
