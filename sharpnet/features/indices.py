"""Spectral indices of reflectances from 0 to 1."""

from collections.abc import Callable

from torch import Tensor

_DARKEST = 1e-3  # Reflectances that sum to less are noise, and their ratio would be wild.


def normalised_difference(a: Tensor, b: Tensor) -> Tensor:
    """Return (a - b) / (a + b), kept from -1 to 1."""
    return (a - b).div_((a + b).clamp_min_(_DARKEST)).clamp_(-1, 1)


def evi(nir: Tensor, red: Tensor, blue: Tensor) -> Tensor:
    """Return the enhanced vegetation index, kept from -1 to 1."""
    return (2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1).clamp_min(0.1)).clamp(-1, 1)


def bare_soil(swir1: Tensor, red: Tensor, nir: Tensor, blue: Tensor) -> Tensor:
    """Return the bare soil index."""
    return normalised_difference(swir1 + red, nir + blue)


def cover(ndvi: Tensor) -> Tensor:
    """Return the vegetated fraction, from 0 at an NDVI of 0.2 to 1 at 0.5."""
    return ((ndvi - 0.2) / 0.3).clamp(0, 1).square()


def scaled_cover(ndvi: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """Return TsHARP's vegetated fraction: 1 - ((high - NDVI) / (high - low))^0.625."""
    return 1 - ((high - ndvi) / (high - low + 1e-12)).clamp_min(1e-4) ** 0.625


INDICES: dict[str, tuple[tuple[str, ...], Callable[..., Tensor]]] = {
    "ndvi": (("nir", "red"), normalised_difference),
    "evi": (("nir", "red", "blue"), evi),
    "ndwi": (("green", "nir"), normalised_difference),
    "ndmi": (("nir", "swir1"), normalised_difference),
    "ndbi": (("swir1", "nir"), normalised_difference),
    "bsi": (("swir1", "red", "nir", "blue"), bare_soil),
    "cover": (("ndvi",), cover),
}
"""Each index's inputs and formula."""
