"""`read_table`: a file as a DataFrame of numbers, dates, true/false and text."""

import os
from pathlib import Path

import pandas as pd


def read_table(path: str | os.PathLike, **options: object) -> pd.DataFrame:
    path = Path(path).expanduser()
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
