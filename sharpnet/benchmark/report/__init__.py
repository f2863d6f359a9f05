"""report.html: one file that needs no network."""

from sharpnet.benchmark.report.maps import Album
from sharpnet.benchmark.report.page import Protocol, write_report

__all__ = ["Album", "Protocol", "write_report"]
