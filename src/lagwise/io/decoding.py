"""A file's bytes as text."""

import re

from lagwise.core.errors import LagwiseError
from lagwise.io.options import WESTERN, ReadOptions
from lagwise.io.result import Facts

_UNICODE = ["ascii", "utf-8", "utf-8-sig"]
_UNICODE += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19]")
_SAMPLE = 1 << 16


def decode(content: bytes, options: ReadOptions, facts: Facts) -> str:
    """The text, with line feeds as its line ends.

    Code pages agree on digits, so a wrong one can only misspell names and categories.
    """
    import chardet

    encoding = (
        options.encoding
        or chardet.detect(
            content,
            max_bytes=len(content) + 1,
            include_encodings=[*_UNICODE, WESTERN],
            compat_names=False,
        )["encoding"]
    )
    if encoding == WESTERN and not options.encoding:
        encoding = options.code_page
        facts.note(
            f"The file is not Unicode, and was read as {encoding}: see data.encoding.", guess=True
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise LagwiseError(
            f"data.encoding must be a name such as utf-8 or cp1250; got {encoding!r}."
        ) from None
    except UnicodeError:
        text = None
    if text is None or len(_CONTROLS.findall(text, 0, _SAMPLE)) > max(
        min(len(text), _SAMPLE) / 50, 2
    ):
        raise LagwiseError(
            f"The file is not a table in {encoding or 'utf-8'} text, a workbook or Parquet. If it "
            "is other text, set data.encoding."
        )
    text = re.sub(r"\r+\n?", "\n", text.replace("\r\n", "\n")) if "\r" in text else text
    return text.replace("\x00", "").replace("\ufeff", "").rstrip("\x1a")
