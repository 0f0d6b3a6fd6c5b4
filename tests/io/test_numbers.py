import numpy as np
import pytest

from lagwise.core.errors import LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from lagwise.io.table import read_table


@pytest.fixture
def saved(tmp_path):
    def saved(cells, separator=",", day="2024-03-{}"):
        rows = [f'{day.format(13 + row)}{separator}"{cell}"' for row, cell in enumerate(cells)]
        path = tmp_path / "numbers.csv"
        path.write_text("\n".join([f"date{separator}load", *rows]), encoding="utf-8")
        return path

    return saved


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12", "1,000,000"], [1234.5, 12, 1e6]),
        (["1.234,5", "12", "1.000.000"], [1234.5, 12, 1e6]),
        (["1\u00a0234,5", "2\u202f000"], [1234.5, 2000]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["1,234", "987"], [1234, 987]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["$1,200.50", "-$3", "($4.5)", "$-6"], [1200.5, -3, -4.5, -6]),
        (["12,5 €", "3 zł"], [12.5, 3]),
        (["$ -  ", "$-", "$   1,200.50", "-", "$ (3)"], [0, 0, 1200.5, np.nan, -3]),
        (["-   €", "12,- €", "1.200,-", "2,5-"], [0, 12, 1200, -2.5]),
        (["12.5%", "-3 %"], [12.5, -3]),
        (["−1.5", "2.5-", "(3)", "+4"], [-1.5, -2.5, -3, 4]),
        (["１２.５", "3"], [12.5, 3]),
        (["1.5E+03", "2e-9", ".5"], [1500, 2e-9, 0.5]),
        (["1,5E+03", "2,5"], [1500, 2.5]),
        (["1", "n/a", "NULL", "-", "?", "#DIV/0!", "", "2"], [1, *[np.nan] * 6, 2]),
        (["1", "Infinity", "-inf"], [1, np.inf, -np.inf]),
    ],
)
def test_spellings(saved, cells, expected):
    np.testing.assert_array_equal(read_table(saved(cells))["load"], expected)


def test_every_digit_survives(saved):
    values = np.random.default_rng(0).normal(size=15) * 10.0 ** np.arange(-12, 18, 2)
    assert read_table(saved([repr(v) for v in values.tolist()]))["load"].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("cells", "separator", "day"),
    [
        (["1.234", "987"], ";", "2024-03-{}"),
        (["1.234", "2.345"], ";", "{}.03.2024"),
        (["1.234", "2.345"], ";", "2024-03-{}"),
        (["1.234", "2.345"], "\t", "2024-03-{}"),
        (["1,234", "2,345"], "\t", "2024-03-{}"),
    ],
)
def test_a_mark_that_could_be_either_is_not_guessed(saved, cells, separator, day):
    path = saved(cells, separator, day)
    with pytest.raises(LagwiseError, match=r"data\.decimal=comma"):
        read_table(path)
    first = [read_table(path, decimal=mark)["load"][0] for mark in ("point", "comma")]
    assert sorted(first) == [1.234, 1234]


def test_another_column_settles_the_mark(tmp_path):
    path = tmp_path / "numbers.csv"
    path.write_text("count;price\n1.234;2,5\n2.000;3,75\n")
    assert read_table(path)["count"].tolist() == [1234, 2000]


@pytest.mark.parametrize("role", ["target", "past"])
@pytest.mark.parametrize("fault", ["about 3", "1.2.3", "0x10"])
def test_a_faulty_cell_is_named_and_never_becomes_a_category(saved, role, fault):
    table = read_table(saved(["1", "2", fault, "4", "5", "6"])).assign(other=1.0)
    with pytest.raises(LagwiseError, match=f"'{fault}' in data row 3"):
        build_dataset(table, **{"target": "other", role: "load"})


def test_a_faulty_first_cell_is_not_taken_for_the_header(tmp_path):
    path = tmp_path / "numbers.csv"
    path.write_text("load\nabout 1.5\n2\n3\n4\n5\n")
    with pytest.raises(LagwiseError, match="data row 1"):
        build_dataset(path)


def test_the_accounting_zero_with_no_currency(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b\n 5.00 , -   \n -   ,-\n 7.00 , -   \n")
    np.testing.assert_array_equal(read_table(path), [[5, 0], [0, np.nan], [7, 0]])


def test_an_unclear_mark_is_asked_about_only_in_a_column_that_is_used(tmp_path):
    (path := tmp_path / "t.tsv").write_text("cups\tprice\n5\t1.200\n7\t1.300\n")
    assert build_dataset(path, target="cups").series[0].length == 2
    with pytest.raises(LagwiseError, match=r"data\.decimal"):
        build_dataset(path, target="cups", past="price")


@pytest.mark.parametrize(("first", "later"), [("980,5", 1200), ("0.9", 1.2)])
def test_a_model_keeps_the_mark_of_its_first_table(saved, first, later):
    schema = build_dataset(saved([first, "1.100"], ";")).schema
    panel = conform(schema, saved(["1.200", "1.300"], ";"))
    assert panel.series[0].channels["load"].values[0] == later


def test_blank_lines_in_one_column_are_skipped_only_as_strays_or_spacing(tmp_path):
    path = tmp_path / "t.csv"
    for text in ("y\n\n\n5\n6\n\n7\n8\n\n\n", "y\n\n5\n\n6\n\n7\n\n8\n"):
        path.write_text(text)
        assert read_table(path)["y"].tolist() == [5, 6, 7, 8]
    for text in ("y\n5\n6\n\n\n7\n8\n", "5\n\n6\n7\n\n8\n"):
        path.write_text(text)
        with pytest.raises(LagwiseError, match=r"2 blank lines.*Write NA"):
            read_table(path)


def test_three_decimals_in_one_column_are_doubted_beside_a_whole_number(tmp_path):
    (path := tmp_path / "t.csv").write_text("y\n1.200\n1.305\n12.000\n")
    assert read_table(path)["y"].tolist() == [1.2, 1.305, 12]
    path.write_text("y\n1.201\n1.305\n12\n")
    assert read_table(path)["y"].tolist() == [1.201, 1.305, 12]
    path.write_text("y\n1.200\n1.305\n12\n")
    with pytest.raises(LagwiseError, match=r"data\.decimal"):
        read_table(path)
