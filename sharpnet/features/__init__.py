"""The variables that a regression sees, derived from the guides, the sun's position and weather stations."""

from sharpnet.features.base import Feature, FeatureOptions, Features
from sharpnet.features.registry import available, build, paper_variables

__all__ = ["Feature", "FeatureOptions", "Features", "available", "build", "paper_variables"]
