"""Hydra sweeps over methods, their options and the data."""

from sharpnet.sweep.run import Outcome, sweep

__all__ = ["Outcome", "sweep"]
