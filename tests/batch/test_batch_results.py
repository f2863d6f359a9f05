"""A batch gives what single runs give."""

import gc
import json
import weakref
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import xarray
from affine import Affine
from modis_files import SINUSOIDAL as MODIS
from modis_files import write_mod11a1
from optical_files import write_safe
from rasterio.warp import transform_geom
from scenes import holed, observe, world
from scipy.ndimage import gaussian_filter
from series import assert_same, coarse_on, day, results, rows, save, statuses, write_series

import sharpnet
from sharpnet import SharpnetError, run_batch
from sharpnet.batch import guide_cache, stacking, worker
from sharpnet.config import catalog
from sharpnet.io.inputs import guide_stack as guide_files
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.utils import devices


def singly(outcomes, folder, *more, **options):
    return {
        o.result.name: sharpnet.sharpen(
            folder / "coarse" / o.coarse, [folder / "guides" / o.guides[0], *more], **options
        ).data
        for o in outcomes
    }


@pytest.mark.parametrize("way", ["sun", "streamed", "two devices", "masked"])
def test_other_ways_equal_single_runs(tmp_path, monkeypatch, fits, way):
    dem, (coarse, guides) = save(world().elevation, tmp_path / "dem.tif"), write_series(tmp_path, 4)
    options, more = {"method": "atprk", "uncertainty": True, "layers": "time"}, {}
    if way == "sun":
        options["features"] = "ndvi,radiation"
    elif way == "streamed":
        monkeypatch.setattr(stacking, "_MOST_LOADED", 0)
        more["devices"] = "cpu"  # A GPU stacks large scenes too.
    elif way == "masked":
        keep = replace(world().elevation, data=np.arange(64 * 80).reshape(64, 80) % 80 > 13, names=(), unit=None)
        options["mask"] = save(keep, tmp_path / "mask.tif")
    else:
        more["devices"] = "cpu,cpu"
    outcomes = run_batch(coarse, guides, static=dem, out=tmp_path / "out", **options, **more)
    assert (max(fits) == 1) == (way == "streamed")
    assert_same(results(tmp_path / "out"), singly(outcomes, tmp_path, dem, **options))
    found = rows(tmp_path / "out")["lst03"]
    assert (found["guides"], found["guide_days"], found["method"]) == ("bands05.tif | dem.tif", "2", "atprk")
    (band,) = sharpnet.sharpen(coarse / "lst03.tif", [guides / "bands05.tif", dem], **options).model["bands"]
    assert [float(found[key]) for key in ("cells", "explained")] == pytest.approx(
        [band["cells"], band["explained"]], abs=1e-3
    )


@pytest.mark.parametrize("streamed", [False, True])
def test_each_pixel_comes_from_the_nearest_clear_date(tmp_path, monkeypatch, streamed):
    monkeypatch.setattr(stacking, "_MOST_LOADED", 0 if streamed else 1 << 30)
    coarse, bands = save(coarse_on(0), tmp_path / "lst.tif", day(0)), world().guides
    clouds = {
        0: np.s_[:, :],
        1: np.s_[10:40, 10:50],
        -3: np.s_[20:60, 30:70],
        6: np.s_[30:35, 40:45],
        11: np.s_[:0, :0],
    }
    expected = np.full_like(bands.data, np.nan)
    for number, cloud in clouds.items():
        seen = holed(replace(bands, data=bands.data * (1 + number / 50)), cloud)
        save(seen, tmp_path / "guides" / f"{number}.tif", day(number))
        expected = np.where(np.isnan(expected) & (number <= 10), seen.data, expected)
    options = {"method": "tsharp", "layers": "flags", "tile": 32}
    (outcome,) = run_batch(coarse, tmp_path / "guides", out=tmp_path / "out", **options)
    assert (outcome.guides, outcome.diagnostics["guide_days"]) == (("1.tif", "-3.tif", "6.tif"), 6)
    single = sharpnet.sharpen(coarse, replace(bands, data=expected), **options)
    assert_same(results(tmp_path / "out"), {"lst.tif": single.data})
    (outcome,) = run_batch(coarse, tmp_path / "guides", out=tmp_path / "out", max_gap=0, **options)
    assert "No guide near this date has a clear pixel" in outcome.reason


def test_modis_with_sentinel_2_across_the_change_of_offset(tmp_path):
    land = world()
    place = {"transform": land.guides.transform, "crs": land.guides.crs}
    coarse = observe(land.temperature, 135.0, MODIS, samples=4)
    (tmp_path / "modis").mkdir()
    lst = write_mod11a1(tmp_path / "modis", coarse.data[0], coarse.transform, when="2022-01-24")
    cloud = np.full((32, 40), 4)
    cloud[5:20, 10:30] = 9
    write_safe(tmp_path / "s2", land.guides.data, **place, scl=cloud, when="2022-01-26")
    clear = write_safe(tmp_path / "s2", land.guides.data, **place, baseline="03.01", when="2022-01-21")
    options = {"method": "atprk", "features": "green,red,nir"}  # Resampled bands would differ at the cloud's edge.
    (outcome,) = run_batch(tmp_path / "modis" / "*.hdf", tmp_path / "s2" / "*", out=tmp_path / "out", **options)
    assert (len(outcome.guides), outcome.diagnostics["guide_days"]) == (2, 3)
    assert_same(results(tmp_path / "out"), {f"{lst.stem}.tif": sharpnet.sharpen(lst, clear, **options).data})


@pytest.mark.parametrize("on_disk", [False, True])
def test_methods_and_guides_are_prepared_once_and_let_go(tmp_path, monkeypatch, on_disk):
    coarse, guides = write_series(tmp_path, 12, every=1)
    high = world().elevation
    finer = replace(high, data=high.data.repeat(2, 1).repeat(2, 2), transform=high.transform * Affine.scale(0.5))
    dem = save(holed(finer, np.s_[:9, :9]), tmp_path / "dem.tif")
    monkeypatch.setattr(guide_cache, "_MOST_IN_MEMORY", 0 if on_disk else 1 << 30)
    built, judged, aligned, alive, most = [], [], [], weakref.WeakSet(), []
    build, prepare = catalog.build, guide_files.prepare

    def counted(source, *rest):
        found = prepare(source, *rest)
        judged.append(source.label)
        alive.add(source)
        most.append(len(alive))
        return found._replace(read=lambda window: aligned.append(source.label) or found.read(window))

    options = {"method": "atprk", "like": guides / "bands00.tif"}
    with monkeypatch.context() as patch:
        patch.setattr(catalog, "build", lambda *given: built.append(1) or build(*given))
        patch.setattr(guide_files, "prepare", counted)
        gc.disable()  # Nothing may wait for a collection to be freed.
        try:
            outcomes = run_batch(coarse, guides, static=dem, out=tmp_path / "out", max_gap=1, batch_size=1, **options)
        finally:
            gc.enable()
    assert len(built) == 2  # Once to check the options, and once for the device.
    assert (judged.count("dem.tif"), aligned.count("dem.tif")) == (1, 1)
    assert max(most) <= 9 < len(judged)
    assert_same({"lst07.tif": results(tmp_path / "out")["lst07.tif"]}, singly(outcomes[7:8], tmp_path, dem, **options))


@pytest.mark.parametrize(("room", "expected"), [(2 * 64 * 80, [8, 4, 2, 2, 2, 2, 2]), (64 * 64, None), (0, None)])
def test_batches_and_tiles_are_halved_when_memory_runs_out(tmp_path, monkeypatch, room, expected):
    (coarse, guides), sizes, original = write_series(tmp_path, 10 if expected else 2), [], worker.Fit

    def fit(choice, scene, *rest):
        sizes.append(len(scene.coarse))
        if len(scene.coarse) * 64 * min(scene.tile_size((0, 0)), 80) > room:
            raise RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")
        return original(choice, scene, *rest)

    monkeypatch.setattr(worker, "Fit", fit)
    outcomes = run_batch(coarse, guides, out=tmp_path / "out", method="tsharp", batch_size=8)
    assert expected in (None, sizes)
    if room:
        assert_same(results(tmp_path / "out"), singly(outcomes, tmp_path, method="tsharp"))
    else:
        assert all(outcome.reason.startswith("The memory ran out") for outcome in outcomes)


def test_the_free_memory_sizes_the_batches(tmp_path, monkeypatch, fits):
    monkeypatch.setattr(devices, "free_memory", lambda device: 16 << 20)
    run_batch(*write_series(tmp_path, 5), out=tmp_path / "out", method="tsharp")
    assert fits == [2, 2, 1]


def test_microwave_and_fill_run_over_a_series(tmp_path):
    land, rng = world((160, 200)), np.random.default_rng(0)
    dem, truth = save(land.elevation, tmp_path / "dem.tif"), land.coarse(10)
    for number in range(2):
        cloudy = holed(replace(land.temperature, data=land.temperature.data + number), np.s_[30 * number : 70, 50:120])
        save(cloudy, tmp_path / "lst" / f"cloudy{number}.tif", day(number))
        channels = truth.data * np.array([0.95, 0.9])[:, None, None] + rng.normal(number, 0.2, (2, 16, 20))
        save(replace(truth, data=channels), tmp_path / "tb" / f"tb{number}.tif", day(number))
    save(land.temperature, tmp_path / "lst" / "lone.tif", day(5))
    bands = save(land.guides, tmp_path / "bands.tif", day(3))

    run_batch(tmp_path / "tb", thermal=tmp_path / "lst", task="microwave", out=tmp_path / "mw", cover=0.8)
    outcomes = run_batch(
        tmp_path / "mw", bands, static=dem, thermal=tmp_path / "lst", task="fill", out=tmp_path / "all"
    )
    assert statuses(outcomes) == ["ok", "ok", "failed"]
    cloudy = tmp_path / "lst" / "cloudy1.tif"
    retrieved = sharpnet.microwave(tmp_path / "tb" / "tb1.tif", cloudy, cover=0.8)
    np.testing.assert_allclose(results(tmp_path / "mw")["tb1.tif"], retrieved.data, atol=1e-3)
    filled = sharpnet.fill(cloudy, retrieved, [bands, dem])
    np.testing.assert_allclose(results(tmp_path / "all")["cloudy1.tif"], filled.data, atol=1e-3)
    with rasterio.open(outcomes[1].result) as file:
        assert json.loads(file.tags()["SHARPNET_INPUTS"])["guides"] == [str(bands), str(dem)]
    assert outcomes[1].diagnostics["bias"] == pytest.approx(filled.model["bias"], abs=1e-3)


@pytest.mark.parametrize("name", ["all.nc", "all.zarr"])
def test_the_cube_holds_the_series(tmp_path, name):
    (coarse, guides), cube, out = write_series(tmp_path, 3), tmp_path / name, tmp_path / "out"
    beside = Affine.translation(120 * 20, 120)  # The next tile, on the same pixels.
    for raster, folder in (coarse_on(1), coarse), (world().guides, guides):
        save(replace(raster, transform=beside * raster.transform), folder / "east.tif", f"{day(1)}T09:30:00Z")
    options = {"out": out, "method": "atprk", "uncertainty": True, "layers": "time", "cube": cube}
    run_batch(coarse, guides, **options)
    found, written = results(out), cube.stat().st_mtime_ns
    with xarray.open_dataset(cube, engine="zarr" if name.endswith("zarr") else None) as data:
        assert [str(time)[:16] for time in data.time.values] == [f"{day(number)}T09:30" for number in range(3)]
        np.testing.assert_array_equal(data.lst[1, 4:, :80], found["lst01.tif"][0])
        np.testing.assert_array_equal(data.standard_error[1, :64, 80:], found["east.tif"][1])
        assert np.isnan(data.lst[2, :, 80:]).all()
        assert (data.lst.units, float(data.hour.max())) == ("K", 9.5)
        assert data[data.lst.grid_mapping].grid_mapping_name == "transverse_mercator"
    with rasterio.open(f'netcdf:"{cube}":lst' if name.endswith("nc") else f'ZARR:"{cube}":/lst:0') as gdal:
        assert gdal.crs == world().guides.crs
        assert gdal.transform.almost_equals(Affine.translation(0, 120) * read_raster(out / "lst01.tif").transform)
    run_batch(coarse, guides, **options)
    assert cube.stat().st_mtime_ns == written
    (coarse / "lst00.tif").unlink()
    run_batch(coarse, guides, **options)
    with xarray.open_dataset(cube, engine="zarr" if name.endswith("zarr") else None) as data:
        assert len(data.time) == 2


@pytest.mark.filterwarnings("error:Some images")
def test_results_and_their_cube_give_the_same_fields_as_single_runs(tmp_path):
    (coarse, guides), land = write_series(tmp_path, 3), world()
    blurred = gaussian_filter(coarse_on(0).data, (0, 0.7, 0.7))
    noisy = blurred + np.random.default_rng(0).normal(0, 0.8, blurred.shape)
    save(replace(coarse_on(0), data=noisy), coarse / "lst01.tif", f"{day(1)}T10:15:00Z")
    options, out = {"method": "local-ridge", "uncertainty": True, "layers": "time"}, tmp_path / "out"
    run_batch(coarse, guides, out=out, cube=tmp_path / "all.nc", **options)
    singles = [sharpnet.sharpen(path, guides / "bands00.tif", **options) for path in sorted(coarse.iterdir())]
    assert len({single.tags["SHARPNET_SENSOR"] for single in singles}) > 1
    corners = [land.guides.transform * corner for corner in ((21, 9), (34, 9), (34, 27), (21, 27), (21, 9))]
    ring = transform_geom(land.guides.crs, "EPSG:4326", {"type": "Polygon", "coordinates": [corners]})
    expected = sharpnet.zonal(singles, ring)
    (out / "map.png").write_text("x")
    for found in sharpnet.zonal(out / "*", ring), sharpnet.zonal(tmp_path / "all.nc", ring):
        for column in "mean", "standard_error":
            np.testing.assert_allclose(found[column], expected[column], atol=2e-3, rtol=0)
    np.testing.assert_allclose(sharpnet.zonal(out, ring, band="time")["mean"], [9.5, 10.25, 9.5], atol=1e-4)


def test_a_cube_is_an_input_again(tmp_path):
    run_batch(write_series(tmp_path, 2)[0], out=tmp_path / "a", factor=2, method="bicubic", cube=tmp_path / "all.nc")
    own_size = sharpnet.info(tmp_path / "a" / "lst01.tif")["grid"]["pixel_size"]  # Or it goes back to its sensor's.
    run_batch(tmp_path / "all.nc", out=tmp_path / "b", factor=2, method="nearest", native=own_size)
    again = results(tmp_path / "b")["all_20200602T093000.tif"]
    np.testing.assert_allclose(again[:, ::2, ::2], results(tmp_path / "a")["lst01.tif"], atol=1e-3)


def test_results_that_form_no_cube_are_refused(tmp_path):
    (coarse, _), options = write_series(tmp_path, 2), {"out": tmp_path / "out", "factor": 2, "method": "nearest"}
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(SharpnetError, match="no cube of sharpnet's"):
        run_batch(coarse, cube=tmp_path / "mine.zarr", **options)
    for image, time, message in (
        (coarse_on(0), None, "has no date"),
        (coarse_on(0), f"{day(0)}T09:30", "same place and time"),
        (world().coarse(8), day(9), "different grids"),
    ):
        save(image, coarse / "odd.tif", time)
        with pytest.raises(SharpnetError, match=message):
            run_batch(coarse, cube=tmp_path / "all.nc", **options)
        assert not (tmp_path / "all.nc").exists()
