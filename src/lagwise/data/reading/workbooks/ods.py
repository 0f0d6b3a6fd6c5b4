"""The sheets of an OpenDocument workbook.

The XML is read here because calamine hides percentages and merged cells, and odfpy is very slow.
"""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from xml.etree.ElementTree import Element, iterparse

from lagwise.data.reading.workbooks.sheet import ERROR, Cell, Marks, Sheet, cell_text

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_SHOWN_ERROR = re.compile(r"#[^\W\d]\S*|Err:\d+")
_DATE = re.compile(r"(?s)(.*?)(Z|[+-]\d\d:\d\d)?")
_DURATION = re.compile(
    r"(?P<sign>-?)P(?:0+Y)?(?:0+M)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)


def ods_sheets(content: bytes) -> list[Sheet]:
    sheets, hidden_styles, since_1904 = [], set(), False
    cells: list[Cell] = []
    marks, number = Marks(), 0
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as stream:
        for _, node in iterparse(stream):
            if node.tag == f"{_TABLE}table-row":
                cells += _cells(node, number, marks)
                number += _count(node, "rows-repeated")
                node.clear()
            elif node.tag == f"{_TABLE}table":
                title, style = node.get(f"{_TABLE}name", ""), node.get(f"{_TABLE}style-name")
                visible = style not in hidden_styles
                sheets.append(Sheet(title, visible, cells.__iter__, marks, since_1904))
                cells, marks, number = [], Marks(), 0
            elif (
                node.tag == f"{_STYLE}style"
                and node.find(f"*[@{_TABLE}display='false']") is not None
            ):
                hidden_styles.add(node.get(f"{_STYLE}name"))
            elif node.tag == f"{_TABLE}null-date":
                since_1904 = node.get(f"{_TABLE}date-value", "").startswith("1904")
    return sheets


def _count(node: Element, what: str) -> int:
    return max(int(node.get(f"{_TABLE}number-{what}", 1)), 1)


def _cells(row: Element, number: int, marks: Marks) -> Iterator[Cell]:
    column, height = 0, _count(row, "rows-repeated")
    for cell in row:
        width = _count(cell, "columns-repeated")
        if text := _text(cell):
            yield Cell(number, column, text, height, width)
            if (spanned := _count(cell, "rows-spanned")) > 1 == _count(cell, "columns-spanned"):
                marks.merged.append((column, number, number + spanned - 1))
        elif cell.get(f"{_TABLE}formula") and cell.find(f"{_TEXT}p") is None:
            marks.uncomputed += width
        column += width


def _text(cell: Element) -> str:
    kind = cell.get(f"{_OFFICE}value-type", "string")
    shown = " ".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    numeric = kind in ("float", "currency", "percentage")
    stored = cell.get(f"{_OFFICE}value" if numeric else f"{_OFFICE}{kind}-value")
    # An error is stored as the zero of its cell's type.
    zero = kind != "string" and (not numeric or not (stored or "").strip("0."))
    if cell.get(f"{_CALC}value-type") == "error" or (zero and _SHOWN_ERROR.fullmatch(shown)):
        return ERROR
    if not stored:
        return shown
    # One malformed value stays text, and is an error only if its column is used.
    with suppress(ValueError, OverflowError):
        if numeric:
            value = int(stored) if stored.isdecimal() else float(stored)
            return cell_text(value, "%" * (kind == "percentage"))
        if kind == "date" and (date := _DATE.fullmatch(stored)):
            return cell_text(dt.datetime.fromisoformat(date[1])) + (date[2] or "")
        if kind == "time" and (duration := _DURATION.fullmatch(stored)):
            parts = duration.groupdict("0")
            sign = -1 if parts.pop("sign") else 1
            return cell_text(sign * dt.timedelta(**{k: float(v) for k, v in parts.items()}))
    return stored
