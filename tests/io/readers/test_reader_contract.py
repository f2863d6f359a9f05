"""What holds for every reader, and for every place that a product's files can come from."""

import shutil
from dataclasses import replace
from importlib import import_module
from urllib.parse import quote

import h5py
import numpy as np
import pytest
from decoded import decoded
from file_server import serving
from modis_files import tile_transform, write_mod11a1, write_netcdf
from numpy.testing import assert_allclose, assert_array_equal
from optical_files import write_band, write_landsat, write_safe

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.product_hints import time_in_product_name
from sharpnet.io.decode.roles import ROLES
from sharpnet.io.formats.assets import Asset, AssetGroup
from sharpnet.io.formats.listers import list_path, save_list
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.products import registry
from sharpnet.utils.times import Acquisition

CLOUD = (np.arange(20) < 2)[:, None] * np.ones(30, "uint8")


# Each writes its reader's product, and returns the main layer's file. Those made of assets have cloud in two rows.
def landsat(folder, kelvin, bands):
    return next(write_landsat(folder, kelvin, bands, qa=np.where(CLOUD, 8, 64)).glob("*B10.TIF"))


def sentinel2(folder, kelvin, bands):
    return next(write_safe(folder, bands, scl=np.where(CLOUD, 9, 4)[::2, ::2]).rglob("*B04_10m.jp2"))


def ecostress(folder, kelvin, bands):
    name = "ECOv002_L2T_LSTE_26860_001_33TWK_20230401T203000_0710_01"
    write_band(folder / f"{name}_cloud.tif", CLOUD)
    return write_band(folder / f"{name}_LST.tif", kelvin)


def hls(folder, kelvin, bands):
    name = "HLS.L30.T33TWK.2020153T094536.v2.0"
    write_band(folder / f"{name}.Fmask.tif", CLOUD * 2 + 64)
    return write_band(folder / f"{name}.B10.tif", np.round((kelvin - 273.15) * 100).astype("int16"))


def aster(folder, kelvin, bands):
    name = "AST_08_00310252015145234_20170919180811_SKT"
    write_band(folder / f"{name}_QA_DataPlane.tif", CLOUD * 4)
    return write_band(folder / f"{name}.tif", np.round(kelvin * 10).astype("uint16"))


def appeears(folder, kelvin, bands):
    write_band(folder / "MYD11A1.061_QC_Day_doy2024228_aid0001.tif", CLOUD * 2)
    return write_band(folder / "MYD11A1.061_LST_Day_1km_doy2024228_aid0001.tif", np.round(kelvin * 50).astype("uint16"))


def modis(folder, kelvin, bands):
    return write_mod11a1(folder, kelvin, tile_transform(18, 4))


def netcdf(folder, kelvin, bands):
    variables = {
        "time": (("time",), [0.0], {"units": "days since 2020-06-01"}),
        "lat": (("lat",), 45 - 0.05 * np.arange(20), {}),
        "lon": (("lon",), 10 + 0.05 * np.arange(30), {}),
        "lst": (("time", "lat", "lon"), kelvin[None], {"units": "K"}),
    }
    return write_netcdf(folder / "series.nc", variables)


def amsr(folder, kelvin, bands):
    path = folder / "GW1AM2_20200601_01D_EQMA_L3SGT36LA2220220.h5"
    with h5py.File(path, "w") as file:
        for polarisation in "VH":
            file[f"Brightness Temperature ({polarisation})"] = np.full((720, 1440), 28000, "uint16")
    return path


def swath(folder, kelvin, bands):
    def write(name, attributes=None, **arrays):
        return write_netcdf(folder / name, {key: (("y", "x"), a, {}) for key, a in arrays.items()}, attributes)

    rows, cols = np.indices(kelvin.shape)
    write("geodetic_in.nc", longitude_in=10 + cols / 80, latitude_in=45 - rows / 111)
    write("flags_in.nc", confidence_in=CLOUD.astype("uint16") * 0, bayes_in=CLOUD * 2)
    return write("LST_in.nc", {"start_time": "2020-06-01T10:00:00Z", "stop_time": "2020-06-01T10:03:00Z"}, LST=kelvin)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """A function that gives the address of any test's file."""
    root = tmp_path_factory.getbasetemp()
    with serving(root) as address, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr("sharpnet.io.raster.remote.PAUSES", (0, 0, 0))
        yield lambda path: f"{address}/{quote(path.relative_to(root).as_posix())}"


def anonymous(folder, cache, **known):
    """The folder's files as a catalog's cache holds them, under addresses that tell nothing."""
    cache.mkdir()
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return AssetGroup("item", [Asset(p.name, shutil.copy(p, cache / str(n)), **known) for n, p in enumerate(paths)])


@pytest.mark.parametrize("name", dict.fromkeys((*registry.ASSET_READERS, *registry.FILE_READERS)))
def test_a_reader_describes_its_own_product_and_no_other_file(tmp_path, kelvin, bands, name):
    reader, path = import_module(f"sharpnet.io.readers.{name}"), globals()[name](tmp_path, kelvin, bands)
    read = (lambda file: reader.describe(list_path(file))) if name in registry.ASSET_READERS else reader.read
    (product,) = read(path)
    assert [found.kind for found in registry.read(path)] == [product.kind]
    assert {product.main, *product.guides, *product.aliases.values()} <= product.layers.keys()
    assert {layer.role for layer in product.layers.values()} <= {None, *ROLES}
    assert path in product.files
    assert all(file.is_file() for file in product.files)
    assert product.time.day == (time_in_product_name(path.name) or Acquisition.parse("2020-06-01")).day
    low, high = {"K": (270, 330), "degC": (-3, 57), "reflectance": (0, 1)}[product.layers[product.main].unit]
    assert low < np.nanmedian(decoded(path).values) < high
    assert read(write_band(tmp_path / "holiday.tif", kelvin)) is None


@pytest.mark.parametrize("name", dict.fromkeys((*registry.ASSET_READERS, *registry.FILE_READERS)))
def test_every_reader_gives_the_same_values_to_every_command_and_refuses_a_wrong_scale(tmp_path, kelvin, bands, name):
    path = globals()[name](tmp_path, kelvin, bands)
    expected, unscreened = decoded(path), decoded(path, quality="none")
    assert np.isnan(expected.values).sum() - np.isnan(unscreened.values).sum() == sum(expected.removed.values())
    sharpnet.convert(path, tmp_path / "out.tif")
    for found in sharpnet.convert(path), read_raster(tmp_path / "out.tif"):
        assert_array_equal(found.data[0], expected.values)
        assert found.grid.matches(expected.grid)
    with pytest.raises(SharpnetError):
        sharpnet.convert(path, scale=0.07, offset=0)


@pytest.mark.parametrize("name", registry.ASSET_READERS)
def test_a_product_reads_alike_wherever_its_assets_are_listed(tmp_path, kelvin, bands, url, name):
    folder = tmp_path / "private" / "order 1"
    path = globals()[name](folder, kelvin, bands)
    expected, group = decoded(path), anonymous(folder, tmp_path / "cache")
    assert_array_equal(np.isnan(expected.values), CLOUD)
    archive = shutil.make_archive(tmp_path / "order", "zip", folder)
    for item in folder, archive, group, save_list(group, tmp_path / "item.json"), url(path) + "?key=secret":
        found = decoded(item)
        assert_array_equal(found.values, expected.values)
        assert (found.kind, found.date, found.removed) == (expected.kind, expected.date, expected.removed)


def test_a_level_1_band_by_url_gets_its_metadata(tmp_path, kelvin, bands, url):
    folder = write_landsat(tmp_path, kelvin, bands, level=1)
    for pattern in "*B10.TIF", "*MTL.txt":
        assert_allclose(decoded(url(next(folder.glob(pattern)))).values, kelvin, atol=0.003)


def test_a_server_that_withholds_the_quality_band_stops_the_run_and_shows_no_token(tmp_path, kelvin, bands, url):
    path = landsat(tmp_path / "private", kelvin, bands)
    quality = next(path.parent.glob("*QA_PIXEL.TIF"))
    quality.with_name(f"{quality.name}.busy").touch()
    gone = url(path.with_name("gone.tif"))
    for address, cause in (url(path), "QA_PIXEL.TIF cannot be reached"), (gone, "gone.tif"):
        for _ in range(2):  # GDAL remembers a failure.
            with pytest.raises(SharpnetError, match=cause) as caught:
                decoded(f"{address}?key=secret")
            assert "secret" not in str(caught.value)
    with pytest.raises(SharpnetError, match="token"):
        save_list(AssetGroup("item", [Asset.at(f"{url(path)}?key=secret")]), tmp_path / "item.json")


def test_assets_add_the_hour_and_the_bounds(tmp_path, kelvin, bands):
    appeears(tmp_path / "in", kelvin, bands)
    known = {"time": Acquisition.parse("2024-08-15T12:30:00Z"), "bounds": (10, 44, 11, 45)}
    (product,) = registry.read(save_list(anonymous(tmp_path / "in", tmp_path / "cache", **known), tmp_path / "a.json"))
    assert {"time": product.time, "bounds": product.bounds} == known


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"sharpnet_assets": 1, "name": "it', "damaged"),
        ('{"sharpnet_assets": 2}', "later sharpnet"),
        ('{"sharpnet_assets": 1, "name": "it", "assets": []}', "no known product"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, text, cause):
    (tmp_path / "item.json").write_text(text)
    with pytest.raises(SharpnetError, match=cause):
        decoded(tmp_path / "item.json")


def test_sharpen_and_batch_take_a_group_and_a_new_version_is_redone(tmp_path, kelvin, bands):
    folder = landsat(tmp_path / "in", kelvin, bands).parent
    group = anonymous(folder, tmp_path / "cache")
    assert_array_equal(*(sharpnet.sharpen(item, method="bicubic").data for item in (group, folder)))
    statuses = []
    for version in "1", "1", "2":
        listed = AssetGroup("item", [replace(asset, version=version) for asset in group.assets])
        path = save_list(listed, tmp_path / "item.json")
        statuses += [row.status for row in sharpnet.run_batch(path, out=tmp_path / "out", method="bicubic")]
    assert statuses == ["ok", "skipped", "ok"]
