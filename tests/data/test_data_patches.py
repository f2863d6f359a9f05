import gc
import os
import pickle
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from affine import Affine
from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import DataLoader

from sharpnet.data import Degradation, PatchDataModule, PatchDataset, RandomPatchDataset, find_sources, make_pair
from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.methods import LocalRidge


def under(sample, data):
    (top, left), side = sample["corner"].tolist(), sample["truth"].shape[-1]
    return data[:, top : top + side, left : left + side]


def same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def test_patches_are_cuts_of_the_whole_pair(tmp_path, scene):
    sources, blur = find_sources(scene(tmp_path, native_m=60)), Degradation("gaussian")
    pair, patches = make_pair(sources[0], 3, blur), PatchDataset(sources, 3, 24, degradation=blur)
    assert len(patches) == 9
    for sample in patches:
        row, col = (sample["corner"] // 3).tolist()
        np.testing.assert_allclose(sample["coarse"], pair.coarse.data[:, row : row + 8, col : col + 8], atol=2e-4)
        np.testing.assert_allclose(sample["truth"], under(sample, pair.truth.data), atol=1e-4)
        np.testing.assert_allclose(sample["guides"][:6], under(sample, pair.guides[0].data), atol=1e-6)


def test_cloudy_patches_are_left_out_and_gaps_masked(tmp_path, scene, land):
    thermal = land.temperature.data.copy()
    thermal[:, 30:100, 41:120] = np.nan
    sources = find_sources(scene(tmp_path, thermal=thermal))
    clouds = []
    for sample in RandomPatchDataset(sources, 4.5, 27, samples=60, max_cloud=0.25, augment=False):
        gaps = np.isnan(under(sample, thermal))
        clouds.append(gaps.mean())
        assert not sample["mask"][gaps].any()
        assert sample["truth"].isfinite().all()
    assert 0 < max(clouds) <= 0.25
    assert all(sample["mask"].all() for sample in PatchDataset(sources, 4, 32, max_cloud=0))


def test_real_pairs_are_cut_on_their_own_coarse_pixels(real_pair):
    for sample in RandomPatchDataset(find_sources(real_pair), 6, 32, samples=8, max_cloud=0):
        seen = torch.nn.functional.avg_pool2d(sample["truth"].double() ** 4, 4) ** 0.25
        np.testing.assert_allclose(sample["coarse"], seen + 2, atol=1e-3)
        assert sample["real"]


@pytest.mark.parametrize("south_up", [False, True])
def test_the_sun_and_slopes_turn_with_the_patch(tmp_path, save, like, south_up):
    """A plane that falls away towards the sun must do so in all eight orientations."""
    azimuth, (rows, cols) = np.radians(110), np.indices((60, 60))
    height = 500 - (cols * np.sin(azimuth) - rows * np.cos(azimuth))
    grid_azimuth, ones = np.pi - azimuth if south_up else azimuth, np.ones((60, 60))
    layers = np.stack(
        [height, np.degrees(grid_azimuth) * ones, np.sin(grid_azimuth) * ones, np.cos(grid_azimuth) * ones]
    )
    names, tags = ("elevation", "aspect", "eastness", "northness"), {"SUN_AZIMUTH": "110", "SUN_ELEVATION": "40"}
    for name, raster in (
        ("thermal", like(height / 2 + 50, 80, unit="K", tags=tags)),
        ("guides", like(layers, 80, names=names)),
    ):
        flipped = replace(raster, data=raster.data[:, ::-1], transform=raster.transform * Affine(1, 0, 0, 0, -1, 60))
        save(tmp_path / f"{name}.tif", flipped if south_up else raster)
    patches, seen = RandomPatchDataset(find_sources(tmp_path), 2, 8, samples=48, guides=names), set()
    for sample in patches:
        elevation, aspect, east, north = sample["guides"].numpy()
        down, right = (slope.mean() for slope in np.gradient(elevation))
        downhill = np.degrees(np.arctan2(-right, down)) % 360
        np.testing.assert_allclose(sample["sun"], [downhill, 40], atol=0.3)
        np.testing.assert_allclose([aspect, np.degrees(np.arctan2(east, north)) % 360], downhill, atol=0.1)
        np.testing.assert_allclose(sample["truth"][0], elevation / 2 + 50, atol=1e-3)
        seen.add(round(downhill))
    assert len(seen) == 8
    with pytest.raises(SharpnetError, match="without 'northness'"):
        RandomPatchDataset(find_sources(tmp_path), 2, 8, guides=["eastness"])


def test_aspect_is_averaged_on_the_circle(tmp_path, scene, like):
    aspect = like(np.tile([350.5, 29.5], (150, 93)), names=["aspect"])
    pair = make_pair(*find_sources(scene(tmp_path, guides={"terrain": aspect}, native_m=60)), 3)
    np.testing.assert_allclose(pair.guides[0].data, 10, atol=0.01)


def test_sources_with_different_guides(tmp_path, scene, land, like):
    red, nir = land.guides.data[2:4]
    ndvi = ((nir - red) / (nir + red))[None]
    scene(tmp_path / "bands")
    scene(tmp_path / "index", guides={"ndvi": like(ndvi)})
    sources = find_sources(tmp_path)
    patches = PatchDataset(sources, 4, 128)
    assert patches.names == (*land.guides.names, "ndvi", "elevation")
    bands, index = patches
    assert bands["present"].all()
    assert index["present"].tolist() == [name == "ndvi" for name in patches.names]
    assert not index["guides"][~index["present"]].any()
    np.testing.assert_allclose(bands["guides"][6], index["guides"][6], atol=1e-6)
    with pytest.warns(SharpnetWarning, match=r"\(index\) are not used"):
        assert PatchDataset(sources, guides=["NDVI", "red"], missing="skip").used == sources[:1]
    with pytest.raises(SharpnetError, match="index has no guide 'red'"):
        PatchDataset(sources, guides=["red"], missing="error")
    with pytest.raises(SharpnetError, match="Did you mean 'ndvi'"):
        RandomPatchDataset(sources, guides=["nvdi"])


def test_batches_at_mixed_factors_suit_the_tensor_call():
    module = PatchDataModule("simulated", (4, 4.5), 54, batch_size=2, samples=12)
    method, factors = LocalRidge(law=module.train_set.law, roles=module.names), set()
    for batch in [*module.train_dataloader(), next(iter(module.val_dataloader()))]:
        (factor,) = batch["factor"].unique().tolist()
        factors.add(factor)
        error = method(batch["coarse"], batch["guides"], batch["mask"]) - batch["truth"]
        assert error[batch["mask"]].abs().mean() < 1
    assert factors == {4, 4.5}


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_and_order_change_nothing(tmp_path, scene):
    sources, noisy = find_sources(scene(tmp_path)), Degradation(noise=0.3, shift=0.2)
    patches = RandomPatchDataset(sources, (2, 4), 16, samples=8, batch_size=2, degradation=noisy)
    alone = list(DataLoader(patches, 2))
    same(alone, list(DataLoader(patches, 2, num_workers=2)))
    same(pickle.loads(pickle.dumps(patches))[5], {key: value[1] for key, value in alone[2].items()})
    patches.set_epoch(1)
    assert not torch.equal(patches[0]["corner"], alone[0]["corner"][0])


class Recorder(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen, self.validated = torch.nn.Parameter(torch.zeros(1)), [], set()

    def training_step(self, batch, _):
        self.seen.append(batch["corner"].tolist())
        return (self.weight * batch["guides"].mean()).sum()

    def validation_step(self, batch, _):
        self.validated.add(self.trainer.datamodule.splits["val"][batch["source"][0]].name)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.filterwarnings("ignore")
def test_epochs_differ_and_survive_workers_and_resuming(tmp_path):
    def fit(epochs, workers, resume=None):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer, model = Trainer(accelerator="cpu", max_epochs=epochs, enable_model_summary=False, **quiet), Recorder()
        module = PatchDataModule("simulated", size=48, batch_size=2, samples=4, workers=workers)
        trainer.fit(model, datamodule=module, ckpt_path=resume)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        assert model.validated == {source.name for source in module.splits["val"]}
        return model.seen

    whole = fit(3, 0)
    assert whole[:2] != whole[2:4]
    assert fit(1, 0) + fit(3, 2, tmp_path / "1.ckpt") == whole


def test_memory_stays_flat_as_an_archive_grows_tenfold(tmp_path, save, like, land, monkeypatch):
    monkeypatch.setattr("sharpnet.data.patches.sampler._MOST_OPEN", 3)
    image = like(np.tile(land.temperature.data, (1, 2, 2)), unit="K")
    for number in range(30):
        save(tmp_path / f"{number}.tif", image)
    sources = find_sources(tmp_path)

    def measure(count):
        gc.collect()
        tracemalloc.start()
        patches = RandomPatchDataset(sources[:count], samples=40)
        assert len({int(sample["source"]) for sample in patches}) > count / 2
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        tensors = sum(item.nbytes for item in gc.get_objects() if type(item) is torch.Tensor)  # These are not traced.
        files = len(os.listdir("/dev/fd")) if os.path.isdir("/dev/fd") else 0
        patches.close()
        return np.array([kept + tensors, peak, files])

    small = measure(3)
    kept, peak, files = measure(30) - small
    assert kept < image.data.nbytes, "27 more images must not cost the memory of one"
    assert peak < 0.1 * 27 * image.data.nbytes
    assert files <= 0


def test_devices_share_out_the_batches_of_one():
    def corners(rank, devices):
        module.trainer = SimpleNamespace(global_rank=rank, world_size=devices, current_epoch=2)
        return [batch["corner"].tolist() for batch in module.train_dataloader()]

    module = PatchDataModule("simulated", (2, 4), 16, batch_size=2, samples=8)
    alone = corners(0, 1)
    assert (corners(0, 2), corners(1, 2)) == (alone[::2], alone[1::2])


def test_impossible_patches_are_refused(tmp_path, scene, save, like, land):
    sources = find_sources("simulated:1")
    with pytest.raises(SharpnetError, match="Lower size"):
        PatchDataset(sources, size=256)
    with pytest.raises(SharpnetError, match="size of 463 or more"):
        PatchDataset(sources, 4.63)
    save(tmp_path / "albedo.tif", like(land.guides.data[3]))
    with pytest.raises(SharpnetError, match="separate datasets"):
        PatchDataset(sources + find_sources(tmp_path))
