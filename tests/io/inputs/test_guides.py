"""Roles, scales, fills and classes of guides."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from decoded import open_with
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.grid import Window

SIX = ("blue", "green", "red", "nir", "swir1", "swir2")
LANDSAT = "{}_L2SP_047027_20201204_20210313_02_T1_SR_B{}.TIF"


@pytest.fixture
def load(coarse):
    def read(*guides, **options):
        with open_with(coarse, guides, **options) as inputs:
            return inputs.guides.names, *inputs.guides.read(inputs.grid.window)

    return read


@pytest.fixture
def cover(rng):
    return rng.choice(np.array([10, 30, 80], "uint8"), (10, 15)).repeat(8, 0).repeat(8, 1)


@pytest.mark.parametrize(
    ("file", "descriptions", "names"),
    [
        ("a.tif", ["Red", "Near Infrared", "SWIR_1", "swir22", "DEM"], ("red", "nir", "swir1", "swir2", "elevation")),
        ("a.tif", ["B2", "B3", "B4", "B8", "B11", "B12"], SIX),
        ("a.tif", ["B08", "B8A", "B05"], ("nir", "B8A", "B05")),
        ("a.tif", [f"SR_B{n}" for n in range(2, 8)], SIX),
        ("LE07_stack.tif", [f"SR_B{n}" for n in (1, 2, 3, 4, 5, 7)], SIX),
        ("a.tif", ["SR_B3", "SR_B4"], ("SR_B3", "SR_B4")),
        ("a.tif", ["sur_refl_b01", "sur_refl_b02"], ("red", "nir")),
        ("a.tif", ["B4", "B5"], ("B4", "B5")),
        ("S2A_stack.tif", ["Band 2", "Band 3"], ("Band_2", "Band_3")),
        ("a.tif", ["ndvi", "NDVI", "red edge", "cloud cover"], ("ndvi", "NDVI_2", "red_edge", "cloud_cover")),
        ("red.tif", [None, None], ("red_1", "red_2")),
        ("tile_NDVI_2020.tif", [None], ("ndvi",)),
        ("tile_red_10m.tif", [None], ("red",)),
        ("red_river.tif", [None], ("red_river",)),
        ("red_river_dem.tif", [None], ("elevation",)),
        ("dem_slope.tif", [None], ("dem_slope",)),
        ("ndvi_minus_ndbi.tif", [None], ("ndvi_minus_ndbi",)),
        ("B4.tif", [None], ("B4",)),
        ("B04.tif", [None], ("red",)),
        ("HLS.L30.T17SLU.B05.tif", [None], ("nir",)),
        ("HLS.S30.T17SLU.B05.tif", [None], ("HLS.S30.T17SLU.B05",)),
        (LANDSAT.format("LC09", 4), [None], ("red",)),
        (LANDSAT.format("LT05", 4), [None], ("nir",)),
    ],
)
def test_roles_from_names(load, save, detail, file, descriptions, names):
    found, values, _ = load(save(file, np.stack([detail] * len(names)), names=descriptions))
    assert found == names
    assert_array_equal(values[-1], detail)


def test_the_roles_option(load, save, detail, guide):
    pair = save("a.tif", np.stack([detail] * 2), names=["red", "ndvi"])
    assert load(pair, guide, roles="NIR,-,red")[0] == ("nir", "ndvi", "red")
    assert load(pair, guide, roles=["", "-", "red"])[0] == ("red_2", "ndvi", "red")
    with pytest.raises(SharpnetError, match=r"2 role.*3 band"):
        load(pair, guide, roles="red,nir")
    with pytest.raises(SharpnetError, match="Did you mean 'ndvi'"):
        load(guide, roles="ndvii")


@pytest.mark.parametrize(
    ("file", "scale", "offset", "header"),
    [
        ("red.tif", 1e-4, 0, {}),
        ("ndvi.tif", 1e-4, 0, {}),
        ("ndvi.tif", 1e-4, 0, {"scale": 10000}),
        ("a.tif", 0.002, -0.5, {"scale": 0.002, "offset": -0.5}),
        ("MCD43A3_Albedo_WSA_shortwave.tif", 1e-3, 0, {}),
        ("fvc.tif", 0.01, 0, {}),
        (LANDSAT.format("LC08", 5), 2.75e-5, -0.2, {}),
        ("S2A_MSIL2A_N0509_B04.tif", 1e-4, -0.1, {}),
        ("S2A_MSIL2A_N0214_B04.tif", 1e-4, 0, {}),
    ],
)
def test_counts_become_physical(load, save, detail, file, scale, offset, header):
    counts = np.round((detail - offset) / scale).astype("uint16")
    assert_allclose(load(save(file, counts, **header))[1][0], detail, atol=scale)


def test_a_scaled_export_is_not_scaled_again(load, save, detail):
    assert_array_equal(load(save("ndvi.tif", detail, scale=1e-4))[1][0], detail)


def test_doubtful_reflectance_still_guides(load, save, detail):
    counts = (detail * 1e4).astype("uint16")
    assert_allclose(load(save("B04.tif", counts + 100))[1][0], detail + 0.01, atol=2e-4)
    assert_allclose(load(save("red.tif", ((detail + 0.2) / 2.75e-5).astype("uint16")))[1][0], detail, atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "fill", "names"),
    [
        ("int16", -9999, None),
        ("int16", -28672, None),
        ("int16", 32767, None),
        ("int16", -3000, ["ndvi"]),
        ("uint16", 65535, None),
        ("uint16", 0, ["red"]),
        ("int16", 0, ["red", "nir", "blue"]),
        ("float32", 0, ["a", "b", "c"]),
        ("float32", 3.4e38, None),
        ("float64", -1.7e308, None),
        ("float32", -np.inf, None),
        ("float32", -999, None),
    ],
)
def test_undeclared_fill_equals_declared(load, save, detail, dtype, fill, names):
    counts = np.stack([np.round(detail * 1e4).astype(dtype)] * len(names or "a"))
    counts[:, :, :7] = fill
    _, expected, known = load(save("a.tif", counts, names=names, nodata=fill))
    with pytest.warns(SharpnetWarning, match=r"b\.tif.*undeclared fill"):
        _, values, valid = load(save("b.tif", counts, names=names))
    assert_array_equal(values, expected)
    assert_array_equal(valid, known)
    assert valid[:, 7:].all()
    assert not valid[:, :7].any()
    assert not values[:, :, :7].any()


def test_a_fill_that_the_sample_misses_is_still_masked(coarse, save, rng):
    counts = rng.integers(100, 5000, (1100, 1200), "int16")
    counts[200, 200] = -9999
    with open_with(coarse, save("a.tif", counts, 2)) as inputs, pytest.warns(SharpnetWarning, match="-9999"):
        assert np.argwhere(~inputs.guides.read(Window(190, 180, 210, 230))[1]).tolist() == [[10, 20]]


def test_data_that_the_sample_misses_is_found(load, save, rng):
    counts = np.zeros((1100, 1200), "uint16")
    counts[150:250, 150:250] = rng.integers(1000, 5000, (100, 100))
    assert_allclose(load(save("red.tif", counts, 2, nodata=0))[1][0], counts / 1e4, rtol=1e-6)


@pytest.mark.parametrize("name", ["lai.tif", "dem.tif", "slope.tif"])
def test_natural_zeros_are_kept(load, save, detail, name):
    assert load(save(name, (detail - 0.3).clip(0)))[2] is None


def test_a_gap_in_one_channel_clears_all(load, save, detail, guide):
    holed = detail.copy()
    holed[3, 5] = np.nan
    _, values, valid = load(guide, save("a.tif", np.stack([detail, holed])))
    assert_array_equal(valid, np.isfinite(holed))
    assert_array_equal(values, [np.nan_to_num(holed)] * 3)


def test_alpha_bands_and_internal_masks_are_honoured(load, save, detail):
    keep, bytes_ = detail > 0.2, (detail * 255).astype("uint8")
    with rasterio.open(alpha := save("a.tif", np.stack([bytes_, keep * np.uint8(255)])), "r+") as file:
        file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
    with rasterio.open(masked := save("b.tif", bytes_), "r+") as file:
        file.write_mask(keep)
    for path in alpha, masked:
        _, values, valid = load(path)
        assert_array_equal(valid, keep)
        assert_array_equal(values, [bytes_ * keep])


@pytest.mark.parametrize("clue", ["name", "role", "option", "colours", "values"])
def test_classes_become_channels(coarse, save, cover, rng, clue):
    if clue != "values":
        cover = rng.permuted(cover)
    path = save("landcover.tif" if clue == "name" else "a.tif", cover)
    if clue == "colours":
        with rasterio.open(path, "r+") as file:
            file.write_colormap(1, {10: (0, 99, 0, 255)})
    options = {"role": {"roles": "class"}, "option": {"categorical": [path]}}.get(clue, {})
    with open_with(coarse, path, **options) as inputs:
        assert inputs.guides.names == tuple(f"{path.stem}={code}" for code in (10, 30, 80))
        assert_array_equal(inputs.guides.read(inputs.grid.window)[0], [cover == code for code in (10, 30, 80)])
        assert "categorical" in inputs.notes[0]


def test_finer_classes_become_fractions_and_rare_ones_merge(load, save, rng):
    codes = rng.geometric(0.15, (80, 120)).astype("uint8")
    names, values, _ = load(save("lulc.tif", codes), resolution=60)
    assert (len(names), names[0], names[-1]) == (16, "lulc=1", "lulc=other")
    assert_allclose(values[0], (codes == 1).reshape(40, 2, 60, 2).mean((1, 3)))
    assert_allclose(values.sum(0), 1)


def test_a_gentle_slope_in_whole_numbers_is_not_classes(load, save):
    assert load(save("a.tif", np.add.outer(np.arange(80), np.arange(120)).astype("int16") // 15 + 3))[0] == ("a",)


def test_unusable_guides_are_named(load, save, guide, detail):
    with pytest.raises(SharpnetError, match=r"far\.tif does not overlap"):
        load(guide, save("far.tif", detail, transform=Affine(30, 0, 700_000, 0, -30, 5_000_000)))
    with pytest.raises(SharpnetError, match=r"void\.tif has no valid pixels"):
        load(guide, save("void.tif", detail * np.nan))
    with pytest.raises(SharpnetError, match="holds fractions"):
        load(guide, categorical="guide.tif")
    with pytest.raises(SharpnetError, match="--categorical"):
        load(guide, categorical="other.tif")
    with pytest.raises(SharpnetError, match="65 channels"):
        load(save("many.tif", np.stack([detail] * 65)))


def test_a_quality_layer_warns(load, save, cover):
    with pytest.warns(SharpnetWarning, match="quality flags"):
        load(save("quality.tif", cover))
    with pytest.raises(SharpnetError, match="Give it as --mask"):
        load(save("QA_PIXEL.tif", cover))
