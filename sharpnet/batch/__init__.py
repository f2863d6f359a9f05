"""Many scenes in one go, on any number of devices or machines. Start at `run.run_batch`."""

from sharpnet.batch.jobs import Outcome
from sharpnet.batch.run import run_batch

__all__ = ["Outcome", "run_batch"]
