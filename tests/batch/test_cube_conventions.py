"""Cubes keep their bands' names, and pass IOOS's checker of the CF conventions."""

from dataclasses import replace

import netCDF4
import numpy as np
import pytest
from affine import Affine
from scenes import world
from series import day, save

import sharpnet
from sharpnet import Raster

NAMES = ["день", "ночь", "LST day", "LST-day", "lst_day", "10:30", "x", "spatial_ref", "a/b"]


def cube_of(tmp_path, raster, **options):
    for number in range(2):
        save(raster, tmp_path / "in" / f"{number}.tif", f"{day(number)}T10:30:00Z")
    options = {"factor": 2, "method": "bicubic"} | options
    sharpnet.run_batch(tmp_path / "in", out=tmp_path / "out", cube=tmp_path / "all.NC", **options)
    return tmp_path / "all.NC"


def named_bands():
    coarse = world().coarse(4)
    return replace(coarse, data=coarse.data * 0 + 280 + np.arange(len(NAMES))[:, None, None], names=NAMES)


def albedo():
    coarse = world().coarse(4)
    return replace(coarse, data=(coarse.data - 250) / 200, unit="albedo", names=["shortwave"])


def celsius_in_degrees():
    return Raster(world().coarse(4).data - 273.15, Affine(0.01, 0, 2, 0, -0.01, 41), "EPSG:4326", unit="C")


def radiance():
    coarse = world().coarse(4)
    return replace(coarse, data=coarse.data / 30, unit="linear", names=["b10"])


def sinusoidal():
    crs = "+proj=sinu +R=6371007.181 +units=m"
    return Raster(world().coarse(4).data, Affine(926.6, 0, 2e5, 0, -926.6, 5e6), crs, unit="K")


def test_each_band_has_its_own_variable_and_keeps_its_name(tmp_path):
    with netCDF4.Dataset(cube_of(tmp_path, named_bands())) as cube:
        means = {each.long_name: round(float(each[:].mean())) for each in cube.variables.values() if each.ndim == 3}
    assert means == {name: 280 + at for at, name in enumerate(NAMES)}


def test_an_albedo_cube_reads_as_albedo_again(tmp_path):
    assert sharpnet.convert(cube_of(tmp_path, albedo()), date=day(1)).unit == "albedo"


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: world().coarse(4), {"method": "atpk", "uncertainty": True, "layers": "time"}),
        (albedo, {"method": "atpk", "uncertainty": True}),
        (named_bands, {}),
        (celsius_in_degrees, {}),
        (radiance, {}),
        (sinusoidal, {}),
    ],
)
def test_cubes_pass_the_cf_checker(tmp_path, make, options):
    checker = pytest.importorskip("compliance_checker.cf.cf_1_8").CF1_8Check
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.checkers = {"cf": checker}
    with netCDF4.Dataset(cube_of(tmp_path, make(), **options)) as cube:
        findings, crashes = suite.run_all(cube, ["cf"], skip_checks=["check_filename"])["cf"]
    assert not crashes
    faults = [text for each in findings if each.value[0] < each.value[1] for text in each.msgs]
    # The checker takes each letter of longitude_of_projection_origin for an attribute that a sinusoidal grid needs.
    assert [text for text in faults if text[1:] != " is a required attribute for grid mapping sinusoidal"] == []
