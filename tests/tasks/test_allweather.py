"""`fill` and `microwave`."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine
from click.testing import CliRunner
from device_guard import PRETEND, DeviceGuard
from scenes import SINUSOIDAL, block_mean, holed, observe, rmse, world
from scipy import ndimage

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.data import find_sources, make_pair
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.ops.kriging.random_field import RandomField
from sharpnet.scene import Scene

LAND = world((160, 200))
TRUTH, GUIDES = LAND.temperature, [LAND.guides, LAND.elevation]


def clouds(shape, width=12, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field > np.quantile(field, 2 / 3)


def spoilt(coarse, bias=3.0, noise=1.0, seed=1):
    return replace(coarse, data=coarse.data + np.random.default_rng(seed).normal(bias, noise, coarse.data.shape))


def save(raster, path):
    with RasterWriter(path, raster.grid, [None] * len(raster.data), raster.unit, raster.tags) as writer:
        writer.write(raster.grid.window, raster.data.astype(np.float32))
    return str(path)


GAPS = clouds((160, 200))
CLOUDY, COARSE = replace(TRUTH, data=np.where(GAPS, np.nan, TRUTH.data)), spoilt(LAND.coarse(10))


def error_in(gaps, image, truth=TRUTH):
    return rmse(image[gaps], truth.data[0][gaps])


def interpolated(coarse, like, bias=3.0):
    return sharpnet.sharpen(coarse, like=like, method="bicubic").data[0] - bias


def test_fill_keeps_clear_pixels_and_beats_interpolation():
    result = sharpnet.fill(CLOUDY, COARSE, GUIDES)
    lst, filled = result.layers["lst"], result.layers["filled"]
    assert np.array_equal(lst[~GAPS], TRUTH.data[0][~GAPS])
    assert np.array_equal(filled, GAPS)
    assert error_in(GAPS, lst) < 0.3 * error_in(GAPS, interpolated(COARSE, TRUTH))
    assert (result.model["bias"], result.model["noise"]) == pytest.approx((3, 1), abs=0.2)


def test_the_bias_is_never_copied():
    warm, cold = (sharpnet.fill(CLOUDY, spoilt(LAND.coarse(10), bias), GUIDES).data for bias in (3, -8))
    np.testing.assert_allclose(warm, cold, atol=0.01)


def test_a_bias_that_drifts_across_the_scene_is_followed():
    drifting = replace(COARSE, data=COARSE.data + np.linspace(-4, 4, 20))
    even, tilted = (error_in(GAPS, sharpnet.fill(CLOUDY, c, GUIDES).data[0]) for c in (COARSE, drifting))
    assert tilted < even + 0.25


def test_ground_that_the_cloud_cools_comes_out_cool():
    gaps = np.broadcast_to(np.arange(200) >= 130, (160, 200))
    cooled = replace(LAND, temperature=replace(TRUTH, data=TRUTH.data - 8 * gaps))
    cloudy = replace(TRUTH, data=np.where(gaps, np.nan, TRUTH.data))
    lst = sharpnet.fill(cloudy, spoilt(cooled.coarse(10)), GUIDES).data[0]
    assert (lst - TRUTH.data[0])[:, 150:].mean() == pytest.approx(-8, abs=0.6)


@pytest.mark.parametrize("guides", [GUIDES, []], ids=["guided", "unguided"])
def test_cloud_edges_show_no_step(guides):
    lst, edges = sharpnet.fill(CLOUDY, COARSE, guides).data[0], np.diff(GAPS, axis=1)
    ours, real = (np.abs(np.diff(image, axis=1))[edges].mean() for image in (lst, TRUTH.data[0]))
    assert ours < 1.15 * real


def test_cloudy_gaps_between_orbits_stay_empty_and_gaps_in_guides_do_not():
    guides = [holed(LAND.guides, np.s_[100:140, 100:180])]
    result = sharpnet.fill(CLOUDY, holed(COARSE, np.s_[:, 4:7]), guides)
    between = np.zeros_like(GAPS)
    between[:, 40:70] = True
    assert (GAPS & between).any()
    assert np.array_equal(np.isnan(result.data), [GAPS & between] * 2)
    assert f"{(GAPS & between).sum():,} left empty" in result.summary


def test_a_mask_limits_the_filling():
    land = np.broadcast_to(np.arange(200) < 120, GAPS.shape)
    lst = sharpnet.fill(CLOUDY, COARSE, GUIDES, mask=Raster(land, TRUTH.transform, TRUTH.crs)).data[0]
    assert np.array_equal(np.isnan(lst), GAPS & ~land)


def test_tiles_and_devices_do_not_change_a_fill_off_the_grid(monkeypatch):
    coarse = spoilt(observe(TRUTH, 270.0, SINUSOIDAL, power=1, samples=4))
    whole = sharpnet.fill(CLOUDY, coarse, GUIDES, device="cpu").data
    assert error_in(GAPS, whole[0]) < 1
    monkeypatch.setattr(Scene, "tile_size", lambda *_: 90)
    with DeviceGuard():
        tiled = sharpnet.fill(CLOUDY, coarse, GUIDES, device=PRETEND).data
    np.testing.assert_allclose(tiled, whole, atol=5e-3)


def test_the_fill_command_keeps_celsius_and_the_time(tmp_path):
    tags = {"ACQUISITION_TIME": "2020-07-31T10:45:00Z"}
    celsius = replace(CLOUDY, data=CLOUDY.data - np.float32(273.15), unit="degC", tags=tags)
    counts = replace(COARSE, data=np.round(COARSE.data * 100), unit=None)
    files = [save(celsius, tmp_path / "a.tif"), save(counts, tmp_path / "b.tif"), "-o", str(tmp_path / "out.tif")]
    assert "--coarse-scale" in str(CliRunner().invoke(commands, ["fill", *files]).exception)
    assert not (tmp_path / "out.tif").exists()
    assert f"{GAPS.sum():,} filled" in CliRunner().invoke(commands, ["fill", *files, "--coarse-scale", "0.01"]).output
    out = read_raster(tmp_path / "out.tif")
    assert (out.names, out.unit, out.tags["ACQUISITION_TIME"]) == (("lst", "filled"), "degC", *tags.values())
    assert np.array_equal(out.data[0][~GAPS], celsius.data[0][~GAPS])
    assert error_in(GAPS, out.data[0] + 273.15) < error_in(GAPS, interpolated(COARSE, TRUTH))


@pytest.mark.parametrize(
    ("cloudy", "coarse", "message"),
    [
        (COARSE, CLOUDY, "cloudy fine image first"),
        (holed(TRUTH, np.s_[3:, :], np.s_[:, 3:]), COARSE, "bias cannot be measured"),
        (CLOUDY, replace(COARSE, data=np.vstack([COARSE.data] * 2)), "sharpnet microwave"),
        (replace(CLOUDY, data=CLOUDY.data / 1000, unit="albedo"), COARSE, "reads as albedo"),
    ],
)
def test_fill_refuses(cloudy, coarse, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.fill(cloudy, coarse)


def test_a_constant_scene_stays_constant():
    flat = [replace(image, data=image.data * 0 + level) for image, level in ((CLOUDY, 290.5), (COARSE, 293.5))]
    assert np.abs(sharpnet.fill(*flat, GUIDES).data[0] - 290.5).max() < 1e-3


def test_fill_on_the_real_scenes(real_data):
    ratios = []
    for folder in sorted((real_data / "scenes" / "val").iterdir()):
        try:
            pair = make_pair(find_sources(folder)[0], 10)
        except SharpnetError:  # Too small for this factor.
            continue
        coarse, truth = spoilt(pair.coarse), pair.truth
        cut = clouds(truth.data.shape[1:])
        result = sharpnet.fill(replace(truth, data=np.where(cut, np.nan, truth.data)), coarse, pair.guides)
        ratios.append(error_in(cut, result.data[0], truth) / error_in(cut, interpolated(coarse, truth), truth))
    print(f"{len(ratios)} scenes: {np.exp(np.log(ratios).mean()):.3f}, at worst {max(ratios):.3f}")
    assert np.exp(np.log(ratios).mean()) <= 0.6


def test_the_random_field_equals_a_dense_solve():
    rng, metric = np.random.default_rng(0), np.array([[1.0, 0.0], [0.6, 1.0]])
    values, precision = rng.normal(size=(9, 11)), rng.uniform(0.5, 5, (9, 11)) * (rng.random((9, 11)) > 0.3)
    places = np.indices((9, 11)).reshape(2, -1).T @ metric.T
    squared = np.square(places[:, None] - places).sum(2)
    covariance = 0.1 * np.eye(99) + 0.5 * np.exp(-squared / 2) + 2 * np.exp(-squared / 32)
    known = precision.ravel() > 0
    system = covariance[known][:, known] + np.diag(1 / precision.ravel()[known])
    expected = covariance[:, known] @ np.linalg.solve(system, values.ravel()[known])
    found = RandomField(0.1, {1.0: 0.5, 4.0: 2.0}, metric).krige(
        *(torch.tensor(x)[None, None] for x in (values, precision))
    )
    np.testing.assert_allclose(found.flatten(), expected, atol=5e-3)


def radiometer(lst, seed=0):
    """Three channels whose emissivities fall with an unknown wetness, each by its own amount."""
    rng = np.random.default_rng(seed)
    emissivity = 0.97 - np.array([0.03, 0.08, 0.15])[:, None, None] * rng.random(lst.data.shape[1:])
    data = emissivity * lst.data + rng.normal(0, 0.1, emissivity.shape)
    return replace(lst, data=data, names=("36v", "18v", "18h"))


SMOOTH = Raster(block_mean(TRUTH.data, 5, 1), TRUTH.transform * Affine.scale(5), TRUTH.crs, unit="K")


@pytest.mark.parametrize("grid", ["nested", "warped"])
def test_microwave_recovers_the_temperature_under_cloud(grid):
    truth = SMOOTH if grid == "nested" else observe(TRUTH, 150.0, SINUSOIDAL, power=1, samples=4)
    result = sharpnet.microwave(radiometer(truth), CLOUDY)
    assert np.array_equal(np.isnan(result.data), np.isnan(truth.data))
    assert rmse(result.data, truth.data) < 0.3 < 3 < np.nanstd(truth.data)
    assert result.model["rmse"] < 0.4


def test_microwave_equals_least_squares_and_ignores_missed_cloud():
    channels = radiometer(SMOOTH)
    design = np.column_stack([np.ones(SMOOTH.data.size), channels.data.reshape(3, -1).T])
    expected = design @ np.linalg.lstsq(design, SMOOTH.data.ravel())[0]
    missed = TRUTH.data.copy()
    missed[:, :20, :50] -= 25
    assert rmse(sharpnet.microwave(channels, replace(TRUTH, data=missed)).data.ravel(), expected) < 0.1


def test_microwave_leaves_the_sea_empty():
    channels = radiometer(SMOOTH)
    channels.data[2, :4] = 110
    result = sharpnet.microwave(channels, holed(TRUTH, np.s_[:20, :]))
    assert np.array_equal(np.isnan(result.data[0]).any(1), np.arange(32) < 4)
    assert "160 left empty" in result.summary


def test_the_microwave_command_feeds_fill(tmp_path):
    counts = replace(radiometer(SMOOTH), unit=None)
    counts.data = np.round(counts.data * 100)
    counts.data[:, 0, 0] = 65535
    cloudy, out = save(CLOUDY, tmp_path / "lst.tif"), str(tmp_path / "mw.tif")
    words = ["microwave", save(counts, tmp_path / "tb.tif"), cloudy, "-o", out]
    assert "--brightness-scale" in str(CliRunner().invoke(commands, words).exception)
    assert "1,279 retrieved" in CliRunner().invoke(commands, [*words, "--brightness-scale", "0.01"]).output
    assert error_in(GAPS, sharpnet.fill(cloudy, out, GUIDES).data[0]) < 0.7


def test_microwave_warns_of_a_poor_fit_and_refuses_too_few_pixels():
    with pytest.warns(SharpnetWarning, match="explain only"):
        sharpnet.microwave(spoilt(replace(SMOOTH, data=SMOOTH.data * 0 + 280)), CLOUDY)
    with pytest.raises(SharpnetError, match="lower `cover`"):
        sharpnet.microwave(radiometer(SMOOTH), holed(TRUTH, np.s_[::5, :]))
    with pytest.raises(SharpnetError, match="swapped"):
        sharpnet.microwave(CLOUDY, radiometer(SMOOTH))


def test_a_guide_that_shares_the_clouds_does_no_harm():
    same_day = replace(LAND.guides, data=np.where(GAPS, np.nan, LAND.guides.data))
    with pytest.warns(SharpnetWarning, match="100% of the gaps.*none was used"):
        result = sharpnet.fill(CLOUDY, COARSE, same_day)
    np.testing.assert_allclose(result.data, sharpnet.fill(CLOUDY, COARSE).data, atol=1e-3)


def test_the_clock_and_not_the_date_tells_one_overpass(recwarn):
    def fill(*times):
        pair = zip((CLOUDY, COARSE), times, strict=True)
        sharpnet.fill(*(replace(image, tags={"ACQUISITION_TIME": f"2020-07-{time}Z"}) for image, time in pair))

    fill("01T23:55:00", "02T00:05:00")
    assert not [each for each in recwarn if each.category is SharpnetWarning]
    with pytest.raises(SharpnetError, match="12 hours apart"):
        fill("01T13:30:00", "01T01:30:00")


def test_messages_name_the_right_input_and_remedy():
    assert "(`coarse_units` overrides" in sharpnet.fill(CLOUDY, replace(COARSE, unit=None)).summary
    with pytest.raises(SharpnetError, match="clearer thermal image"):
        sharpnet.fill(replace(CLOUDY, data=CLOUDY.data * np.nan), COARSE)
    with pytest.raises(SharpnetError, match="swapped"):
        sharpnet.microwave(CLOUDY, COARSE)


def test_the_names_of_files_tell_day_from_night(tmp_path):
    for image, name in (CLOUDY, "lst_day.tif"), (COARSE, "lst_night.tif"):
        sharpnet.convert(image, out=tmp_path / name)
    with pytest.raises(SharpnetError, match="a day and a night"):
        sharpnet.fill(tmp_path / "lst_day.tif", tmp_path / "lst_night.tif")
