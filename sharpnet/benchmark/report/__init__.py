"""The benchmark's report.html, a single file that needs no network."""

from sharpnet.benchmark.report.maps import MapPages
from sharpnet.benchmark.report.page import RunDescription, write_report

__all__ = ["MapPages", "RunDescription", "write_report"]
