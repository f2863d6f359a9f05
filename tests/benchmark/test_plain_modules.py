from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from sharpnet import Raster, SharpnetError, sharpen
from sharpnet.grid import Window
from sharpnet.methods.module_adapter import ModuleAdapter


class Smooth(nn.Module):
    def __init__(self, halo=None):
        super().__init__()
        self.halo, self.calls = halo, []

    def forward(self, coarse, guides, mask=None):
        self.calls.append((coarse, guides, mask))
        return F.avg_pool2d(F.interpolate(coarse, scale_factor=4) + guides[:, :1], 7, 1, 3, count_include_pad=False)


def run(pair, module, **options):
    return sharpen(pair.coarse, pair.guides, method=module, progress=False, **options).data


def test_the_result_is_the_modules_own(pair):
    direct = Smooth()(torch.tensor(pair.coarse.data)[None], torch.tensor(pair.guides[0].data)[None])
    np.testing.assert_allclose(run(pair, Smooth()), direct[0], atol=1e-3)


def test_it_is_tiled_only_with_a_halo(pair):
    whole, tiled, short = Smooth(), Smooth(halo=3), Smooth(halo=0)
    expected = run(pair, whole, tile=50)
    np.testing.assert_allclose(run(pair, tiled, tile=50), expected, atol=1e-3)
    assert (len(whole.calls), len(tiled.calls)) == (1, 12)
    assert np.abs(run(pair, short, tile=50) - expected).max() > 0.1


def test_a_fine_grid_may_start_inside_a_coarse_pixel(pair):
    window = Window(6, 9, 101, 150)
    guide = pair.guides[0]
    part = Raster(guide.data[:, *window.slices], guide.grid.crop(window).transform, guide.crs, guide.names)
    found, expected = run(replace(pair, guides=[part]), Smooth()), run(pair, Smooth())[:, *window.slices]
    np.testing.assert_allclose(found[:, 4:-4, 4:-4], expected[:, 4:-4, 4:-4], atol=1e-3)


def test_gaps_are_filled_and_marked():
    coarse, guides, module = 300 + torch.rand(2, 1, 12, 12), torch.rand(2, 3, 48, 48), Smooth()
    coarse[0, :, :2, :3] = guides[1, 1, 10:14] = torch.nan
    result = ModuleAdapter(module)(coarse, guides)
    ((seen, guided, mask),) = module.calls
    assert 300 <= seen.min() <= seen.max() <= 301
    assert 0 <= guided.min() <= guided.max() <= 1
    assert (mask == 0).sum((1, 2, 3)).tolist() == [8 * 12, 4 * 48]
    assert result.isnan().sum((1, 2, 3)).tolist() == [8 * 12, 0]


def test_mistakes_are_named():
    with pytest.raises(SharpnetError, match=r"forward\(self, coarse, guides, mask=None\)"):
        ModuleAdapter(nn.Conv2d(1, 1, 3))
    with pytest.raises(SharpnetError, match=r"halo is 2\.5"):
        ModuleAdapter(Smooth(halo=2.5))
    with pytest.raises(SharpnetError, match=r"whole factor.*4\.5"):
        ModuleAdapter(Smooth())(torch.rand(1, 1, 8, 8), torch.rand(1, 1, 36, 36))
