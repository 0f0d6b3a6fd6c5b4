"""Lets paths and column names be typed as they are, though Hydra's grammar would reject them."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, product

from lagwise.core.errors import LagwiseError
from lagwise.core.files import STANDARD_STREAM, user_path

FILE_KEYS = {"data.path", "data.extra", "data.future"}
PATH_KEYS = {*FILE_KEYS, "pretrained", "run", "out", "explanation", "report", "save", "resume"}
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
LIST_KEYS = {
    *("data.target", "data.known", "data.past", "data.static", "data.extra", "data.time"),
    *("data.id", "data.missing", "data.ignore", "data.hierarchy", "totals.by"),
}
TEXT_KEYS = {
    *PATH_KEYS,
    *LIST_KEYS,
    *("data.sheet", "data.separator", "data.decimal", "data.date_format", "data.timezone"),
    *("data.country", "origin"),
    *FOLDER_KEYS,
}
# In any other list, [kW] is a column's name.
_NESTED_KEYS = {"data.ignore", "data.hierarchy", "totals.by"}
_FLAGS_AMONG_TEXT = {("data.time", "false"), *product(("report", "explanation"), ("false", "true"))}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ITEM = re.compile(rf"\s*({_QUOTED})\s*(?:,|$)|((?:\[(?:\[[^\]]*\]|[^\]])*\]|[^,])+)(?:,|$)")


class NoSuchKey(LagwiseError):
    """An override that the config has no place for."""

    def __init__(self, key: str) -> None:
        super().__init__(f"There is no option {key!r} here.")
        self.key = key


def is_sweep(arguments: Sequence[str]) -> bool:
    return bool({"-m", "--multirun"} & set(arguments))


def is_override(argument: str) -> bool:
    return "=" in argument and argument[0] != "-"


def only_prints(arguments: Sequence[str]) -> bool:
    """Whether Hydra is asked to show something, and to run nothing."""
    flags = {argument.partition("=")[0] for argument in arguments}
    return bool(flags & {"-c", "--cfg", "-i", "--info", "--hydra-help"})


def quote_overrides(arguments: Sequence[str]) -> list[str]:
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        name = key.lstrip("+")
        if name in FOLDER_KEYS and (home := re.match(r"""(['"]?)(~[^/\\'"]*)""", value)):
            # Hydra takes `~` as a folder's name, and TensorBoard as the home.
            value = f"{home[1]}{user_path(home[2])}{value[home.end() :]}"
            argument = f"{key}={value}"
        # Hydra's own keys may hold interpolations on purpose.
        if name in TEXT_KEYS and value and not (name.startswith("hydra.") and "${" in value):
            choices = _choices(value, is_sweep(arguments) and not name.startswith("hydra."))
            argument = f"{key}={','.join(_quote_value(name, choice) for choice in choices)}"
        quoted.append(argument)
    return quoted


def require_files(arguments: Sequence[str]) -> None:
    """Refuse a missing file before anything slow is imported. In a sweep, that job alone fails."""
    piped = 0
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key not in FILE_KEYS or len(_choices(value, is_sweep(arguments))) != 1:
            continue
        for item in split_list(value[1:-1]) if _is_list(key, value) else [value]:
            if item == STANDARD_STREAM:
                piped += 1
            elif item != "null" and not re.fullmatch(_QUOTED, item) and not exists(item):
                raise LagwiseError(f"{key}: there is no file {item!r}.")
    if piped > (0 if is_sweep(arguments) else 1):
        raise LagwiseError(
            "Standard input can be read only once, for one table of one run. Save it as a file."
        )


def quote(text: str) -> str:
    """Text as a string of Hydra's grammar, in which nothing is interpolated."""
    text = escape_interpolation(text)
    text = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), text)
    return f"'{text}'"


def escape_interpolation(text: str) -> str:
    return re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)


def _choices(value: str, sweep: bool) -> list[str]:
    return list(split_list(value)) if sweep and not exists(value) else [value]


def split_list(text: str) -> Iterator[str]:
    """Split at commas, but not within quotes or brackets."""
    items = ((found[1] or found[2]).strip() for found in _ITEM.finditer(text))
    return (item for item in items if item)


def _is_list(key: str, value: str) -> bool:
    return key in LIST_KEYS and is_list(value)


def is_list(value: str) -> bool:
    """Whether its first bracket closes at its end, unlike that of "[A] load [kW]"."""
    depths = list(accumulate((c == "[") - (c == "]") for c in re.sub(_QUOTED, "q", value)))
    return value.startswith("[") and value.endswith("]") and 0 not in depths[:-1]


def _quote_value(key: str, value: str) -> str:
    if _is_list(key, value):
        inner = key if key in _NESTED_KEYS else ""
        return f"[{','.join(_quote_value(inner, item) for item in split_list(value[1:-1]))}]"
    plain = value == "null" or (key, value.lower()) in _FLAGS_AMONG_TEXT
    if plain or re.fullmatch(_QUOTED, value) or (key == "data.sheet" and value.isdecimal()):
        return value
    return quote(value)


def exists(path: str) -> bool:
    try:
        return user_path(path).exists()
    except (OSError, ValueError):
        return False
