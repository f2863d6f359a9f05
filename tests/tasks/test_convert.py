from dataclasses import replace

import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scenes import world

import sharpnet
from sharpnet.cli import commands
from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster import output


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("convert") / "lst.tif"
    coarse = replace(coarse := world().coarse(4), data=coarse.data - 273.15, unit="C")
    return sharpnet.sharpen(coarse, world().guides, out=out, method="local-ridge", uncertainty=True, layers=["flags"])


def test_every_layer_that_info_lists_can_be_converted(result):
    layers = sharpnet.info(result.path)["layers"]
    assert layers == ["lst", "standard_error", "flags"]
    for name, unit in zip(layers, (result.unit, result.unit, None), strict=True):
        raster = sharpnet.convert(result.path, layer=name)
        assert (raster.names, raster.unit) == ((name,), unit)
        assert_allclose(raster.data[0], result.layers[name], atol=1e-4)


def test_the_command_writes_the_standard_error(result, tmp_path):
    words = ["convert", str(result.path), "--layer", "standard_error", "-o", str(tmp_path / "error.tif")]
    assert "Layer:   standard_error" in CliRunner().invoke(commands, words, catch_exceptions=False).output
    assert_array_equal(read_raster(tmp_path / "error.tif").data, result.data[1:2])


def test_refusals(result, monkeypatch):
    with pytest.raises(SharpnetError, match="Did you mean 'standard_error'"):
        sharpnet.convert(result.path, layer="standard error")
    with pytest.raises(SharpnetError, match="read as it is stored"):
        sharpnet.convert(result.path, layer="flags", scale=2)
    monkeypatch.setattr(output, "_MOST_IN_MEMORY", 100)
    with pytest.raises(SharpnetError, match="too large to hold in memory"):
        sharpnet.convert(result.path)
