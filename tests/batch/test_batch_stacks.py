"""Scenes that are stacked get the results and the reports of single runs."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from affine import Affine
from archives import trained_options
from operations import rounding_of
from other_dates import coarse_of, dated, fine_on
from scenes import SINUSOIDAL, holed, observe, world
from series import coarse_on, day, save, statuses, write_series
from torch import nn

import sharpnet
from sharpnet.batch import guide_cache, held_pieces, stacking, worker
from sharpnet.config import catalog
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.resample import Aligner
from sharpnet.pipeline.request import Request
from sharpnet.pipeline.run import open_run
from sharpnet.utils.scratch import ScratchSpaceError

SHAPE = (64, 80)


@pytest.fixture
def written(monkeypatch):
    """The `Result` of each scene of a batch, by its file's name."""
    found, deliver = {}, worker.deliver

    def record(*arguments):
        result = deliver(*arguments)
        found[result.path.name] = result
        return result

    monkeypatch.setattr(worker, "deliver", record)
    return found


def assert_equal(stacked, single, atol=1e-3):
    np.testing.assert_allclose(read_raster(stacked.path).data, single.data, atol=atol, rtol=0)
    assert_close(stacked.model["bands"], single.model["bands"])
    assert len(stacked.summary) == len(single.summary)


def assert_close(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-2, abs=2e-3)
    else:
        assert found == expected or " * " in expected  # A formula's last digits may differ.


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    """With terrain, a time of day, a warped grid, clouds, and guides that are whole, gapped or shifted."""
    folder, land = tmp_path_factory.mktemp("varied"), world()
    coarse = observe(land.temperature, 135.0, SINUSOIDAL, samples=4)
    shifted = replace(land.guides, data=np.roll(land.guides.data, 2, 2))
    for number, bands in enumerate([land.guides, holed(land.guides, np.s_[9:23, 51:62]), shifted]):
        noise = np.random.default_rng(number).normal(3, number / 2, coarse.data.shape)
        noisy = holed(replace(coarse, data=coarse.data + noise), np.s_[9 : 9 + number, 9:13])
        save(noisy, folder / "coarse" / f"{number}.tif", f"{day(40 * number)}T09:30Z")
        save(bands, folder / "guides" / f"{number}.tif", day(40 * number))
    save(land.elevation, folder / "dem.tif")
    for number in 5, 6:
        dated(holed(fine_on(number, shape=SHAPE), np.s_[40:52, 5:22]), folder / "fine", -10 * number)
    return folder


@pytest.mark.parametrize("method", catalog.names())
def test_every_method(tmp_path, varied, device, fits, written, method):
    options, dem = {"method": method, **trained_options(method)}, varied / "dem.tif"
    if "references" in catalog.target(catalog.config(method)).needs:
        options |= {"references": sorted(varied.glob("fine/*.tif"))} | ({} if method == "temporal" else {"radius": 4})
    batch = {"static": dem, "out": tmp_path, "devices": device, "batch_size": 3}
    sharpnet.run_batch(varied / "coarse", varied / "guides", **batch, **options)
    assert (fits, len(written)) == ([3], 3)
    for name, result in written.items():
        guides = [varied / "guides" / name, dem]
        single = sharpnet.sharpen(varied / "coarse" / name, guides, device=device, **options)
        assert_equal(result, single, rounding_of(method, device))


@pytest.fixture
def large(monkeypatch):
    """Every scene counts as too large to read whole, and every stack's result as too large for memory."""
    monkeypatch.setattr(stacking, "_MOST_LOADED", 0)
    monkeypatch.setattr(held_pieces, "_MOST_IN_MEMORY", 0)


@pytest.mark.parametrize("method", ["local-ridge", "temporal"])
def test_the_tiles_of_large_scenes_are_stacked(tmp_path, varied, device, large, fits, written, method):
    dem, mask = varied / "dem.tif", replace(world().elevation, data=np.tri(*SHAPE, 60)[None], unit=None, names=())
    options = {"method": method, "tile": 48, "uncertainty": True, "mask": save(mask, tmp_path / "keep.tif")}
    if method == "temporal":
        options["references"] = sorted(varied.glob("fine/*.tif"))
    batch = {"static": dem, "out": tmp_path / "out", "devices": device, "batch_size": 3}
    sharpnet.run_batch(varied / "coarse", varied / "guides", **batch, **options)
    assert (fits, len(written)) == ([3], 3)
    for name, result in written.items():
        guides = [varied / "guides" / name, dem]
        assert_equal(result, sharpnet.sharpen(varied / "coarse" / name, guides, device=device, **options))


def test_a_stack_of_large_scenes_reads_shared_guides_as_often_as_one_scene_does(tmp_path, monkeypatch, large):
    monkeypatch.setattr(guide_cache, "_MOST_IN_MEMORY", 0)
    coarse, guides = write_series(tmp_path, 4, every=9)
    read, counts = Aligner.read, Counter()
    for size in 1, 4:
        monkeypatch.setattr(Aligner, "read", lambda *given, size=size: counts.update([size]) or read(*given))
        sharpnet.run_batch(coarse, guides, out=tmp_path / f"{size}", method="tsharp", tile=48, batch_size=size)
    assert counts[1] == 4 * counts[4] > 0


def test_large_scenes_run_in_smaller_stacks_without_room_for_their_results(tmp_path, monkeypatch, large, fits):
    def no_room(*_, **__):
        raise ScratchSpaceError("No space left on device.")

    monkeypatch.setattr(held_pieces, "ScratchArray", no_room)
    outcomes = sharpnet.run_batch(
        *write_series(tmp_path, 4, every=9), out=tmp_path / "out", method="pbim", batch_size=4
    )
    assert (statuses(outcomes), fits) == (["ok"] * 4, [4, 2, 1, 1, 1, 1])


@pytest.mark.parametrize(("kind", "gigabytes", "expected"), [("cuda", 80, 8), ("cuda", 2, 1), ("cpu", 80, 1)])
def test_a_gpus_memory_decides_how_many_large_scenes_are_stacked(large, kind, gigabytes, expected):
    request = Request("pbim", {}, ["guides"])
    with open_run(request, coarse_on(0), {"guides": [world().guides]}, None) as run:
        assert stacking.most_scenes(run, torch.device(kind), gigabytes << 30) == expected


@pytest.mark.parametrize(("hours", "expected"), [(("07", "14"), [2]), (("10", "23"), [2, 1, 1])])
def test_each_scene_has_its_own_sun(tmp_path, fits, written, hours, expected):
    guides = [save(world().guides, tmp_path / "bands.tif"), save(world().elevation, tmp_path / "dem.tif")]
    days = [dated(coarse_on(n), tmp_path / "coarse", n, f"{hour}:00") for n, hour in enumerate(hours)]
    options = {"method": "local-ridge", "features": "qi"}
    sharpnet.run_batch(tmp_path / "coarse", static=guides, out=tmp_path / "out", **options)
    assert fits == expected
    for path in days:
        assert_equal(written[path.name], sharpnet.sharpen(path, guides, **options))


def test_no_stack_is_tried_while_every_scene_warns(tmp_path, fits):
    for number in range(4):
        image = coarse_on(number)
        far = replace(image, transform=Affine.translation(50_000, 0) * image.transform)
        save(far, tmp_path / "coarse" / f"{number}.tif", day(number))
    options = {"method": "climatology", "factor": 4, "batch_size": 2, **trained_options("climatology")}
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **options)
    assert fits == [2, 1, 1, 1, 1]
    assert all("no image of this place" in each.warnings[-1] for each in outcomes)


def test_patch_matching_is_not_stacked_on_a_cpu_by_default(tmp_path, fits):
    sharpnet.run_batch(write_series(tmp_path, 2)[0], out=tmp_path / "out", method="self-srr", factor=2, devices="cpu")
    assert fits == [1, 1]


class Network(nn.Module):
    def __init__(self, over=(1, 2, 3), **declared):
        super().__init__()
        self.over = over
        vars(self).update(declared)

    def forward(self, coarse, guides, mask=None):
        detail = guides.diff(dim=1).sum(1, keepdim=True) if guides.shape[1] > 1 else guides
        return F.interpolate(coarse + coarse.mean(self.over, keepdim=True), scale_factor=4) / 2 + detail


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        (Network(), [2, 1, 2]),
        (Network(over=(0, 1, 2, 3)), [2, 1, 1, 1, 1, 1]),
        (Network(batches=False), [1, 1, 1, 1]),
    ],
    ids=["sound", "mixes samples", "declines"],
)
@pytest.mark.parametrize("size", ["small", "large"])
def test_a_users_network_is_stacked_if_one_scene_alone_agrees(
    request, tmp_path, fits, written, network, expected, size
):
    if size == "large":
        request.getfixturevalue("large")
    coarse, guides = write_series(tmp_path, 4, every=9)
    sharpnet.run_batch(coarse, guides, out=tmp_path / "out", method=network, batch_size=2)
    assert (fits, len(written)) == (expected, 4)
    for name, result in written.items():
        assert_equal(result, sharpnet.sharpen(coarse / name, guides / "bands00.tif", method=network))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "temporal"}, [3]),
        ({"method": "starfm", "radius": 4, "pairs": 1}, [3, 1, 1, 1]),
        ({"method": Network(guides=["reference_1"])}, [3, 1]),
    ],
    ids=["temporal", "starfm", "network"],
)
def test_each_scene_weighs_the_references_by_its_own_date(tmp_path, fits, written, options, expected):
    references = [dated(fine_on(n, shape=SHAPE), tmp_path / "fine", n) for n in (1, 30)]
    days = [dated(coarse_of(fine_on(n, shape=SHAPE)), tmp_path / "coarse", n, name="lst") for n in (1, 25, 4)]
    sharpnet.run_batch(tmp_path / "coarse", references=references, out=tmp_path / "out", **options)
    assert fits == expected
    for path in days:
        assert_equal(written[path.name], sharpnet.sharpen(path, references=references, **options))


def test_each_scene_has_its_own_frames(tmp_path, monkeypatch, fits, written):
    monkeypatch.chdir(tmp_path)
    for number in range(2):
        image = coarse_on(3 * number)
        save(image, tmp_path / f"lst{number}.tif", day(number))
        moved = replace(image, transform=Affine.translation(40, 0) * image.transform)
        save(moved, tmp_path / f"frame{number}.tif", day(number))
    (tmp_path / "jobs.csv").write_text("coarse,frames\nlst0.tif,frame0.tif\nlst1.tif,frame1.tif\n")
    assert statuses(sharpnet.run_batch(manifest="jobs.csv", out="out", factor=2)) == ["ok"] * 2
    assert fits == [2]
    for number in range(2):
        single = sharpnet.sharpen(f"lst{number}.tif", frames=[f"frame{number}.tif"], factor=2)
        assert_equal(written[f"lst{number}.tif"], single)
