"""Text separated by commas, semicolons, tabs, bars or spaces, and the Monash archive's .tsf."""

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
from lagwise.core.errors import LagwiseError, require_choice
from lagwise.core.frequency import parse_frequency
from lagwise.core.names import counted, distinct, listing, quoted
from lagwise.io.cells import SAMPLE, Cells, Columns, as_cells, is_missing, matches
from lagwise.io.dates import CLOCK, is_date
from lagwise.io.layouts import SERIES, VALUE
from lagwise.io.numbers import MOSTLY, declared_codes, is_number
from lagwise.io.reading import WHITESPACE, Facts, Named, ReadOptions
from lagwise.io.surroundings import find_table

_ONE_COLUMN = "\x1f"  # a separator that no text has
_MANY_NUMBERS = 8  # runs of digits in a line, which is more than any one time stamp has
_JUDGED_LINES = 20  # enough to tell the separator by
# A line that starts with a spreadsheet error, such as #N/A, is data and not a comment.
_COMMENT = re.compile(r"^ *#(?!N/?[AVD]\b|[A-Z/0]+[!?]|#+$).*\n?", re.MULTILINE)
# Excel's accounting format with no currency writes zero as a dash with exactly this padding.
_PADDED_ZERO = re.compile(r" -   (?<![^,;\t\n] -   )(?![^,;\t\n])")
# Sentences with their numbers, under a heading. Their quotation marks may follow no rule.
_FOOTNOTES = re.compile(
    r'(?i)\n"?(?:(?:foot)?notes|renvois?)[ :",;]*'
    r'(?:\n"?\d+"?[,;](?=.*[^\W\d]{3})(?:"(?s:.{,9999}?)"[,;]*(?![^\n])|.*))+'
)
_FOOT = 1 << 18  # the characters at a text's end that may hold footnotes
_LEADING_COMMENTS = re.compile(rf"(?:\s*{_COMMENT.pattern})*", re.MULTILINE)

# Weka's ARFF has the same head, and no colon after its first field.
_TSF_HEAD = re.compile(r"(?:[#@].*\n|[ \t]*\n)*?@data[ \t]*\n(?=\s*[^#\s][^\n:,]*:)")
_TSF_STEPS = {"minutely": "min", "half_hourly": "30min"}


def read_delimited(text: str, options: ReadOptions, named: Named, facts: Facts) -> Columns:
    """Blank lines and comments are skipped, but for a comment that is the header."""
    text = _PADDED_ZERO.sub("0", text).strip("\n ")
    if not text.strip():
        raise LagwiseError("The file is empty.")
    if re.match(r"<[!?a-zA-Z][^>\n]*>\s*<", text):
        raise LagwiseError("The file holds HTML or XML. Save it as CSV, xlsx or Parquet.")
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    text, comment = _without_comments(text, facts)
    if footnotes := _FOOTNOTES.search(text, len(text) - _FOOT):
        text = text.replace(footnotes[0], "")
        facts.note("Skipped the numbered footnotes.")
        facts.declared_codes += declared_codes(footnotes[0].splitlines())
    lines = _sample_lines(text)
    facts.separator = separator = separator or _separator(lines, options.decimal)
    _refuse_record_types(_fields(lines, separator))
    if comment and _names_columns(comment, lines[0], separator):
        text = f"{comment}\n{text}"
    if separator == _ONE_COLUMN and (blank := len(re.findall(r"\n(?= *\n)", text))):
        # One is a stray, and one after every value is the file's spacing.
        between = "".join(re.findall(r'\d"?\n(\n+)(?=["+-]*\d)', text))
        if len(between) > 1 and re.search(r'\d"?\n["+-]*\d', text):
            raise LagwiseError(
                f"The {len(between):,} blank lines among the values could be missing values. "
                "Write NA in those that are, and remove the others."
            )
        facts.note(f"Skipped {blank:,} blank lines. To mark a missing value, write NA.")
    return find_table(_tokenised(text, separator), options, named, facts)


def _refuse_record_types(rows: list[list[str]]) -> None:
    """A first field that tells how many others follow it is the type of a record."""
    shapes = {(row[0], len(row)) for row in rows}
    types = dict(shapes)
    recurring = len(types) == len(shapes) < len(rows) / 2
    if recurring and len(set(types.values())) > 2 and all(map(str.isdecimal, types)):
        raise LagwiseError(
            f"The lines are records of the types {listing(sorted(types))}, each with columns of "
            "its own. Convert them to one table, with a row for each time."
        )


def _without_comments(text: str, facts: Facts) -> tuple[str, str]:
    """The text without its comment lines, and the last of them above the table without its #."""
    comments = _COMMENT.findall(text) if "#" in text else []
    body = _LEADING_COMMENTS.sub("", text, count=1)
    if not comments or not body or 2 * len(_COMMENT.findall(body)) > body.count("\n"):
        return text, ""  # the rows themselves begin with #, as ids may
    facts.note(f"Skipped {counted(len(comments), 'comment line')}.")
    facts.declared_codes = declared_codes(comments)
    above = text.removesuffix(body).rstrip("\n").rpartition("\n")[2].strip("# \t")
    return _COMMENT.sub("", text).lstrip("\n"), above


def _names_columns(comment: str, first_line: str, separator: str) -> bool:
    """Whether a comment is the header, as in numpy's files: it has a name for each column."""
    names, first = _fields([comment, first_line], separator)
    fits = len(names) == len(first) and (len(names) > 1 or " " not in comment)
    return fits and any(_are_values(first)) and not any(_are_values(names))


def _sample_lines(text: str) -> list[str]:
    lines = text[: 1 << 21].split("\n", SAMPLE)
    return [*filter(str.strip, lines[:SAMPLE])]


def _fields(lines: list[str], separator: str) -> list[list[str]]:
    if separator == WHITESPACE:
        lines = [line.expandtabs().strip(" ") for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise LagwiseError("The file is not a table: it has a field of enormous length.") from None


def _are_values(fields: list[str]) -> np.ndarray:
    cells = pa.array(map(str.strip, fields), "string")
    return is_number(cells) | is_date(cells) | matches(cells, CLOCK)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that splits the body evenly into the most values."""
    body = lines[len(lines) // 2 :][:_JUDGED_LINES]
    if _is_one_column(lines, body, decimal):
        return _ONE_COLUMN
    scores = _scores(body)
    if all(values < len(body) for values, _ in scores.values()):
        # A few long rows may be outnumbered by their titles and footnotes.
        long_rows = [
            line for line in lines if len(re.findall(r"\d+", line[:1000])) >= _MANY_NUMBERS
        ]
        scores = _scores(long_rows[:_JUDGED_LINES]) or scores
    # Tabs, semicolons and bars are never part of a value; commas and spaces may be.
    for separator, (values, _) in scores.items():
        if values and separator in "\t;|":
            return separator
    # Commas between words in the first line mean a comma-separated header, not decimal commas.
    if "," in scores and re.search(r'[^\W\d]"?, ?"?[^\W\d]', lines[0]):
        return ","
    return max(scores, key=scores.__getitem__, default=_ONE_COLUMN)


def _scores(body: list[str]) -> dict[str, tuple[int, float]]:
    """For each separator that splits the lines evenly: the values it gives, and their share."""
    scores = {}
    for separator in "\t;|, ":
        rows = _fields(body, separator) or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        if width > 1 and 2 * count >= len(rows):
            values = _are_values([field for row in rows for field in row[:50] if field.strip()])
            scores[separator] = (values.sum(), values.sum() / max(len(values), 1))
    return scores


def _is_one_column(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Whether each line is one number, although 12,5 and 1 234 could be two."""
    text, cells = "".join(body), pa.array([line.strip(' "').strip() for line in body], "string")
    numeric = (is_number(cells) | is_missing(cells)).mean() >= MOSTLY
    if not numeric or "\t" in text or all(line.rstrip().endswith(",") for line in body):
        return False
    first = _are_values([line.strip(' "') for line in lines]).argmax()
    header = lines[first - 1] if first else ""
    if "," not in text:
        spaced = all(" " in line.strip() for line in body) and matches(cells, r"[\d. -]+").all()
        return not spaced or len(header.split()) == 1
    if decimal == ",":
        return True
    if header:
        return len(_fields([header], ",")[0]) == 1
    return '"' in text or not all("," in line for line in body) or not _counts_up(lines)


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


def _tokenised(text: str, separator: str) -> list[Cells]:
    ends = _sample_lines(text) + text[-(1 << 16) :].split("\n")[1:][-SAMPLE:]
    width = max(map(len, _fields(ends, separator)))
    limits.require_table_size("The file", text.count("\n") + 1, width)
    # pandas silently drops surplus fields in a chunk's first row; a spare column catches them.
    try:
        table = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == WHITESPACE else separator,
            names=range(width + 1),
            dtype=pd.ArrowDtype(pa.string()),
            na_filter=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise _uneven(str(error)) from None
    return [as_cells(column) for _, column in table.items()]


def _uneven(reason: str) -> LagwiseError:
    if wide := re.search(r"in line (\d+), saw (\d+)", reason):
        return LagwiseError(
            f"Line {wide[1]} has {wide[2]} fields, more than the other lines. "
            "Correct it, or set data.separator."
        )
    place = re.search(r"at row (\d+)", reason)
    near = f" near line {int(place[1]) + 1}" if place else ""
    return LagwiseError(f"A quotation mark{near} is never closed.")


def is_tsf(text: str) -> bool:
    head = _TSF_HEAD.match(text[: 1 << 16])
    return bool(head and re.search(r"(?m)^@attribute \S+ string", head[0]))


def read_tsf(text: str, named: Named, facts: Facts) -> Columns:
    """Each line has a series' attributes, and then its values."""
    head, body = re.split(r"(?m)^@data[ \t]*$", text, maxsplit=1)
    attributes = re.findall(r"(?m)^@attribute +(\S+) +(\w+)", head)
    lines = [line.split(":") for line in re.findall(r"(?m)^[ \t]*([^#\s].*)", body)]
    limits.require_table_size("The file", body.count(",") + len(lines), len(attributes) + 1)
    if odd := [line[0] for line in lines if len(line) != len(attributes) + 1]:
        raise LagwiseError(
            f"Series {quoted(odd[0])} should have one colon after each of its "
            f"{len(attributes)} attributes, and no other."
        )
    *described, listed = map(pa.array, zip(*lines, strict=True))
    values = pc.split_pattern(listed, ",")
    row = np.array(pc.list_parent_indices(values))
    step = np.arange(len(row)) - np.array(values.offsets)[row]
    columns: list[tuple[str, Cells]] = []
    rate = re.search(r"(?m)^@frequency +(\S+)", head)
    for (name, kind), cells in zip(attributes, described, strict=True):
        if kind == "date" and rate:
            columns.append(("time", _tsf_times(cells, rate[1], row, step)))
        elif kind != "date":
            columns.append((name if columns or named.has(name) else SERIES, cells.take(row)))
    facts.note(f"Read each line as a series, and its numbers as {quoted(VALUE)}.")
    names, cells = zip(*columns, (VALUE, pc.utf8_trim_whitespace(values.flatten())), strict=True)
    facts.separator = ","
    return dict(zip(distinct(names), cells, strict=True))


def _tsf_times(starts: Cells, rate: str, row: np.ndarray, step: np.ndarray) -> Cells:
    try:
        frequency = parse_frequency(_TSF_STEPS.get(rate, rate.replace("_", "")))
        clocked = pc.replace_substring_regex(starts, r" (\d\d)-(\d\d)-", r" \1:\2:")
        first = np.array(clocked.cast("timestamp[s]"))
        require_choice("@frequency", frequency.unit, ("microsecond", "day", "month"))
    except ValueError:
        raise LagwiseError(
            f"The times cannot be told from @frequency {quoted(rate)} and starts such as "
            f"{quoted(starts[0])}. Write them like monthly and 2024-01-01 00-00-00."
        ) from None
    if frequency.unit == "month":
        months = first.astype("datetime64[M]")
        later = months[row] + step * int(frequency.count)
        # A start on the 31st falls on the last day of a shorter month.
        times = np.minimum(later + (first - months)[row], later + 1 - np.timedelta64(1, "D"))
    else:
        times = first[row] + step * np.timedelta64(int(frequency.span), "us")
    return pa.array(times.astype("datetime64[s]")).cast("string")
