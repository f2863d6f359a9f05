"""Residual steps, which spread a coarse residual over the fine pixels, and conservation."""

from sharpnet.residuals.conservation import NO_CONSERVATION, Conservation
from sharpnet.residuals.spreading import Block, Interpolated, Kriged, KrigedSpread, Residual, Spread

__all__ = ["NO_CONSERVATION", "Block", "Conservation", "Interpolated", "Kriged", "KrigedSpread", "Residual", "Spread"]
