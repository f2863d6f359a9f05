"""Hydra sweeps over methods, their options and the data. See docs/sweeps.md."""

from sharpnet.sweep.run import Outcome, sweep

__all__ = ["Outcome", "sweep"]
