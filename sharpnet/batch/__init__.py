"""Many scenes in one go, on any number of devices or machines. Start at `run.run_batch`."""

from sharpnet.batch.hidden_dates import holdout
from sharpnet.batch.jobs import Outcome
from sharpnet.batch.run import run_batch

__all__ = ["Outcome", "holdout", "run_batch"]
