"""Figures and the HTML page."""

from lagwise.report.findings import Findings
from lagwise.report.gallery import figures
from lagwise.report.page import Report

__all__ = ["Findings", "Report", "figures"]
