"""Broadband albedo: the published formulas, the bands' names and scales, and the stepwise fit."""

import json

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from scenes import block_mean
from scipy import stats
from scipy.spatial.distance import cdist

import sharpnet
from sharpnet import AlbedoFormula, Raster, SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.tasks.albedo.stepwise import forward_steps, mahalanobis_outliers

PLACE, CRS = Affine(30, 0, 500_000, 0, -30, 4_000_000), "EPSG:32633"
ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")
B = np.random.default_rng(0).uniform(0.1, 0.4, (13, 40, 48)).round(3)  # By band number.
LANDSAT = 0.356 * B[2] + 0.130 * B[4] + 0.373 * B[5] + 0.085 * B[6] + 0.072 * B[7] - 0.0018
MODIS = 0.160 * B[1] + 0.291 * B[2] + 0.243 * B[3] + 0.116 * B[4] + 0.112 * B[5] + 0.081 * B[7] - 0.0015
ASTER = 0.484 * B[1] + 0.335 * B[3] - 0.324 * B[5] + 0.551 * B[6] + 0.305 * B[8] - 0.367 * B[9] - 0.0015
SENTINEL = 0.2266 * B[2] + 0.1236 * B[3] + 0.1573 * B[4] + 0.3417 * B[8] + 0.1170 * B[11] + 0.0338 * B[12]


def write(path, data, names=(), dtype="float32", nodata=None, transform=PLACE):
    data = np.reshape(data, (-1, *np.shape(data)[-2:]))
    count, height, width = data.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, CRS, transform, dtype, nodata) as file:
        file.write((data if dtype == "float32" else data.round()).astype(dtype))
        file.descriptions = names or [None] * count
    return str(path)


def named():
    return Raster(B[2:8], PLACE, CRS, ROLES)


def command(*arguments):
    return CliRunner().invoke(commands, ["albedo", *map(str, arguments)], catch_exceptions=False).output


@pytest.mark.parametrize(
    ("pattern", "numbers", "scale", "offset", "expected"),
    [
        ("LC08_L2SP_008059_20191201_20200825_02_T1_SR_B{}.TIF", range(1, 8), 2.75e-5, -0.2, LANDSAT),
        ("MOD09GA.061_sur_refl_b0{}_1_doy2020001_aid0001.tif", range(1, 8), 1e-4, 0, MODIS),
        ("MCD43A3.061_Albedo_WSA_Band{}_doy2020001_aid0001.tif", range(1, 8), 1e-3, 0, MODIS),
        ("AST_07XT_00307042000_SurfaceReflectance.Band{}.tif", range(1, 10), 1e-3, 0, ASTER),
        ("AST_07XT_00307042010_SurfaceReflectance.Band{}.tif", (1, 2, 3), 1e-3, 0, 0.696 * B[1] + 0.299 * B[3] + 0.008),
        ("T32TQM_N0509_20230718T100601_B{:02}.tif", range(1, 13), 1e-4, -0.1, SENTINEL),
    ],
    ids=["landsat", "modis", "modis-albedo", "aster", "aster-vnir", "sentinel-2"],
)
def test_each_sensor_gets_its_formula_and_scale(tmp_path, pattern, numbers, scale, offset, expected):
    folder = tmp_path / "S2A_MSIL2A_N0509_R022.SAFE"
    folder.mkdir()
    files = [write(folder / pattern.format(n), (B[n] - offset) / scale, dtype="uint16") for n in numbers]
    np.testing.assert_allclose(sharpnet.albedo(files[::-1]).data[0], expected.clip(0, 1), atol=3e-5)


def test_numbers_can_be_given_for_an_unnamed_stack():
    found = sharpnet.albedo(Raster(B[1:8], PLACE, CRS), formula="modis", roles="b1,b2,b3,b4,b5,-,B07")
    np.testing.assert_allclose(found.data[0], MODIS, atol=1e-6)


def test_only_the_gaps_of_bands_in_use_count():
    bands = named()
    bands.data = bands.data.copy()
    bands.data[1], bands.data[3, 5, 7] = np.nan, np.nan
    assert np.argwhere(np.isnan(sharpnet.albedo(bands).data[0])).tolist() == [[5, 7]]


def test_coarser_bands_come_onto_the_finest_grid():
    nir = Raster(np.full((20, 24), 0.3), PLACE * Affine.scale(2), CRS, "nir")
    found = sharpnet.albedo([nir, Raster(B[1], PLACE, CRS, "green")], formula="aster-vnir")
    np.testing.assert_allclose(found.data[0], 0.696 * B[1] + 0.299 * 0.3 + 0.008, atol=1e-6)


def test_results_are_clipped_with_a_warning():
    with pytest.warns(SharpnetWarning, match="clipped"):
        found = sharpnet.albedo(named(), formula=AlbedoFormula({"nir": 10}, -2))
    assert (found.data.min(), found.data.max()) == (0, 1)


def test_the_command_writes_a_file_that_sharpens_as_albedo(tmp_path):
    out = tmp_path / "broad.tif"
    assert "Liang 2001" in command(write(tmp_path / "bands.tif", B[2:8], ROLES), "-o", out)
    np.testing.assert_allclose(read_raster(out).data[0], LANDSAT, atol=1e-6)
    assert sharpnet.sharpen(out, factor=2, method="bicubic").unit == "albedo"


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"x.tif": ROLES[1:4]}, {}, "No formula suits"),
        ({"x.tif": ROLES[1:4]}, {"formula": "landsat"}, "blue is not among"),
        ({"x.tif": ROLES, "y.tif": ("nir",)}, {}, "Both band 4 of x.tif and y.tif are nir"),
        ({"S2A.tif": ("B02", "B03", "B04", "B05", "B08", "B12")}, {"formula": "modis"}, "from Sentinel-2"),
        ({"S2A.tif": ("B02",), "LC08.tif": ("SR_B4",)}, {}, "one sensor"),
        ({"x.tif": ROLES}, {"formula": "sentinel2"}, "Did you mean 'sentinel-2'"),
        ({"x.tif": ROLES}, {"roles": "red,nir"}, "lists 2"),
        ({"x.tif": ROLES}, {"scale": 100}, "not a reflectance"),
    ],
)
def test_unusable_bands_are_refused(tmp_path, files, options, message):
    paths = [write(tmp_path / name, B[: len(names)], names) for name, names in files.items()]
    with pytest.raises(SharpnetError, match=message):
        sharpnet.albedo(paths, out=tmp_path / "out.tif", **options)
    assert len(list(tmp_path.iterdir())) == len(files)


def test_counts_without_a_true_scale_are_refused(tmp_path):
    level1 = [write(tmp_path / f"LC08_L1TP_B{n}.TIF", (B[n] + 0.1) / 2e-5, dtype="uint16") for n in range(2, 8)]
    with pytest.raises(SharpnetError, match="sine of the sun"):
        sharpnet.albedo(level1)
    np.testing.assert_allclose(sharpnet.albedo(level1, scale=2e-5, offset=-0.1).data[0], LANDSAT, atol=3e-5)
    with pytest.raises(SharpnetError, match="ASTER counts"):
        sharpnet.albedo(write(tmp_path / "aster.tif", B[1:4] * 1000, ("B01", "B02", "B3N"), "int16"))


def test_an_input_is_never_overwritten(tmp_path):
    path = write(tmp_path / "bands.tif", B[2:8], ROLES)
    with pytest.raises(SharpnetError, match="one of the inputs"):
        sharpnet.albedo(path, out=path)


def test_the_steps_reproduce_mokhtaris_first_models():
    """From the means, deviations and correlations of ASTER's bands 1, 2, 3 and 8 and the albedo in Tables 5 and 6."""
    mean, spread = [0.2210, 0.2957, 0.3571, 0.3288, 0.2688], [0.02851, 0.03821, 0.02612, 0.03149, 0.02578]
    correlation = np.eye(5)
    correlation[np.triu_indices(5, 1)] = [0.972, 0.626, 0.805, 0.960, 0.659, 0.808, 0.957, 0.340, 0.785, 0.789]
    noise = np.random.default_rng(0).normal(size=(5000, 5))
    white = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(4999)
    values = (white @ np.linalg.cholesky(correlation.T).T * spread + mean).T
    steps = forward_steps(values[:4], values[4], 4, 10)
    assert steps[-1].chosen == (0, 2, 3)  # Band 2 is collinear with band 1.
    published = [(0.868, 0.077), (0.696, 0.299, 0.008), (0.507, 0.356, 0.177, -0.028)]
    for step, coefficients, r2 in zip(steps, published, (0.921, 0.976, 0.991), strict=True):
        np.testing.assert_allclose([*step.slopes, step.intercept, step.r2], [*coefficients, r2], atol=3e-3)


def test_a_step_equals_least_squares_and_noise_does_not_enter():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 400))
    x[2] += 2 * x[0]
    y = x[0] + 1.5 * x[2] + rng.normal(size=400)
    last = forward_steps(x, y, 3, 10)[-1]
    solution, squares = np.linalg.lstsq(np.c_[x[2], x[0], np.ones(400)], y, rcond=None)[:2]
    assert last.chosen == (2, 0)
    np.testing.assert_allclose([*last.slopes, last.intercept], solution)
    assert last.standard_error == pytest.approx(np.sqrt(squares[0] / 397))
    assert last.vif == pytest.approx(1 / (1 - np.corrcoef(x[0], x[2])[0, 1] ** 2))


def test_outliers_match_scipy():
    x = np.random.default_rng(0).standard_t(4, size=(7, 3000))
    distances = cdist(x.T, x.mean(1)[None], "mahalanobis", VI=np.linalg.inv(np.cov(x)))[:, 0]
    expected = distances**2 > stats.chi2.ppf(0.999, 7)
    assert expected.sum() > 10
    np.testing.assert_array_equal(mahalanobis_outliers(x, 0.001), expected)
    np.testing.assert_array_equal(mahalanobis_outliers(np.vstack([x, x[0]]), 0.001), expected)
    assert not mahalanobis_outliers(x, 0).any()


@pytest.mark.parametrize("factor", [1, 4])
def test_a_fit_finds_the_formula_behind_a_reference_on_any_grid(factor):
    reference = Raster(block_mean(LANDSAT, factor, 1), PLACE * Affine.scale(factor), CRS, unit="albedo")
    found = sharpnet.fit_albedo(named(), reference)
    expected = {"nir": 0.373, "blue": 0.356, "red": 0.13, "swir1": 0.085, "swir2": 0.072}
    assert found.weights == pytest.approx(expected, abs=1e-4)
    assert [*sharpnet.fit_albedo(named(), reference, max_bands=2).weights] in (["nir", "blue"], ["blue", "nir"])


def test_a_finer_reference_is_averaged():
    bands = Raster(block_mean(B[2:8], 4, 1), PLACE * Affine.scale(4), CRS, ROLES)
    found = sharpnet.fit_albedo(bands, Raster(LANDSAT, PLACE, CRS, unit="albedo"))
    assert found.weights["nir"] == pytest.approx(0.373, abs=1e-4)


def test_cloud_is_screened_out_of_a_fit():
    bands = B[2:8].copy()
    bands[:, :2, :5] = 0.95
    rasters = Raster(bands, PLACE, CRS, ROLES), Raster(LANDSAT, PLACE, CRS, unit="albedo")
    found = sharpnet.fit_albedo(*rasters)
    assert (found.fit["outliers"], found.weights["nir"]) == (10, pytest.approx(0.373, abs=1e-4))
    with pytest.warns(SharpnetWarning, match="explain only"):
        assert sharpnet.fit_albedo(*rasters, outliers=0).weights["nir"] < 0.33


def test_a_fitted_formula_is_saved_and_used_again(tmp_path):
    bands, saved = write(tmp_path / "bands.tif", B[2:8], ROLES), tmp_path / "mine.json"
    assert "Not taken: green" in command(
        bands, "--fit", write(tmp_path / "albedo.tif", LANDSAT), "--save-formula", saved
    )
    command(bands, "--formula", saved, "-o", tmp_path / "out.tif")
    np.testing.assert_allclose(read_raster(tmp_path / "out.tif").data[0], LANDSAT, atol=1e-5)


def test_a_thermal_band_never_passes_for_a_reflectance():
    reference, heat = Raster(LANDSAT, PLACE, CRS, unit="albedo"), 290 + 50 * LANDSAT
    assert "nir" in sharpnet.fit_albedo([named(), Raster(heat, PLACE, CRS, unit="K")], reference).weights
    with pytest.raises(SharpnetError, match="raster 2 is not a reflectance"):
        sharpnet.fit_albedo([named(), Raster(heat, PLACE, CRS)], reference)


def test_a_temperature_is_no_reference():
    with pytest.raises(SharpnetError, match="not one band of albedo"):
        sharpnet.fit_albedo(named(), Raster(290 + 50 * LANDSAT, PLACE, CRS, unit="K"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_formula_is_read(tmp_path, encoding):
    (path := tmp_path / "f.json").write_text(json.dumps({"weights": {"NIR": 0.5, "red": -1}}), encoding=encoding)
    assert str(AlbedoFormula.load(path)) == "0.5 nir - 1 red"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 2, "weights": {"nir": 1}}', "Upgrade"),
        ('{"weights": {"nir": "0,3"}}', "Give a number"),
        ('{"weights": {"nir": NaN}}', "Give a number"),
        ('{"weights": {"nir": 0.3, "nir": 0.4}}', "2 times"),
        ('{"weights": {"nir": 1}, "intercep": 1}', "Did you mean 'intercept'"),
        ('{"intercept": 1}', "no weights"),
        ("[1]", "not a formula"),
        ("nir = 0.3", "Cannot read"),
    ],
)
def test_a_faulty_formula_is_refused(tmp_path, text, message):
    (path := tmp_path / "f.json").write_text(text)
    with pytest.raises(SharpnetError, match=message):
        AlbedoFormula.load(path)


def test_landsats_scale_without_its_offset_is_refused(tmp_path):
    path = write(tmp_path / "bands.tif", (B[2:8] + 0.2) / 2.75e-5, ROLES, "uint16")
    with pytest.raises(SharpnetError, match=r"Add `offset` -0\.2"):
        sharpnet.albedo(path, scale=0.0000275)
    np.testing.assert_allclose(sharpnet.albedo(path, scale=0.0000275, offset=-0.2).data[0], LANDSAT, atol=1e-4)


def test_a_reference_in_counts_is_told_a_remedy_that_works(tmp_path):
    with pytest.raises(SharpnetError, match="gdal_edit -scale"):
        sharpnet.fit_albedo(named(), write(tmp_path / "known.tif", LANDSAT * 1000, dtype="int16"))
