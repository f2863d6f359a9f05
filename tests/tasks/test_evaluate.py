import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scipy import ndimage

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.metrics import regrid
from sharpnet.synthetic.landscape import landscape

pytestmark = pytest.mark.filterwarnings("ignore:.*almost exactly")

SCENE = landscape((96, 120))
TRUTH = SCENE.temperature


def write(path, raster):
    with RasterWriter(path, raster.grid, ["lst"], [raster.unit], raster.tags) as writer:
        writer.write(raster.grid.window, raster.data)
    return str(path)


def test_the_command_prints_a_table_and_strict_json(tmp_path):
    paths = write(tmp_path / "a.tif", replace(TRUTH, data=TRUTH.data + 1)), write(tmp_path / "b.tif", TRUTH)
    cover = np.ones((192, 240), np.float32)
    cover[:64] = 7
    classes = write(tmp_path / "c.tif", Raster(cover, TRUTH.transform * Affine.scale(0.5), TRUTH.crs))
    printed = CliRunner().invoke(commands, ["evaluate", *paths, "--json", "--classes", classes]).stdout
    found = json.loads(printed, parse_constant=pytest.fail)
    assert (found["rmse"], found["bias"], found["zonal"]["cc"]) == pytest.approx((1, 1, 1), abs=1e-4)
    assert (found["pixels"], found["ergas"], found["classes"]["7"]["pixels"]) == (96 * 120, None, 32 * 120)
    table = CliRunner().invoke(commands, ["evaluate", *paths, "--coarse-size", "120", "--classes", classes]).stdout
    rows = {line.split()[0]: line.split()[1:] for line in table.splitlines() if line}
    assert float(rows["ERGAS"][0]) == pytest.approx(25 / TRUTH.data.mean(), abs=1e-4)
    assert rows["7"][:2] == ["3,840", "1.0000"]


def test_a_blurred_reference_does_not_reward_blur():
    blurred = replace(TRUTH, data=ndimage.gaussian_filter(TRUTH.data.astype(float) ** 4, (0, 2, 2)) ** 0.25)
    reference = replace(SCENE, temperature=blurred).coarse(4)
    reference.data[:, :2] = reference.data[:, -2:] = reference.data[..., :2] = reference.data[..., -2:] = np.nan
    assert sharpnet.evaluate(TRUTH, reference)["rmse"] > 0.2
    assert sharpnet.evaluate(TRUTH, reference, psf=0.5)["rmse"] < 1e-3
    assert sharpnet.evaluate(blurred, reference, psf=0.5)["rmse"] > 0.2


def test_native_size_and_celsius():
    coarse = SCENE.coarse(3)
    delivered = replace(TRUTH, data=coarse.data.repeat(3, 1).repeat(3, 2) - 273.15, unit="degC")
    assert sharpnet.evaluate(TRUTH, delivered)["rmse"] > 0.5
    found = sharpnet.evaluate(TRUTH, delivered, native=90)
    assert (found["rmse"], found["pixels"], found["pixel_size"]) == pytest.approx((0, 32 * 40, 90), abs=1e-3)


def test_a_finer_reference_is_averaged_onto_the_result():
    found = sharpnet.evaluate(SCENE.coarse(4), TRUTH)
    assert found["rmse"] < 1e-3
    assert "finer than" in found["notes"][0]


def test_a_reference_in_another_projection():
    place, width, height = calculate_default_transform(TRUTH.crs, "EPSG:4326", 24, 19, *TRUTH.grid.bounds)
    power = np.full((height, width), np.nan)
    fine = {"src_transform": TRUTH.transform, "src_crs": TRUTH.crs, "resampling": Resampling.average}
    reproject(TRUTH.data[0].astype(float) ** 4, power, dst_transform=place, dst_crs="EPSG:4326", **fine)
    found = sharpnet.evaluate(TRUTH, Raster(power**0.25, place, "EPSG:4326", unit="K"))
    assert found["rmse"] < 0.05
    assert 0.7 * power.size < found["pixels"] < power.size


def test_partly_covered_pixels_count_only_on_request():
    holed = replace(TRUTH, data=TRUTH.data.copy())
    holed.data[0, 0, :8] = np.nan
    assert sharpnet.evaluate(holed, SCENE.coarse(4))["pixels"] == 24 * 30 - 2
    assert sharpnet.evaluate(holed, SCENE.coarse(4), cover=0.5)["pixels"] == 24 * 30


def test_a_result_knows_its_own_input_and_streams(tmp_path, monkeypatch):
    coarse = SCENE.coarse(4)
    path = write(tmp_path / "coarse.tif", replace(coarse, data=coarse.data - 273.15, unit="degC"))
    result = sharpnet.sharpen(path, like=TRUTH, out=tmp_path / "out.tif", uncertainty=True, progress=False)
    with pytest.warns(SharpnetWarning, match="was the input"):
        assert sharpnet.evaluate(result, shutil.copy(path, tmp_path / "moved.tif"))["rmse"] < 0.1
    with pytest.warns(SharpnetWarning, match="almost exactly"):
        sharpnet.evaluate(TRUTH, coarse)
    part = replace(TRUTH, data=TRUTH.data[:, 8:, 20:], transform=TRUTH.transform * Affine.translation(20, 8))
    whole = sharpnet.evaluate(result, part, native=60, psf=0.3)
    assert whole["ergas"] == pytest.approx(50 * whole["rmse"] / part.data.mean(), rel=1e-3)
    monkeypatch.setattr(regrid, "_LEAST_STREAMED", 0)
    monkeypatch.setattr(regrid, "_MOST_DECODED", part.data.size)
    assert sharpnet.evaluate(result, part, native=60, psf=0.3)["rmse"] == pytest.approx(whole["rmse"], abs=1e-4)


def test_other_dates_are_pointed_out():
    early, late = (replace(TRUTH, tags={"ACQUISITION_TIME": f"2020-07-0{day}T10:00:00Z"}) for day in (1, 4))
    with pytest.warns(SharpnetWarning, match="3 day"):
        sharpnet.evaluate(early, late)


@pytest.mark.parametrize(
    ("reference", "options", "words"),
    [
        ("absent.tif", {}, "does not exist"),
        (replace(TRUTH, transform=TRUTH.transform * Affine.translation(500, 0)), {}, "do not overlap"),
        (replace(TRUTH, data=TRUTH.data / 1000, unit="albedo"), {}, "same quantity"),
        (replace(TRUTH, data=TRUTH.data.repeat(2, 0)), {}, "same bands"),
        (TRUTH, {"native": 10}, "`native` is 10"),
        (TRUTH, {"native": 10_000}, "No pixel"),
        (TRUTH, {"psf": 100}, "not metres"),
        (TRUTH, {"classes": SCENE.elevation}, "fractions"),
    ],
)
def test_bad_input_is_refused(reference, options, words):
    with pytest.raises(SharpnetError, match=words):
        sharpnet.evaluate(TRUTH, reference, **options)
