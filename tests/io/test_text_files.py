"""One small table, saved in many forms, must always read the same."""

import bz2
import gzip
import io
import itertools
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.io.table import read_table
from planted import linear

DAYS = pd.date_range("2024-03-10", periods=6)
LOADS = [1250.5, -3.25, 17.0, 2048.75, 0.5, 980.0]
SKIES = ["clair", "éclaircies", "pluie", "clair", "pluie", "éclaircies"]
ROWS = [f"{day:%Y-%m-%d},{load},{sky}" for day, load, sky in zip(DAYS, LOADS, SKIES, strict=True)]
BODY = "\n".join(ROWS) + "\n"
HEADER = "date,load,météo\n"
TEXT = HEADER + BODY


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


SAME_TABLE = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-le"),
    "cp1252": TEXT.encode("cp1252"),
    "separate accents": TEXT.replace("é", "e\u0301"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "mixed line ends": TEXT.replace("\n", "\r\n", 3),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(table=TEXT),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "aligned with spaces": TEXT.replace(",", "    "),
    "spaces after commas": TEXT.replace(",", ", "),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": TEXT.replace(",", " ").replace(".", ","),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in TEXT.splitlines()),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators on data only": HEADER + BODY.replace("\n", ",\n"),
    "title": "Load report, March\n\n" + TEXT,
    "export details": "Exported,2024-04-01\nRows,6\n\n" + TEXT,
    "comments": "# by hand, twice, checked, again\n"
    + TEXT.replace("\n2024-03-12", "\n# ok\n2024-03-12"),
    "header in a comment": "# " + TEXT,
    "units": HEADER + ",(MW),\n" + BODY,
    "units of all columns": HEADER + "yyyy-mm-dd,MW,-\n" + BODY,
    "a second table above": "lat,lon,height,zone\n52.5,13.4,38,GMT\n\n" + TEXT,
    "a second row of names": HEADER + "Site,north,north\n" + BODY,
    "group names": "When,What,\n" + TEXT,
    "empty rows": TEXT.replace("\n2024-03-12", "\n,,\n   \n\n2024-03-12") + ",,\n,,\n",
    "total": TEXT + "Total,4293.5,\n",
    "subtotal": TEXT.replace("\n2024-03-12", "\nSubtotal,1247.25,\n2024-03-12"),
    "footnote": TEXT + "\nSource: grid operator, provisional, unaudited, 2024\n",
    "two files joined": HEADER + "\n".join(ROWS[:2]) + "\n" + HEADER + "\n".join(ROWS[2:]),
    "code fence": f"```csv\n{TEXT}```\n",
    "padded with NUL": TEXT.replace("pluie", "pluie\0\0"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_reads_the_same(read, form):
    table = read(SAME_TABLE[form])
    assert list(table.columns) == ["date", "load", "météo"]
    assert table["date"].tolist() == DAYS.tolist()
    assert table["load"].tolist() == LOADS
    assert table["météo"].tolist() == SKIES


def test_notes_say_what_was_left_out(read):
    notes = " ".join(read("Report\n" + TEXT + "Total,1,\n").attrs["notes"])
    assert "1 row of titles" in notes
    assert "1 row of totals" in notes


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "нагрузка сети"), ("cp1250", "obciążenie średnie"), ("gbk", "电力负荷总量")],
)
def test_code_pages(read, encoding, name):
    content = f"date,{name},sky\n{BODY.replace('é', 'e')}".encode(encoding)
    assert read(content, encoding=encoding).columns[1] == name
    guessed = read(content)
    assert guessed.iloc[:, 1].tolist() == LOADS
    assert "data.encoding" in guessed.attrs["notes"][0]


@pytest.mark.parametrize(
    "encoding",
    [
        "cp1252",
        "utf-8",
        "utf-8-sig",
        *(f"utf-{n}{e}" for n in (16, 32) for e in ("", "-le", "-be")),
    ],
)
def test_unicode_and_western_text_come_out_right_however_short(read, encoding):
    names = ["°C", "€", "£", "µg/m³", "m²", "‰", "Ø", "Größe", "año", "œuf", "São João", "l’été"]
    names += ["дата", "日付", "Łódź"] * (encoding != "cp1252")
    for name, rows in itertools.product(names, (1, 2, 40)):
        text = f"{name},n\n" + "".join(f"{row}.5,{row}\n" for row in range(rows))
        table = read(text.encode(encoding))
        assert table.to_dict("list") == {name: [n + 0.5 for n in range(rows)], "n": [*range(rows)]}


def test_a_code_page_that_was_named_serves_the_further_and_the_later_tables(tmp_path):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40), "zużycie": range(40)})
    main, extra = tmp_path / "main.csv", tmp_path / "extra.csv"
    table.to_csv(main, index=False, encoding="cp1250")
    table.rename(columns={"zużycie": "śnieg"}).to_csv(extra, index=False, encoding="cp1250")
    model = linear().fit(main, "zużycie", extra=extra, past="śnieg", reading={"encoding": "cp1250"})
    table.to_csv(main, index=False, encoding="utf-8")
    pd.testing.assert_frame_equal(model.predict(main, extra=extra), model.predict())


def test_no_header(read):
    table = read(BODY)
    assert list(table.columns) == ["column 1", "column 2", "column 3"]
    assert table["column 2"].tolist() == LOADS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("86\n141\n95\n", [86, 141, 95]),
        ("   86\n  141\n   95\n", [86, 141, 95]),
        ("y\n1\n2\n3", [1, 2, 3]),
        ("Peak load\n\nload\n1.5\n2.5\n", [1.5, 2.5]),
        ("load\nMW\n1.5\n2.5\n", [1.5, 2.5]),
        ("load\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("load\n1,234.5\n2,000.25\n", [1234.5, 2000.25]),
        ("load,\n1.5,\n2.5,\n", [1.5, 2.5]),
        ("load\n1 234\n12 000\n", [1234, 12000]),
        ('load\n1\n""\n3\n', [1, np.nan, 3]),
        ("load\nNA\n2\n#N/A\n4\n", [np.nan, 2, np.nan, 4]),
        ("load\n-\n2\n3\n", [2, 3]),
        ("load\n1\n2\nTotal\n", [1, 2]),
        ("# made by numpy\n1.0e+00\n2.5e+00\n", [1, 2.5]),
    ],
)
def test_one_column(read, text, expected):
    table = read(text)
    assert table.shape[1] == 1
    np.testing.assert_array_equal(table.iloc[:, 0], expected)


def test_an_empty_row_holds_its_place_where_there_are_no_dates(read):
    np.testing.assert_array_equal(read("a,b\n1,2\n,\n5,6\n")["a"], [1, np.nan, 5])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("1 10.5\n2 11.5\n3 9.5\n", {"column 1": [1, 2, 3], "column 2": [10.5, 11.5, 9.5]}),
        ("1,10\n2,11\n3,9\n", {"column 1": [1, 2, 3], "column 2": [10, 11, 9]}),
        ("a,b\n7,100\n2,110\n", {"a": [7, 2], "b": [100, 110]}),
        ("a b\n7 100\n2 110\n", {"a": [7, 2], "b": [100, 110]}),
        (",0\n0,1.5\n1,2.5\n", {"column 1": [0, 1], "0": [1.5, 2.5]}),
        ('"x"\n"1" 5.5\n"2" 6.5\n"3" 7.5\n', {"column 1": [1, 2, 3], "x": [5.5, 6.5, 7.5]}),
        ('a\t "b c"\n 7 "x y"\n2\t\tz \n', {"a": [7, 2], "b c": ["x y", "z"]}),
        ("a,a\n1,2\n3,4\n", {"a": [1, 3], "a.2": [2, 4]}),
        ("id,y\n#1,5\n#2,6\n", {"id": ["#1", "#2"], "y": [5, 6]}),
        ("store id,y\n007,5\n010,6\n", {"store id": ["007", "010"], "y": [5, 6]}),
        ("land,y\nNA,5\nEU,6\n", {"land": ["NA", "EU"], "y": [5, 6]}),
        ("on,y\nTRUE,5\nfalse,6\n", {"on": [True, False], "y": [5, 6]}),
        ('note,y\n"a\nb, c",5\nd,6\n', {"note": ["a b, c", "d"], "y": [5, 6]}),
    ],
)
def test_small_tables(read, text, columns):
    assert read(text).to_dict("list") == columns


def test_a_space_within_the_stamp_of_a_space_separated_file(read):
    table = read("time load\n2024-03-10 00:00 5\n2024-03-10 01:00 6\n")
    assert table["time"].dt.hour.tolist() == [0, 1]
    assert table["load"].tolist() == [5, 6]


def test_header_option(read):
    assert list(read("2023,2024\n1.5,2\n3,4\n", header=True).columns) == ["2023", "2024"]
    assert list(read("a,b\nc,d\n1,2\n", header=2).columns) == ["c", "d"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("12,5\n11,25\n13,5\n", "data.decimal=comma"),
        ("date,load\n2024-03-10,980.5\n2024-03-11,1,250.5\n", "more fields"),
        ("a,b\n" + "1,2\n" * 500 + "1,2,3,4,5\n" + "1,2\n" * 500, "Line 502"),
        ('a,b\n1,"2\n3,4\n', "never closed"),
        ('[{"a": 1}', "JSON is broken"),
        ('{"a": 1}', "JSON holds no table"),
        (bytes(range(256)) * 4, "not a table"),
        (gzip.compress(TEXT.encode())[:-20], "cut short"),
        (zipped(a="1", b="2"), "one table"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "damaged or protected"),
    ],
    ids=lambda value: value if len(value) < 20 and isinstance(value, str) else "",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(LagwiseError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "klingon"},
        {"separator": "ab"},
        {"decimal": ";"},
        {"dayfirst": "yes"},
        {"header": 0},
    ],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(LagwiseError, match=f"data.{next(iter(option))}"):
        read(TEXT, **option)


def test_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "année (1).CSV").write_text(TEXT, encoding="utf-8")
    assert len(read_table("~/année (1).CSV")) == 6
    with pytest.raises(LagwiseError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(LagwiseError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(table=content)])
def test_the_size_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(LagwiseError, match="1,000"):
        read(pack(b"1\n" * 1000))


def test_row_and_column_limits(read, monkeypatch):
    with pytest.raises(LagwiseError, match="columns; the limit is 5,000"):
        read(",".join(["1"] * 6000))
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(LagwiseError, match="rows; the limit is 3"):
        read(TEXT)
