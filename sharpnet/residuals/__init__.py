"""Ways to carry what a regression leaves from the coarse pixels to the fine ones."""

from sharpnet.residuals.conservation import NO_CONSERVATION, Conservation
from sharpnet.residuals.spreading import Block, Interpolated, Kriged, KrigedSpread, Residual, Spread

__all__ = ["NO_CONSERVATION", "Block", "Conservation", "Interpolated", "Kriged", "KrigedSpread", "Residual", "Spread"]
