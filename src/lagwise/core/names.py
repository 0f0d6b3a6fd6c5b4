"""Finding a column by name, whatever its case, spacing and accents."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from lagwise.core.errors import LagwiseError

# Letters that Unicode does not split into a base and an accent.
_STROKED = str.maketrans("łøđı", "lodi")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """The name in lower case, with no accents, spaces, hyphens or underscores."""
    letters = unicodedata.normalize("NFKD", name.casefold()).translate(_STROKED)
    return "".join(
        letter
        for letter in letters
        if not (unicodedata.combining(letter) or letter.isspace() or letter in "_-")
    )


def match_name(wanted: object, names: Collection[str]) -> str | None:
    if str(wanted) in names:
        return str(wanted)
    match [name for name in names if fold(name) == fold(str(wanted))]:
        case []:
            # On the command line, [kW] is a list of one name.
            return bracketed if (bracketed := f"[{wanted}]") in names else None
        case [name]:
            return name
        case several:
            raise LagwiseError(f"{wanted!r} could be any of {listing(several)}: spell it exactly.")


def require_name(wanted: object, names: Collection[str], option: str, kind: str = "column") -> str:
    found = match_name(wanted, names)
    if found is None:
        raise no_such_name(wanted, names, option, kind)
    return found


def no_such_name(
    wanted: object, names: Collection[str], option: str, kind: str = "column"
) -> LagwiseError:
    folded = {fold(name): name for name in names}
    close = difflib.get_close_matches(fold(str(wanted)), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return LagwiseError(
        f"{option}: there is no {kind} {wanted!r}.{hint} The {kind}s are {listing(names)}."
    )


def column_error(column: str | None, fault: str) -> LagwiseError:
    return LagwiseError(f"Column {quoted(column)} {fault}")


def distinct(names: Iterable[str]) -> list[str]:
    """Make the names unique by numbering the repeats: load, load.2."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, number = name, 1
        while candidate in taken:
            number += 1
            candidate = f"{name}.{number}"
        taken[candidate] = None
    return list(taken)


def listing(items: Iterable[object], most: int = 12) -> str:
    shown = [quoted(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def quoted(item: object) -> str:
    """A user's text for a message: on one line, short, and free of control characters."""
    text = str(item)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
