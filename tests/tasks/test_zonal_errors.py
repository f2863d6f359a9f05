"""The standard error of a field's mean."""

import numpy as np
import pytest
import shapely
from affine import Affine
from modis_files import write_mod11a1
from numpy.testing import assert_allclose
from rasterio.crs import CRS
from scipy.spatial.distance import cdist

import sharpnet
from sharpnet import Raster
from sharpnet.data import find_sources, make_pair
from sharpnet.grid import Grid, Window
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.tasks.zonal.error_covariance import CoarseCells
from sharpnet.tasks.zonal.pixel_cover import Cover

UTM, PLACE = CRS.from_epsg(32633), Affine(30, 0, 500_000, 0, -30, 5_000_000)


def blocks(corners, side, place=PLACE, crs=UTM):
    rows, cols = np.transpose(corners)
    boxes = shapely.box(*place * (cols, rows), *place * (cols + side, rows + side))
    features = [box.__geo_interface__ for box in boxes]
    return {"type": "FeatureCollection", "crs": {"properties": {"name": crs.to_wkt()}}, "features": features}


def missed(result, truth, corners, side):
    """Each block's error over its standard error."""
    table = sharpnet.zonal(result, blocks(corners, side, result.transform, result.crs))
    errors = table["mean"] - [truth[row : row + side, col : col + side].mean(dtype=float) for row, col in corners]
    return (errors / table["standard_error"])[np.isfinite(errors) & (table["valid_share"] > 0.999)]


def rough(rng, side):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(side, side))) * (frequency**2 + 0.02**2) ** -0.75).real
    return 300 + 3 * field / field.std()


def observed(truth, factor):
    means = (truth.reshape(len(truth) // factor, factor, -1, factor) ** 4).mean((1, 3)) ** 0.25
    return Raster(means[None], PLACE * Affine.scale(factor), UTM, unit="K", tags={"ACQUISITION_TIME": "2020-06-01"})


@pytest.mark.parametrize("relation", [Affine.scale(4), Affine.scale(4.5), Affine(6, 3, -18, 0, 6, 0)], ids=range(3))
def test_the_variance_is_near_that_of_a_field_given_its_coarse_means(relation):
    side, reach, rng = 36, 0.4, np.random.default_rng(0)
    rows, cols = np.indices((side, side)).reshape(2, -1)
    within = (np.indices((8, 8)).reshape(2, -1, 1) + 0.5) / 8
    across, down = np.floor(~relation * (cols + within[0], rows + within[1]))
    cells = np.unique(down * 100 + across, return_inverse=True)[1].reshape(down.shape)
    means = np.zeros((cells.max() + 1, side**2))
    np.add.at(means, (cells, np.arange(side**2)), 1)
    points, length = np.column_stack([rows, cols]), reach * abs(relation.determinant) ** 0.5
    prior = sum(np.exp(-cdist(points, points + step) / length) for step in rng.triangular(-1, 0, 1, (12, 2)))
    prior = (prior + prior.T) / 2
    left = prior - prior @ means.T @ np.linalg.solve(means @ prior @ means.T, means @ prior)

    outlines = [(*rng.integers(8, 16, 2), *rng.integers(2, 14, 2)) for _ in range(20)]
    weights = np.array([(rows >= r) & (rows < r + h) & (cols >= c) & (cols < c + w) for r, c, h, w in outlines])
    field, pixel = np.nonzero(weights)
    cover = Cover(Window(0, 0, side, side), field, rows[pixel], cols[pixel], np.ones(len(field)))
    model = CoarseCells(cover, Grid(side, side, PLACE, UTM), Grid(20, 20, PLACE * relation, UTM), reach)
    found = model.variance(cover.share, np.sqrt(left.diagonal())[pixel], len(weights))
    gaps = np.abs(np.sqrt(found / ((weights @ left) * weights).sum(1)) - 1)
    assert np.median(gaps) < 0.08
    assert gaps.max() < 0.25


@pytest.mark.parametrize("factor", [4, 16])
def test_errors_cover_simulated_fields_of_every_size(tmp_path, factor):
    rng = np.random.default_rng(0)
    truth = rough(rng, 256)
    sharpnet.sharpen(observed(truth, factor), method="atpk", factor=factor, uncertainty=True).save(tmp_path / "a.tif")
    result = read_raster(tmp_path / "a.tif")
    for side in 1, factor // 2 + 1, factor + 1, 5 * factor + 1:
        ratios = missed(result, truth, rng.integers(0, 256 - side, (300, 2)), side)
        assert 0.3 < ratios.std() < 1.15, side  # The gains allow for the heavier tails of real scenes.


def test_whole_coarse_pixels_are_known_unless_the_sensor_is_blurred_or_noisy():
    coarse = observed(rough(np.random.default_rng(0), 64), 4)

    def errors(result):
        return sharpnet.zonal(result, blocks([(24, 24), (26, 26)], 8))["standard_error"]

    sharp, blurred = (sharpnet.sharpen(coarse, method="atpk", factor=4, uncertainty=True, psf=psf) for psf in (0, 0.5))
    whole, cut = errors(sharp)
    assert 0 < whole < cut / 5
    assert errors(blurred)[0] > 3 * whole
    sharp.tags["SHARPNET_SENSOR"] = sharp.tags["SHARPNET_SENSOR"].replace("[null]", "[1.0]")
    assert errors(sharp)[0] > cut


def test_a_kilometre_product_is_never_taken_as_exact(tmp_path):
    path = write_mod11a1(tmp_path, observed(rough(np.random.default_rng(0), 64), 4).data[0])
    found = []
    for coarse in path, sharpnet.convert(path):
        result = sharpnet.sharpen(coarse, method="atpk", factor=4, uncertainty=True)
        found.append(sharpnet.zonal(result, blocks([(24, 24)], 8, result.transform, result.crs))["standard_error"])
        result.to_xarray().to_netcdf(cube := tmp_path / "MOD11A1.061.nc")
        table = sharpnet.zonal(cube, blocks([(24, 24)], 8, result.transform, result.crs))
        assert table["standard_error"] == pytest.approx(found[-1], rel=1e-3)
    assert found[0] == pytest.approx(found[1], rel=1e-3)
    assert found[0] > 0.3 * np.nanmean(result.layers["standard_error"])


def test_each_band_has_its_own_errors_and_a_result_without_them_is_named():
    truth = rough(np.random.default_rng(0), 64)
    one, fields = observed(truth, 4), blocks([(26, 26)], 5)
    both = Raster(np.concatenate([one.data, 3 * one.data - 600]), one.transform, UTM, ("a", "b"), "K", one.tags)
    result = sharpnet.sharpen(both, method="atpk", factor=4, uncertainty=True)
    first, second = (sharpnet.zonal(result, fields, band=band)["standard_error"] for band in "ab")
    assert second == pytest.approx(3 * first, rel=0.1)
    results = [sharpnet.sharpen(one, method="atpk", factor=4, uncertainty=wanted) for wanted in (True, False)]
    with pytest.warns(sharpnet.SharpnetWarning, match="no error bars: 'result 2'"):
        found = sharpnet.zonal([*results, results[0].to_xarray()], fields)["standard_error"]
    assert_allclose(found, [first[0], np.nan, first[0]], rtol=1e-3)


def test_errors_cover_blocks_of_real_scenes(real_data):
    rng, found = np.random.default_rng(0), {2: [], 7: [], 19: []}
    for source in find_sources(real_data / "scenes" / "val")[::3]:
        pair = make_pair(source, 4)
        result = sharpnet.sharpen(pair.coarse, pair.guides, method="local-ridge", uncertainty=True)
        result.tags.setdefault("ACQUISITION_TIME", "2020-06-01")
        for side, ratios in found.items():
            corners = rng.integers(0, np.subtract(result.data.shape[1:], side), (100, 2))
            ratios.extend(missed(result, pair.truth.data[0], corners, side))
    for ratios in found.values():
        assert 0.88 < np.mean(np.abs(ratios) < 1.96) < 0.995
