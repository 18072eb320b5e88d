"""The report: one self-contained HTML file on one run, or on several side by side."""

from gridloop.reporting.page import write_report

__all__ = ["write_report"]
