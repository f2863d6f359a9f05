"""The benchmark's report.html, a single file that needs no network."""

from sharpnet.benchmark.report.maps import MapPages
from sharpnet.benchmark.report.page import REPORT_FILES, RunDescription, write_report

__all__ = ["REPORT_FILES", "MapPages", "RunDescription", "write_report"]
