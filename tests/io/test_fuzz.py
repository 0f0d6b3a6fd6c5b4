"""Any bytes give a table or a LagwiseError. To search further, raise ROUNDS."""

import datetime as dt
import io
import json
import random
import zipfile

import pytest

from lagwise import LagwiseError, read_table
from workbooks import Merged, Percent, write_workbook

ROUNDS = 40
RECORDS = [{"date": f"2024-01-0{n}T10:00+01:00", "y": n / 8, "at": {"x": "1,5"}} for n in (1, 2, 3)]
TEXTS = [
    'Title\ndate;y;sky\n;MW;\n30.01.2024 10:00;1.250,5;"a;b"\n31.01.2024 10:00;980;c\nTotal;1;\n',
    ",a,b\n202001,1,2\n202002,3,4\n202003,5,6\n,,\nBy year\n,a,b\n2020,4,6\n1,a note\n",
    "# note\nyear\tperiod\tweek\ty\n2020\tM12\t52\t1.5\n2020\tM13\t53\t(2)\n2021\tM01\t1\t3%\n",
    "Year,Jan,Feb,Mar,Apr\n2020,1,2,3,4\n2021,5,6,7,8\n",
    "unique_id,V2,V3,V4\nH1,1,2,3\nH2,4,5,\n",
    "@attribute n string\n@attribute s date\n@frequency monthly\n@data\na:2020-01-31:1,?,3\n",
]
JSONS = [
    json.dumps({"rows": RECORDS}),
    "\n".join(map(json.dumps, RECORDS)),
    json.dumps({"time": [1700000000, 1700003600], "y": [1.5, None], "on": [True, "no"]}),
]
PIECES = [
    *(bytes([byte]) for byte in b'\0\t\n\r "#%,-./09:;<[\\]e{|}\x80\xff'),
    *(b"\\ud83d", b"1e999", b"9" * 25, b"null", b"[]", b"{}", b"24:00", "²٣".encode(), b"0000"),
]


def mutated(content, draw):
    for _ in range(draw.randint(1, 3)):
        start, other = draw.randrange(len(content) + 1), draw.randrange(len(content) + 1)
        piece = draw.choice([draw.choice(PIECES), content[other : other + 12], draw.randbytes(1)])
        content = content[:start] + piece + content[start + draw.choice([0, 0, 1, 5]) :]
    return content


def ods(folder, draw):
    """Only the values are changed, since nearly all other changes end at the zip or the XML."""
    day = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
    rows = [[Merged(day, 2), dt.timedelta(hours=1), 1.5], [None, dt.timedelta(0), Percent(0.5)]]
    path = write_workbook(folder / "book.ods", {"data": [["date", "time", "y"], *rows]})
    with zipfile.ZipFile(path) as archive:
        parts = archive.read("content.xml").split(b'"')
    place = draw.choice([n for n in range(1, len(parts), 2) if not parts[n].startswith(b"urn:")])
    parts[place] = mutated(parts[place], draw)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", b'"'.join(parts))
    return path.read_bytes() if draw.random() < 0.8 else mutated(path.read_bytes(), draw)


@pytest.mark.parametrize("kind", ["text", "json", "ods"])
def test_any_bytes_give_a_table_or_a_refusal(tmp_path, kind):
    outcomes = set()
    for seed in range(ROUNDS):
        draw = random.Random(seed)
        if kind == "ods":
            content = ods(tmp_path, draw)
        else:
            content = mutated(draw.choice(TEXTS if kind == "text" else JSONS).encode(), draw)
        try:
            outcomes.add(type(read_table(io.BytesIO(content))).__name__)
        except LagwiseError:
            outcomes.add("refusal")
        except Exception as error:
            pytest.fail(f"Seed {seed}, {content!r}: {error!r}")
    assert outcomes == {"DataFrame", "refusal"}
