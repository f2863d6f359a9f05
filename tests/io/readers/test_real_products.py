"""Real Landsat, Sentinel-2, ECOSTRESS and ASTER files, against decodings that share no code with the readers."""

import json
import tarfile

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from decoded import open_with
from numpy.testing import assert_allclose

from sharpnet.cli import commands
from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.coarse import read_values
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.selection import Selection


def stored(path):
    with rasterio.open(path) as file:
        return file.read(1).astype(int if "int" in file.dtypes[0] else float)


def band(folder, ending):
    (path,) = folder.glob(f"*{ending}")
    return stored(path)


def only(good, values):
    return np.where(good, values, np.nan)


def landsat_collection_2(folder):
    counts, clear = band(folder, "ST_B10.TIF"), band(folder, "QA_PIXEL.TIF") & 31 == 0
    return only((counts > 0) & clear & (band(folder, "QA_RADSAT.TIF") == 0), counts * 0.00341802 + 149)


def landsat_collection_1(folder):
    counts, qa = band(folder, "B10.TIF"), band(folder, "BQA.TIF")
    clear = (qa & 0b10001 == 0) & (qa >> 7 & 3 < 3) & (qa >> 11 & 3 < 3)
    return only((counts > 0) & clear, 1321.0789 / np.log(774.8853 / (counts * 3.342e-4 + 0.1) + 1))


def landsat_precollection(folder):
    return 1260.56 / np.log(607.76 / (1.238 + (band(folder, "B6.TIF") - 1) * (15.303 - 1.238) / 254) + 1)


def landsat_espa(path):
    with tarfile.open(path) as tar:
        counts, classes = (
            stored(tar.extractfile(next(m for m in tar if m.name.endswith(end)))) for end in ("band6.tif", "cfmask.tif")
        )
    return only((counts > 0) & np.isin(classes, (0, 1, 3)), counts / 10)


def sentinel_2(folder):
    counts, classes = band(folder, "B04.tif"), band(folder, "SCL.tif").repeat(2, 0).repeat(2, 1)
    return only((counts > 0) & np.isin(classes, (2, 4, 5, 6, 7, 11)), counts / 1e4)


PRODUCTS = {
    "landsat8-c2-l2": ("Landsat 8 Level 2", "2019-12-01T15:13:51Z", "K", landsat_collection_2),
    "landsat8-c1-l1": ("Landsat 8 Level 1", "2015-06-04T18:23:55Z", "K", landsat_collection_1),
    "landsat5-precollection": ("Landsat 5 Level 1", "1988-08-14T13:00:47Z", "K", landsat_precollection),
    "landsat5-espa/*": ("Landsat 5 Level 2", "1994-07-24T14:50:47Z", "K", landsat_espa),
    "sentinel2-l2a": ("Sentinel-2 Level 2A", "2020-02-19T11:21:11Z", "reflectance", sentinel_2),
    "ecostress-l2t/*": ("ECOSTRESS L2T LSTE", "2023-04-01T20:37:33Z", "K", stored),
    "aster-ast08/*": ("ASTER AST_08", "2015-10-25T14:52:34Z", "K", lambda p: only(stored(p) > 2000, stored(p) / 10)),
}


def info_and_values(path, out):
    runs = [CliRunner().invoke(commands, [*words, str(path)]) for words in (["info", "--json"], ["convert", "-o", out])]
    assert [run.exception for run in runs] == [None, None]
    facts = json.loads(runs[0].stdout)
    with rasterio.open(out) as file:
        assert (file.units[0], file.tags()["ACQUISITION_TIME"]) == (facts["unit"], facts["date"])
        assert (file.height, file.width) == (facts["grid"]["height"], facts["grid"]["width"])
        values = file.read(1)
    assert facts["valid_share"] == np.isfinite(values).mean()
    assert facts["range"] == [np.nanmin(values), np.nanmax(values)]
    return facts, values


@pytest.mark.parametrize("pattern", PRODUCTS)
def test_each_product_matches_its_own_decoding(products, tmp_path, pattern):
    (path,), (*known, decode) = products.glob(pattern), PRODUCTS[pattern]
    wanted = decode(path)
    facts, values = info_and_values(path, str(tmp_path / "out.tif"))
    assert [facts[key] for key in ("product", "date", "unit")] == known
    assert_allclose(values, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_each_form_of_the_real_mtl_gives_level_2_reflectance(products, form):
    folder = products / "landsat8-c2-l2"
    red = read_values(Selection(next(folder.glob(f"*MTL.{form}")), layer="red")).values[0]
    clear = np.isfinite(red)
    assert clear.mean() > 0.08
    assert_allclose(red[clear], band(folder, "SR_B4.TIF")[clear] * 2.75e-5 - 0.2, atol=1e-6)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("landsat8-c2-l2/*SR_B4*", "looks like a guide"),
        ("landsat8-c2-l2/*QA_PIXEL*", "quality layer"),
        ("modis-ndvi/*NDVI*", "looks like a guide"),
        ("sentinel2-l2a", "looks like a guide"),
    ],
)
def test_layers_that_are_no_coarse_image_are_refused(products, pattern, message):
    with pytest.raises(SharpnetError, match=message):
        open_with(next(products.glob(pattern)), factor=2)


def test_aster_keeps_its_rotation(products):
    with open_with(next(products.glob("aster-ast08/*")), resolution=45) as inputs:
        assert inputs.grid.transform.b > 6
        assert inputs.grid.matches(inputs.coarse.grid.refine(2))


@pytest.mark.parametrize(
    ("pattern", "count", "scale", "offset"),
    [
        ("landsat8-c2-l2/*SR_B*", 6, 2.75e-5, -0.2),
        ("landsat8-c1-l1/*B[2-7].TIF", 6, 2e-5 / np.sin(np.radians(61.25996)), -0.1 / np.sin(np.radians(61.25996))),
        ("sentinel2-l2a/B*", 6, 1e-4, 0),
        ("modis-ndvi/*NDVI*", 1, 1e-4, 0),
    ],
)
def test_band_files_as_guides(products, pattern, count, scale, offset):
    paths = sorted(products.glob(pattern))
    with rasterio.open(paths[0]) as file:
        coarse = Raster(np.full((200, 200), 300), file.transform * file.transform.scale(8), file.crs, unit="K")
    with open_with(coarse, paths, quality="none") as inputs:
        values, valid = inputs.guides.read(inputs.grid.window)
    valid = np.ones(values.shape[1:], bool) if valid is None else valid
    assert inputs.guides.names == (("blue", "green", "red", "nir", "swir1", "swir2") if count > 1 else ("ndvi",))
    assert valid.mean() > 0.6
    assert_allclose(values[0][valid], stored(paths[0])[valid] * scale + offset, atol=1e-6)
