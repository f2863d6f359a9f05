"""Compare methods on pairs of a coarse image and its known fine truth."""

from sharpnet.benchmark.case import Case, run_case
from sharpnet.benchmark.ranking import rank
from sharpnet.benchmark.results_csv import read_results
from sharpnet.benchmark.runner import export_pairs, run

__all__ = ["Case", "export_pairs", "rank", "read_results", "run", "run_case"]
