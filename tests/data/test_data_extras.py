"""Inputs beyond the guides, from a manifest to pairs, the benchmark and training examples."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine

import sharpnet
from sharpnet.benchmark import run_case
from sharpnet.benchmark.case_cache import pair_digest
from sharpnet.data import Degradation, find_sources, make_pair
from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.extras import READERS
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.raster.resample import Aligner
from sharpnet.scene.load import aggregate
from sharpnet.training.learned.examples import ExampleGenerator
from sharpnet.utils.input_roles import EXTRA_ROLES, ExtraRole


def manifest(folder, **cells):
    (folder / "list.csv").write_text(f"{','.join(cells)}\n{','.join(cells.values())}\n")
    return find_sources(folder / "list.csv")


@pytest.fixture
def folder(tmp_path, land, save):
    """A truth, its guides, and three coarse images that start on different fine pixels."""
    truth = land.temperature
    save(tmp_path / "fine.tif", truth)
    save(tmp_path / "guides.tif", land.guides)
    for name, row, col in ("lst", 0, 0), ("b", 2, 1), ("c", 1, 2):
        blocks = truth.data[:, row : row + 148, col : col + 184].astype(float).reshape(1, 37, 4, 46, 4)
        transform = truth.transform * Affine.translation(col, row) * Affine.scale(4)
        save(tmp_path / f"{name}.tif", replace(truth, data=(blocks**4).mean((2, 4)) ** 0.25, transform=transform))
    return tmp_path


def test_a_real_pairs_frames_reach_the_benchmark_as_they_reach_sharpen(folder):
    (source,) = manifest(folder, fine="fine.tif", coarse="lst.tif", frames="b.tif|c.tif")
    assert {folder / "b.tif", folder / "c.tif"} <= set(source.files)
    assert manifest(folder, fine="fine.tif", coarse="lst.tif", Frame1="b.tif", Frame2="c.tif") == [source]
    pair = make_pair(source)
    assert pair.roles == ["frames"]
    framed, alone = (run_case(each, "backprojection", device="cpu") for each in (pair, replace(pair, extras={})))
    assert framed.row["rmse"] < 0.95 * alone.row["rmse"]
    options = {"like": pair.truth, "method": "backprojection", "progress": False}
    for extras in {"frames": [folder / "b.tif", folder / "c.tif"]}, pair.extras:
        np.testing.assert_allclose(framed.image, sharpnet.sharpen(pair.coarse, **extras, **options).data, atol=1e-3)


def test_scene_json_names_frames_and_other_methods_are_scored_without_them(folder):
    (folder / "scene.json").write_text('{"frames": ["b.tif", "c.tif"]}')
    (source,) = find_sources(folder)
    assert source.extras == (("frames", folder / "b.tif"), ("frames", folder / "c.tif"))
    assert source.guides == (folder / "guides.tif",)
    pair = make_pair(source)
    assert run_case(pair, "bicubic", device="cpu").row["status"] == "ok"
    assert pair_digest(pair) != pair_digest(replace(pair, extras={}))
    for text, message in ('{"frames": "absent.tif"}', "there is no file"), ('{"frames": 3}', "Write it like"):
        (folder / "scene.json").write_text(text)
        with pytest.raises(SharpnetError, match=message):
            find_sources(folder)


def test_unusable_extras_are_refused(folder, save, land):
    for name, message in ("fine.tif", "line 2: fine.tif is both the truth"), ("absent.tif", "line 2: there is no"):
        with pytest.raises(SharpnetError, match=message):
            manifest(folder, fine="fine.tif", frames=name)
    coarse = land.coarse(4)
    save(folder / "far.tif", replace(coarse, transform=Affine.translation(50_000, 0) * coarse.transform))
    sources = manifest(folder, fine="fine.tif", guides="guides.tif", frames="far.tif")
    with pytest.raises(SharpnetError, match=r"far\.tif does not overlap"):
        make_pair(*sources, 4)
    with pytest.raises(SharpnetError, match=r"far\.tif does not overlap"):
        ExampleGenerator(sources, [4], Degradation(), False, roles=["frames"])


@pytest.mark.parametrize("cells", [{}, {"coarse": "lst.tif"}])
def test_frames_stay_on_their_ground_in_turned_training_examples(folder, cells):
    sources = manifest(folder, fine="fine.tif", guides="guides.tif", frames="b.tif", **cells)
    examples, rng = ExampleGenerator(sources, [4], Degradation(), False, roles=["frames"]), np.random.default_rng(0)
    for _ in range(8):
        example = examples.guided(rng)
        (frame,) = example.scene.observations("frames")
        seen = aggregate(example.truth.masked_fill(example.scored == 0, torch.nan), frame.footprint, 1.0)
        whole = seen.isfinite()
        assert whole.sum() > 100
        torch.testing.assert_close(frame.whole()[0][whole], seen[whole], atol=0.02, rtol=0)
    assert not ExampleGenerator(sources, [4], Degradation(), False).guided(rng).scene.extras


def test_a_new_role_on_the_fine_grid_needs_only_its_row_and_its_reader(folder, save, land, monkeypatch):
    def read(file, run):
        aligner = Aligner(lambda window: (file.read(window), None), 1, file.grid, run.grid)
        return InputImage("priors", file.label, aligner.read)

    monkeypatch.setitem(EXTRA_ROLES, "priors", ExtraRole("--prior", "", "prior", 1, ""))
    monkeypatch.setitem(READERS, "priors", read)
    save(folder / "warm.tif", replace(land.temperature, data=land.temperature.data + 3))
    sources = manifest(folder, fine="fine.tif", guides="guides.tif", priors="warm.tif")
    pair = make_pair(*sources, 4)
    assert pair.roles == ["guides", "priors"]
    (prior,) = pair.scene().observations("priors")
    np.testing.assert_allclose(prior.read(pair.truth.grid.window)[0][0], pair.truth.data + 3, atol=1e-3)
    examples, rng = ExampleGenerator(sources, [4], Degradation(), False, roles=["priors"]), np.random.default_rng(0)
    for example in (examples.guided(rng) for _ in range(8)):
        (prior,) = example.scene.observations("priors")
        torch.testing.assert_close(prior.read(example.scene.footprint.fine)[0], example.truth + 3, atol=0.02, rtol=0)
