"""Plain spellings of overrides: `a.csv --target Cups` is `data.path=a.csv data.target=Cups`.

The flags come from the keys of the command's config, so a new key has one at once.
"""

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any

from lagwise.cli.arguments import LIST_KEYS, TEXT_KEYS, exists, is_list, is_sweep, quote, split_list
from lagwise.core.errors import LagwiseError

# The keys that words with no name stand for, in order.
UNNAMED = {"train": ["data.path"], "backtest": ["data.path"], "forecast": ["run", "data.path"]}
# Hydra's own flags, and whether each takes a value.
HYDRA_FLAGS = {
    **dict.fromkeys(("-m", "--multirun", "-r", "--run", "--resolve", "--hydra-help"), False),
    **dict.fromkeys(("-sc", "--shell-completion", "--version"), False),
    **dict.fromkeys(("-c", "--cfg", "-p", "--package", "-i", "--info"), True),
    **dict.fromkeys(("-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path"), True),
    "--experimental-rerun": True,
}
_KEY = re.compile(r"[+~]{0,2}([A-Za-z_][\w./@-]*)(=|$)", re.ASCII)
_NUMBERS = re.compile(r"-?[\d.]+(\s*,\s*-?[\d.]+)+")


def as_overrides(command: str, words: Sequence[str]) -> list[str]:
    """The overrides, and then Hydra's own flags."""
    left = deque(words)
    sweep = is_sweep(words) or any(
        re.match(r"--sweep$|(--)?sweep=(?!null)", text) for text in words
    )
    overrides, of_hydra, unnamed = list[str](), list[str](), list[str]()
    flagged: dict[str, list[str]] = defaultdict(list)
    while left:
        word = left.popleft()
        flag, equals, value = word.partition("=")
        if not re.match(r"--?[A-Za-z]", word) or exists(word):
            (overrides if _is_override(command, word) else unnamed).append(word)
        elif hydra_flag := _hydra_flag(command, flag):
            takes = HYDRA_FLAGS[hydra_flag] and not equals and left and not _is_flag(left[0])
            takes = takes and (
                hydra_flag not in ("-i", "--info") or left[0].replace("-", "").isalpha()
            )
            of_hydra += [hydra_flag + equals + value, *([left.popleft()] if takes else [])]
        elif flag.startswith("--no-") and not equals and (keys := _keys_for(command, flag[5:])):
            flagged[keys[0]].append("false")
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
    return [*named, *overrides, *of_hydra]


def no_such_option(command: str, name: str) -> LagwiseError:
    """For a key or a flag, with the one that was probably meant, spelled the same way."""
    bare, keys = name.lstrip("-+~").replace("-", "_"), _defaults(command)
    endings = {key.rpartition(".")[2]: key for key in sorted(keys, key=_rank, reverse=True)}
    meant = _keys_for(command, bare) or _keys_for(command, bare.rpartition(".")[2])
    if not meant and command == "forecast" and _keys_for("train", bare):
        return LagwiseError(f"There is no option {name!r} here: it was settled by `lagwise train`.")
    meant = meant or [
        endings.get(close, close) for close in get_close_matches(bare, [*keys, *endings])
    ]
    hint = f"`lagwise {command} --cfg job` lists the options."
    if meant:
        flag = next((f"--{end}" for end, key in endings.items() if key == meant[0]), None)
        hint = f"Did you mean {(flag or f'--{meant[0]}') if name[0] == '-' else meant[0]}?"
    return LagwiseError(f"There is no option {name!r} here. {hint}")


def followable(message: str) -> str:
    """A message of `lagwise forecast`, with "train again" if it names keys of training only."""
    named = dict.fromkeys(re.findall(r"(?<![\w'./])(?:data|recipe)\.\w+", message))
    settled = [key for key in named if key in _defaults("train").keys() - _defaults("forecast")]
    return f"{message} To set {' or '.join(settled)}, train again." if settled else message


def _defaults(command: str) -> dict[str, Any]:
    """Each key of the command's config, and each choice among files, such as `model`."""
    from lagwise.cli.config import default_config

    def flat(prefix: str, node: Any) -> Iterator[tuple[str, Any]]:
        for name, value in node.items():
            if isinstance(value, dict) and value:
                yield from flat(f"{prefix}{name}.", value)
            elif not name.startswith("_"):
                yield prefix + name, value

    config, groups = default_config(command)
    return dict(flat("", config)) | {name: "" for name in groups if "/" not in name}


def _rank(key: str) -> tuple[int, bool]:
    return key.count("."), not key.startswith("data.")


def _keys_for(command: str, name: str) -> list[str]:
    """The keys that end with the name. The least nested win, and among those `data.*`."""
    ending = "[._]".join(map(re.escape, re.split("[._-]", name)))
    found = [key for key in _defaults(command) if re.fullmatch(rf"(.*\.)?{ending}", key)]
    return [key for key in found if _rank(key) == min(map(_rank, found))]


def _key(command: str, flag: str, sweep: bool) -> str:
    name = flag.removeprefix("--")
    if name == "folder" and command != "forecast":
        return "hydra.sweep.dir" if sweep else "hydra.run.dir"
    if len(keys := _keys_for(command, name)) > 1:
        raise LagwiseError(f"{flag} could be {' or '.join(f'--{key}' for key in keys)}.")
    # Another model has other keys, which Hydra checks.
    if not keys and not re.fullmatch(r"\w+([./][\w-]+)+", name):
        raise no_such_option(command, flag)
    return keys[0] if keys else name.replace("-", "_")


def _hydra_flag(command: str, flag: str) -> str | None:
    """The full name of a Hydra flag, which may be abbreviated. A config key of that name wins."""
    if flag in HYDRA_FLAGS and (command, flag) != ("forecast", "--run"):
        return flag
    begun = [known for known in HYDRA_FLAGS if known.startswith(flag)]
    return begun[0] if len(begun) == 1 and not _keys_for(command, flag.lstrip("-")) else None


def _is_flag(word: str) -> bool:
    return word in HYDRA_FLAGS or bool(re.match(r"--[A-Za-z]", word))


def _is_override(command: str, word: str) -> bool:
    """A path may have `=` in it, as year=2019/sales.csv does."""
    if not (found := _KEY.match(word)) or not (found[2] or word[0] == "~"):
        return False
    if not found[2]:
        return "/" not in word.removeprefix("~hydra/") and not exists(word)
    return not exists(word) or found[1] in _defaults(command)


def _next_value(command: str, flag: str, key: str, left: deque[str]) -> str:
    """The word after a flag. A flag that may be true or false is true if it has none."""
    default, word = _defaults(command).get(key, ""), left[0] if left else None
    if isinstance(default, bool):
        return left.popleft() if word and word.lower() in ("true", "false") else "true"
    optional = default is None and key not in TEXT_KEYS
    if (
        word is None
        or _is_flag(word)
        or (optional and (_is_override(command, word) or _is_file(word)))
    ):
        if optional:
            return "true"
        raise LagwiseError(f"{flag} needs a value.")
    return left.popleft()


def _is_file(word: str) -> bool:
    return "." in word and exists(word)


def _value(command: str, key: str, values: list[str], sweep: bool) -> str:
    """A flag that is repeated gives a list, and so do numbers with commas between them."""
    if values[1:] and key in TEXT_KEYS - LIST_KEYS:
        raise LagwiseError(f"{key} takes one value, and got {values[0]!r} and {values[1]!r}.")
    if values[1:]:
        return f"[{','.join(_literal(value) for value in values)}]"
    (value,) = values
    if not sweep and _NUMBERS.fullmatch(value) and (key not in TEXT_KEYS or key == "data.missing"):
        return f"[{value}]"
    if key in TEXT_KEYS:
        return value  # `quote_overrides` knows these
    value = value if sweep else _literal(value)
    listed = isinstance(_defaults(command).get(key), list) and value != "null"
    return f"[{value}]" if listed and not (sweep or value.startswith("[")) else value


def _literal(value: str) -> str:
    """In Hydra's grammar: numbers, words and dicts as they are, and other text in quotes."""
    if is_list(value):
        return f"[{','.join(map(_literal, split_list(value[1:-1])))}]"
    as_it_is = re.fullmatch(r"""[\w.+/-]+|\{.*\}|'.*'|".*\"""", value, re.ASCII)
    return value if as_it_is else quote(value)
