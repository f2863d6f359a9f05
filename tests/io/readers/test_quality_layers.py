"""A product's quality flags are decoded however they arrive."""

import numpy as np
import pytest
import xarray
from decoded import decoded, guide_bands, open_with
from numpy.testing import assert_allclose, assert_array_equal
from optical_files import write_band, write_landsat

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.roles import REFLECTANCES
from sharpnet.io.readers.quality_layers import rules_of

CLOUD = np.arange(20)[:, None] < np.full(30, 3)
# A clear code and a cloudy one, from each provider's tables.
CODES = {
    "QA_PIXEL": (21824, 22280),
    "pixel_qa": (322, 480),
    "BQA": (2720, 2800),
    "SCL": (4, 9),
    "QA60": (0, 1024),
    "Fmask": (64, 66),
    "confidence_in": (1032, 17416),
    "DQF": (0, 3),
    "QC_Day": (0, 2),
    "state_1km": (8, 1033),
    "SummaryQA": (0, 3),
}


def codes(name):
    return np.where(CLOUD, *CODES[name][::-1]).astype("uint16")


def dataset(**layers):
    coords = {"y": 4_999_940 - 120 * np.arange(20.0), "x": 600_060 + 120 * np.arange(30.0)}
    return xarray.Dataset({name: (("y", "x"), a) for name, a in layers.items()}, coords, {"crs": "EPSG:32633"})


@pytest.mark.parametrize("name", CODES)
@pytest.mark.parametrize("way", ["band", "mask", "stack as mask", "dataset", "netcdf"])
def test_cloud_is_masked_and_quality_none_keeps_it(tmp_path, save, kelvin, coarse, name, way):
    stack, options = save("stack.tif", np.stack([kelvin, codes(name)]), 120, names=["lst", name]), {}
    image = {"band": stack, "dataset": dataset(lst=kelvin, **{name: codes(name)})}.get(way, coarse)
    if "mask" in way:
        options["mask"] = save(f"scene_{name}_clip.tif", codes(name), 120, nodata=0) if way == "mask" else stack
    if way == "netcdf":
        dataset(lst=kelvin, **{name: codes(name)}).to_netcdf(image := tmp_path / "export.nc")
    for quality, removed in (None, CLOUD), ("none", False):
        with open_with(image, factor=2, quality=quality, **options) as inputs:
            assert_array_equal(inputs.coarse.values, np.where(removed, np.nan, kelvin)[None])


@pytest.mark.parametrize("together", [True, False], ids=["stack", "files"])
def test_an_albedo_loses_the_flagged_cloud(save, bands, together):
    names, counts = [*REFLECTANCES, "QA_PIXEL"], np.uint16([*np.round(bands * 1e4), codes("QA_PIXEL")])
    files = [save(f"{name}.tif", band) for name, band in zip(names, counts, strict=True)]
    found = sharpnet.albedo(save("stack.tif", counts, names=names) if together else files)
    assert_array_equal(found.data, np.where(CLOUD, np.nan, sharpnet.albedo(files[:-1]).data))


def test_roles_may_count_a_quality_band_and_layer_picks_a_band(save, kelvin):
    stack = save("all.tif", np.stack([kelvin, kelvin / 1e3, codes("QA_PIXEL")]), names=["lst", "b", "QA_PIXEL"])
    with open_with(save("lst.tif", kelvin, 120), stack, roles="-,ndvi,-") as inputs:
        assert inputs.guides.names == ("lst", "ndvi")
    with open_with(stack, factor=2, layer="lst") as inputs:
        assert_array_equal(inputs.coarse.values, np.where(CLOUD, np.nan, kelvin)[None])


def test_day_flags_leave_the_night_alone(save, kelvin):
    stack = save("a.tif", np.stack([kelvin, kelvin, codes("QC_Day")]), names=["day_lst", "night_lst", "QC_Day"])
    assert_array_equal(np.isnan(sharpnet.convert(stack).data), [CLOUD, CLOUD & False])


def test_flags_of_no_known_product_are_refused_and_a_finished_mask_is_kept(save, kelvin, coarse):
    with pytest.raises(SharpnetError, match="which of its codes are good"):
        open_with(coarse, factor=2, mask=save("qa.tif", codes("QA_PIXEL"), 120))
    with pytest.raises(SharpnetError, match="Band qa of"):
        open_with(save("a.tif", np.stack([kelvin, CLOUD]), names=["lst", "qa"]), factor=2, units="K")
    with open_with(coarse, factor=2, mask=save("QA_PIXEL.tif", (~CLOUD).astype("uint8"), 120)) as inputs:
        assert_array_equal(np.isnan(inputs.coarse.values[0]), CLOUD)


@pytest.mark.parametrize("name", ["ndvi_qa_pixel_masked", "cloud", "qc", "fiscl", "cfmask_conf"])
def test_other_names_are_no_known_layer(name):
    assert not rules_of(name)


@pytest.mark.parametrize(("bit", "lost"), [(2, {"red"}), (5, {"lst"}), (8, set()), (9, {"lst", *REFLECTANCES})])
def test_saturation_masks_only_its_own_band(tmp_path, save, kelvin, bands, bit, lost):
    folder, radsat = write_landsat(tmp_path / "scene", kelvin, bands, satellite=7), (CLOUD << bit).astype("uint16")
    write_band(str(next(folder.glob("*ST_B6.TIF"))).replace("ST_B6", "QA_RADSAT"), radsat)
    for name, values in ({"lst": decoded(folder).values} | guide_bands(folder)).items():
        assert_array_equal(np.isnan(values), CLOUD & (name in lost))
    stack = save("stack.tif", np.stack([kelvin, radsat]), names=["ST_B6", "QA_RADSAT"])
    assert_allclose(sharpnet.convert(stack).data[0], np.where(CLOUD & ("lst" in lost), np.nan, kelvin))
