"""A name for each column, also where the header has too few."""

from itertools import pairwise

from lagwise.data.reading.cells import Cells, is_one_of, matches
from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.date_parts import TIME_OF_DAY
from lagwise.data.reading.date_spellings import CLOCK
from lagwise.data.reading.dates import mostly_dates
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError
from lagwise.names import distinct, quoted


def named_columns(
    named: list[tuple[str, Cells]], has_header: bool, notes: list[str]
) -> dict[str, Cells]:
    names = [name for name, _ in named]
    columns = [cells for _, cells in named]
    if has_header and not names[-1] and len(names) > 1:
        names = _short_header(names, columns, notes)
    numbered = [name or f"column {number}" for number, name in enumerate(names, start=1)]
    return dict(zip(distinct(numbered), columns, strict=True))


def _short_header(names: list[str], columns: list[Cells], notes: list[str]) -> list[str]:
    """Names for rows that are longer than their header."""
    if matches(columns[1][:200], CLOCK).all() and all(names[:-1]):
        return [names[0], TIME_OF_DAY, *names[1:-1]]  # a space split the time stamp
    if columns[0][:3].to_pylist() == ["1", "2", "3"] and all(names[:-1]):
        return ["", *names[:-1]]  # R leaves its row numbers unnamed
    spilled = matches(columns[-1], r"[\d.]+")
    if not spilled.any():
        return names
    row = int(spilled.argmax())
    fields = quoted(",".join(cells[row].as_py() for cells in columns))
    every_row = not is_one_of(columns[-1], ("",)).any()
    # Digits beyond the last named column suggest a number that was split at its comma.
    if not every_row or any(_split_number(*pair) for pair in pairwise(columns)):
        unless = " If none do, data.header=false numbers the columns." * every_row
        raise LagwiseError(
            f"Data row {row + 1:,} has more fields than the header has names: {fields}. "
            f"Name every column, and put quotes around numbers that hold commas.{unless}"
        )
    # The dates show which end of the header lacks its name.
    dated = [place for place, cells in enumerate(columns) if mostly_dates(cells, ReadOptions())]
    shifted = ["", *names[:-1]]
    for end, fitted in (("last", names), ("first", shifted)):
        unnamed_dates = dated == [0] and end == "first" and len(names) == 2
        if dated and all(names[:-1]) and (names_time(fitted[dated[0]]) or unnamed_dates):
            notes.append(
                f"The header is one name short, and the {end} column was taken to lack it; "
                "data.header=false numbers all columns."
            )
            return fitted
    raise LagwiseError(
        f"Every row has more fields than the header has names: {fields}. "
        "Name every column, or set data.header=false to number them."
    )


def _split_number(left: Cells, right: Cells) -> bool:
    """Whether two columns could be the halves of 12,5 or of 1,250.5."""
    whole = matches(left, r"-?\d+|-?\d{1,3}(?:\.\d{3})+")
    return bool((whole & matches(right, r"\d+|\d{3}\.\d+")).all())
