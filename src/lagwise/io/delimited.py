"""Text whose columns are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted
from lagwise.io.cells import SAMPLE, Cells, TextTable, as_cells, is_missing, matches
from lagwise.io.date_spellings import CLOCK
from lagwise.io.dates import is_date
from lagwise.io.numbers import is_number
from lagwise.io.options import WHITESPACE, Named, ReadOptions
from lagwise.io.result import Facts
from lagwise.io.surroundings import find_table

_ONE_COLUMN = "\x1f"  # a separator that no text has
_MANY_NUMBERS = 8  # runs of digits in a line, which is more than any one time stamp has
_CELLS_AT_ONCE = 1_000_000
# A line that starts with a spreadsheet error, such as #N/A, is data and not a comment.
_COMMENT = re.compile(r"^ *#(?!N/?[AVD]\b|[A-Z/0]+[!?]|#+$).*\n?", re.MULTILINE)
_LEADING_COMMENTS = re.compile(rf"(?:\s*{_COMMENT.pattern})*", re.MULTILINE)


def read_delimited(text: str, options: ReadOptions, named: Named, facts: Facts) -> TextTable:
    """Blank lines and comments are skipped, but for a comment that is the header."""
    text = re.sub(r"^```.*$", "", text, flags=re.MULTILINE) if "```" in text else text
    text = text.strip("\n ")
    if not text.strip():
        raise LagwiseError("The file is empty.")
    if re.match(r"<[!?a-zA-Z][^>\n]*>\s*<", text):
        raise LagwiseError("The file holds HTML or XML. Save it as CSV, xlsx or Parquet.")
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    limits.require_within("The file", text.count("\n"), limits.MAX_ROWS, "rows")
    text, comments, comment = _without_comments(text, facts)
    lines = _sample_lines(text)
    separator = separator or _separator(lines, options.decimal)
    if comment and _names_columns(comment, lines, separator):
        text = f"{comment}\n{text}"
    if separator == WHITESPACE:
        text = _tabbed(text)
    elif separator == _ONE_COLUMN and (blank := len(re.findall(r"\n(?= *\n)", text))):
        facts.note(f"Skipped {blank:,} blank lines. To mark a missing value, write NA.")
    columns = _tokenised(text, "\t" if separator == WHITESPACE else separator)
    table = find_table(columns, options, named, facts)
    return TextTable(table.columns, table.has_header, (*comments, *table.remarks), separator)


def _without_comments(text: str, facts: Facts) -> tuple[str, list[str], str]:
    """The text without its comment lines, those lines, and the last above the table without #."""
    comments = _COMMENT.findall(text) if "#" in text else []
    body = _LEADING_COMMENTS.sub("", text, count=1)
    if not comments or not body or 2 * len(_COMMENT.findall(body)) > body.count("\n"):
        return text, [], ""  # the rows themselves begin with #, as ids may
    facts.note(f"Skipped {counted(len(comments), 'comment line')}.")
    above = text.removesuffix(body).rstrip("\n").rpartition("\n")[2].strip("# \t")
    return _COMMENT.sub("", text).lstrip("\n"), comments, above


def _names_columns(comment: str, lines: list[str], separator: str) -> bool:
    """Whether a comment is the header, as in numpy's files: it has a name for each column."""
    names, first = _fields([comment, lines[0]], separator)
    fits = len(names) == len(first) and (len(names) > 1 or " " not in comment)
    return fits and bool(_are_values(first).any()) and not _are_values(names).any()


def _sample_lines(text: str) -> list[str]:
    lines = text[: 1 << 21].split("\n", SAMPLE)
    return [line for line in lines[:SAMPLE] if line.strip()]


def _fields(lines: list[str], separator: str) -> list[list[str]]:
    if separator == WHITESPACE:
        lines, separator = [*map(_tabbed, lines)], "\t"
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise LagwiseError("The file is not a table: it has a field of enormous length.") from None


def _are_values(fields: list[str]) -> np.ndarray:
    cells = as_cells(pd.Series(fields, dtype=object))
    return is_number(cells) | is_date(cells) | matches(cells, CLOCK)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that splits the body evenly into the most values."""
    body = lines[len(lines) // 2 :][:20]
    if _is_one_column(lines, body, decimal):
        return _ONE_COLUMN
    scores = _scores(body)
    if max(scores.values(), default=(0,))[0] < len(body):
        # A few long rows may be outnumbered by their titles and footnotes.
        long_rows = [
            line for line in lines if len(re.findall(r"\d+", line[:1000])) >= _MANY_NUMBERS
        ]
        scores = _scores(long_rows[:20]) or scores
    # Tabs, semicolons and bars are never part of a value; commas and spaces may be.
    for separator in "\t;|":
        if separator in scores and scores[separator][0]:
            return separator
    # Commas between words in the first line mean a comma-separated header, not decimal commas.
    if "," in scores and re.search(r'[^\W\d]"?, ?"?[^\W\d]', lines[0]):
        return ","
    return max(scores, key=scores.__getitem__, default=_ONE_COLUMN)


def _scores(body: list[str]) -> dict[str, tuple[int, float]]:
    """For each separator that splits the lines evenly: the values it gives, and their share."""
    scores = {}
    for separator in ("\t", ";", "|", ",", WHITESPACE):
        rows = _fields(body, separator) or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        if width > 1 and 2 * count >= len(rows):
            values = _are_values([field for row in rows for field in row[:50] if field.strip()])
            scores[separator] = (values.sum(), values.sum() / max(len(values), 1))
    return scores


def _is_one_column(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Whether each line is one number, although 12,5 and 1 234 could be two."""
    cells = as_cells(pd.Series([line.strip(' "') for line in body], dtype=object))
    if (is_number(cells) | is_missing(cells)).mean() < 0.75 or any("\t" in line for line in body):
        return False
    are_values = _are_values([line.strip(' "') for line in lines])
    header = lines[first - 1] if (first := are_values.argmax()) else None
    if all(line.rstrip().endswith(",") for line in body):
        return False
    if any(marked := ["," in line for line in body]):
        if header is not None:
            return len(_fields([header], ",")[0]) == 1 or decimal == ","
        quoted = any('"' in line for line in body)
        return decimal == "," or quoted or not all(marked) or not _counts_up(lines)
    if all(" " in line.strip() for line in body) and matches(cells, r"[\d. -]+").all():
        return header is not None and len(header.split()) == 1
    return True


def _counts_up(lines: list[str]) -> bool:
    """Whether lines such as 12,5 start with an increasing counter. Raises if it is ambiguous."""
    firsts = [line.partition(",")[0].strip() for line in lines]
    if all(map(str.isdecimal, firsts)) and all(int(a) < int(b) for a, b in pairwise(firsts)):
        return True
    if any("." in line or line.count(",") > 1 for line in lines):
        return False
    raise LagwiseError(
        f"A line such as {lines[0].strip()!r} could be one number or two columns. "
        "Set data.decimal=comma or data.separator=comma."
    )


def _tabbed(text: str) -> str:
    """Runs of spaces as tabs, except within quotes."""
    if '"' in text:
        text = re.sub(r'"[^"\n]*"', lambda match: match[0].replace(" ", "\xa0"), text)
    lines = pa.array([text], type=pa.large_string())
    for pattern, replacement in ((r"(?m)^[ \t]+|[ \t]+$", ""), (r"[ \t]+", "\t")):
        lines = pc.replace_substring_regex(lines, pattern, replacement)
    return lines[0].as_py()


def _tokenised(text: str, separator: str) -> list[Cells]:
    ends = _sample_lines(text) + text[-(1 << 16) :].split("\n")[1:][-SAMPLE:]
    width = max(map(len, _fields(ends, separator)))
    limits.require_table_size("The file", text.count("\n") + 1, width)
    # pandas silently drops surplus fields in a chunk's first row; a spare column catches them.
    try:
        with pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            header=None,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            chunksize=max(_CELLS_AT_ONCE // width, 1),
        ) as blocks:
            rows = [[as_cells(cells) for _, cells in block.items()] for block in blocks]
    except pd.errors.ParserError as error:
        raise _uneven(str(error)) from None
    return [pa.concat_arrays(column) for column in zip(*rows, strict=True)]


def _uneven(reason: str) -> LagwiseError:
    if wide := re.search(r"in line (\d+), saw (\d+)", reason):
        return LagwiseError(
            f"Line {wide[1]} has {wide[2]} fields, more than the other lines. "
            "Correct it, or set data.separator."
        )
    place = re.search(r"at row (\d+)", reason)
    near = f" near line {int(place[1]) + 1}" if place else ""
    return LagwiseError(f"A quotation mark{near} is never closed.")
