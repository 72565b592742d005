"""One HTML file that says whether a fitted model, or a fleet of them, can be trusted."""

from offline.report.page import write_report
from offline.report.subject import Subject

__all__ = ["Subject", "write_report"]
