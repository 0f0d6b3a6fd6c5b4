"""What a run found: in words, in figures and as an HTML page."""

from typing import TYPE_CHECKING

from lagwise.core import lazy_exports

if TYPE_CHECKING:
    from lagwise.report.findings import Findings
    from lagwise.report.page import Report, figures

__all__ = ["Findings", "Report", "figures"]
# The terminal shares the words, and need not wait for matplotlib.
__getattr__ = lazy_exports(__name__, {"findings": ["Findings"], "page": ["Report", "figures"]})
