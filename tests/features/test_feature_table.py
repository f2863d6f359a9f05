import gc
import weakref
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import rasterio
import torch
from click.testing import CliRunner
from decoded import open_with
from device_guard import PRETEND, DeviceGuard
from relief import layers, surface
from scenes import ROLES, SINUSOIDAL, holed, observe, rmse, tensors

import sharpnet
from sharpnet import Raster, SharpnetError
from sharpnet.cli import commands
from sharpnet.config import catalog
from sharpnet.data import find_sources
from sharpnet.features import build, paper_variables, scene_cache
from sharpnet.features.clusters import isodata
from sharpnet.features.terrain import flow
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.scene import Scene
from sharpnet.scene.load import load_scene
from sharpnet.synthetic.mountain import MOUNTAIN, mountain

EVERYTHING = "qi,radiances,sky_view,sunlit,illumination,direct_radiation,diffuse_radiation"


@cache
def land():
    return mountain((96, 120))


def guides():
    return [holed(land().guides, np.s_[9:23, 51:62], np.s_[40, 13]), land().elevation]


@pytest.fixture
def scene():
    with open_with(land().coarse(4), guides()) as inputs:
        yield load_scene(inputs, torch.device("cpu"))


def save(path, raster):
    with RasterWriter(path, raster.grid, raster.names, raster.unit, raster.tags) as writer:
        writer.write(raster.grid.window, raster.data)
    return str(path)


def test_the_groups_have_the_sizes_of_table_1(scene):
    groups = {
        "qi": 32,
        "qi,-radiation": 18,
        "qi,-ndvi_corrected,-vegetation_cover": 30,
        "qi,-wetness": 31,
        "qi,-classes": 24,
        "qi,-vegetation,-classes": 21,
        "weather,ndvi,classes": 12,
        "qi,-weather": 29,
        "qi,radiances": 38,
    }
    assert {names: len(build(scene, names, options={"stations": MOUNTAIN}).names) for names in groups} == groups
    assert len(paper_variables(scene, {"stations": MOUNTAIN})) == 38


def test_tensors_get_what_needs_no_map():
    scene = catalog.build("mars", {"roles": ROLES}).scene(*tensors()[:2])
    derived = ["ndvi", "vegetation_cover", "emissivity", *(f"cluster_{k}" for k in range(1, 9))]
    assert set(paper_variables(scene)) == {*ROLES, *derived}
    with pytest.raises(SharpnetError, match="on a map"):
        build(scene, ["slope"])


def test_only_what_is_chosen_costs_a_halo_or_a_stage(scene, monkeypatch):
    passes, routings = [], []
    scene = replace(scene, progress=lambda tiles, _, name: passes.append(name) or tiles)
    monkeypatch.setattr(flow, "accumulation", lambda height, _: routings.append(1) or np.ones_like(height))
    assert [build(scene, names).halo for names in (None, ["ndvi"], ["rise_east"], ["slope"])] == [0, 0, 1, 1]
    assert paper_variables(scene)
    assert not passes
    for band in replace(scene, coarse=scene.coarse.repeat(1, 2, 1, 1), valid=scene.valid.repeat(1, 2, 1, 1)).bands():
        build(band, ["wetness"])
    assert (passes, routings) == (["Reading the terrain"], [1])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("terain", "Did you mean 'terrain'"),
        ("precipitation", "needs the option stations"),
        ("weather", "leaves none. The group weather is empty"),
        ("ndvi,-vegetation,-ndvi", "leaves none"),
        ("qi,-wetnes", "Did you mean 'wetness'"),
    ],
)
def test_a_bad_choice_is_explained(scene, names, message):
    with pytest.raises(SharpnetError, match=message):
        build(scene, names)


def test_tiles_and_layers_on_disk_change_nothing(monkeypatch):
    whole = layers(guides(), EVERYTHING, stations=MOUNTAIN)
    monkeypatch.setattr(Scene, "tile_size", lambda *_: 40)
    monkeypatch.setattr(scene_cache, "_MOST_IN_MEMORY", 0)
    tiled = layers(guides(), EVERYTHING, stations=MOUNTAIN)
    for name, layer in whole.items():
        np.testing.assert_allclose(tiled[name], layer, rtol=1e-5, atol=1e-5, err_msg=name)


def test_a_scene_and_its_layers_go_with_their_features(scene):
    scene = replace(scene, guides=replace(scene.guides))
    gc.disable()
    try:
        build(scene, EVERYTHING, options={"stations": MOUNTAIN})(scene.tile(scene.footprint.fine))
        alive = weakref.ref(scene), weakref.ref(scene_cache._results[scene.guides]["flow", None, scene.footprint.fine])
        del scene
        assert [reference() for reference in alive] == [None, None]
    finally:
        gc.enable()


def test_every_variable_serves_a_method_on_its_device_off_the_grid():
    coarse = replace(observe(land().temperature, 260.0, SINUSOIDAL), tags=land().temperature.tags)
    options = {"method": "local-ridge", "sensor": False, "features": EVERYTHING, "stations": MOUNTAIN}
    with DeviceGuard():
        tiled = sharpnet.sharpen(coarse, guides(), device=PRETEND, tile=70, **options).data
    np.testing.assert_allclose(tiled, sharpnet.sharpen(coarse, guides(), **options).data, atol=2e-3)
    plain = sharpnet.sharpen(coarse, method="bicubic", like=land().temperature).data
    assert rmse(tiled, land().temperature.data) < 0.6 * rmse(plain, land().temperature.data)


def test_stations_join_the_default_features():
    model = sharpnet.sharpen(land().coarse(4), guides(), stations=MOUNTAIN).model
    assert {"precipitation", "air_temperature", "water_vapour"} <= set(model["bands"][0]["features"])


def test_the_mountain_as_a_source_brings_its_sun_and_stations(scene):
    (source,) = find_sources(MOUNTAIN)
    assert len(build(replace(scene, tags=source.tags), "qi").names) == 32


def test_the_fitted_c_takes_the_shading_out_of_ndvi():
    dem, east, _ = surface(lambda east, north: 300 + 50 * np.sin(east / 70) * np.cos(north / 90), size=96)
    sun = {"sun_azimuth": 160, "sun_elevation": 40}
    cosine, forest = layers(dem, "illumination", **sun)["illumination"], east > 35
    red, nir = np.where(forest, 0.04, 0.15), np.where(forest, 0.4, 0.25)
    shaded = [band * (cosine + c) / (np.sin(np.radians(40)) + c) for band, c in ((red, 1.5), (nir, 0.3))]
    found = layers([Raster(np.stack(shaded), dem.transform, dem.crs, ("red", "nir")), dem], "ndvi,vegetation", **sun)
    assert np.abs(found["ndvi"] - (nir - red) / (nir + red)).max() > 0.15
    np.testing.assert_allclose(found["ndvi_corrected"], (nir - red) / (nir + red), atol=0.01)
    np.testing.assert_allclose(found["vegetation_cover"], forest, atol=0.02)
    np.testing.assert_allclose(found["emissivity"], np.where(forest, 0.99, 0.986), atol=1e-4)


@pytest.mark.parametrize("room", [4, 8])
def test_isodata_finds_the_classes_that_are_there(room):
    rng = np.random.default_rng(0)
    centres = np.array([[-2, -1, 0], [0, 1.5, -1], [0.5, -1, 1.5], [2, 1, 0.5]])
    points = centres[rng.choice(4, 3000, p=(0.5, 0.3, 0.15, 0.05))] + 0.12 * rng.normal(size=(3000, 3))
    np.testing.assert_allclose(isodata(points, room), centres, atol=0.03)


def test_classes_come_from_a_map_or_else_from_the_bands():
    clusters = layers(land().guides, "classes", clusters=5)
    assert list(clusters) == [f"cluster_{k}" for k in range(1, 6)]
    np.testing.assert_array_equal(sum(clusters.values()), 1)
    grid = land().guides.grid.refine(2)
    cover = Raster(np.indices(grid.shape)[1] % 2 * 10 + 10, grid.transform, grid.crs, ("landcover",))
    shares = layers([land().guides, cover], "classes", like=land().guides)
    assert list(shares) == ["landcover=10", "landcover=20"]
    np.testing.assert_allclose(shares["landcover=10"], 0.5)


def test_radiance_follows_from_reflectance():
    found = layers(land().guides, "red,radiance_3", sun_azimuth=150, sun_elevation=48.3)
    expected = found["red"] * 1533 * np.sin(np.radians(48.3)) / np.pi / 1.0076**2
    np.testing.assert_allclose(found["radiance_3"], expected, rtol=1e-3)


def test_the_command_writes_what_python_returns_and_it_serves_as_a_guide(tmp_path):
    paths = [save(tmp_path / f"{name}.tif", raster) for name, raster in zip(("bands", "dem"), guides(), strict=True)]
    out, runner = tmp_path / "features.tif", CliRunner()
    result = runner.invoke(commands, ["features", *paths, "-o", str(out), "--stations", MOUNTAIN])
    assert "Sun: azimuth 148" in result.output
    expected = sharpnet.derive_features(paths, stations=MOUNTAIN)
    with rasterio.open(out) as file:
        assert file.descriptions == expected.names
        assert dict(zip(file.descriptions, file.units, strict=True))["air_temperature"] == "K"
        np.testing.assert_array_equal(file.read(), expected.data)
    np.testing.assert_array_equal(sharpnet.derive_features(out, "guides").data, expected.data)
    assert "radiation_15min_8" in runner.invoke(commands, ["features", *paths, "--list"]).output

    for arguments in (["-o", paths[0]], ["-o", str(tmp_path / "new.tif"), "--features", "weather"], []):
        assert isinstance(runner.invoke(commands, ["features", *paths, *arguments]).exception, SharpnetError)
    assert len(list(tmp_path.iterdir())) == 3


def test_guides_without_names_are_told_what_is_needed():
    with pytest.raises(SharpnetError, match=r"qi is empty.*`roles`"):
        layers(Raster(land().guides.data, land().guides.transform, land().guides.crs), "qi")


@pytest.mark.parametrize(("time", "said"), [(None, "is not known"), ("night", "is below the horizon"), ("day", None)])
def test_a_dem_that_gives_no_radiation_is_mentioned(tmp_path, time, said):
    dem, _, _ = surface(lambda east, north: 600 + 50 * np.sin(east / 200) * np.cos(north / 300), size=40)
    time = {"night": "2020-01-31T23:00Z", "day": "2020-07-31T11:00Z"}.get(time)
    coarse = observe(Raster(300 - dem.data / 100, dem.transform, dem.crs, unit="K"), 4 * dem.transform.a)
    summary = sharpnet.sharpen(coarse, [dem], method="mars", time=time).summary
    flags = ["features", save(tmp_path / "dem.tif", dem), "-o", str(tmp_path / "out.tif")]
    printed = CliRunner().invoke(commands, flags + ["--time", time] * bool(time), catch_exceptions=False).output
    assert ("no radiation" in summary) == ("no radiation" in printed) == bool(said)
    assert said is None or said in summary
