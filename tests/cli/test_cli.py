import json
import re
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from matplotlib.image import imread
from scenes import world

import sharpnet
from sharpnet.cli import commands
from sharpnet.cli.sharpen import parse_settings
from sharpnet.config import catalog
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter


def save(raster, path):
    with RasterWriter(path, raster.grid, raster.names or [None], raster.unit, {}) as writer:
        writer.write(raster.grid.window, raster.data)
    return str(path)


@pytest.fixture
def files(tmp_path):
    """Names that Hydra's override grammar would break on."""
    return save(world().coarse(4), tmp_path / "lst (2020_01),é.tif"), save(world().guides, tmp_path / "bands=[6].tif")


def invoke(*arguments):
    result = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


def imported(*arguments):
    done = python("-X", "importtime", "-m", "sharpnet", *arguments)
    assert done.returncode == 0, done.stderr[-1000:]
    return set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))


@pytest.mark.parametrize("arguments", [["--help"], ["sharpen", "--help"], ["methods"]])
def test_help_imports_no_torch(arguments):
    modules = imported(*arguments)
    assert "click" in modules
    assert "torch" not in modules


def test_sharpening_imports_only_what_it_needs(files, tmp_path):
    modules = imported("sharpen", *files, "-o", tmp_path / "out.tif")
    assert "torch" in modules
    assert not modules & {"lightning", "torchmetrics", "sklearn", "matplotlib", "pandas"}


def test_methods_lists_the_configs_and_their_options():
    assert [entry["name"] for entry in json.loads(invoke("methods", "--json"))] == [
        "auto",
        *catalog.names(),
        *catalog.networks(),
    ]
    assert re.search(r"collinearity +0.85", invoke("methods", "gwrk:paper"))


def test_the_command_equals_the_call(files, tmp_path):
    out, picture = tmp_path / "out.tif", tmp_path / "out.png"
    flags = shlex.split("--method gwrk --set bandwidth=3 --set blend=False guide_blur=.7 --uncertainty --cog --tile 32")
    text = invoke("sharpen", *files, "-o", out, "--plot", picture, *flags)
    assert [line.split()[0] for line in text.splitlines()] == ["Method:", "Coarse", "Guides", "Conservation,", "Wrote"]
    expected = sharpnet.sharpen(
        files[0], files[1], method="gwrk", bandwidth=3, blend=False, guide_blur=0.7, uncertainty=True
    )
    with rasterio.open(out) as file:
        np.testing.assert_allclose(file.read(), expected.data, atol=1e-3)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert json.loads(file.tags()["SHARPNET_INPUTS"]) == {"coarse": files[0], "guides": [files[1]]}
    assert imread(picture).std() > 0.1


def test_settings_are_typed():
    pairs = ["a=1", "b=1e-3", "c=TRUE", "d=none", "e=[red, nir]", 'f={"sill": 2}', "g=2020_01", "h-i = x.csv"]
    expected = {
        "a": 1,
        "b": 1e-3,
        "c": True,
        "d": "none",
        "e": ["red", "nir"],
        "f": {"sill": 2},
        "g": "2020_01",
        "h_i": "x.csv",
    }
    assert parse_settings(pairs) == expected


def test_bad_input_gets_one_line_and_no_output(files, tmp_path):
    done = python("-m", "sharpnet", "sharpen", files[1], files[0], "-o", tmp_path / "out.tif")
    assert done.returncode == 1
    assert re.fullmatch(r"Error: .*bands=\[6\].tif.*\n", done.stderr)
    assert len(list(tmp_path.iterdir())) == 2


def test_termination_leaves_nothing_behind(files, tmp_path):
    arguments = ["sharpen", files[0], "--factor", "200", "--tile", "16", "-o", str(tmp_path / "out.tif")]
    with subprocess.Popen([sys.executable, "-m", "sharpnet", *arguments], stderr=subprocess.PIPE, text=True) as process:
        sightings = 0  # The first hidden file is only a probe of the folder, which goes at once.
        while process.poll() is None and sightings < 3:
            sightings += bool(list(tmp_path.glob(".out*")))
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM
    assert len(list(tmp_path.iterdir())) == 2


def test_the_demo_prints_the_errors_of_what_it_writes(tmp_path):
    text = invoke("demo", "-o", tmp_path / "new")
    errors = {name: float(value) for name, value in re.findall(r"(\S+) +RMSE ([\d.]+)", text)}
    result, truth = (read_raster(tmp_path / "new" / name).data for name in ("sharpened.tif", "truth.tif"))
    assert errors["sharpnet"] == pytest.approx(np.sqrt(np.mean((result - truth) ** 2)), abs=0.006)
    assert errors["sharpnet"] < 0.5 * errors["bicubic"]
    assert "simulated" in text
    assert imread(tmp_path / "new/demo.png").std() > 0.1
