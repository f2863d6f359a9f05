"""Methods of the form trend plus residual."""

from sharpnet.methods.regression.base import GuidedOptions, RegressionSharpener

__all__ = ["GuidedOptions", "RegressionSharpener"]
