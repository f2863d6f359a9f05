"""The single-channel algorithm of Jiménez-Muñoz and Sobrino 2003. Radiances are in W/m²/sr/µm."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.floating]

_BARE_NDVI, _FULL_NDVI = 0.2, 0.5
_WATER = 0.99


@dataclass(frozen=True)
class Channel:
    """A thermal band's constants."""

    k1: float
    k2: float
    psi: tuple[float, ...] | None = None
    """c1, c2 and c3 of each of the three atmospheric functions, c1 w² + c2 w + c3 for water vapour w in g/cm²."""
    soil: float = 0.97
    """The emissivity of bare soil, and next that of full cover."""
    vegetation: float = 0.99

    def brightness(self, radiance: Values) -> Values:
        """The temperature of a black body with this radiance."""
        return self.k2 / np.log1p(self.k1 / radiance)

    def emissivity(self, ndvi: Values) -> Values:
        """Estimate the emissivity by thresholds of NDVI, taking negative values for water."""
        cover = np.square(((ndvi - _BARE_NDVI) / (_FULL_NDVI - _BARE_NDVI)).clip(0, 1))
        return np.where(ndvi < 0, _WATER, self.soil + (self.vegetation - self.soil) * cover)

    def from_vapour(self, radiance: Values, emissivity: Values | float, vapour: Values | float) -> Values:
        """The surface's temperature, by Planck's law made linear at the brightness temperature."""
        assert self.psi is not None
        psi1, psi2, psi3 = ((c1 * vapour + c2) * vapour + c3 for c1, c2, c3 in np.reshape(self.psi, (3, 3)).tolist())
        bright = self.brightness(radiance)
        return bright + bright**2 / self.k2 * (((psi1 * radiance + psi2) / emissivity + psi3) / radiance - 1)

    def from_atmosphere(
        self, radiance: Values, emissivity: Values | float, transmittance: float, upwelling: float, downwelling: float
    ) -> Values:
        """The surface's temperature under a known atmosphere, with no approximation."""
        return self.brightness(((radiance - upwelling) / transmittance - downwelling) / emissivity + downwelling)


# The functions are the published fits to TIGR61 (ASTER), TIGR1761 (Landsat 5, 7) and GAPRI4838 (Landsat 8).
CHANNELS = {
    "aster-13": Channel(
        866.468575,
        1350.069147,
        (0.05327, -0.03937, 1.05742, -0.48444, -0.74611, -0.03015, 0.00764, 1.24532, -0.39461),
        soil=0.968,
    ),
    "aster-14": Channel(
        641.326517, 1271.221673, (0.07965, -0.09580, 1.08983, -0.66528, -0.48582, -0.17029, -0.01578, 1.46358, -0.52486)
    ),
    "landsat-5": Channel(
        607.76, 1260.56, (0.07518, -0.00492, 1.03189, -0.59600, -1.22554, 0.08104, -0.02767, 1.43740, -0.25844)
    ),
    "landsat-7": Channel(
        666.09, 1282.71, (0.06518, 0.00683, 1.02717, -0.53003, -1.25866, 0.10490, -0.01965, 1.36947, -0.24310)
    ),
    "landsat-8": Channel(
        774.8853,
        1321.0789,
        (0.04019, 0.02916, 1.01523, -0.38333, -1.50294, 0.20324, 0.00918, 1.36072, -0.27514),
        soil=0.971,
        vegetation=0.987,
    ),
}
