"""Compare methods on pairs of a coarse image and its known fine truth."""

from sharpnet.benchmark.case import Case, run_case
from sharpnet.benchmark.paired import PairedDifference, paired_difference
from sharpnet.benchmark.ranking import rank
from sharpnet.benchmark.results_csv import read_results
from sharpnet.benchmark.runner import export_pairs, run

__all__ = ["Case", "PairedDifference", "export_pairs", "paired_difference", "rank", "read_results", "run", "run_case"]
