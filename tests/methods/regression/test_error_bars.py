"""The regressions' standard errors cover the truth, for pixels and for fields."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from scenes import holed, world

from sharpnet import sharpen, zonal

LAND = world((240, 240))
TRUTH = LAND.temperature.data[0]


def covered(result, where=np.s_[:]):
    value, error = result.data
    return np.mean((abs(value - TRUTH) < 1.645 * error)[where])


@pytest.mark.parametrize("method", ["local-ridge", "atprk", "gwrk", "dck"])
@pytest.mark.parametrize("factor", [4, 20])
def test_ninety_percent_intervals_hold_about_that_share(method, factor):
    most_at_4 = 0.99 if method == "dck" else 0.985
    assert (
        0.78
        < covered(sharpen(LAND.coarse(factor), LAND.guides, method=method, uncertainty=True))
        < (most_at_4 if factor == 4 else 0.999)
    )


@pytest.mark.parametrize("others", [[], [LAND.elevation]], ids=["no guide", "a DEM alone"])
def test_bars_widen_where_the_bands_are_missing(others):
    gap = np.s_[:, 120:]
    result = sharpen(LAND.coarse(8), [holed(LAND.guides, gap), *others], method="local-ridge", uncertainty=True)
    assert result.data[1][gap].mean() > 1.5 * result.data[1][:, :120].mean()
    assert covered(result, gap) > 0.8


def test_a_field_of_whole_kilometre_pixels_is_uncertain_unless_the_guides_show_a_sharp_sensor():
    coarse, guides = (
        replace(each, transform=each.transform * Affine.scale(4)) for each in (LAND.coarse(8), LAND.guides)
    )
    ring = [coarse.transform * corner for corner in ((4, 4), (8, 4), (8, 8), (4, 8), (4, 4))]
    field = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    fields = {"type": "FeatureCollection", "crs": {"properties": {"name": coarse.crs.to_wkt()}}, "features": [field]}

    def share_of_a_pixels_error(**options):
        result = sharpen(coarse, uncertainty=True, **options)
        return zonal(result, fields)["standard_error"][0] / result.data[1][32:64, 32:64].mean()

    assert share_of_a_pixels_error(factor=8, method="atpk") > 0.3
    assert share_of_a_pixels_error(guides=guides, method="local-ridge") < 0.05
