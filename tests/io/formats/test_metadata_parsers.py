"""Seeded properties of the metadata parsers, and archives that are damaged or unusual."""

import io
import json
import re
import shutil
import tarfile
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from decoded import decoded, guide_bands
from modis_files import write_netcdf
from numpy.testing import assert_allclose
from optical_files import mtl_text, sentinel_counts, sentinel_metadata, write_band, write_landsat, write_safe

from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.io.decode.roles import REFLECTANCES
from sharpnet.io.formats import archives
from sharpnet.io.formats.hdf import Variable
from sharpnet.io.readers import netcdf_quality
from sharpnet.io.readers.landsat_mtl import Mtl

FORMS = ["txt", "xml", "json"]


def shuffled(values, rng):
    return {key: values[key] for key in rng.permutation(list(values)).tolist()}


@pytest.mark.parametrize("form", FORMS)
def test_any_mtl_is_read_back_and_level_2_goes_before_level_1(form, rng):
    for _ in range(50):
        keys = [f"REFLECTANCE_MULT_BAND_{n}" for n in range(1, rng.integers(2, 12))]
        first, second = ({key: float(rng.normal() * 10.0 ** rng.integers(-8, 5)) for key in keys} for _ in "12")
        second.pop(keys[0])
        moment = str(np.datetime64("1984-01-01T00:00:00") + rng.integers(1.4e9))
        facts = {"DATE_ACQUIRED": moment[:10], "SCENE_CENTER_TIME": f"{moment[11:]}.5Z", "SPACECRAFT_ID": "LANDSAT_9"}
        groups = {"LEVEL1_RESCALING": first, "LEVEL2_PARAMETERS": second, "IMAGE_ATTRIBUTES": facts}
        text = mtl_text("LANDSAT_METADATA_FILE", shuffled(groups, rng), form)
        mtl = Mtl(text.replace("\n", rng.choice(["\n", "\r\n", " \n\n"])) + "\0" * rng.integers(3), "it")
        assert {key: mtl.number(key) for key in keys} == first | second
        assert (str(mtl.time), mtl.satellite) == (f"{moment}Z", 9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_an_mtl_saved_again_by_an_editor_is_read(tmp_path, kelvin, bands, encoding):
    (path,) = write_landsat(tmp_path, kelvin, bands, level=1).glob("*MTL.txt")
    path.write_bytes(path.read_text().replace("END\n", "END ©\n").replace("\n", "\r\n").encode(encoding))
    assert_allclose(decoded(path).values, kelvin, atol=0.003)


def write_metadata(kind, folder, kelvin, bands):
    if kind in FORMS:
        return next(write_landsat(folder, kelvin, bands, 8, "c2", 1, form=kind).glob("*MTL*"))
    for band, counts in sentinel_counts(bands, 1000).items():
        if band in ("B04", "SCL"):
            write_band(folder / f"{band}.tif", counts)
    item = json.dumps({"properties": {"datetime": "2023-07-18T10:08:12Z", "s2:processing_baseline": "05.09"}})
    path = folder / ("MTD_MSIL2A.xml" if kind == "safe" else "S2B_33TWK_20230718_0_L2A.json")
    path.write_text(sentinel_metadata("05.09") if kind == "safe" else item)
    return path


@pytest.mark.parametrize("kind", [*FORMS, "safe", "stac"])
def test_truncated_metadata_is_refused(tmp_path, kelvin, bands, rng, kind):
    path = write_metadata(kind, tmp_path, kelvin, bands)
    whole = path.read_bytes()
    for size in [0, *rng.integers(1, len(whole) - 8, 25)]:
        path.write_bytes(whole[:size])
        with pytest.raises(SharpnetError, match=rf"{path.name} is truncated or damaged"):
            decoded(tmp_path)


@pytest.mark.parametrize("kind", [*FORMS, "safe", "stac"])
def test_mangled_metadata_gives_possible_values_or_a_message(tmp_path, kelvin, bands, rng, kind):
    path, refused = write_metadata(kind, tmp_path, kelvin, bands), 0
    warnings.simplefilter("ignore", SharpnetWarning)
    whole = np.frombuffer(path.read_bytes(), "uint8")
    digits = np.flatnonzero(np.isin(whole, list(b"0123456789.")))
    for turn in range(60):
        mangled = whole.copy()
        if turn % 2:
            mangled[rng.integers(len(whole), size=2)] = rng.integers(256, size=2)
        else:
            mangled[rng.choice(digits, 4)] = rng.choice(list(b"0189-e."), 4)
        path.write_bytes(mangled.tobytes())
        try:
            values, _ = decoded(tmp_path).values, guide_bands(tmp_path)
        except SharpnetError as error:
            refused += 1
            assert re.search(r"_MTL|MTD_|_L2A|B\d+\.(TIF|tif)", str(error))  # noqa: PT017
        else:
            assert 150 < np.nanmedian(values) < 500 if kind in FORMS else -0.2 < np.nanmedian(values) < 1.6
    assert 0 < refused < 60


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("MULT_BAND_10 = 0.0003342", "MULT_BAND_10 = 0.0003642"),
        ("MULT_BAND_10 = 0.0003342", "MULT_BAND_10 = 0"),
        ("ADD_BAND_10 = 0.1", "ADD_BAND_10 = 0.7"),
        ("= 774.8853", "= 774,8853"),
        ("= 774.8853", "= 474.8853"),
        ("K2_CONSTANT", "K3_CONSTANT"),
        ("2010-08-07", "07/08/2010"),
    ],
)
def test_figures_that_contradict_the_rest_of_an_mtl_are_refused(tmp_path, kelvin, bands, old, new):
    path = write_metadata("txt", tmp_path, kelvin, bands)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(SharpnetError, match=rf"{path.name} is truncated or damaged"):
        decoded(path)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "deep" / "scratch"
    folder.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("form", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_a_truncated_archive_is_refused_at_once(tmp_path, kelvin, bands, rng, scratch, form):
    path = Path(shutil.make_archive(tmp_path / "order", form, write_landsat(tmp_path / "in", kelvin, bands)))
    assert_allclose(decoded(path).values, kelvin, atol=0.003)
    whole, start = path.read_bytes(), time.process_time()
    end = len(whole.rstrip(b"\0"))
    for size in [*rng.integers(1, end - 1, 15), 512 * (end // 1024)]:
        path.write_bytes(whole[:size])
        with pytest.raises(SharpnetError, match=rf"{path.name} is truncated or damaged"):
            decoded(path)
    assert time.process_time() - start < 3
    assert not any(scratch.iterdir())


@pytest.mark.parametrize("form", ["gztar", "zip"])
def test_a_changed_byte_in_a_compressed_archive_never_changes_a_value(tmp_path, kelvin, bands, rng, form):
    path = Path(shutil.make_archive(tmp_path / "order", form, write_landsat(tmp_path / "in", kelvin, bands)))
    whole, refused = path.read_bytes(), 0
    for turn, at in enumerate(rng.integers(len(whole), size=25)):
        path = path.with_name(f"{turn}{path.name.lstrip('0123456789')}")
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            image, guides = decoded(path), guide_bands(path)
        except SharpnetError as error:
            refused += path.name in str(error)
        else:
            assert_allclose(image.values, kelvin, atol=0.003)
            for role, values in guides.items():  # A band whose name was hit is left out.
                assert_allclose(values, bands[REFLECTANCES.index(role)], atol=2e-5)
    assert refused > 15


@pytest.mark.parametrize("suffix", [".jp2", ".TIF"])
def test_a_truncated_band_is_named(tmp_path, kelvin, bands, suffix):
    product = write_safe(tmp_path, bands) if suffix == ".jp2" else write_landsat(tmp_path, kelvin, bands)
    path = next(product.rglob("*B03_10m.jp2" if suffix == ".jp2" else "*B3.TIF"))
    whole = path.read_bytes()
    for size in 0, 30, len(whole) // 2, len(whole) - 100:
        path.write_bytes(whole[:size])
        with pytest.raises(SharpnetError, match=rf"{path.name} is (empty|truncated)"):
            guide_bands(product)


@pytest.mark.parametrize("name", ["order.tar", "order.tar.gz", "order.zip"])
def test_an_archive_writes_nothing_outside_its_scratch_folder(tmp_path, kelvin, bands, scratch, name):
    folder, path = write_landsat(tmp_path / "in", kelvin, bands), tmp_path / name
    contents = {f"scene/{file.name}": file.read_bytes() for file in folder.iterdir()}
    contents |= dict.fromkeys(["../up.tif", "../../up.tif", f"{tmp_path}/absolute.tif", "link/through.tif"], b"stray")
    if name.endswith("zip"):
        with zipfile.ZipFile(path, "w") as archive:
            for inner, data in contents.items():
                archive.writestr(inner, data)
    else:
        with tarfile.open(path, "w:gz" if name.endswith("gz") else "w") as archive:
            link = tarfile.TarInfo("link")
            link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
            archive.addfile(link)
            for inner, data in contents.items():
                entry = tarfile.TarInfo(inner)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    before = set(tmp_path.rglob("*"))
    assert_allclose(decoded(path).values, kelvin, atol=0.003)
    assert set(tmp_path.rglob("*")) == before


def test_an_archive_that_does_not_fit_its_scratch_folder_is_refused(tmp_path, kelvin, bands, scratch, monkeypatch):
    path = shutil.make_archive(tmp_path / "order", "gztar", write_landsat(tmp_path / "in", kelvin, bands))
    usage = shutil.disk_usage(scratch)._replace(free=1000)
    monkeypatch.setattr(archives.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(SharpnetError, match="TMPDIR"):
        decoded(path)
    assert not any(scratch.iterdir())


def test_any_packing_of_a_cf_variable_and_any_order_of_its_axes_is_read_back(tmp_path, rng):
    kelvin = rng.uniform(270, 320, (6, 8))
    for case in range(12):
        scale, offset, step = rng.choice([0.002, 0.01, 0.02]), rng.choice([273.15, 290]), rng.choice([0.01, 0.05, 0.25])
        west, north, down, across = rng.integers(-170, 170), rng.integers(-80, 80), *rng.choice([1, -1], 2)
        counts = np.round((kelvin - offset) / scale).astype("int16")[::down, ::across]
        variables = {
            "time": (("time",), [0.0], {"units": "days since 2020-06-01"}),
            "lat": (("lat",), (north - step * (np.arange(6) + 0.5))[::down], {}),
            "lon": (("lon",), (west + step * (np.arange(8) + 0.5))[::across], {}),
            "lst": (("time", "lat", "lon"), counts[None], {"units": "K", "scale_factor": scale, "add_offset": offset}),
        }
        found = decoded(write_netcdf(tmp_path / f"{case}.nc", variables))
        np.testing.assert_allclose(found.values, kelvin, atol=scale)
        np.testing.assert_allclose(found.grid.transform[:6], (step, 0, west, 0, -step, north), atol=1e-9)


def test_any_cf_flag_layout_masks_exactly_its_cloud_bit(rng):
    for _ in range(30):
        meanings = rng.permutation(["cloud", "land", "day", "not_cloudy", "sun_glint"]).tolist()
        masks = 1 << rng.choice(15, 5, replace=False)
        attributes = {"flag_meanings": " ".join(meanings), "flag_masks": masks}
        ((name, test, _),) = netcdf_quality.rules(Variable("flags", (), (), attributes, None))
        codes = rng.integers(0, 1 << 15, 50)
        assert name == "cloud"
        assert test(codes).tolist() == [bool(code & masks[meanings.index("cloud")]) for code in codes]
