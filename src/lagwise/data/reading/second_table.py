"""Where a table ends because another begins below it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.reading.cells import Cells, matches, tidy, to_mask
from lagwise.data.reading.date_numbers import names_time
from lagwise.data.reading.kinds import DATE, TEXT, VALUE, cell_kinds
from lagwise.data.reading.options import ReadOptions

_MOST_HEADINGS = 200
# Digits, and no word: a quick test that most rows of data pass.
_FIGURES = r"\PL*\d\PL*(?:\pL\PL+)*\pL?"


def second_table(
    body: list[Cells], names: list[str], usual: np.ndarray, options: ReadOptions
) -> int | None:
    """The row of the next table's title or header, unless that table continues this one."""
    if len(body) < 2 or usual.max() < VALUE:
        return None
    key = int(usual.argmax())  # the first column of dates, or else of numbers
    rows = np.arange(len(body[0]))
    for place in dict.fromkeys([key, *range(len(body))]):
        cells = body[place].take(rows)
        rows = rows[~matches(cells, _FIGURES) | to_mask(pc.equal(cells, names[place]))]
    rows = rows[:_MOST_HEADINGS]
    kinds = cell_kinds([cells.take(rows) for cells in body], options)
    wordy = {int(row): own for row, own in zip(rows, kinds, strict=True) if DATE not in own}
    for row, own in wordy.items():
        top = row
        while top - 1 in wordy:
            top -= 1
        texts = [tidy(cells[row].as_py()) for cells in body]
        titled = any(TEXT in wordy[above] for above in range(top, row))
        names_values = TEXT in np.delete(own, key)[np.delete(usual, key) == VALUE]
        # The same header with no title only shows where two files were joined.
        heads = titled if texts == names else names_values and (top < row or names_time(texts[key]))
        if heads and top > 2 and row + 1 not in wordy and row + 1 < len(body[0]):
            end = min((other for other in wordy if other > row), default=len(body[0]))
            labels = [body[key], *(c for c, kind in zip(body, usual, strict=True) if kind == TEXT)]
            if not _continues([c[:top] for c in labels], [c[row + 1 : end] for c in labels]):
                return top
    return None


def _continues(above: list[Cells], below: list[Cells]) -> bool:
    """Whether the rows below have new times or labels, and spell their times like those above."""

    def spelling(times: Cells) -> pa.Array:
        """2024 and 202401 differ, and 1/9/2024 and 1/10/2024 do not."""
        for pattern, plain in ((r"\pL+", "a"), (r"\d", "0"), (r"\b0{1,3}\b", "0")):
            times = pc.replace_substring_regex(times, pattern, plain)
        return times.unique()

    before, after = (pc.binary_join_element_wise(*labels, "\n") for labels in (above, below))
    # What recurs within the first table too, as a year does, says nothing by recurring below.
    repeated = len(before.unique()) == len(before) and to_mask(pc.is_in(after, before)).mean() > 0.5
    return bool(not repeated and to_mask(pc.is_in(spelling(below[0]), spelling(above[0]))).any())
