import sys
import textwrap

import pytest
from click.testing import CliRunner

from sharpnet.cli import commands
from sharpnet.data import find_sources, make_pair
from sharpnet.io.raster.writer import RasterWriter

OUTSIDE = """
import sys

import torch
import torch.nn.functional as F


class Repeat(torch.nn.Module):
    def __init__(self, factor: int, offset: float = 0.0):
        super().__init__()
        self.factor, self.offset = factor, offset

    def forward(self, coarse, guides, mask=None):
        return F.interpolate(coarse, scale_factor=self.factor) + self.offset


class Noisy(Repeat):
    def forward(self, coarse, guides, mask=None):
        return super().forward(coarse, guides) + torch.randn_like(mask)


class Holed(Repeat):
    def forward(self, coarse, guides, mask=None):
        image = super().forward(coarse, guides)
        image[..., : image.shape[-2] // 4, :] = torch.nan
        return image


class Hungry(Repeat):
    def forward(self, coarse, guides, mask=None):
        self.hoard = torch.ones(25_000_000)
        return super().forward(coarse, guides + self.hoard.cumsum_(0)[0])


class Crashes(Repeat):
    def forward(self, coarse, guides, mask=None):
        raise RuntimeError("<b>no</b> luck")


class Exits(Repeat):
    def forward(self, coarse, guides, mask=None):
        sys.exit(1)


class Unchanged(Repeat):
    def forward(self, coarse, guides, mask=None):
        return coarse
"""


@pytest.fixture
def outside(tmp_path, monkeypatch):
    """Writes the config of a class that lives beside it, outside the package and off the import path."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = tmp_path / "mine"
    folder.mkdir()
    (folder / "my_networks.py").write_text(OUTSIDE)

    def config(target, name=None, text=""):
        path = folder / f"{name or target.lower()}.yaml"
        path.write_text(f"_target_: my_networks.{target}\n{textwrap.dedent(text)}")
        return str(path)

    yield config
    sys.modules.pop("my_networks", None)


@pytest.fixture(scope="session")
def pair():
    return make_pair(find_sources("simulated:1")[0], 4)


@pytest.fixture(scope="session")
def save():
    def write(raster, path, **tags):
        path.parent.mkdir(parents=True, exist_ok=True)
        with RasterWriter(path, raster.grid, raster.names or [None], raster.unit, tags) as writer:
            writer.write(raster.grid.window, raster.data)
        return str(path)

    return write


@pytest.fixture(scope="session")
def cli():
    def invoke(*words):
        result = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke
