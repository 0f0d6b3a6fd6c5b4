"""Users' text, made safe to draw."""

import textwrap
from functools import cache

from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

# It comes with matplotlib. The others are used if installed, for the scripts that it lacks.
MAIN_FONT = "DejaVu Sans"
FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Noto Sans Devanagari", "Noto Sans Thai"),
    *("Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "Arial Unicode MS"),
)
MISSING_GLYPH = "□"


@cache
def font_families() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return [MAIN_FONT, *(name for name in FALLBACK_FONTS if name in installed)]


def literal(text: object, most: int = 40) -> str:
    """Text that matplotlib draws as it reads: never as mathematics, and with no warning."""
    drawable = (each if _has_glyph(each) else MISSING_GLYPH for each in _shortened(text, most))
    return "".join(drawable).replace("$", r"\$")


def on_two_lines(text: str, width: int) -> str:
    first, *rest = textwrap.wrap(text, width) or [""]
    return "\n".join(literal(line, width) for line in (first, " ".join(rest)) if line)


def _shortened(text: object, most: int) -> str:
    """On one line. Long text loses its middle, since the names of inputs differ at their ends."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: (most - 1) // 2]}…{line[-(most // 2) :]}"


@cache
def _has_glyph(letter: str) -> bool:
    fonts = (get_font(findfont(FontProperties(family=[name]))) for name in font_families())
    return any(font.get_char_index(ord(letter)) for font in fonts)
