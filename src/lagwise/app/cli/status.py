"""The account of a forecast that nobody watches: `--status` and `--strict`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lagwise.core.errors import NeedsAttention, on_warning
from lagwise.core.files import write_file
from lagwise.core.notices import Notice

# The kinds of notice that need attention, and what each means for its series.
TROUBLES = {"skipped": "skipped", "no_new_rows": "stale", "late": "stale", "worse": "needs_fit"}


@contextmanager
def accounted(file: str | None, strict: bool) -> Iterator[dict[str, Any]]:
    """Yields the account, for the command to add its count of `series`."""
    account: dict[str, Any] = {"status": "failed", "series": 0}
    warnings: list[Notice] = []
    try:
        with on_warning(warnings.append):
            yield account
        troubles = sorted({TROUBLES[notice.kind] for notice in warnings if notice.kind in TROUBLES})
        account |= {"status": "attention" if troubles else "ok", "troubles": troubles}
    except Exception as error:
        account["error"] = str(error)
        raise
    finally:
        # After a failure too, or an earlier run's account would pass for this one's.
        if file:
            account["notices"] = [notice.plain("warning") for notice in warnings]
            write_file(file, json.dumps(account, indent=2) + "\n")
    if strict and troubles:
        raise NeedsAttention(
            f"The forecast was written, but needs attention: {', '.join(troubles)}."
        )
