"""`sharpnet.sharpen`, from rasters to a result."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch
from affine import Affine
from scenes import ROLES, SINUSOIDAL, block_mean, holed, observe, rmse, tensors, world

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning, sharpen
from sharpnet.methods import ATPRK, LocalRidge, Sharpnet
from sharpnet.methods.sensor import scene_sample

LAND = world()
COARSE, GUIDES, TRUTH = LAND.coarse(4), [LAND.guides, LAND.elevation], LAND.temperature.data


def test_rasters_give_what_tensors_give():
    expected = ATPRK(law="t4", roles=ROLES)(*tensors()[:2])[0]
    result = sharpen(COARSE, GUIDES, method="atprk:paper")
    np.testing.assert_allclose(result.data, expected, atol=1e-3)
    assert (result.transform, result.crs, result.unit) == (LAND.guides.transform, LAND.guides.crs, "K")


def test_auto_works_with_guides_and_without():
    alone = sharpen(COARSE, factor=3)
    assert (alone.method, alone.data.shape, alone.transform.a) == ("sharpnet", (1, 48, 60), 40)
    assert sharpen(COARSE, GUIDES).method == "sharpnet"


def test_the_file_holds_the_layers_and_the_record(tmp_path):
    coarse = replace(COARSE, tags={"DATE_ACQUIRED": "2021-07-04", "SCENE_CENTER_TIME": "10:31:07Z"})
    options = {
        "method": "atprk:paper",
        "features": "ndvi,elevation",
        "uncertainty": True,
        "layers": "flags,coefficients",
    }
    result = sharpen(coarse, GUIDES, out=tmp_path / "a.tif", save_model=tmp_path / "a.json", **options)
    with rasterio.open(result.path) as file:
        assert file.descriptions == ("lst", "standard_error", "flags", "intercept", "slope_ndvi", "slope_elevation")
        assert (file.dtypes[0], file.units[:2], file.profile["tiled"]) == ("float32", ("K", "K"), True)
        assert np.isnan(file.nodata)
        assert file.compression.name == "deflate"
        tags = file.tags()
    assert (tags["SHARPNET_METHOD"], tags["SHARPNET_VERSION"]) == ("atprk", sharpnet.__version__)
    assert tags["ACQUISITION_TIME"].startswith("2021-07-04T10:31:07")
    assert json.loads(tags["SHARPNET_OPTIONS"])["collinearity"] == 0.85
    np.testing.assert_array_equal(result.data, sharpen(coarse, GUIDES, **options).data)

    model = json.loads((tmp_path / "a.json").read_text())
    band = model["bands"][0]
    assert model["format"] == 1
    assert band["trend"]["slopes"]["ndvi"] == pytest.approx(result.layers["slope_ndvi"][0, 0])
    again = sharpen(coarse, GUIDES, variogram=band["variogram"], **options)
    np.testing.assert_allclose(again.data, result.data, atol=1e-4)


def test_celsius_in_gives_celsius_out():
    options = {"uncertainty": True, "layers": ["coefficients"], "method": "tsharp", "residual": "kriged"}
    kelvin = sharpen(COARSE, GUIDES, **options)
    celsius = sharpen(replace(COARSE, data=COARSE.data - 273.15, unit="degC"), GUIDES, **options)
    assert celsius.unit == "degC"
    np.testing.assert_allclose(
        kelvin.data - celsius.data, np.ones_like(kelvin.data) * [[[273.15]], [[0]], [[273.15]], [[0]]], atol=2e-3
    )


def test_albedo_averages_linearly_and_takes_no_blur():
    albedo = LAND.guides.data[1:].mean(0, keepdims=True)
    coarse = replace(COARSE, data=block_mean(albedo, 4, 1), unit="albedo")
    result = sharpen(coarse, LAND.guides)
    np.testing.assert_allclose(block_mean(result.data, 4, 1), coarse.data, atol=1e-6)
    assert rmse(result.data, albedo) < 0.05 * albedo.std()


def test_bands_keep_their_own_gaps_and_order():
    second = holed(COARSE, np.s_[3:6, 4:9])
    both = replace(COARSE, data=np.concatenate([COARSE.data, second.data - 6]), names=("day", "night"))
    result = sharpen(both, GUIDES, uncertainty=True)
    assert result.names == ("day", "night", "day_standard_error", "night_standard_error")
    np.testing.assert_array_equal(result.data[0], sharpen(COARSE, GUIDES).data[0])
    assert np.isnan(result.data).sum((1, 2)).tolist() == [0, 240, 0, 240]


def test_native_aggregates_first():
    exported = replace(LAND.temperature, data=COARSE.data.repeat(4, 1).repeat(4, 2))
    np.testing.assert_allclose(sharpen(exported, GUIDES, native=120).data, sharpen(COARSE, GUIDES).data, atol=2e-3)
    assert rmse(sharpen(LAND.temperature, GUIDES, native=100).data, TRUTH) < 0.35
    with pytest.raises(SharpnetError, match="`native`"):
        sharpen(LAND.temperature, GUIDES)


def test_area_crops_the_output_only():
    west, north = LAND.guides.transform * (21, 13)
    part = sharpen(COARSE, GUIDES, area=(west, north - 30 * 9, west + 30 * 14, north))
    assert part.transform == LAND.guides.transform * Affine.translation(21, 13)
    np.testing.assert_allclose(part.data, sharpen(COARSE, GUIDES).data[:, 13:22, 21:35], atol=1e-3)


def test_a_mask_keeps_its_nonzero_pixels_and_gaps_are_flagged():
    keep = np.ones((64, 80), "uint8")
    keep[50:, :17] = 0
    guides = holed(LAND.guides, np.s_[8:24, 32:48])
    result = sharpen(COARSE, guides, mask=Raster(keep, guides.transform, guides.crs), layers="flags", uncertainty=True)
    np.testing.assert_array_equal(np.isnan(result.data[0]), keep == 0)
    gap = np.isnan(guides.data[0])
    np.testing.assert_array_equal(np.nan_to_num(result.layers["flags"]) % 2 == 1, gap)
    assert result.layers["standard_error"][gap].mean() > 2 * np.nanmean(result.layers["standard_error"][~gap])


@pytest.mark.parametrize(("crs", "size"), [(SINUSOIDAL, 135.0), (None, 100.0), ("EPSG:4326", 0.0015)])
def test_any_grid_is_sharpened_well(crs, size):
    coarse = observe(LAND.temperature, size, crs)
    result = sharpen(coarse, GUIDES)
    assert np.isfinite(result.data[:, 8:-8, 8:-8]).all()
    assert rmse(result.data, TRUTH) < 0.4 * rmse(sharpen(coarse, GUIDES, method="bicubic").data, TRUTH)


def test_extents_may_differ():
    inner = replace(COARSE, data=COARSE.data[:, 2:, :15], transform=COARSE.transform * Affine.translation(0, 2))
    shifted = replace(
        LAND.guides, data=LAND.guides.data[:, :61, 3:], transform=LAND.guides.transform * Affine.translation(3, 0)
    )
    out = sharpen(inner, shifted, tile=16).data[0]
    assert np.isfinite(out[8:, :57]).all()
    assert np.isfinite(out).sum() == 53 * 57
    assert rmse(out, TRUTH[0, :61, 3:]) < 0.5


def test_land_cover_guides_as_class_fractions():
    classes = np.digitize(TRUTH, np.quantile(TRUTH, [0.3, 0.7])).astype("uint8") * 10 + 10
    truth = np.choose(classes // 10 - 1, [300.0, 315.0, 304.0])
    cover = Raster(classes, LAND.guides.transform, LAND.guides.crs, names=("landcover",))
    coarse = replace(COARSE, data=block_mean(truth, 4))
    assert rmse(sharpen(coarse, cover, method="local-ridge", guide_blur=0).data, truth) < 0.15
    assert rmse(sharpen(coarse, cover, guide_blur=0).data, truth) < 0.4 * rmse(sharpen(coarse, factor=4).data, truth)


@pytest.mark.parametrize(("name", "method"), [("local-ridge", LocalRidge), ("sharpnet", Sharpnet)])
def test_a_large_scene_streams_to_the_same_result(monkeypatch, name, method):
    land = world((530, 620))
    coarse, guides = land.coarse(10), holed(land.guides, np.s_[490:520, 500:540])
    with torch.no_grad():
        whole = method(law="t4", roles=guides.names)(*(torch.tensor(r.data)[None] for r in (coarse, guides)))[0]
    monkeypatch.setattr(scene_sample, "_WHOLE", 0)
    np.testing.assert_allclose(sharpen(coarse, guides, method=name).data, whole, atol=1e-3)


def test_tiles_side_by_side_equal_tiles_in_turn():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(sharpen(COARSE, GUIDES, tile=20, device="cpu").data)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*results, atol=1e-3)


def test_the_summary_measures_what_it_says():
    result = sharpen(holed(COARSE, np.s_[2, 3:8]), GUIDES, method="gwr")
    drift = np.nanmax(np.abs(block_mean(result.data, 4) - COARSE.data))
    assert result.model["bands"][0]["conservation"]["largest"] == pytest.approx(drift, abs=1e-3)
    assert "315 used, 5 masked" in result.summary
    noise = replace(LAND.guides, data=np.random.default_rng(0).random((1, 64, 80)), names=())
    assert "which is little" in sharpen(COARSE, noise, method="atprk").summary


@pytest.mark.parametrize("grid", ["fine", "wider coarse"])
def test_masked_cloud_does_not_reach_its_neighbours(grid):
    clear = holed(COARSE, np.s_[4:8, 6:10])
    cloudy, keep = replace(COARSE, data=np.nan_to_num(clear.data, nan=250)), np.isfinite(clear.data[0])
    mask = Raster(keep.repeat(4, 0).repeat(4, 1), LAND.guides.transform, COARSE.crs)
    if grid != "fine":
        mask = Raster(np.pad(keep, 2), COARSE.transform * Affine.translation(-2, -2), COARSE.crs)
    np.testing.assert_allclose(sharpen(cloudy, factor=4, mask=mask).data, sharpen(clear, factor=4).data, atol=1e-3)


def test_a_module_keeps_what_it_was_told():
    options = {"law": "linear", "psf": 0.3, "bounds": (300, 310)}
    result = sharpen(COARSE, method=sharpnet.methods.ATPK(factor=3, **options))
    np.testing.assert_array_equal(result.data, sharpen(COARSE, factor=3, method="atpk", **options).data)
    assert result.data.max() == 310


def test_impossible_temperatures_are_clipped_and_flagged():
    guides = replace(LAND.guides, data=LAND.guides.data[2:3].copy(), names=())
    coarse = replace(COARSE, data=block_mean(330 - 300 * guides.data, 4))
    guides.data[0, 30, 41] = 1.2
    with pytest.warns(SharpnetWarning, match="1 values came out as impossible"):
        result = sharpen(coarse, guides, method="atprk:paper", layers="flags")
    assert (result.data[0, 30, 41], result.data[1, 30, 41]) == (150, 6)


def test_an_area_under_cloud_is_refused(tmp_path):
    west, north = LAND.guides.transform * (24, 20)
    with pytest.raises(SharpnetError, match="would be empty"):
        sharpen(
            holed(COARSE, np.s_[4:9, 5:10]), GUIDES, area=(west, north - 200, west + 200, north), out=tmp_path / "a.tif"
        )
    assert not list(tmp_path.iterdir())


def test_a_dem_in_feet_is_read_in_metres():
    feet = replace(LAND.elevation, data=LAND.elevation.data / 0.3048, unit="US survey foot")
    slopes = [
        sharpen(COARSE, dem, method="atprk").model["bands"][0]["trend"]["slopes"] for dem in (feet, LAND.elevation)
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)


def test_a_guide_that_stops_short_is_named():
    with pytest.warns(SharpnetWarning, match="guide 2 covers only about 5.%"):
        sharpen(COARSE, [LAND.guides, replace(LAND.elevation, data=LAND.elevation.data[:, :32])])


def test_a_result_never_reads_another_runs_file(tmp_path):
    first = sharpen(COARSE, factor=2, out=tmp_path / "a.tif")
    sharpen(COARSE, factor=3, out=tmp_path / "a.tif")
    with pytest.raises(SharpnetError, match="has changed"):
        first.to_raster()


def test_a_small_overlap_draws_a_warning():
    with pytest.warns(SharpnetWarning, match="Only 320 pixels"):
        sharpen(COARSE, GUIDES)


def test_too_few_samples_are_counted(tmp_path):
    guides = holed(LAND.guides, np.s_[4:, :], np.s_[:, 4:])
    with pytest.raises(SharpnetError, match="320 valid, and 1 of those"):
        sharpen(COARSE, guides, out=tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())


def test_a_failure_half_way_spares_the_existing_file(tmp_path, monkeypatch):
    (out := tmp_path / "a.tif").write_bytes(b"precious")
    predict, tiles = Sharpnet.predict, itertools.count()

    def failing(self, state, tile, layers):
        if next(tiles) == 10:
            raise KeyboardInterrupt
        return predict(self, state, tile, layers)

    monkeypatch.setattr(Sharpnet, "predict", failing)
    with pytest.raises(KeyboardInterrupt):
        sharpen(COARSE, GUIDES, out=out, tile=16)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"precious"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "local_ridge"}, "Did you mean 'local-ridge'"),
        ({"guide_blurr": 1}, "Did you mean 'guide_blur'"),
        ({"guide_blur": "wide"}, "Give a number"),
        ({"guide_blur": float("nan")}, "Give a number"),
        ({"exact": "no"}, "true or false"),
        ({"method": "bicubic", "uncertainty": True}, "no standard error"),
        ({"layers": "flag"}, "Did you mean 'flags'"),
        ({"device": "tpu"}, "Give auto, cpu"),
        ({"scale": "abc"}, "Give a number"),
        ({"roles": 3}, "cannot be 3"),
        ({"save_model": 3}, "a path"),
        ({"bounds": [310, 300]}, "lower end first"),
        ({"tile": 0}, "`tile`"),
        ({"plot": "picture.txt"}, "picture format"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(SharpnetError, match=message):
        sharpen(COARSE, GUIDES, **options)


def test_a_real_scene_beats_bicubic_by_far(real_data):
    folder = real_data / "scenes/train/judith-basin"
    with rasterio.open(folder / "thermal.tif") as file:
        truth = file.read(masked=True).filled(np.nan)[:, :320, :556]
        coarse = Raster(block_mean(truth, 4), file.transform * Affine.scale(4), file.crs, unit="K")
    errors = [
        rmse(sharpen(coarse, folder / "guides.tif", method=m).data[:, :320, :556], truth) for m in ("auto", "bicubic")
    ]
    assert errors[0] < 0.45 * errors[1]
