"""Finding the table among its titles, units, totals and footnotes, and the row that names it.

Rows are told apart by the kinds of their cells. `usual` is the kind that each column mostly has.
"""

import re
from functools import partial
from itertools import compress, pairwise
from statistics import multimode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, distinct, quoted
from lagwise.io.cells import (
    SAMPLE,
    Cells,
    Columns,
    is_equal,
    is_missing,
    is_one_of,
    matches,
    rewritten,
    tidy,
)
from lagwise.io.columns import FALSE, TRUE
from lagwise.io.date_numbers import TIME_OF_DAY, YEAR, YEAR_LABEL, names_time
from lagwise.io.dates import CLOCK, is_date, mostly_dates
from lagwise.io.layouts import TOTAL_WORDS
from lagwise.io.numbers import declared_codes, is_number
from lagwise.io.reading import Facts, Named, ReadOptions

# In this order, so that `kind >= VALUE` is true of numbers and dates.
EMPTY, MISSING, TEXT, VALUE, DATE = range(5)
# A number with a remark, such as "about 12.5", is a bad data cell and not a column name.
_REMARKED_NUMBER = re.compile(
    r"(?i)(?:[~<>≈]|approx\.?|about|ca\.?|est\.?) ?-?\d.*|\D+ -?\d+[.,]\d+"
)
_DATE_FORMAT = r"(?i:[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_: ]+|[%‰$€£°].{0,2}|[kMGTmµ]?(?:Wh?|VA?|A|g|m|s|l|L|Pa|Hz|J)(?:/\w+|[²³23])?"
    r"|(?i:units?|avg|smp|tot|usd|eur|gbp|pcs|hpa|ppm|deg ?[cf]|utc)"
    r"|(?i:analog|digital|counter|string|float\d*|double|int(?:eger|\d+)|numeric|boolean)"
    rf"|{_DATE_FORMAT}"
)
# Some of these are also names of columns, so only a whole row of them counts.
_TYPE = re.compile(
    r"(?i)<?(?:\d+[sdn]|date(?:time\d*)?|time(?:stamp)?|dttm|text|str(?:ing)?|chr|(?:var)?char|fct"
    r"|object|category|num(?:ber|eric)?|real|decimal|dbl|double|(?:float|(?:big|u)?int)\d*|integer"
    r"|long|bool(?:ean)?|lgl)(?:[(\[].*[)\]])?>?"
)
# Rows that describe each series, with their subject where the dates will be.
_ABOUT_SERIES = re.compile(
    r"(?i)(?:pre)?units?|(?:\w+ )?(?:notes?|code|type|id)|cdid|source.*|.*release.*|frequency"
)
_VALUED_FOOT = 20  # further up, a row with values is data, however its label is spelled
_WORD = re.compile(r"[^\W\d]{3}")
_TOTAL = rf"(?:grand |sub-?)?(?:{'|'.join(TOTAL_WORDS)}|average|avg|mean)(?:[ :(].*)?"
# Digits, and no word: a quick test that most rows of data pass.
_FIGURES = r"\PL*\d\PL*(?:\pL\PL+)*\pL?"


def find_table(columns: list[Cells], options: ReadOptions, named: Named, facts: Facts) -> Columns:
    """The named columns of data among all the cells of a file or a sheet."""
    filled = [~is_equal(cells, "") for cells in columns]
    if not (stop := len(np.trim_zeros(np.any(filled, axis=0), "b"))):
        raise LagwiseError("The file is empty.")
    columns = [cells[:stop] for cells in compress(columns, map(np.any, filled))]
    head = cell_kinds([cells[:SAMPLE] for cells in columns], options.date_format)
    # Bare years are dates too, where quarters or months share their column.
    for place in np.flatnonzero((head == DATE).sum(axis=0) >= 4):
        head[matches(columns[place][:SAMPLE], YEAR), place] = DATE
    usual = _usual_kinds(head)
    # A row of dates above columns of numbers holds their names.
    naming = (head == DATE) & (usual == VALUE)
    head[naming & (naming.sum(axis=1, keepdims=True) >= 3)] = TEXT
    header, start = _header_and_start(columns, head, usual, options.header, named)
    facts.has_header = has_header = header is not None
    names = [tidy(cells[header].as_py()) if has_header else "" for cells in columns]
    body = [cells[start:] for cells in columns]
    if top := _second_table(body, names, usual, options.date_format):
        title = next(text for row in range(top, stop) for text in _texts(body, row))
        facts.note(
            f"Left out a second table: the {counted(stop - start - top, 'row')} from "
            f"{quoted(title)} on. To read it, give it a file of its own.",
            guess=True,
        )
        return find_table([cells[: start + top] for cells in columns], options, named, facts)

    if skipped := head[:start].any(axis=1).sum() - has_header:
        facts.note(f"Skipped {counted(skipped, 'row')} of titles or units above the data.")
    keep = _data_rows(body, names, usual, options.date_format, facts)
    if not keep.any():
        raise LagwiseError("The table has no rows of data.")
    if not keep.all():  # filtering copies every cell
        body = [cells.filter(keep) for cells in body]
    used = [name or not is_equal(cells, "").all() for name, cells in zip(names, body, strict=True)]
    names, body = [*compress(names, used)], [*compress(body, used)]
    if not has_header:
        facts.note(
            "Found no header, so columns are named by their number; see data.header.", guess=True
        )
    elif len(names) > 1 and not names[-1]:
        names = _short_header(names, body, facts)
    names = distinct(name or f"column {number}" for number, name in enumerate(names, start=1))
    end = start + len(np.trim_zeros(keep, "b"))
    facts.declared_codes += declared_codes(
        " ".join(_row(columns, row)) for row in (*range(start), *range(end, stop)) if row != header
    )
    return dict(zip(names, body, strict=True))


def _row(columns: list[Cells], row: int) -> list[str]:
    """Its cells; and none if it is past the last."""
    return pa.concat_arrays([cells.slice(row, 1) for cells in columns]).to_pylist()


def _texts(columns: list[Cells], row: int) -> list[str]:
    """The filled cells of a row."""
    return [*filter(None, _row(columns, row))]


def _header_and_start(
    columns: list[Cells],
    head: np.ndarray,
    usual: np.ndarray,
    wanted: bool | int | None,
    named: Named,
) -> tuple[int | None, int]:
    """The row of names, if any, and the first row of data.

    `head` has the kinds of the first rows' cells, `usual` those of the columns, and `wanted` is
    the user's data.header.
    """
    widths = np.count_nonzero(head, axis=1)
    if not (occupied := np.flatnonzero(widths).tolist()):
        raise LagwiseError(f"The first {SAMPLE} rows are empty.")
    start, texts = _first_data_row(head, usual, widths), partial(_texts, columns)
    if wanted and wanted is not True:
        if wanted > len(occupied):
            raise LagwiseError(f"data.header={wanted} is past the rows that could hold names.")
        header = occupied[wanted - 1]
        start = max(header + 1, start or 0)
        # Rows of types and units may lie between the names and the data.
        data = (
            row
            for row in range(header + 1, start)
            if VALUE in head[row] or head[row].max() == MISSING
        )
        return header, next(data, start)
    if start is None:
        return (None, 0) if wanted is False else (occupied[0], occupied[0] + 1)
    above = [row for row in occupied if row < start]
    names_above = above and widths[above[-1]] >= widths[start] - 1
    numbered_target = named.has_target(f"column {n + 1}" for n in range(len(columns)))
    if wanted is None and _lists_years(texts(start)) and not (names_above or numbered_target):
        return start, start + 1
    # Move the start up over data rows whose values are missing or malformed.
    while above and _is_faulty_data(head[above[-1]], texts(above[-1]), head[above[:-1]]):
        start = above.pop()
    if wanted is False:
        return None, start

    # The header is the last of the rows above that is no title, description or row of units.
    width = np.count_nonzero(usual)
    above = [row for row in above if head[row].max() > MISSING and 2 * widths[row] >= width]
    if usual[0] == DATE:
        rest = list(above)
        while rest and _ABOUT_SERIES.fullmatch(columns[0][rest[-1]].as_py()):
            rest.pop()
        described = len(above) - len(rest) > 1 and rest and (head[rest[-1]] == TEXT).all()
        if described and not any(map(named.has, texts(above[-1]))):
            above = rest
    if naming := [row for row in above if named.has_target(texts(row))]:
        above = [row for row in above if naming[0] <= row <= naming[-1]]
    while len(above) > 1 and _holds_units(texts(above[-1]), texts(above[-2]), head[above[-2]]):
        above.pop()
    if above and (wanted or widths[above[-1]] > 1 or width == 1 or start - 1 in above):
        return above[-1], start
    # 0, 1, 2 is the header that pandas writes, unless the next row is all integers too.
    numbered = width > 1 and all(text == str(n) for n, text in enumerate(texts(start)))
    if wanted or (numbered and not all(map(str.isdecimal, _row(columns, start + 1)))):
        return start, start + 1
    return None, start


def _lists_years(texts: list[str]) -> bool:
    """Whether a row is mostly years in order, which name columns and are no data."""
    years = [int(found[1]) for text in texts if (found := re.fullmatch(YEAR_LABEL, text))]
    steps = np.diff(years)
    numbers = [text for text in texts if re.fullmatch(r"[-\d.,]+", text)]
    in_order = len(years) >= max(len(numbers), 3) and (steps * steps[0] > 0).all()
    return in_order and np.isin(abs(steps), (1, 2, 5, 10)).mean() >= 0.75


def _first_data_row(head: np.ndarray, usual: np.ndarray, widths: np.ndarray) -> int | None:
    """The first row with dates and values in the columns that usually have them."""
    valued = head[:, usual >= VALUE]
    values, words = (valued >= VALUE).sum(axis=1), (valued == TEXT).sum(axis=1)
    dates = head[:, usual == DATE]
    dated = (dates == DATE).any(axis=1) if dates.size else words == 0
    like_data = (values > 0) & dated
    header_widths = np.where((words > values) & ~like_data, widths, 0)
    for row in np.flatnonzero(like_data).tolist():
        # Skip metadata such as "Rows, 45": it looks like data, but a wider header follows it.
        if header_widths[: row + 30].max() <= header_widths[:row].max(initial=widths[row]):
            return row
    return None


def _is_faulty_data(kinds: np.ndarray, texts: list[str], higher: np.ndarray) -> bool:
    """Whether a row just above the first valid data row is data too, with bad or missing values.

    `higher` holds the cell kinds of the rows above it.
    """
    if kinds.max() <= MISSING:
        return set("".join(texts)) != {"-"}  # a row of dashes is a divider, or means "no unit"
    if not len(higher) or (higher[-1] != TEXT)[kinds != EMPTY].any():
        return False
    return kinds.max() >= VALUE or any(map(_REMARKED_NUMBER.fullmatch, texts))


def _holds_units(row: list[str], above: list[str], kinds_above: np.ndarray) -> bool:
    """Whether a row holds units or the like for the names in the row above it."""
    # The time column may have no name, and only its format in the row of units.
    unnamed = kinds_above[0] == EMPTY and bool(re.fullmatch(_DATE_FORMAT, row[0]))
    if len(above) + unnamed < len(row) or kinds_above.max() >= VALUE:
        return False
    units = [*filter(_UNIT.fullmatch, row)]
    repeats = len(set(row)) < len(row) and len(set(above)) == len(above)
    return 2 * len(units) >= len(row) or repeats or all(map(_TYPE.fullmatch, row))


def _short_header(names: list[str], columns: list[Cells], facts: Facts) -> list[str]:
    """Names for rows that are longer than their header."""
    *given, _ = names
    shifted = ["", *given]
    if all(given) and matches(columns[1][:SAMPLE], CLOCK).all():
        return [given[0], TIME_OF_DAY, *given[1:]]  # a space split the time stamp
    if all(given) and columns[0][:3].to_pylist() == ["1", "2", "3"]:
        return shifted  # R leaves its row numbers unnamed
    spilled = matches(columns[-1], r"[\d.]+")
    if not spilled.any():
        return names
    every_row = not is_equal(columns[-1], "").any()
    # Digits beyond the last named column suggest a number that was split at its comma.
    if all(given) and every_row and not any(map(_split_number, columns, columns[1:])):
        # The dates show which end of the header lacks its name.
        dated = [place for place, cells in enumerate(columns) if mostly_dates(cells)]
        for end, fitted in (("last", names), ("first", shifted)):
            unnamed_dates = dated == [0] and fitted[:-1] == [""]
            if dated and (names_time(fitted[dated[0]]) or unnamed_dates):
                facts.note(
                    f"The header is one name short, and the {end} column was taken to lack it; "
                    "data.header=false numbers all columns.",
                    guess=True,
                )
                return fitted
    row = int(spilled.argmax())
    unless = " If none do, data.header=false numbers the columns." if every_row else ""
    raise LagwiseError(
        f"Data row {row + 1:,} has more fields than the header has names: "
        f"{quoted(','.join(_row(columns, row)))}. "
        f"Name every column, and put quotes around numbers that hold commas.{unless}"
    )


def _split_number(left: Cells, right: Cells) -> bool:
    """Whether two columns could be the halves of 12,5 or of 1,250.5."""
    whole = matches(left, r"-?\d+|-?\d{1,3}(?:\.\d{3})+")
    return bool((whole & matches(right, r"\d+|\d{3}\.\d+")).all())


def _data_rows(
    body: list[Cells], names: list[str], usual: np.ndarray, date_format: str | None, facts: Facts
) -> np.ndarray:
    """Which rows hold data: not totals, footnotes, or the header again."""
    headers = np.all([*map(is_equal, body, names)], axis=0) & any(names)
    if headers.any():
        facts.note(f"Dropped {counted(headers.sum(), 'repeat')} of the header.")
    totals = np.zeros_like(headers)
    for cells in compress(body, usual == DATE):
        totals |= matches(cells, f"{_TOTAL}|.* total")

    # Walk up from the last row until one holds data. The first row always counts as data.
    keep, footnotes = ~headers, []
    foot = cell_kinds([cells[1:][-SAMPLE:] for cells in body], date_format)
    for height, kinds in enumerate(foot[::-1], start=1):
        row = len(keep) - height
        # With a date, even "Total" is the name of a series.
        if DATE in kinds[usual == DATE] or (height > _VALUED_FOOT and (kinds[1:] >= VALUE).any()):
            break
        if _is_total(body, row):
            totals[row] = True
        elif kinds.any():
            if not _is_footnote(body, row, kinds, usual):
                break
            if not totals[row]:
                footnotes.append(row)
        keep[row] = False
    if footnotes:
        example = quoted(_texts(body, footnotes[-1])[0])
        facts.note(f"Skipped {counted(len(footnotes), 'row')} below the data: {example}.")
    if totals.any():
        facts.note(f"Dropped {counted(totals.sum(), 'row')} of totals.")
    return keep & ~totals


def _is_total(body: list[Cells], row: int) -> bool:
    for cells in body:
        if re.fullmatch(_TOTAL, cells[row].as_py().lower()):
            return _occurs_once(cells, row)
    return False


def _is_footnote(body: list[Cells], row: int, kinds: np.ndarray, usual: np.ndarray) -> bool:
    """Whether a row has words in place of dates and values. A mistyped date does not count."""
    if usual.max() < VALUE:
        return False
    filled = np.flatnonzero(kinds)
    lead, text = filled[0], _texts(body, row)[0]
    # A mark such as 1 or E, and its explanation where the values would be.
    if _like_marked_note(kinds) and len(text) <= 3 and (usual[1:] == VALUE).sum() > 1:
        return len(filled) == 2 and bool(_WORD.search(body[1][row].as_py()))
    if kinds[lead] != TEXT or _REMARKED_NUMBER.fullmatch(text):
        return False
    if usual[lead] >= VALUE:
        return bool(_WORD.search(text)) and (kinds == VALUE).sum() <= 1
    return filled.max() == 0 and _occurs_once(body[0], row)


def _occurs_once(cells: Cells, row: int) -> bool:
    return is_equal(cells, cells[row]).sum() == 1


def _second_table(
    body: list[Cells], names: list[str], usual: np.ndarray, date_format: str | None
) -> int | None:
    """The row of the next table's title or header, unless that table continues this one."""
    if len(body) < 2 or usual.max() < VALUE:
        return None
    key = usual.argmax()  # the first column of dates, or else of numbers
    rows = np.arange(len(body[0]))
    for place in (key, *range(len(body))):
        cells = body[place].take(rows)
        rows = rows[~matches(cells, _FIGURES) | is_equal(cells, names[place])]
    rows = rows[:SAMPLE]
    kinds = cell_kinds([cells.take(rows) for cells in body], date_format)
    # The rows that could be titles or headers, with the kinds of their cells.
    wordy = {
        row: found for row, found in zip(rows.tolist(), kinds, strict=True) if DATE not in found
    }
    value_places = usual == VALUE
    value_places[key] = False
    labels = [body[key], *compress(body, usual == TEXT)]
    for row, end in pairwise([*wordy, len(body[0])]):
        if row - 1 not in wordy:
            top = row
        if top <= 2 or end == row + 1:
            continue
        texts = [*map(tidy, _row(body, row))]
        if texts == names:
            # The same header with no title only shows where two files were joined.
            starts_table = any(TEXT in wordy[above] for above in range(top, row))
        else:
            names_values = TEXT in wordy[row][value_places]
            starts_table = names_values and (top < row or names_time(texts[key]))
        if starts_table and not _continues(
            [cells[:top] for cells in labels], [cells[row + 1 : end] for cells in labels]
        ):
            return top
    return None


def _continues(above: list[Cells], below: list[Cells]) -> bool:
    """Whether the rows below have new times or labels, and spell their times like those above."""

    def spelling(times: Cells) -> set[object]:
        """2024 and 202401 differ, and 1/9/2024 and 1/10/2024 do not."""
        return {*rewritten(times, (r"\pL+", "a"), (r"\d", "0"), (r"\b0{1,3}\b", "0")).unique()}

    before, after = (pc.binary_join_element_wise(*labels, "\n") for labels in (above, below))
    # What recurs within the first table too, as a year does, says nothing by recurring below.
    repeated = len(before.unique()) == len(before) and 2 * pc.is_in(after, before).true_count > len(
        after
    )
    return not repeated and not spelling(below[0]).isdisjoint(spelling(above[0]))


def cell_kinds(columns: list[Cells], date_format: str | None = None) -> np.ndarray:
    """The kind of each cell, from EMPTY to DATE, as an array of shape (rows, columns)."""
    cells = pa.concat_arrays(columns)
    is_value = is_number(cells) | is_one_of(cells, TRUE + FALSE)
    kinds = np.select(
        [is_equal(cells, ""), is_missing(cells), is_value], [EMPTY, MISSING, VALUE], TEXT
    )
    rest = np.flatnonzero(kinds == TEXT)
    texts = cells.take(rest)
    kinds[rest[is_date(texts, date_format)]] = DATE
    kinds[rest[matches(texts, CLOCK)]] = VALUE
    return kinds.reshape(len(columns), -1).T


def _like_marked_note(kinds: np.ndarray) -> np.ndarray:
    """Which rows have only words after their first cell, as a numbered footnote has."""
    return (kinds[..., 0] != DATE) & (kinds[..., 1:].max(axis=-1, initial=EMPTY) == TEXT)


def _usual_kinds(head: np.ndarray) -> np.ndarray:
    """Each column's commonest kind in the later half of `head`. Ties go to dates, then values."""
    rows = head[(head >= VALUE).any(axis=1)]
    if (rows >= VALUE).sum(axis=1).max(initial=0) > 3:
        rows = rows[~_like_marked_note(rows)]
    later = rows[len(rows) // 2 :] if len(rows) else head
    return np.array([max(multimode(kinds[kinds >= TEXT]), default=EMPTY) for kinds in later.T])
