"""Plain spellings of overrides: `a.csv --target Cups` is `data.path=a.csv data.target=Cups`.

The flags come from the keys of the command's config, so a new key has one at once.
"""

import re
from collections import defaultdict, deque
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from lagwise.app.cli.arguments import (
    LIST_KEYS,
    TEXT_KEYS,
    bracketed,
    exists,
    is_sweep,
    list_items,
    quote,
)
from lagwise.core.errors import LagwiseError

# The keys that words with no name stand for, in order.
UNNAMED = {"train": ["data.path"], "backtest": ["data.path"], "forecast": ["run", "data.path"]}
# Hydra's own flags: those that may take a value, and all.
HYDRA_OPTIONS = {
    *("-c", "--cfg", "-p", "--package", "-i", "--info"),
    *("-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path"),
}
HYDRA_FLAGS = {*HYDRA_OPTIONS, "-m", "--multirun", "--resolve", "--hydra-help"}
# As in +a.b=1, or a key that is deleted, as in ~a.b.
_OVERRIDE = re.compile(r"[+~]{0,2}([A-Za-z_][\w./@-]*)=|~(hydra/)?[A-Za-z_][\w.@-]*$", re.ASCII)
_NUMBERS = re.compile(r"-?[\d.]+(\s*,\s*-?[\d.]+)+")


def as_overrides(command: str, words: Sequence[str]) -> list[str]:
    """The overrides, and then Hydra's own flags."""
    left, sweep = deque(words), is_sweep(words)
    overrides: list[str] = []
    hydra_flags: list[str] = []
    unnamed: list[str] = []
    flagged: dict[str, list[str]] = defaultdict(list)
    while left:
        word = left.popleft()
        flag, equals, value = re.sub("^--no-(.*)", r"--\1=false", word).partition("=")
        if not re.match(r"--?[A-Za-z]", word) or exists(word):
            (overrides if _is_override(command, word) else unnamed).append(word)
        elif flag in HYDRA_FLAGS:
            hydra_flags.append(word)
            if word in HYDRA_OPTIONS and left and _is_value(command, left[0]):
                hydra_flags.append(left.popleft())
        else:
            key = _key(command, flag, sweep)
            flagged[key].append(value if equals else _next_value(command, flag, key, left))
    given = {*flagged, *(word.partition("=")[0].lstrip("+") for word in overrides)}
    free = [key for key in UNNAMED[command] if key not in given]
    if surplus := unnamed[len(free) :]:
        raise LagwiseError(
            f"{surplus[0]!r} belongs to no option. Put quotes around text with spaces, and repeat "
            "an option for each of several values."
        )
    named = [f"{key}={word}" for key, word in zip(free, unnamed, strict=False)]
    named += [f"{key}={_value(command, key, values, sweep)}" for key, values in flagged.items()]
    return named + overrides + hydra_flags


def no_such_option(command: str, name: str) -> LagwiseError:
    """For a key or a flag, with the one that was probably meant, spelled the same way."""
    bare, keys = name.lstrip("-+~").replace("-", "_"), _defaults(command)
    ending, endings = bare.rpartition(".")[2], [key.rpartition(".")[2] for key in keys]
    hint = f"`lagwise {command} --cfg job` lists the options."
    if bare in keys:
        hint = f"The chosen {bare.partition('.')[0]} has no such setting. --cfg job lists its own."
    elif command == "forecast" and ending not in endings and _key_for("train", bare):
        hint = "It was settled by `lagwise train`."
    elif close := get_close_matches(ending, [*keys, *endings]):
        meant = f"--{close[0]}" if name.startswith("-") else _key_for(command, close[0])
        hint = f"Did you mean {meant}?"
    return LagwiseError(f"There is no option {name!r} here. {hint}")


def add_retrain_hint(message: str) -> str:
    """For `lagwise forecast`, whose messages may advise a key that only training takes."""
    named = dict.fromkeys(re.findall(r"\b(?:data|recipe)\.\w+", message))
    settled = [key for key in named if key in _defaults("train").keys() - _defaults("forecast")]
    return f"{message} To set {' or '.join(settled)}, train again." if settled else message


def _defaults(command: str) -> dict[str, Any]:
    """Each key of the command's config, and each choice among files, such as `model`."""
    from lagwise.app.cli.config import default_config, flattened

    config, groups = default_config(command)
    values = {key: value for key, value in flattened(config).items() if "._" not in key}
    return values | {name: "" for name in groups if "/" not in name}


def _key_for(command: str, name: str) -> str | None:
    """The key that ends with the name. The least nested wins, and among those one of `data`."""
    ending = "[._]".join(map(re.escape, re.split("[._-]", name)))
    ends_so = re.compile(rf"(.*\.)?{ending}").fullmatch
    return min(filter(ends_so, _defaults(command)), key=_rank, default=None)


def _rank(key: str) -> tuple[int, bool]:
    return key.count("."), not key.startswith("data.")


def _key(command: str, flag: str, sweep: bool) -> str:
    name = flag.removeprefix("--")
    if name == "folder" and command != "forecast":
        return "hydra.sweep.dir" if sweep else "hydra.run.dir"
    if key := _key_for(command, name):
        return key
    # Another model has other keys, which Hydra checks.
    if re.fullmatch(r"\w+([./][\w-]+)+", name):
        return name.replace("-", "_")
    raise no_such_option(command, flag)


def _is_flag(word: str) -> bool:
    return word in HYDRA_FLAGS or bool(re.match(r"--[A-Za-z]", word))


def _is_override(command: str, word: str) -> bool:
    """A path may have `=` in it, as year=2019/sales.csv does."""
    found = _OVERRIDE.match(word)
    return found is not None and (not exists(word) or found[1] in _defaults(command))


def _is_value(command: str, word: str) -> bool:
    return not (_is_flag(word) or _is_override(command, word))


def _next_value(command: str, flag: str, key: str, left: deque[str]) -> str:
    """The word after a flag. A flag that may be true or false is true if it has none."""
    # The end of the line is as good as another flag.
    default, word = _defaults(command).get(key, ""), left[0] if left else flag
    if isinstance(default, bool):
        given = word.lower() in ("true", "false")
    elif default is None and key not in TEXT_KEYS:
        given = _is_value(command, word) and not ("." in word and exists(word))
    elif _is_flag(word):
        raise LagwiseError(f"{flag} needs a value.")
    else:
        given = True
    return left.popleft() if given else "true"


def _value(command: str, key: str, values: list[str], sweep: bool) -> str:
    """A flag that is repeated gives a list, and so do numbers with commas between them."""
    value, *more = values
    if more:
        if key in TEXT_KEYS - LIST_KEYS:
            raise LagwiseError(f"{key} takes one value, and got {value!r} and {more[0]!r}.")
        return bracketed(map(_literal, values))
    if not sweep and _NUMBERS.fullmatch(value) and (key not in TEXT_KEYS or key == "data.missing"):
        return f"[{value}]"
    if sweep or key in TEXT_KEYS:
        return value  # `quote_overrides` knows the text.
    if isinstance(_defaults(command).get(key), list) and not re.match(r"null$|\[", value):
        return f"[{_literal(value)}]"
    return _literal(value)


def _literal(value: str) -> str:
    """In Hydra's grammar: numbers, words and dicts as they are, and other text in quotes."""
    if (items := list_items(value)) is not None:
        return bracketed(map(_literal, items))
    as_it_is = re.fullmatch(r"""[\w.+/-]+|\{.*\}|'.*'|".*\"""", value, re.ASCII)
    return value if as_it_is else quote(value)
