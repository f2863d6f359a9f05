"""Opening references: any grid, unit or number of them, and those that cannot be used."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
from affine import Affine
from scenes import holed, world
from series import day, save

from sharpnet import Raster, SharpnetError
from sharpnet.errors import SharpnetWarning
from sharpnet.io.inputs import references
from sharpnet.io.inputs.open import open_inputs

FINE, COARSE = world().temperature, world().coarse(4)
CLOUD = replace(FINE, data=FINE.data * np.nan)


def opened(*items, guides=(), coarse=COARSE):
    return open_inputs(coarse, guides, extras={"references": items})


def pixels(inputs, index=0):
    values, valid = inputs.extras[index].read(inputs.grid.window)
    return values if valid is None else np.where(valid, values, np.nan)


def test_the_finest_reference_sets_the_grid_unless_there_are_guides():
    with opened(world().coarse(2), FINE) as inputs:
        assert inputs.grid == FINE.grid
        assert [image.native_factor for image in inputs.extras] == [2, 1]
    with opened(FINE, guides=[replace(world().coarse(2), names=("warmth",))]) as inputs:
        assert inputs.grid == world().coarse(2).grid


def test_a_folder_gives_each_raster_in_it(tmp_path):
    for number in range(2):
        save(FINE, tmp_path / f"{day(number)}.tif")
    with opened(tmp_path) as inputs:
        assert [str(image.time) for image in inputs.extras] == [day(0), day(1)]


def test_each_keeps_its_own_gaps():
    cloudy = holed(FINE, np.s_[3:9, 4:20])
    with opened(cloudy, FINE) as inputs:
        np.testing.assert_array_equal(pixels(inputs), cloudy.data)
        np.testing.assert_array_equal(pixels(inputs, 1), FINE.data)


@pytest.mark.parametrize("unit", ["degC", None])
def test_celsius_becomes_kelvin(unit):
    with opened(replace(FINE, data=FINE.data - 273.15, unit=unit)) as inputs:
        np.testing.assert_allclose(pixels(inputs), FINE.data, atol=1e-4)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (replace(FINE, data=(FINE.data * 50).round(), unit=None), "cannot be read as temperature.*raw counts"),
        (replace(FINE, data=FINE.data / 1000, unit="albedo"), "reads as albedo"),
        (replace(FINE, data=FINE.data / 1000, unit=None, names=("ndvi",)), "give it before --references"),
        (world().guides, "has 6 band"),
        (replace(FINE, transform=Affine.translation(90_000, 0) * FINE.transform), "does not overlap"),
    ],
)
def test_what_is_no_reference_is_refused(reference, message):
    with pytest.raises(SharpnetError, match=message):
        opened(reference)


def test_references_as_coarse_as_the_image_are_refused():
    with pytest.raises(SharpnetError, match="no finer than"):
        opened(COARSE, guides=[world().guides])


def test_cloud_and_other_places_are_passed_over():
    finer = Raster(np.full((8, 8), np.nan), FINE.transform * Affine.scale(0.5), FINE.crs, unit="K")
    far = replace(FINE, transform=Affine.translation(90_000, 0) * FINE.transform)
    with pytest.warns(SharpnetWarning, match="not overlapping.*reference 2"):
        inputs = opened(finer, far, FINE)
    with inputs:
        assert (inputs.grid, [image.label for image in inputs.extras]) == (FINE.grid, ["reference 3"])
        assert "Passed over, as all cloud or nodata here: reference 1." in inputs.notes
    with pytest.warns(SharpnetWarning, match="No reference is clear"), opened(CLOUD) as inputs:
        assert (inputs.grid, inputs.roles) == (FINE.grid, set())


def test_dates_come_from_tags_or_names_and_pair_coarse_images(tmp_path):
    files = [
        save(FINE, tmp_path / "a.tif", f"{day(0)}T10:00:00Z"),
        save(FINE, tmp_path / f"landsat_{day(1)}.tif"),
        save(FINE, tmp_path / "undated.tif"),
        save(COARSE, tmp_path / f"modis_{day(1)}.tif"),
        save(COARSE, tmp_path / f"modis_{day(2)}.tif"),
    ]
    with opened(*files, files[0], coarse=files[-1]) as inputs:
        found = [(str(image.time), image.grid is None) for image in inputs.extras]
        assert found == [(f"{day(0)}T10:00:00Z", True), (day(1), True), ("None", True), (day(1), False)]
        assert str(inputs.coarse.time) == day(2)
        assert {*files} <= {*inputs.paths}


def test_few_of_many_files_are_open_at_once(tmp_path):
    for number in range(3 * references.MOST_OPEN):
        save(replace(FINE, data=FINE.data + number), tmp_path / f"{number:02}.tif")

    def open_files():
        return sum(file.path.startswith(str(tmp_path)) for file in psutil.Process().open_files())

    with opened(tmp_path / "*.tif") as inputs:
        for number in range(len(inputs.extras)):
            np.testing.assert_array_equal(pixels(inputs, number), FINE.data + number)
        assert (len(inputs.extras), open_files()) == (3 * references.MOST_OPEN, references.MOST_OPEN)
    assert not open_files()
