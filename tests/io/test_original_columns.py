"""`read_table` guesses a layout before any column is named. Naming one later still counts."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.new_rows import with_future
from planted import linear

MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS").strftime("%b").tolist()
CELLS = np.random.default_rng(0).integers(100, 999, (60, 24))
YEARS = pd.DataFrame(CELLS[:, :13], columns=[*MONTHS, "Total"]).assign(year=range(1960, 2020))
HOURS = pd.DataFrame(CELLS).add_prefix("h").assign(date=pd.date_range("2024-01-01", periods=60))
DATES = pd.DataFrame(CELLS[:, :3], columns=["2020", "2021", "2022"])
DATES.insert(0, "place", [f"p{n}" for n in range(60)])


@pytest.fixture(params=["csv", "parquet"])
def read(request, tmp_path):
    def saved_and_read(table):
        path = tmp_path / "table"
        getattr(table, f"to_{request.param}")(path, index=False)
        table = read_table(path)
        path.unlink()
        return table

    return saved_and_read


def values(dataset, name):
    return dataset.series[0].channels[name].values.tolist()


@pytest.mark.parametrize(
    ("table", "target", "other"),
    [(YEARS, "Jul", "Jan"), (YEARS, "Total", "Jan"), (HOURS, "h7", "h0"), (DATES, "2022", "2020")],
)
def test_a_column_of_the_file_can_be_named(table, target, other, read):
    melted = read(table)
    assert target == "Total" or target not in melted
    assert values(build_dataset(melted.copy(), target=target), target) == table[target].tolist()
    for role in ("known", "past"):
        dataset = build_dataset(melted, target=target, **{role: other})
        assert values(dataset, other) == table[other].tolist()


def test_months_in_an_unclear_order_are_refused_only_if_no_column_is_named(read):
    table = read(YEARS[["year", *sorted(MONTHS)]])
    assert values(build_dataset(table, target="Jul"), "Jul") == YEARS["Jul"].tolist()
    with pytest.raises(LagwiseError, match="in which calendar year"):
        build_dataset(table)


def test_numbered_columns_keep_their_names(tmp_path):
    rows = np.column_stack([2000 + np.arange(60) // 12, np.arange(60) % 12 + 1, CELLS[:, 0]])
    np.savetxt(tmp_path / "bare.csv", rows, "%d", ",")
    table = read_table(tmp_path / "bare.csv")
    assert "month" in table
    dataset = build_dataset(table, target="column 3", known="column 2", time=False)
    assert values(dataset, "column 2") == rows[:, 1].tolist()


def test_later_tables_are_read_by_the_same_columns(read):
    ours, theirs = (linear().fit(table, "Jul") for table in (read(YEARS), YEARS))
    forecast = ours.predict(read(YEARS[:-5]))
    assert forecast["time"].dt.year.tolist() == [2015, 2016, 2017]
    np.testing.assert_allclose(forecast["forecast"], theirs.predict(YEARS[:-5])["forecast"])
    assert linear().backtest(read(YEARS), "Jul").overall == theirs.backtest(YEARS).overall


def test_extra_and_future_tables_are_too(read):
    main = YEARS[["year", "Jul", "Jan"]][:-3]
    dataset = build_dataset(main, target="Jul", known="Jan", past="Feb", extra=read(YEARS[:-3]))
    assert values(dataset, "Feb") == YEARS["Feb"][:-3].tolist()
    assert values(with_future(dataset, read(YEARS[-3:])), "Jan") == YEARS["Jan"].tolist()


@pytest.mark.parametrize("columns", [{}, {"target": "value", "past": "Total"}])
def test_otherwise_the_table_stays_rearranged(columns, read):
    assert values(build_dataset(read(YEARS), **columns), "value") == CELLS[:, :12].ravel().tolist()


def test_a_change_to_the_table_is_never_undone(read):
    with pytest.raises(LagwiseError, match="read_table with layout='long'"):
        build_dataset(read(YEARS)[:-12], target="Jul")


def test_a_saved_table_holds_nothing_of_the_file(read, tmp_path):
    first = read(YEARS)[:1]
    assert b"lagwise" not in pickle.dumps(first)
    first.to_parquet(tmp_path / "first")
    assert not pd.read_parquet(tmp_path / "first").attrs["_reading"]["original"]


def test_what_the_reader_learned_survives_saving(saved, tmp_path):
    table = read_table(
        saved("Missing value: -1\ndate,y\n2024-01-01,5\n2024-01-02,-1\n2024-01-03,7\n")
    )
    table.to_parquet(tmp_path / "saved")
    for copy in (table, pickle.loads(pickle.dumps(table)), pd.read_parquet(tmp_path / "saved")):
        np.testing.assert_equal(values(build_dataset(copy), "y"), [5, np.nan, 7])


def test_only_guesses_are_offered_as_the_cause_of_a_missing_column(saved):
    path = saved("date,formula\n2024-01-01,5*\n2024-01-02,6\n")
    assert "'formula' without the footnote mark" in read_table(path).attrs["notes"][0]
    with pytest.raises(LagwiseError, match=r"The columns are 'date', 'formula'\.$"):
        build_dataset(path, target="load")
    with pytest.raises(LagwiseError, match="Found no header"):
        build_dataset(read_table(saved("2024-01-01,5\n2024-01-02,6\n")), target="load")
