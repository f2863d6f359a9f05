"""Scoring results against ground stations."""

from sharpnet.tasks.validation.matching import validate
from sharpnet.tasks.validation.report import Validation

__all__ = ["Validation", "validate"]
