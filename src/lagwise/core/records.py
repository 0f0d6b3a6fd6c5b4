"""Dataclasses that a model file can hold."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, Self, TypeVar

Kind = TypeVar("Kind")
RECORD_TYPES: dict[str, type["Record"]] = {}


class Record:
    """Base of every dataclass that is saved: `class Network(Record, tag="network")`.

    The tag and the field names are part of the model file's format. Fields hold None, booleans,
    numbers, strings, numeric arrays, other records, and lists, tuples or string-keyed dicts of
    these. Loading a model imports each record's module, so those modules import torch, numba and
    other slow libraries only inside functions.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if tag is None:
            return
        taken = RECORD_TYPES.get(tag)
        if taken is not None and taken.__qualname__ != cls.__qualname__:
            raise TypeError(f"the record tag {tag!r} already belongs to {taken.__qualname__}")
        cls.tag = tag
        RECORD_TYPES[tag] = cls

    def as_saved(self) -> Self:
        """Without what a model file is not to give away."""
        return self

    @property
    def savable(self) -> bool:
        """Whether its class has a tag of its own, which a model file needs to hold it."""
        return RECORD_TYPES.get(getattr(self, "tag", "")) is type(self)


class Component(Record):
    """Settings that a user chooses: a selector, model, optimiser or feature family.

    Constructors only store. `check` runs before any training.
    """

    def check(self) -> None:
        """Validate the settings, and raise LagwiseError if one is wrong."""


def records_in(value: object, kind: type[Kind]) -> Iterator[Kind]:
    """Each record of a kind within a value, however deep."""
    if isinstance(value, kind):
        yield value
    elif isinstance(value, Record) and is_dataclass(value):
        yield from records_in([getattr(value, field.name) for field in fields(value)], kind)
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from records_in(item, kind)
