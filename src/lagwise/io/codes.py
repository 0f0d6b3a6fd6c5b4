"""Numbers such as -999 that stand for a missing value."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.errors import LagwiseError

_NINES = [
    float(f"{'9' * whole}.{'9' * fraction}")
    for whole in range(1, 10)
    for fraction in range(5)
    if whole + fraction > 1
]
_USUAL = np.array(
    [
        *(-nines for nines in _NINES),
        *(nines for nines in _NINES if nines >= 99),
        *(-200, -777, -888, -7777, -8888, -32767, -32768, 32767, 65535),
        *(1e20, 1e30, -1e30, 9.96921e36, -9.96921e36),
    ]
)
_DECLARATION = re.compile(r"(?i)missing|no[ _]?data|fill[ _]?value|not available|fehlwert")
# Other numbers in such a line are counts and years.
_CODE = re.compile(r"(?<![\w.)-])(?:-\d+(?:\.\d+)?|99+(?:\.(?:9+0*|0+))?)(?![\w%]|[.-]\d| %)")


def require_codes(codes: Iterable[object]) -> tuple[float | str, ...]:
    """The user's codes, as numbers where they are numbers."""
    checked: list[float | str] = []
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise LagwiseError(
                f"data.missing must list numbers or words, as in [-200]; got {code!r}."
            )
        try:
            checked.append(float(code) if np.isfinite(float(code)) else str(code))
        except ValueError:
            checked.append(str(code).strip())
    return tuple(checked)


def declared_codes(remarks: Iterable[str]) -> tuple[float, ...]:
    """The codes that lines such as "Missing value: -999" declare."""
    clauses = (clause for line in remarks for clause in re.split(r";|[.,] +(?=[A-Z])", line))
    return tuple(map(float, _CODE.findall(";".join(filter(_DECLARATION.search, clauses)))))


def is_code(numbers: np.ndarray, codes: ArrayLike) -> np.ndarray:
    """Which numbers are among the codes, also where -999.9 was stored in single precision."""
    codes = np.asarray(codes, dtype=np.float64)
    inexact = codes[((codes % 1 != 0) & (np.abs(codes) < 1e5)) | (np.abs(codes) >= 1e20)]
    with np.errstate(over="ignore"):
        single = inexact.astype(np.float32)
    # 9999.9999 would round to 10000, which is an ordinary number.
    single = single[(single != np.round(single)) | (np.abs(single) >= 1e19)]
    return pd.Index(numbers).isin(np.append(codes, single))


def show_code(code: float) -> str:
    """The code without the digits that single precision adds."""
    return str(int(code)) if code % 1 == 0 and abs(code) < 1e15 else f"{code:.7g}"


def evident_codes(numbers: np.ndarray) -> list[float]:
    """The usual codes that occur among the numbers and lie far from all the others."""
    suspect = is_code(numbers, _USUAL)
    if not suspect.any() or len(others := np.unique(numbers[~suspect & np.isfinite(numbers)])) < 2:
        return []
    codes, counts = np.unique(numbers[suspect], return_counts=True)
    low, high = others[0], others[-1]

    def is_far(code: float, count: int) -> bool:
        if code > 0:
            # A price or a peak may well be 99 or 999, so it must stand out more.
            return len(others) >= 5 and code > 3 * max(high, -low) and (count > 1 or code >= 999)
        if code < low - (high - low) and code < 2 * low:
            return code <= -99 or (count > 1 and low >= 0)
        # The only negative value, again and again, unless it is the refund of a usual price.
        return code <= -99 and low >= 0 and count >= 3 and -code not in codes

    return [float(code) for code, count in zip(codes, counts, strict=True) if is_far(code, count)]
