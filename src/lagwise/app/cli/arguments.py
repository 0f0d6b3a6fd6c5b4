"""Lets paths and column names be typed as they are, though Hydra's grammar would reject them."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, product

from lagwise.core.errors import LagwiseError
from lagwise.core.files import STANDARD_STREAM, user_path

FILE_KEYS = {"data.path", "data.extra", "data.future", "what_if"}
PATH_KEYS = {
    *FILE_KEYS,
    "pretrained",
    "run",
    "out",
    "explanation",
    "report",
    "save",
    "resume",
    "status",
    "totals.out",
}
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
LIST_KEYS = {
    *("data.target", "data.known", "data.past", "data.static", "data.extra", "data.time"),
    *("data.id", "data.missing", "data.sparse", "data.ignore", "data.hierarchy", "totals.by"),
    *("data.sheet", "data.compare", "what_if"),
}
TEXT_KEYS = {
    *PATH_KEYS,
    *LIST_KEYS,
    *("data.separator", "data.decimal", "data.date_format", "data.timezone"),
    *("data.country", "origin"),
    *FOLDER_KEYS,
}
# In any other list, [kW] is a column's name.
_NESTED_KEYS = {"data.ignore", "data.hierarchy", "totals.by"}
_FLAGS_AMONG_TEXT = {("data.time", "false"), *product(("report", "explanation"), ("false", "true"))}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_HOME = re.compile(r"""^(['"]?)(~[^/\\'"]*)""")
_SWEEP = re.compile(r"-m|--multirun|hydra\.mode=MULTIRUN|--sweep|(--)?sweep=(?!null$).*")
_ITEM = re.compile(rf"\s*({_QUOTED}\s*|(?:\[(?:\[[^\]]*\]|[^\]])*\]|[^,])+)(?:,|$)")


class NoSuchKey(LagwiseError):
    """An override that the config has no place for."""

    def __init__(self, key: str) -> None:
        super().__init__(f"There is no option {key!r} here.")
        self.key = key


def is_sweep(arguments: Sequence[str]) -> bool:
    """Commas in paths and names are read differently in a sweep, so it must be known early."""
    return any(map(_SWEEP.fullmatch, arguments))


def is_resuming(arguments: Sequence[str]) -> bool:
    return any(re.match("resume=(?!null$)", argument) for argument in arguments)


def only_prints(arguments: Sequence[str]) -> bool:
    """Whether Hydra is asked to show something, and to run nothing."""
    return any(re.match("(-c|--cfg|-i|--info|--hydra-help)(=|$)", word) for word in arguments)


def quote_overrides(arguments: Sequence[str]) -> list[str]:
    quoted = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        name = key.lstrip("+")
        if value and name in FOLDER_KEYS:
            # Hydra takes `~` as a folder's name, and TensorBoard as the home.
            value = _HOME.sub(lambda found: f"{found[1]}{user_path(found[2])}", value)
            # These keys are Hydra's, and may hold interpolations on purpose.
            value = value if "${" in value else _quote_value(name, value)
        elif value and name in TEXT_KEYS:
            value = ",".join(_quote_value(name, choice) for choice in _choices(value, arguments))
        quoted.append(key + equals + value)
    return quoted


def require_files(arguments: Sequence[str]) -> None:
    """Refuse a missing file before anything slow is imported. In a sweep, that job alone fails."""
    piped = 0
    # A status file is to tell of that too.
    later = any(argument.startswith("status=") for argument in arguments)
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key not in FILE_KEYS or len(_choices(value, arguments)) != 1:
            continue
        items = list_items(value) if key in LIST_KEYS else None
        for item in [value] if items is None else items:
            if item == STANDARD_STREAM:
                piped += 1
            elif not (later or item == "null" or re.fullmatch(_QUOTED, item) or exists(item)):
                raise LagwiseError(f"{key}: there is no file {item!r}.")
    if piped > (0 if is_sweep(arguments) else 1):
        raise LagwiseError(
            "Standard input can be read only once, for one table of one run. Save it as a file."
        )


def quote(text: str) -> str:
    """Text as a string of Hydra's grammar, in which nothing is interpolated."""
    from hydra.core.override_parser.types import Quote, QuotedString

    return QuotedString(escape_interpolation(text), Quote.single).with_quotes()


def escape_interpolation(text: str) -> str:
    return re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)


def _choices(value: str, arguments: Sequence[str]) -> list[str]:
    return split_list(value) if is_sweep(arguments) and not exists(value) else [value]


def split_list(text: str) -> list[str]:
    """Split at commas, but not within quotes or brackets."""
    return list(filter(None, map(str.strip, _ITEM.findall(text))))


def list_items(value: str) -> list[str] | None:
    """None unless its first bracket closes at its end, unlike that of "[A] load [kW]"."""
    depths = accumulate((c == "[") - (c == "]") for c in re.sub(_QUOTED, "q", value)[:-1])
    return split_list(value[1:-1]) if re.fullmatch(r"\[.*\]", value) and all(depths) else None


def bracketed(items: Iterable[str]) -> str:
    return f"[{','.join(items)}]"


def _quote_value(key: str, value: str) -> str:
    if key in LIST_KEYS and (items := list_items(value)) is not None:
        inner = key if key in _NESTED_KEYS else ""
        return bracketed(_quote_value(inner, item) for item in items)
    plain = value == "null" or (key, value.lower()) in _FLAGS_AMONG_TEXT
    if plain or re.fullmatch(_QUOTED, value) or (key == "data.sheet" and value.isdecimal()):
        return value
    return quote(value)


def exists(path: str) -> bool:
    return os.path.exists(user_path(path))  # noqa: PTH110 - Path's raises on a name that is too long
