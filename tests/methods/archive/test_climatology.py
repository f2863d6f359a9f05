"""`climatology`: its training, its database and its use."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from archives import write_archive
from click.testing import CliRunner
from scenes import SINUSOIDAL, observe, rmse, world
from scipy import ndimage

import sharpnet
from sharpnet import SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io import database
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.methods.archive.climatology_file import layer_name, read_climatology
from sharpnet.training import climatology

LAND, OTHER = world(), world(seed=5)
TRUTH = LAND.temperature


def save(raster, path, **tags):
    path.parent.mkdir(exist_ok=True)
    with RasterWriter(path, raster.grid, ["lst"], raster.unit, tags) as writer:
        writer.write(raster.grid.window, raster.data.astype(np.float32))
    return str(path)


def train(archive, out, **options):
    return sharpnet.train("climatology", archive, out=out, progress=False, **options).path


def against_kriging(coarse, truth, db, **options):
    ours, theirs = (
        sharpnet.sharpen(coarse, like=truth, **more) for more in ({"database": db, **options}, {"method": "atpk"})
    )
    assert (ours.method, theirs.method) == ("climatology", "atpk")
    return rmse(ours.data, truth.data) / rmse(theirs.data, truth.data)


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    folder = tmp_path_factory.mktemp("climatology")
    return train(write_archive(folder / "archive"), folder / "db")


def test_the_two_commands_beat_kriging(tmp_path):
    out, coarse = tmp_path / "out.tif", save(LAND.coarse(4), tmp_path / "coarse.tif")
    for words in (
        ["train", "method=climatology", f"data.root={write_archive(tmp_path / 'a')}", f"out={tmp_path / 'db'}"],
        ["sharpen", coarse, "--factor", "4", "--set", f"database={tmp_path / 'db'}", "-o", str(out)],
    ):
        run = CliRunner().invoke(commands, words, catch_exceptions=False)
    assert "Method: climatology" in run.output
    assert rmse(read_raster(out).data, TRUTH.data) < 0.6 * rmse(sharpnet.sharpen(coarse, factor=4).data, TRUTH.data)


def test_it_works_from_another_projection_and_at_another_pixel_size(db):
    assert against_kriging(observe(TRUTH, 135.0, SINUSOIDAL), TRUTH, db) < 0.7
    assert against_kriging(LAND.coarse(8), LAND.coarse(2), db) < 0.7
    summary = sharpnet.sharpen(LAND.coarse(8), factor=4, database=db).summary
    assert "resampled to 60 m" in summary
    assert "The archive explains" in summary
    assert "Guides explain" not in summary


def test_a_stored_layer_is_the_mean_of_its_images_detail(tmp_path):
    images = [TRUTH.data[0].astype(float), OTHER.temperature.data[0].astype(float)]
    images[1][10:30, 20:50] = np.nan
    for day, image in enumerate(images, 1):
        save(replace(TRUTH, data=image), tmp_path / "a" / f"2020-07-0{day}.tif")
    (region,) = read_climatology(train(tmp_path / "a", tmp_path / "db"), "climatology")[1]

    def smooth(image):
        return ndimage.gaussian_filter(image, 8, mode="constant", truncate=3)

    expected = np.nanmean([x - smooth(np.nan_to_num(x)) / smooth(1.0 * np.isfinite(x)) for x in images], 0)
    layers, reader = region.onto(TRUTH.grid)
    assert [layer_name(layer) for layer in layers] == ["jul_day"]
    np.testing.assert_allclose(reader.read(TRUTH.grid.window)[0][0], expected, atol=0.01)


def test_the_image_itself_chooses_between_day_and_night(tmp_path):
    save(TRUTH, tmp_path / "a" / "first.tif", ACQUISITION_TIME="2020-07-01T12:00Z")
    save(OTHER.temperature, tmp_path / "a" / "second.tif", ACQUISITION_TIME="2020-07-01T01:00Z")
    path = train(tmp_path / "a", tmp_path / "db")
    for land, layer in ((LAND, "jul_day"), (OTHER, "jul_night")):
        result = sharpnet.sharpen(land.coarse(4), factor=4, database=path)
        assert result.model["bands"][0]["layer_shares"][layer] > 0.9
        assert against_kriging(land.coarse(4), land.temperature, path) < 0.5


def test_an_archive_that_does_not_resemble_the_image_does_no_harm(db):
    assert against_kriging(OTHER.coarse(4), OTHER.temperature, db) < 1.03


def test_it_fades_to_kriging_where_the_archive_ends(tmp_path):
    save(replace(TRUTH, data=TRUTH.data[..., :32]), tmp_path / "a" / "west.tif")
    path = train(tmp_path / "a", tmp_path / "db")
    kriged = sharpnet.sharpen(LAND.coarse(4), factor=4, method="atpk").data[0]
    value, flags = sharpnet.sharpen(LAND.coarse(4), factor=4, database=path, layers=["flags"]).data
    assert np.array_equal(flags[0], np.arange(80) >= 32)
    assert rmse(value[:, :32], TRUTH.data[0, :, :32]) < 0.5 * rmse(kriged[:, :32], TRUTH.data[0, :, :32])
    assert rmse(value[:, 40:], kriged[:, 40:]) < 0.01
    far = replace(LAND.coarse(4), transform=Affine.translation(50_000, 0) * LAND.coarse(4).transform)
    with pytest.warns(SharpnetWarning, match="no image of this place"):
        np.testing.assert_allclose(sharpnet.sharpen(far, factor=4, database=path).data[0], kriged, atol=1e-3)


def assert_same(first, second):
    (header, ours), (other, theirs) = database.load(first), database.load(second)
    assert header == other
    for name, array in ours.items():
        np.testing.assert_allclose(array, theirs[name], atol=0.02)


def test_extending_equals_training_at_once(db, tmp_path):
    path = train(write_archive(tmp_path / "a", range(3)), tmp_path / "db")
    assert_same(train(write_archive(tmp_path / "a"), path, extend=path), db)


def test_training_resumes(db, tmp_path, monkeypatch):
    archive, add, calls = write_archive(tmp_path / "a"), climatology._add, []

    def stop_once(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        add(*arguments)

    monkeypatch.setattr(climatology, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(climatology, "_add", stop_once)
    with pytest.raises(KeyboardInterrupt):
        train(archive, tmp_path / "db")
    assert_same(train(archive, tmp_path / "db"), db)
    assert len(calls) == 7


def test_places_that_overlap_share_a_region_and_distant_ones_do_not(tmp_path):
    for day, east in enumerate((0, -600, 90_000)):
        write_archive(tmp_path / "a", [day], east)
    path = train(tmp_path / "a", tmp_path / "db")
    assert [region.extent for region in read_climatology(path, "climatology")[1]] == [
        (0, -64, 64, 128),
        (0, 0, 64, 128),
    ]
    assert against_kriging(LAND.coarse(4), TRUTH, path) < 0.9


def test_refusals(db, tmp_path):
    with pytest.raises(SharpnetError, match="needs a database"):
        sharpnet.sharpen(LAND.coarse(4), factor=4, method="climatology")
    header, arrays = database.load(db)
    for extra, message in (({}, "holds no climatology"), ({"layout": 2}, "newer sharpnet")):
        database.save(tmp_path / "db", replace(header, extra=extra), arrays)
        with pytest.raises(SharpnetError, match=message):
            sharpnet.sharpen(LAND.coarse(4), factor=4, database=tmp_path / "db")


def test_much_coarser_pixels_than_in_training_do_not_inflate_the_pattern(tmp_path):
    db, coarse = train(write_archive(tmp_path / "a"), tmp_path / "db", factor=2), LAND.coarse(16)
    assert against_kriging(coarse, TRUTH, db) < 0.9
    assert "data.factor=16" in sharpnet.sharpen(coarse, factor=16, database=db).summary
