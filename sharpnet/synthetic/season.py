"""A simulated growing season on a simulated landscape, for the demo, the tests and timing."""

from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import features, warp

from sharpnet.grid import LONLAT
from sharpnet.io.raster.memory import Raster
from sharpnet.synthetic.landscape import blur, landscape

_CROPS = ("maize", "wheat", "alfalfa", "sunflower")
_LEAF_LESS_SOIL = (-0.08, -0.08, -0.15, 0.20, -0.16, -0.22)
_SMALLEST_FIELD = 120  # Pixels.


class Season:
    """Days on which crops grow and ripen at their own times, under changing weather and clouds.

    Args:
        start: The first day.
        days: Their number.
        shape: The rows and columns of 30 m pixels.
        seed: Picks the landscape and the weather.

    Examples:
        >>> season = Season(date(2024, 6, 1), 10, (64, 64))
        >>> season.temperature(season.days[3]).tags["ACQUISITION_TIME"]
        '2024-06-04T10:20:00Z'
    """

    def __init__(self, start: date, days: int, shape: tuple[int, int] = (448, 448), seed: int = 0) -> None:
        self.land, self._seed = landscape(shape, seed), seed
        assert self.land.parcels is not None
        self._parcels = self.land.parcels
        self.days = [start + timedelta(number) for number in range(days)]
        rng = np.random.default_rng([seed, 1])
        self._peaks = rng.uniform(120, 240, self._parcels.max() + 1)
        self._weather = dict(zip(self.days, 9 * blur(rng.standard_normal((days + 20, 1)), 1.5)[10:, 0], strict=False))

    def temperature(self, day: date) -> Raster:
        """Return a day's true temperature under a clear sky, in kelvin."""
        typical, summer = self.land.temperature, np.cos(2 * np.pi * (day.timetuple().tm_yday - 200) / 365)
        rng, parcels = np.random.default_rng([self._seed, day.toordinal(), 1]), self._parcels
        irrigation = rng.normal(0, 0.8, len(self._peaks))[parcels] * (parcels > 0)  # No other day tells it.
        by_field = blur(irrigation - 8 * self._growth(day) + rng.normal(0, 0.6, parcels.shape), 0.7)
        pattern = (typical.data - typical.data.mean()) * (0.7 + 0.3 * summer) + by_field
        kelvin = 293 + 13 * summer + 0.5 * self._weather[day] + pattern
        return self._on(day, replace(typical, data=kelvin.astype(np.float32)))

    def guides(self, day: date) -> Raster:
        """Return a day's six bands of reflectance."""
        bands = self.land.guides.data + np.reshape(_LEAF_LESS_SOIL, (-1, 1, 1)) * self._growth(day)
        return self._on(day, replace(self.land.guides, data=bands.clip(0.005).astype(np.float32)))

    def clouds(self, day: date) -> NDArray[np.bool_]:
        """Return where the sky is cloudy. About half of the days are clear, and a fifth overcast."""
        rng = np.random.default_rng([self._seed, day.toordinal()])
        share = np.clip(rng.uniform(-1.4, 1.6), 0, 1)
        sky = blur(rng.standard_normal(self._parcels.shape), 40)
        return np.full(sky.shape, bool(share)) if share in (0, 1) else sky < np.quantile(sky, share)

    def fields(self, most: int, margin: int = 0) -> dict[str, Any]:
        """Return as GeoJSON the fields nearest to the middle, which lie at least ``margin`` pixels from the edge."""
        grid, parcels = self.land.temperature.grid, self._parcels.astype(np.int32)
        inner = shapely.box(*grid.crop(grid.window.pad(-margin)).bounds)
        shapes = (shapely.geometry.shape(s) for s, _ in features.shapes(parcels, parcels > 0, transform=grid.transform))
        large = [s for s in shapes if s.area > _SMALLEST_FIELD * grid.pixel_size**2 and inner.contains(s)]
        listed = [
            {
                "type": "Feature",
                "properties": {"name": f"Field {number}", "crop": _CROPS[number % len(_CROPS)]},
                "geometry": dict(warp.transform_geom(grid.crs, LONLAT, shape.simplify(grid.pixel_size), precision=6)),
            }
            for number, shape in enumerate(sorted(large, key=inner.centroid.distance)[:most], 1)
        ]
        return {"type": "FeatureCollection", "features": listed}

    def _growth(self, day: date) -> NDArray[np.float64]:
        """Return each pixel's green cover, less its usual one."""
        cover = 0.6 * np.exp(-0.5 * ((day.timetuple().tm_yday - self._peaks) / 30) ** 2) - 0.25
        return np.where(self._parcels > 0, cover[self._parcels], 0)

    def _on(self, day: date, raster: Raster) -> Raster:
        return replace(raster, tags={"SOURCE": "simulated", "ACQUISITION_TIME": f"{day}T10:20:00Z"})
