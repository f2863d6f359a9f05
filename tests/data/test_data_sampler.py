"""The patch sampler that the datasets and the trainers share."""

import pickle

import numpy as np
import torch

from sharpnet.data import find_sources
from sharpnet.data.patches.clear_windows import ClearWindows, Lattice
from sharpnet.data.patches.sampler import PatchSampler, RegionSet
from sharpnet.grid import Window


def test_clear_windows_agree_with_a_search_of_every_position():
    clear = np.random.default_rng(0).random((23, 31)) > 0.2
    found = ClearWindows.find(clear, Lattice(side=5, stride=3, max_cloud=0.2))
    windows = [Window(top, left, top + 5, left + 5) for top in range(0, 19, 3) for left in range(0, 27, 3)]
    assert [found.window(at) for at in range(found.count)] == [at for at in windows if clear[at.slices].sum() >= 20]


def test_regions_cover_the_clear_ground_and_the_cache_stays_bounded(tmp_path, scene, land, monkeypatch):
    monkeypatch.setattr("sharpnet.data.patches.sampler._CACHE_BYTES", 2 * 8 * 75 * 93 * 4)  # Two regions.
    thermal = land.temperature.data.copy()
    thermal[:, :75, :93] = np.nan
    sampler = PatchSampler(find_sources(scene(tmp_path, thermal=thermal)))
    regions = sampler.index(lambda _: {"pixels": Lattice(1, 1)}, largest=100)["pixels"]
    assert (len(regions), len(RegionSet(regions))) == (3, np.isfinite(thermal).sum())
    loaded = [sampler.load(region) for region in regions]
    for images in loaded:
        np.testing.assert_allclose(images.truth, thermal[:, *images.region.window.slices], atol=1e-4)
    assert sampler.load(regions[2]) is loaded[2]
    assert sampler.load(regions[0]) is not loaded[0]
    assert len(pickled := pickle.dumps(sampler)) < loaded[0].truth.nbytes
    assert torch.equal(pickle.loads(pickled).load(regions[1]).guides, loaded[1].guides)
    rng, weighted = np.random.default_rng(0), RegionSet(regions, [3, 0, 1])
    drawn = [regions.index(weighted.draw(rng)) for _ in range(1000)]
    np.testing.assert_allclose(np.bincount(drawn), [750, 0, 250], atol=40)
