"""Series folders in datasets, benchmarks and training."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch
from numpy.testing import assert_allclose
from series import day, save
from series_folder import truth_on, write_series_folder

import sharpnet
from sharpnet import SharpnetError, benchmark
from sharpnet.data import PatchDataset, find_sources, make_pair, split_sources
from sharpnet.data.series import as_training_scene
from sharpnet.io.database import peek
from sharpnet.methods.module_adapter import ModuleAdapter


@pytest.fixture
def place(tmp_path):
    return write_series_folder(tmp_path / "train" / "farm")


def stems(files):
    return [file.stem for file in files]


def test_each_fine_date_is_hidden_from_its_references_and_guides(place):
    sources = find_sources(place.parent.parent)
    assert [(each.name, each.kind, each.place, each.split) for each in sources] == [
        (f"farm-{day(number)}", "scene" if number == 2 else "pair", "farm", "train") for number in (0, 2, 16, 32)
    ]
    first, _, third, _ = sources
    assert (stems(first.references), stems(first.guides)) == ([day(16), day(32)], [day(7), "static"])
    assert (stems(third.references), stems(third.guides)) == ([day(0), day(2), day(32)], [day(7), "static"])
    scene = as_training_scene(third)
    assert (scene.kind, scene.coarse, stems(scene.guides)) == ("scene", None, [day(16), "static"])


def test_a_coarse_image_of_another_hour_makes_no_real_pair(place):
    with rasterio.open(place / "coarse" / f"{day(0)}.tif", "r+") as file:
        file.update_tags(ACQUISITION_TIME=f"{day(0)}T22:00:00Z")
    assert find_sources(place)[0].coarse is None


def test_the_description_gives_hours_and_the_tag_a_native_size(tmp_path):
    place = write_series_folder(tmp_path, (), (), {"utc": {day(16): "22:15"}})
    for path in place.glob("fine/*.tif"):
        with rasterio.open(path, "r+") as file:
            file.update_tags(SHARPNET_NATIVE_SIZE=2 * file.res[0])
    pair = make_pair(find_sources(place)[0], 4)
    assert pair.truth.data.shape == (1, 64, 64)
    assert [str(each.time) for each in pair.extras["references"]] == [f"{day(16)}T22:15:00Z", f"{day(32)}T10:00:00Z"]
    blocks = truth_on(16).data.reshape(64, 2, 64, 2).mean((1, 3))
    assert_allclose(pair.extras["references"][0].data[0], blocks, atol=0.01)


def test_a_reference_that_is_all_cloud_is_passed_over(place):
    save(replace(truth_on(16), data=truth_on(16).data * np.nan), place / "fine" / f"{day(16)}.tif", day(16))
    assert [each.label for each in make_pair(find_sources(place)[0]).extras["references"]] == [f"{day(32)}.tif"]


def test_the_coarse_images_alone_are_an_archive(place):
    alone = find_sources(place / "coarse")
    shutil.rmtree(place / "fine")
    for sources in alone, find_sources(place):
        assert [(each.kind, each.date, each.guides) for each in sources] == [
            ("archive", day(number), ()) for number in (0, 1, 16, 32)
        ]


def test_places_of_one_name_stay_apart(place):
    shutil.copytree(place, place.parent.parent / "val" / "farm")
    assert len({source.name for source in find_sources(place.parent.parent)}) == 8


def test_a_held_out_date_is_no_reference_in_training(place):
    splits = split_sources(find_sources(place), "date")
    held = {source.fine for source in splits["val"]}
    assert held
    assert all(source.references for source in splits["val"])
    assert all(held.isdisjoint(source.references) for source in splits["train"])


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": 2}', "newer sharpnet"), ("[]", "cannot be read"), ('{"utc": {"2020-06-01": "x"}}', "cannot be read")],
)
def test_a_bad_description_is_refused(place, text, words):
    (place / "set.json").write_text(text)
    with pytest.raises(SharpnetError, match=f"set.json .*{words}"):
        find_sources(place)


def test_the_benchmark_gives_references_to_the_methods_that_take_them(tmp_path):
    place = write_series_folder(tmp_path / "farm", (), ())
    rows = benchmark.run(place, tmp_path / "out", methods=["bicubic", "temporal"], progress=False)
    assert [row["status"] for row in rows] == ["ok"] * 8
    assert all(0.1 < row["ratio"] < 0.7 for row in rows if row["method"] == "temporal")
    benchmark.export_pairs(place, tmp_path / "pairs")
    assert len(list(tmp_path.glob(f"pairs/farm-{day(0)}/x4/reference*.tif"))) == 2


@pytest.mark.parametrize(("method", "trainer"), [("example-srr", {"size": 2000, "epochs": 0}), ("climatology", {})])
def test_archive_methods_learn_from_the_fine_images(place, tmp_path, method, trainer):
    trained = sharpnet.train(method, place, out=tmp_path / "db", trainer=trainer, progress=False)
    assert [source["date"] for source in peek(trained.path).sources] == [day(n) for n in (0, 2, 16, 32)]


class Spy(torch.nn.Module):
    guides = ("reference_1", "reference_mean", "reference_8")

    def forward(self, coarse, guides, mask):
        self.seen = guides
        return torch.nn.functional.interpolate(coarse, scale_factor=4)


def test_a_network_gets_the_same_reference_channels_in_training_and_in_use(place):
    near, far = truth_on(16), truth_on(32).data[0]
    near = replace(near, data=np.where(np.arange(128) < 40, np.nan, near.data))
    save(near, place / "fine" / f"{day(16)}.tif", f"{day(16)}T10:00:00Z")
    anomalies = np.stack([near.data[0] - np.nanmean(near.data), far - far.mean()])
    mean = np.nanmean(anomalies, 0)
    expected = np.stack([np.where(np.isnan(anomalies[0]), mean, anomalies[0]), mean, mean])

    source, spy = find_sources(place)[0], Spy()
    sample = PatchDataset([as_training_scene(source)], 4, 128, guides=Spy.guides)[0]
    sharpnet.sharpen(source.coarse, references=source.references[::-1], method=ModuleAdapter(spy))
    assert_allclose(sample["guides"], expected, atol=2e-3)
    assert_allclose(spy.seen[0].cpu(), expected, atol=2e-3)


def test_a_network_learns_from_references_and_then_needs_them(place, tmp_path):
    trainer = {"epochs": 1, "steps": 40, "batch": 4, "size": 32, "checks": 8, "rate": 0.01}
    options = {"guides": ["reference_mean"], "width": 8, "depth": 1}
    trained = sharpnet.train("residual-cnn", place, out=tmp_path / "net", trainer=trainer, progress=False, **options)
    options = {"width": 8, "depth": 1, **trained.options}
    (row,) = sharpnet.holdout(place, method="residual-cnn", max_dates=1, **options)
    assert row["rmse"] < 0.8 * row["bicubic_rmse"]
    with pytest.raises(SharpnetError, match="needs references"):
        sharpnet.sharpen(place / "coarse" / f"{day(0)}.tif", factor=4, method="residual-cnn", **options)


def test_the_learned_method_takes_each_fine_date_as_a_scene(place, tmp_path):
    trainer = {"epochs": 1, "steps": 1, "batch": 1, "checks": 1}
    trained = sharpnet.train("sharpnet", place, out=tmp_path / "weights", trainer=trainer, progress=False)
    assert [source["name"] for source in peek(trained.path).sources] == [f"farm-{day(n)}" for n in (0, 2, 16, 32)]
