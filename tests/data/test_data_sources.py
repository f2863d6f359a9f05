import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from locations import REAL_DATA, needs_real_data
from rasterio.warp import transform

from sharpnet.data import check_split, find_sources, make_pair, split_sources
from sharpnet.errors import SharpnetError
from sharpnet.io.raster.memory import Raster

SHARED = REAL_DATA


def test_scenes_with_their_splits_dates_and_files(tmp_path, scene):
    scene(tmp_path / "train" / "b", date="2020-07-31", sun={"azimuth": 150, "elevation": 60}, native_m=100)
    scene(tmp_path / "val" / "a_2019-05-02", east=50)
    a, b = sources = find_sources(tmp_path)
    assert [(s.name, s.kind, s.split, s.date) for s in sources] == [
        ("a_2019-05-02", "scene", "val", "2019-05-02"),
        ("b", "scene", "train", "2020-07-31"),
    ]
    assert [path.name for path in b.files] == ["thermal.tif", "guides.tif", "dem.tif", "scene.json"]
    assert (b.sun, b.native, a.sun) == ((150, 60), 100, None)
    assert find_sources(tmp_path / "val") == [a]
    assert find_sources(tmp_path / "train" / "b") == [b]
    assert pickle.loads(pickle.dumps(sources)) == sources


def test_overlapping_scenes_share_a_place_through_chains_and_projections(tmp_path, scene, save, land):
    for name, east in ("a", 0), ("b", 8), ("c", 4), ("touching", 8 + 186 * 0.03), ("far", 90):
        scene(tmp_path / name, east, guides={})
    (lon,), (lat,) = transform(land.temperature.crs, "EPSG:4326", [511_000], [4_619_000])
    degrees = Raster(land.temperature.data, Affine(1e-4, 0, lon, 0, -1e-4, lat), "EPSG:4326", unit="K")
    save(tmp_path / "geographic" / "thermal.tif", degrees)
    scene(tmp_path / "stated", 300, guides={}, place="home")
    scene(tmp_path / "neighbour", 301, guides={})
    assert [source.place for source in find_sources(tmp_path)] == [*"aaa", "far", "far", "home", "home", "touching"]


def test_archive_dates_come_from_tags_and_names(tmp_path, save, land):
    save(tmp_path / "MOD11A1.A2020060.h18v04.LST_Day_1km.tif", land.temperature)
    save(tmp_path / "MOD11A1.A2020060.h18v04.QC_Day.tif", land.temperature)
    save(tmp_path / "lst_20210304.tif", land.temperature)
    save(tmp_path / "tagged.tif", replace(land.temperature, tags={"DATE_ACQUIRED": "2019-12-24"}))
    save(tmp_path / "unknown.tif", land.temperature)
    sources = find_sources(tmp_path)
    assert [source.date for source in sources] == ["2020-02-29", "2021-03-04", "2019-12-24", None]
    assert {source.kind for source in sources} == {"archive"}


def test_a_landsat_folder_is_a_scene_at_its_native_size(tmp_path, save, land, like):
    stem = "LC08_L2SP_198031_20200731_20200908_02_T1"
    save(tmp_path / f"{stem}_ST_B10.TIF", land.temperature)
    for number, band in (4, 2), (5, 3):
        save(tmp_path / f"{stem}_SR_B{number}.TIF", like(land.guides.data[band]))
    pair = make_pair(*find_sources(tmp_path), 4)
    assert (pair.truth.transform.a, pair.source.date) == (90, "2020-07-31")
    assert [guide.names for guide in pair.guides] == [("red",), ("nir",)]


def test_repeated_names_are_told_apart(tmp_path, scene):
    scene(tmp_path / "train" / "001", guides={})
    scene(tmp_path / "val" / "001", 50, guides={})
    assert [source.name for source in find_sources(tmp_path)] == ["train-001", "val-001"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "cannot be read as JSON"),
        ("[1]", "one object"),
        ('{"version": 2}', "Upgrade"),
        ('{"native": 100}', "Did you mean 'native_m'"),
        ('{"native_m": -1}', "pixel size in metres"),
        ('{"date": "01/02/2020"}', "2020-07-31"),
        ('{"sun": {"azimuth": 40, "elevation": 150}}', "sun cannot be"),
    ],
)
def test_bad_metadata_is_refused(tmp_path, scene, text, message):
    (scene(tmp_path, guides={}) / "scene.json").write_text(text)
    with pytest.raises(SharpnetError, match=message):
        find_sources(tmp_path)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("a/fine.tif", "only one can be used"),
        ("a/lst_sharpened.tif", "give the truth away"),
        ("a/coarse.tif", "no larger"),
        ("b/b10.tif", "part of none"),
    ],
)
def test_doubtful_folders_are_refused(tmp_path, scene, save, land, extra, message):
    scene(tmp_path / "a", guides={})
    save(tmp_path / extra, land.temperature)
    with pytest.raises(SharpnetError, match=message):
        find_sources(tmp_path)


def test_roots_without_sources(tmp_path):
    for root, message in (tmp_path, "no rasters"), (tmp_path / "x", "does not exist"), ("simulated:0", "simulated:1"):
        with pytest.raises(SharpnetError, match=message):
            find_sources(root)


def test_importing_leaves_lightning_alone():
    code = "import sys, sharpnet.data; sys.exit('lightning' in sys.modules or 'torchmetrics' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_split_by_place_keeps_its_dates_together():
    sources = find_sources("simulated:5")
    sources += [replace(source, name=f"{source.name}-again", place="", date="2021-01-01") for source in sources]
    held = set()
    for seed in range(6):
        splits = split_sources(sources, seed=seed)
        first, second = splits["val"]
        assert (second.name, len(splits["train"])) == (f"{first.name}-again", 8)
        held.add(first.name)
    assert len(held) > 1


def test_a_split_by_date_keeps_a_gap():
    (first,) = find_sources("simulated:1")
    days = np.arange("2020-01-06", "2020-03-16", dtype="datetime64[D]")
    splits = split_sources([replace(first, name=str(day), date=str(day), kind="archive") for day in days], gap_days=3)
    train, val = (np.array([source.date for source in splits[name]], "datetime64[D]") for name in ("train", "val"))
    assert len(val) == 14
    assert np.abs(train[:, None] - val).min().astype(int) == 4


def test_leaks_are_refused(tmp_path, scene):
    scene(tmp_path / "train" / "june", guides={}, date="2020-06-01", place="one")
    scene(tmp_path / "val" / "july", 2, guides={}, date="2020-07-01", place="another")
    july, june = sources = find_sources(tmp_path)
    with pytest.raises(SharpnetError, match=r"leaks: june \(train\) and july \(val\)"):
        split_sources(sources)
    assert split_sources(sources, "date")["val"] == [july]
    with pytest.raises(SharpnetError, match="leaks"):
        split_sources(sources, "date", gap_days=30)
    with pytest.raises(SharpnetError, match="leaks"):
        check_split({"train": [june], "test": [replace(june, date="2021-01-01")]}, "date")
    with pytest.raises(SharpnetError, match="no date"):
        check_split({"train": [june], "val": [replace(july, date=None)]}, "date")
    with pytest.raises(SharpnetError, match="of one place"):
        split_sources([june])


@needs_real_data
@pytest.mark.parametrize(("folder", "kind"), [("scenes", "scene"), ("modis-aster", "pair"), ("archive", "archive")])
def test_real_folders_work_as_they_are(folder, kind):
    splits = split_sources(find_sources(SHARED / folder))
    assert {source.kind for part in splits.values() for source in part} == {kind}
    assert len(splits["val"]) == len(list((SHARED / folder / "val").iterdir()))
    assert 250 < np.nanmean(make_pair(splits["train"][0], 4).coarse.data) < 330


def test_a_source_keeps_the_hour_of_its_date(tmp_path, scene):
    scene(tmp_path / "lyon_20200731T1045_20200908")
    (source,) = find_sources(tmp_path)
    assert (source.date, str(source.time)) == ("2020-07-31", "2020-07-31T10:45:00Z")
    assert str(replace(source, date="2021-01-01").time) == "2021-01-01"
    assert replace(source, date=None).time is None


def test_a_scene_with_a_cloud_mask_is_not_scored_with_its_clouds(tmp_path):
    for name in "thermal.tif", "clouds.tif":
        (tmp_path / name).touch()
    with pytest.raises(SharpnetError, match="is a mask"):
        find_sources(tmp_path)
