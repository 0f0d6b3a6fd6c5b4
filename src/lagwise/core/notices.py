"""What a fit, an update or a forecast has to say beside its result."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from string import Formatter
from typing import TYPE_CHECKING, Any, Self

from lagwise.core.names import counted, listing, quoted
from lagwise.core.records import Record

SeriesId = str | int | None
# Of a list of texts, a notice shows so many of the last.
TEXTS_SHOWN = 5


@dataclass(eq=False, repr=False, init=False)
class Notice(str, Record, tag="notice"):
    """A message of a `kind`, about some `series` or about all. As a string, it is its text.

    The `template` is filled with `{series}` and the `values`, so a user's text belongs among those.
    A value is a text, a count, or a list of texts. `{rows:row}` gives "1 row" or "2 rows". With no
    series and no values, the template is the text.
    """

    kind: str
    template: str
    series: tuple[SeriesId, ...]
    if TYPE_CHECKING:  # It is no field, so a model file leaves it out.
        values: dict[str, Any]

    def __new__(
        cls, kind: str, template: str, series: Iterable[SeriesId] = (), **values: Any
    ) -> Self:
        ids = tuple(dict.fromkeys(series))
        filled = ids or values
        text = _Wording().format(template, series=listing(ids), **values) if filled else template
        notice = super().__new__(cls, text)
        vars(notice).update(kind=kind, template=template, series=ids, values=values)
        return notice

    def __getnewargs_ex__(self) -> tuple[tuple, dict[str, Any]]:
        return (self.kind, self.template, self.series), self.values

    def as_saved(self) -> "Notice":
        """Without the values that its text leaves out."""
        return self.within("")

    def within(self, template: str, series: Iterable[SeriesId] = ()) -> "Notice":
        """This notice with a prefix, such as "Series {series}: "."""
        series = tuple(series) or self.series
        return Notice(self.kind, template + (_literal(self) if series else self), series)

    def plain(self, level: str) -> dict[str, Any]:
        """As a JSON file has it."""
        ids = [id for id in self.series if id is not None]
        return {"kind": self.kind, "level": level, "ids": ids, "text": self}

    @property
    def topic(self) -> Hashable:
        """Notices of one topic differ only in their series, counts and lists."""
        texts = (value for value in self.values.values() if isinstance(value, str))
        return self.kind, self.template, *texts


def gathered(notices: Iterable[Notice]) -> list[Notice]:
    """One of each topic, with the counts added up and the series and the lists joined."""
    topics: dict[Hashable, list[Notice]] = {}
    for notice in notices:
        topics.setdefault(notice.topic, []).append(notice)
    return [_joined(alike) for alike in topics.values()]


def _joined(alike: Sequence[Notice]) -> Notice:
    values = dict(alike[0].values)
    for name, first in values.items():
        each = [notice.values[name] for notice in alike]
        if not isinstance(first, str):
            values[name] = list(chain(*each)) if isinstance(first, list) else sum(each)
    series = (id for notice in alike for id in notice.series)
    return Notice(alike[0].kind, alike[0].template, series, **values)


class _Wording(Formatter):
    def format_field(self, value: Any, noun: str) -> str:
        if isinstance(value, str):
            return value
        if not isinstance(value, list):
            return counted(value, noun) if noun else f"{value:,}"
        texts = list(dict.fromkeys(value))
        if noun:
            return counted(len(texts), noun)
        rest = [f"and {len(texts) - TEXTS_SHOWN:,} more"] if len(texts) > TEXTS_SHOWN else []
        return "; ".join(texts[-TEXTS_SHOWN:] + rest)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def skipped(causes: Mapping[SeriesId, object]) -> list[Notice]:
    """Of the series that were left out: one for each cause or, if there are many, one for all."""
    template, texts = "Skipped series {series}: {cause}", {id: str(c) for id, c in causes.items()}
    if len(set(texts.values())) > TEXTS_SHOWN:
        named = [f"{quoted(id)}: {text}" for id, text in texts.items()]
        return [Notice("skipped", "Skipped series {series}. {causes}", texts, causes=named)]
    return gathered(Notice("skipped", template, [id], cause=text) for id, text in texts.items())
