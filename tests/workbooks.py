"""The same sheets, written as each kind of workbook."""

import datetime as dt
import re
import zipfile
from dataclasses import dataclass

import openpyxl
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

KINDS = ("xlsx", "xls", "ods")


class Percent(float):
    """A fraction that the sheet shows as a percentage."""


class Stored(str):
    """The attributes and content of an ods cell, or a whole row, as XML."""


@dataclass
class Merged:
    """A value in a cell that is merged over so many rows."""

    value: object
    rows: int


def write_workbook(path, sheets, since_1904=False):
    """`sheets` maps titles to lists of rows. The path's suffix chooses the kind."""
    {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}[path.suffix](path, sheets, since_1904)
    return path


def rewrite(path, *replacements):
    """Replace bytes in the parts of a workbook, for what openpyxl would not write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in replacements:
        assert any(re.search(old, part) for part in parts.values())
        parts = {name: re.sub(old, new, part) for name, part in parts.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return path


def _cells(rows):
    """Each filled cell's row, column, value, height and number format."""
    formats = {Percent: "0%", dt.datetime: "yyyy-mm-dd hh:mm", dt.timedelta: "hh:mm"}
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            value, height = (cell.value, cell.rows) if isinstance(cell, Merged) else (cell, 1)
            if value is not None:
                shown = next((f for kind, f in formats.items() if isinstance(value, kind)), None)
                yield row, column, value, height, shown or "General"


def _in_days(value):
    return value / dt.timedelta(days=1) if isinstance(value, dt.timedelta) else value


def _xlsx(path, sheets, since_1904):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = CALENDAR_MAC_1904 if since_1904 else book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row, column, value, height, shown in _cells(rows):
            sheet.cell(row + 1, column + 1, _in_days(value)).number_format = shown
            if height > 1:
                sheet.merge_cells(None, row + 1, column + 1, row + height, column + 1)
    book.save(path)


def _xls(path, sheets, since_1904):
    book, styles = xlwt.Workbook(), {}
    book.dates_1904 = since_1904
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for row, column, value, height, shown in _cells(rows):
            if shown not in styles:
                styles[shown] = xlwt.easyxf(num_format_str=shown)
            if height > 1:
                sheet.write_merge(row, row + height - 1, column, column, value, styles[shown])
            else:
                sheet.write(row, column, _in_days(value), styles[shown])
    book.save(path)


def _ods_cell(cell):
    if isinstance(cell, Stored):
        return f"<table:table-cell {cell}</table:table-cell>"
    value, height = (cell.value, cell.rows) if isinstance(cell, Merged) else (cell, 1)
    if value is None:
        return "<table:table-cell/>"
    if isinstance(value, dt.datetime):
        stored = f'"date" office:date-value="{value.isoformat()}"'
    elif isinstance(value, dt.timedelta):
        minutes = value // dt.timedelta(minutes=1)
        stored = f'"time" office:time-value="PT{minutes // 60:02}H{minutes % 60:02}M00S"'
    elif isinstance(value, str):
        stored = '"string"'
    else:
        kind = "percentage" if isinstance(value, Percent) else "float"
        stored = f'"{kind}" office:value="{value}"'
    return (
        f'<table:table-cell table:number-rows-spanned="{height}" office:value-type={stored}>'
        f"<text:p>{value}</text:p></table:table-cell>"
    )


def _ods(path, sheets, since_1904):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    spaces += (
        ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    )
    body = '<table:null-date table:date-value="1904-01-01"/>' * since_1904
    for title, rows in sheets.items():
        body += f'<table:table table:name="{title}">'
        for row in rows:
            cells = row if isinstance(row, Stored) else f">{''.join(map(_ods_cell, row))}"
            body += f"<table:table-row {cells}</table:table-row>"
        # Spreadsheets write out the sheet's whole empty remainder.
        body += '<table:table-row table:number-rows-repeated="1048000">'
        body += '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
        body += "</table:table>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>{body}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
