"""Results against ground stations. See docs/validation.md."""

from sharpnet.tasks.validation.matching import validate
from sharpnet.tasks.validation.report import Validation

__all__ = ["Validation", "validate"]
