"""One self-contained HTML page about a fit."""

from xfme._plots.report.page import report

__all__ = ["report"]
