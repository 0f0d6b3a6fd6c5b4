"""What the reader returns: a table, and what it learned besides the values."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field

import pandas as pd

_PRIVATE_KEY = "_reading"


@dataclass
class Facts:
    """Each stage of the reader adds to these. They are plain values, which JSON can hold.

    Args:
        notes: All that was detected or dropped.
        guesses: The notes that may explain why a column is absent or empty.
        text_notes: For each column that a few words keep from being numbers, the note of that.
        from_file: Whether the table was read from a file, now or by `read_table`.
        has_header: Whether the file named its columns.
        dayfirst: Whether its dates had the day first.
        since_1904: Whether serial dates count from 1904, as in old Mac workbooks.
        declared_codes: The numbers that the file says stand for a missing value.
        percentages: The unit and the largest size of each column of percentages.
        decimals: The likely decimal mark of each column that is still text.
        respelled: The columns whose numbers do not give their text back, as with 007.
        in_utc: The columns whose times have no zone, but are known to be in UTC.
        merged: For each column of times of day, the column of dates that it was added to.
        gathered: The column into which the cells of a wide table were gathered.
        original: The file, if a guessed layout took some of its columns away.
    """

    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    text_notes: dict[str, str] = field(default_factory=dict)
    from_file: bool = False
    has_header: bool = True
    dayfirst: bool | None = None
    since_1904: bool = False
    declared_codes: tuple[float, ...] = ()
    percentages: dict[str, tuple[str, float]] = field(default_factory=dict)
    decimals: dict[str, str | None] = field(default_factory=dict)
    respelled: tuple[str, ...] = ()
    in_utc: tuple[str, ...] = ()
    merged: dict[str, str] = field(default_factory=dict)
    gathered: str | None = None
    original: str | None = None

    def note(self, text: str, guess: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if guess:
                self.guesses.append(text)


@dataclass(frozen=True)
class Reading:
    frame: pd.DataFrame
    facts: Facts

    def to_frame(self) -> pd.DataFrame:
        """The table for a user. It carries the facts, also through pickle and `to_parquet`."""
        private = asdict(self.facts)
        self.frame.attrs = {"notes": private.pop("notes"), _PRIVATE_KEY: private}
        return self.frame

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Reading":
        """The inverse of `to_frame`. Any other frame has no facts yet."""
        private = deepcopy(frame.attrs.get(_PRIVATE_KEY, {}))
        private["from_file"] = "notes" in frame.attrs
        return cls(frame, Facts(list(frame.attrs.get("notes", ())), **private))
