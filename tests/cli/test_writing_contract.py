"""What every command that writes promises: no lost file, no leak, and a plain error at a limit or a full disk."""

import json
import math
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
import rasterio
import rasterio.shutil
from click.testing import CliRunner
from rasterio.warp import transform_geom
from scenes import holed, world
from series import save
from stac_server import one_day_catalog

from sharpnet import Raster, SharpnetError
from sharpnet.cli import commands
from sharpnet.io.raster import source as raster_source
from sharpnet.synthetic.landscape import landscape
from sharpnet.utils.atomic import drafting, locked
from sharpnet.utils.output_folder import RECORDS

TIME = "2020-06-01T10:30:00Z"
PRIVATE = "private-client"
SEARCH = "--area farm.geojson --start 2024-06-01 --end 2024-06-01 --catalog catalog.yaml"


class Writer(NamedTuple):
    """A command line whose ``{}`` is the output, the output's name, and the inputs, the rasters first."""

    line: str
    out: str
    inputs: str

    @property
    def fills_folder(self):
        return "." not in self.out


WRITERS = {
    "albedo": Writer("albedo bands.tif --formula formula.json -o {}", "out.tif", "bands.tif formula.json"),
    "batch": Writer("batch --coarse lst.tif --static bands.tif --method tsharp -o {}", "out", "lst.tif bands.tif"),
    "benchmark": Writer("benchmark scenes --methods bicubic -o {}", "out", "scenes/a/thermal.tif scenes/a/scene.json"),
    "benchmark --export": Writer("benchmark scenes --export -o {}", "out", "scenes/a/thermal.tif scenes/a/guides.tif"),
    "convert": Writer("convert lst.tif -o {}", "out.tif", "lst.tif"),
    "demo": Writer("demo -o {}", "out", ""),
    "features": Writer("features bands.tif --features ndvi -o {}", "out.tif", "bands.tif"),
    "fetch": Writer(f"fetch {SEARCH} --pairs-only -o {{}}", "out", "farm.geojson"),
    "fill": Writer("fill cloudy.tif lst.tif ndvi.tif -o {}", "out.tif", "cloudy.tif lst.tif ndvi.tif"),
    "lst": Writer(
        "lst b13.tif --band aster-13 --ndvi ndvi.tif --water-vapour 1.5 -o {}", "out.tif", "b13.tif ndvi.tif"
    ),
    "microwave": Writer("microwave amsr.tif fine.tif -o {}", "out.tif", "amsr.tif fine.tif"),
    "series": Writer(f"series {SEARCH} -o {{}}", "out", "farm.geojson"),
    "sharpen": Writer(
        "sharpen lst.tif bands.tif --method tsharp --mask fine.tif --area fields.geojson -o {}",
        "out.tif",
        "lst.tif bands.tif fine.tif fields.geojson",
    ),
    "sharpen --plot": Writer(
        "sharpen lst.tif --factor 2 --method method.yaml -o x.tif --plot {}", "o.png", "method.yaml"
    ),
    "sweep": Writer("sweep method=bicubic data.root=scenes -o {}", "out", "scenes/a/thermal.tif"),
    "train": Writer(
        "train method=example-srr trainer.size=500 trainer.epochs=0 data.root=scenes out={}",
        "out.safetensors",
        "scenes/a/thermal.tif",
    ),
    "validate": Writer("validate fine.tif --stations ground.csv -o {}", "out", "ground.csv"),
    "zonal": Writer("zonal fine.tif cloudy.tif --fields fields.geojson -o {}", "out.csv", "fine.tif fields.geojson"),
}
READERS = {
    "evaluate": Writer("evaluate fine.tif cloudy.tif --classes cover.tif", "", "fine.tif cloudy.tif cover.tif"),
    "holdout": Writer("holdout --coarse lst.tif --references fine.tif --method bicubic", "", ""),
    "info": Writer("info lst.tif", "", "lst.tif"),
    "methods": Writer("methods", "", ""),
    "rank": Writer("rank fine.tif bands.tif --methods bicubic", "", "fine.tif bands.tif"),
}
each_writer = pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)


def each_input(suffixes, cases):
    found = [(key, name) for key in cases for name in cases[key].inputs.split() if name.endswith(suffixes)]
    return pytest.mark.parametrize(("writer", "name"), [pytest.param(cases[k], n, id=f"{k}-{n}") for k, n in found])


@pytest.fixture(scope="module")
def originals(tmp_path_factory, catalog):
    folder, land = tmp_path_factory.mktemp("inputs"), world((96, 96))
    fine, coarse, (_, _, red, nir, *_) = land.temperature, land.coarse(4), land.guides.data
    rasters = {
        "fine": fine,
        "lst": coarse,
        "bands": land.guides,
        "cloudy": holed(fine, (slice(30, 50), slice(40, 70))),
        "ndvi": Raster((nir - red) / (nir + red), fine.transform, fine.crs, ["ndvi"]),
        "cover": Raster((nir > 2 * red).astype("f4"), fine.transform, fine.crs),
        "b13": Raster(coarse.data / 30, coarse.transform, coarse.crs),
        "amsr": Raster(coarse.data * 0.95, coarse.transform, coarse.crs, ["36V"], "K"),
        "scenes/a/thermal": fine,
        "scenes/a/guides": land.guides,
    }
    for name, raster in rasters.items():
        save(raster, folder / f"{name}.tif", TIME)
    ring = [fine.transform * corner for corner in [(9, 9), (80, 9), (80, 80), (9, 9)]]
    field = transform_geom(fine.crs, "EPSG:4326", {"type": "Polygon", "coordinates": [ring]})
    longitude, latitude = field["coordinates"][0][0]
    texts = {
        "fields.geojson": json.dumps(field),
        "ground.csv": f"station,lon,lat,time,lst (K)\n../../mast,{longitude},{latitude},{TIME},303.2\n",
        "farm.geojson": json.dumps(catalog.fields["features"][0]),
        "catalog.yaml": json.dumps(one_day_catalog(catalog.url)),
        "formula.json": '{"weights": {"green": 0.7, "nir": 0.3}}',
        "method.yaml": "_target_: sharpnet.methods.Bicubic",
        "scenes/a/scene.json": "{}",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(autouse=True)
def in_private_folder(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / PRIVATE / "work"))
    monkeypatch.setattr("sharpnet.tasks.demo.landscape", lambda: landscape((100, 100)))


def run(writer, out=None):
    words = writer.line.format(out or writer.out).split()
    done = CliRunner().invoke(commands, words, catch_exceptions=False)
    if done.exit_code == 3:  # A batch in which a scene failed.
        raise SharpnetError(done.output)
    assert done.exit_code == 0, done.output
    return done.output


def contents():
    return {path: path.read_bytes() for path in Path("../..").rglob("*") if path.is_file()}


def refusal(writer, words, out=None):
    """Run a command that must be refused for the cause that ``words`` match, and leave every file as it was."""
    before = contents()
    with pytest.raises(SharpnetError, match=words) as caught:
        run(writer, out)
    assert PRIVATE not in str(caught.value)
    assert contents() == before


def outputs(writer):
    """The files that a user looks at, without records and caches."""
    found = sorted(Path(writer.out).rglob("*")) if writer.fills_folder else [Path(writer.out)]
    return [
        path for path in found if path.is_file() and not {RECORDS, "cases", "runs", "inputs", "days"} & {*path.parts}
    ]


def test_every_command_is_in_this_contract():
    assert {name.split()[0] for name in WRITERS | READERS} == set(commands.commands)
    for name in READERS:
        assert not {"out", "overrides"} & {parameter.name for parameter in commands.commands[name].params}


@each_writer
def test_a_run_leaks_nothing_and_replaces_only_its_own_files(writer, recwarn):
    before = contents()
    said = run(writer) + "".join(str(warning.message) for warning in recwarn)
    after = contents()
    assert before.items() < after.items()
    assert PRIVATE not in said
    assert [path for path in after if PRIVATE.encode() in after[path]] == []
    assert [
        path for path in after.keys() - before if path.parts[3:5] not in {("work", writer.out), ("work", "x.tif")}
    ] == []

    for path in (written := outputs(writer)):
        path.chmod(0o640)
    os.utime("lst.tif", (0, 0))  # So that a batch does its scene again.
    run(writer)
    assert contents().keys() == after.keys()
    assert {path.stat().st_mode & 0o777 for path in written} == {0o640}

    for path in written if writer.fills_folder else ():
        own = path.read_bytes()
        path.write_bytes(Path("cover.tif").read_bytes() if path.suffix == ".tif" else b"my own notes")
        refusal(writer, f"{path.name} would be replaced")
        shutil.move(writer.out, "earlier")
        path.parent.mkdir(parents=True)
        shutil.copy(Path("earlier", *path.parts[1:]), path)
        refusal(writer, f"{path.name} would be replaced")
        shutil.rmtree(writer.out)
        shutil.move("earlier", writer.out)
        path.write_bytes(own)


@each_input("", {key: writer for key, writer in WRITERS.items() if not writer.fills_folder})
def test_an_input_is_never_the_output(writer, name):
    Path(writer.out).symlink_to(name)
    refusal(writer, "one of the inputs")
    if name.endswith(".tif"):
        Path(writer.out).unlink()
        shutil.move(name, behind := Path(writer.out).resolve())
        rasterio.shutil.copy(behind, name, driver="VRT")
        refusal(writer, "one of the inputs")


@each_writer
def test_two_runs_never_share_an_output(writer):
    out = Path(writer.out).resolve()
    folder = out / RECORDS if writer.fills_folder else out.with_name(f".{out.name}.training")
    with locked(folder, out), drafting(out, out), pytest.raises(SharpnetError, match="Another run is writing"):
        run(writer)


@each_writer
def test_a_full_disk_is_a_plain_error_that_keeps_the_earlier_output(writer):
    resource = pytest.importorskip("resource")
    run(writer)
    largest = max(outputs(writer), key=lambda path: path.stat().st_size)
    before, names, limits = largest.read_bytes(), contents().keys(), resource.getrlimit(resource.RLIMIT_FSIZE)
    os.utime(largest, (0, 0))  # So that a command which skips finished work does it again.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) * 3 // 4, limits[1]))
    try:
        with pytest.raises(SharpnetError, match="free space"):
            run(writer)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert largest.read_bytes() == before
    assert [path for path in contents().keys() ^ names if ".training" not in str(path)] == []  # Checkpoints stay.


@each_input(".tif", WRITERS | READERS)
def test_a_raster_past_the_size_limit_is_refused_before_it_is_read(writer, name, monkeypatch):
    with rasterio.open(name) as small:
        profile, names, units, tags = small.profile, small.descriptions, small.units, small.tags()
    side, scale = 96_000, profile["width"] / 96_000
    profile |= {"width": side, "height": side, "transform": profile["transform"] * rasterio.Affine.scale(scale)}
    with rasterio.open(name, "w", **profile | {"blockxsize": 2048, "blockysize": 2048, "sparse_ok": True}) as huge:
        huge.descriptions, huge.units = names, units
        huge.update_tags(**tags)
    read, sizes = raster_source._read_bands, []

    def read_sample(dataset, bands, window):
        sizes.append(math.prod(window.shape))
        assert sum(sizes) < 2e6, "More than a sample was read."
        return read(dataset, bands, window)

    monkeypatch.setattr(raster_source, "_read_bands", read_sample)
    with pytest.raises(SharpnetError, match=r"limit|at most|times coarser|times the fine|swapped"):
        run(writer)


@pytest.mark.parametrize("depth", [150, 5000])
@each_input(("json", ".yaml"), WRITERS)
def test_deep_nesting_is_refused(writer, name, depth):
    Path(name).write_text('{"type": ' + "[" * depth + "]" * depth + "}")
    refusal(writer, "nested more than 100 levels")
