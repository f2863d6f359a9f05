"""From products as they are downloaded to results, through the commands."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from modis_files import KILOMETRE, SINUSOIDAL, write_mod11a1
from numpy.testing import assert_allclose
from optical_files import CORNER, THERMAL, UTM, halved, write_landsat, write_safe
from rasterio.warp import transform
from scenes import block_mean, observe, rmse, world
from scipy.ndimage import gaussian_filter

import sharpnet
from sharpnet import Raster, Selection, SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io.decode import image as decoding
from sharpnet.io.inputs import coarse as values
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.products import remarks

LAND = world()
TRUTH, BANDS = LAND.temperature.data[0], LAND.guides.data
BLURRED = block_mean(TRUTH, 4).repeat(4, 0).repeat(4, 1)


def run(*words):
    return CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False).stdout


def marked(code, rows=slice(8, 24), cols=slice(20, 40), clear=21824):
    qa = np.full(TRUTH.shape, clear)
    qa[rows, cols] = code
    return qa


@pytest.mark.parametrize("level", [1, 2])
def test_a_landsat_folder_sharpens_itself_at_its_native_size(tmp_path, level):
    folder, out = write_landsat(tmp_path, BLURRED, BANDS, 5, level=level, qa=marked(22280)), tmp_path / "lst.tif"
    lines = run("sharpen", folder, "-o", out, "--layers", "time", "--psf", 0)  # This sensor is a plain box.
    assert "120 m to 30 m" in lines
    assert "removed 6.2% as cloud" in lines
    result = read_raster(out)
    assert np.isnan(result.data).mean() == 1 / 16
    assert rmse(result.data[0], TRUTH) < 0.5 * rmse(BLURRED, TRUTH)
    assert np.nanmean(result.data[1]) == pytest.approx(9.76)
    again = sharpnet.sharpen(folder, psf=0)  # The result beside the bands is not one of them.
    assert_allclose(again.data[0], result.data[0])


def test_landsats_usual_blur_is_taken_out_unless_it_is_to_be_kept(tmp_path):
    land = world((160, 200))
    truth = land.temperature.data[0]
    folder = write_landsat(tmp_path, gaussian_filter(truth, 2), land.guides.data, 5)
    sharp, soft = sharpnet.sharpen(folder), sharpnet.sharpen(folder, psf=0)
    assert rmse(sharp.data, truth) < 0.6 * rmse(soft.data, truth)
    assert ("usual blur is taken out" in sharp.summary, "usual blur" in soft.summary) == (True, False)


def test_a_wide_sensor_is_told_the_flags_that_restore_its_edges():
    land = world((160, 200))
    truth = land.temperature.data[0]
    inputs = replace(land.temperature, data=gaussian_filter(truth, 2)), land.guides
    soft = sharpnet.sharpen(*inputs, native=120)
    width = float(re.search(r"--psf ([\d.]+)", soft.summary)[1])
    sharp = sharpnet.sharpen(*inputs, native=120, psf=width, exact=False)
    assert rmse(sharp.data, truth) < 0.6 * rmse(soft.data, truth)
    assert "--psf" not in sharp.summary


def test_a_whole_scene_counts_by_native_pixels_and_is_read_in_strips(tmp_path, monkeypatch):
    folder = write_landsat(tmp_path, BLURRED, BANDS, qa=marked(22280))
    whole = sharpnet.sharpen(folder)
    monkeypatch.setattr(limits, "MAX_COARSE_PIXELS", TRUTH.size // 10)
    for module, name, size in (values, "_ROWS", 7), (decoding, "_STRIP", 500), (remarks, "_TILE", 30):
        monkeypatch.setattr(module, name, size)
    monkeypatch.setattr(remarks, "_LARGE", 0)
    parts = sharpnet.sharpen(folder)
    assert_allclose(parts.data, whole.data)
    assert parts.summary == whole.summary
    with pytest.raises(SharpnetError, match="`area`"):
        sharpnet.sharpen(folder, native=30, factor=2)


def test_a_lake_stays_unless_it_is_masked_and_the_run_says_so(tmp_path):
    landsat = write_landsat(tmp_path / "landsat", BLURRED, BANDS, 5, qa=marked(21952))
    safe = write_safe(tmp_path, BANDS, scl=marked(6, clear=4)[::2, ::2])
    for inputs in (landsat, ()), (Raster(block_mean(TRUTH, 4), CORNER * CORNER.scale(4), UTM, unit="K"), safe):
        assert np.isfinite(sharpnet.sharpen(*inputs).data).all()
        dry = sharpnet.sharpen(*inputs, mask_water=True)
        assert (np.isnan(dry.data[0]) == marked(1, clear=0)).all()
        assert "6.2% as water" in dry.summary


def test_masks_that_leave_little_or_can_do_nothing_say_so(tmp_path):
    snowy = write_landsat(tmp_path / "snow", BLURRED, BANDS, qa=marked(30048, slice(6, None), slice(None)))
    with pytest.warns(SharpnetWarning, match="Try `quality` relaxed"):
        sharpnet.sharpen(snowy, quality="strict")
    with pytest.raises(SharpnetError, match=r"no clear pixel.*100.0% as cloud"):
        sharpnet.sharpen(write_landsat(tmp_path / "cloud", BLURRED, BANDS, qa=marked(22280, clear=22280)))
    with pytest.warns(SharpnetWarning, match="`mask_water` removes nothing"):
        bare = sharpnet.sharpen(write_landsat(tmp_path / "bare", BLURRED, BANDS), mask_water=True)
    assert "clouds are not masked" in bare.summary


@pytest.mark.parametrize("satellite", [5, 9])
def test_level_1_gives_surface_temperature_by_its_own_constants(tmp_path, satellite):
    (*_, k1, k2), out = THERMAL[satellite], tmp_path / "lst.tif"
    radiance = 0.85 * (0.97 * k1 / np.expm1(k2 / BLURRED) + 0.03 * 1.9) + 1.1
    folder = write_landsat(tmp_path / "in", k2 / np.log1p(k1 / radiance), BANDS, satellite, level=1, qa=marked(22280))
    assert "6.2% as cloud" in run("lst", folder, "--emissivity", 0.97, "--atmosphere", "0.85,1.1,1.9", "-o", out)
    assert np.nanmax(np.abs(read_raster(out).data - BLURRED)) < (0.3 if satellite == 5 else 0.003)
    assert f"{120 if satellite == 5 else 100} m to 30 m" in sharpnet.sharpen(out, folder).summary


def test_level_1_brings_its_ndvi_and_level_2_skips_the_retrieval(tmp_path):
    first, second = (write_landsat(tmp_path / f"{level}", BLURRED, BANDS, level=level) for level in (1, 2))
    ndvi = Raster((BANDS[3] - BANDS[2]) / (BANDS[3] + BANDS[2]), CORNER, UTM)
    radiance = Raster(774.8853 / np.expm1(1321.0789 / BLURRED), CORNER, UTM)
    wanted = sharpnet.lst(radiance, band="landsat-8", ndvi=ndvi, water_vapour=1.2)
    assert_allclose(sharpnet.lst(first, water_vapour=1.2).data, wanted.data, atol=0.01)
    with pytest.warns(SharpnetWarning, match="already holds surface temperature"):
        assert_allclose(sharpnet.lst(second, water_vapour=1.2).data[0], BLURRED, atol=0.003)


def test_albedo_takes_a_whole_product(tmp_path):
    found = sharpnet.albedo(write_landsat(tmp_path, BLURRED, BANDS, qa=marked(22280))).data[0]
    wanted = np.tensordot([0.356, 0, 0.130, 0.373, 0.085, 0.072], BANDS, 1) - 0.0018
    assert_allclose(found, np.where(marked(1, clear=0), np.nan, wanted), atol=3e-5)


def test_info_and_convert_need_no_torch_and_nothing_is_scaled_twice(tmp_path):
    folder = write_landsat(tmp_path / "in", BLURRED, BANDS, qa=marked(22280))
    words = [sys.executable, "-X", "importtime", "-m", "sharpnet", "info", "--json", folder]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)
    facts = json.loads(done.stdout)
    assert facts == sharpnet.info(folder)
    assert (facts["format"], facts["native_size"], facts["valid_share"]) == (1, 100, 15 / 16)
    assert facts["masks"]["cloud"] == 1 / 16
    assert "93.8% of the pixels" in run("info", folder)

    band = next(folder.glob("*ST_B10.TIF"))
    once, twice = tmp_path / band.name, tmp_path / "twice.tif"
    run("convert", folder, "-o", once)
    run("convert", once, "-o", twice)
    assert_allclose(read_raster(twice).data[0], np.where(marked(1, clear=0), np.nan, BLURRED), atol=0.003)
    assert sharpnet.info(twice)["native_size"] == 100
    with pytest.raises(SharpnetError, match="one of the inputs"):
        sharpnet.convert(folder, band)
    with pytest.raises(SharpnetError, match="Did you mean 'red'"):
        sharpnet.convert(Selection(folder, layer="redd"))
    with pytest.raises(SharpnetError, match="view zenith"):
        sharpnet.convert(folder, layers="view_zenith")


def test_info_shows_unknown_counts_and_convert_refuses_them():
    counts = Raster(np.round(TRUTH * 50).astype("uint16"), CORNER, UTM)
    facts = sharpnet.info(counts)
    assert (facts["product"], facts["unit"]) == ("raster", None)
    assert "--scale 0.02" in facts["notes"][0]
    with pytest.raises(SharpnetError, match="raw counts"):
        sharpnet.convert(counts)
    assert_allclose(sharpnet.convert(counts, scale=0.02).data[0], TRUTH, atol=0.011)


@pytest.mark.parametrize(("scene", "baseline"), [(None, "05.09"), ("val/calgary", "02.14")])
def test_modis_with_sentinel_2(tmp_path, request, scene, baseline):
    if scene is None:
        land = world((200, 240))
        truth, guides = (replace(r, transform=r.transform * CORNER.scale(3)) for r in (land.temperature, land.guides))
    else:
        folder = request.getfixturevalue("real_data") / "scenes" / scene
        truth, guides = (read_raster(folder / name) for name in ("thermal.tif", "guides.tif"))
    even = np.s_[..., : truth.data.shape[1] // 2 * 2, : truth.data.shape[2] // 2 * 2]
    truth, guides = (replace(raster, data=raster.data[even]) for raster in (truth, guides))
    coarse, gaps = observe(truth, KILOMETRE, SINUSOIDAL, samples=3), np.isnan(guides.data[0])
    modis = write_mod11a1(tmp_path, coarse.data[0], coarse.transform, hour=10.5, angle=-20)
    safe = write_safe(tmp_path, guides.data, guides.transform, guides.crs, baseline=baseline, when="2020-02-15",
                      scl=np.where(gaps[::2, ::2], 9, 4))  # fmt: skip

    lines = run("sharpen", modis, safe, "-o", tmp_path / "lst.tif", "--layers", "time,view_zenith")
    assert "2 days apart" in lines
    result = read_raster(tmp_path / "lst.tif")
    assert result.grid.matches(guides.grid)
    (kelvin, time, zenith), smooth = result.data, sharpnet.sharpen(modis, like=guides, method="bicubic").data[0]
    assert rmse(kelvin, truth.data[0]) < 0.6 * rmse(smooth, truth.data[0])
    swir = Raster([*map(halved, guides.data[4:])], guides.transform * CORNER.scale(2), guides.crs, guides.names[4:])
    # The product's cloud classes have 20 m pixels, so they hide a little more than the gaps.
    clouded = gaps[::2, ::2].repeat(2, 0).repeat(2, 1)
    visible = replace(guides, data=np.where(clouded, np.nan, guides.data[:4]), names=guides.names[:4])
    plain = sharpnet.sharpen(coarse, [visible, swir]).data[0]
    assert rmse(kelvin, plain) < 0.02
    (longitude,), _ = transform(
        truth.crs, "EPSG:4326", *([c] for c in truth.transform * np.flip(truth.grid.window.centre))
    )
    assert np.nanmedian(time) == pytest.approx((10.5 - longitude / 15) % 24, abs=0.02)
    assert (zenith[np.isfinite(kelvin)] == 20).all()


@pytest.mark.parametrize(
    ("name", "native"), [("landsat8-c1-l1", 100), ("landsat5-precollection", 120), ("landsat5-espa/*.gz", 120)]
)
def test_each_real_landsat_product_sharpens_from_its_path_alone(real_data, tmp_path, name, native):
    (path,) = (real_data / "products").glob(name)
    assert f"{native} m to 30 m" in run("sharpen", path, "-o", tmp_path / "lst.tif")
    sharp, delivered = read_raster(tmp_path / "lst.tif").data, sharpnet.convert(path).data
    assert np.isfinite(sharp[np.isfinite(delivered)]).mean() > 0.97
    assert abs(np.nanmean(sharp - delivered)) < 0.05
    assert 0.05 < rmse(sharp, delivered) < 0.6


def test_the_decimated_collection_2_scene_asks_for_a_factor(real_data):
    path = real_data / "products" / "landsat8-c2-l2"
    with pytest.raises(SharpnetError, match=r"no finer than its 449.*`factor`"):
        sharpnet.sharpen(path)
    drift = block_mean(sharpnet.sharpen(path, factor=2).data, 2) - sharpnet.convert(path).data
    assert np.nanmax(np.abs(drift)) < 1e-3
