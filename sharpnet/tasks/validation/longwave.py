"""Surface temperature from a station's longwave fluxes (Li 2024, equations 1 and 2)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sharpnet.errors import SharpnetError

Numbers = NDArray[np.float64]

STEFAN_BOLTZMANN = 5.670374419e-8
MODIS_WEIGHTS = (0.2122, 0.3859, 0.4029)
"""The weights of the emissivities in bands 29, 31 and 32."""
EMISSIVITIES = (0.5, 1.0)
USUAL_EMISSIVITY = 0.97


def broadband(emissivity: float | str | Sequence[float]) -> float:
    """Return the broadband emissivity, given as one value or as those of MODIS bands 29, 31 and 32."""
    try:
        values = np.array(emissivity.split(",") if isinstance(emissivity, str) else emissivity, float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) not in (1, 3) or not ((EMISSIVITIES[0] <= values) & (values <= EMISSIVITIES[1])).all():
        raise SharpnetError(
            f"--emissivity is {emissivity}. Give one broadband value from 0.5 to 1, or three for MODIS bands 29, 31 "
            "and 32, such as 0.95,0.98,0.985."
        )
    return float(values[0] if len(values) == 1 else values @ MODIS_WEIGHTS)


def surface_temperature(up: Numbers, down: Numbers, emissivity: ArrayLike) -> Numbers:
    """Return the temperature in kelvin, from the upwelling and downwelling fluxes in W/m²."""
    emissivity = np.asarray(emissivity)
    with np.errstate(invalid="ignore"):
        return ((up - (1 - emissivity) * down) / (emissivity * STEFAN_BOLTZMANN)) ** 0.25
