"""`sharpnet train`, its database, and training inside sweeps."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from archives import write_archive
from click.testing import CliRunner
from safetensors.numpy import save_file

import sharpnet
from sharpnet import SharpnetError
from sharpnet.cli import commands
from sharpnet.io import database
from sharpnet.sweep import sweep


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("archive [2020], é"), range(4))


def command(*arguments):
    return CliRunner().invoke(commands, ["train", *arguments], catch_exceptions=False).output


def train(data, out, **options):
    trainer = {"epochs": 0} | options.pop("trainer", {})
    return sharpnet.train("example-srr", data, out=out, trainer=trainer, progress=False, **options)


@pytest.fixture
def small(tmp_path):
    header = database.Header("example-srr", 4, {"law": "t4"}, 30.0, [])
    database.save(tmp_path / "db", header, {"values": np.arange(100.0), "one": np.float32(2)})
    return tmp_path / "db"


def test_a_database_round_trips_and_is_peeked_at_without_torch(small):
    header, arrays = database.load(small)
    assert (header.factor, arrays["one"].shape, arrays["values"].sum()) == (4, (), 4950)
    code = "import sys; from sharpnet.io.database import peek; peek(sys.argv[1]); sys.exit('torch' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", code, small]) == 0


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:40], "truncated"),
        (lambda data: b"", "empty"),
        (lambda data: b"II*\0" + data, "not a safetensors file"),
        (lambda data: data[:-1] + b"\1", "checksum"),
        (lambda data: data + b"more", "damaged"),
        (lambda data: data.replace(b'format\\": 1', b'format\\": 2'), "newer sharpnet"),
        (lambda data: data.replace(b"example-srr", b"climatology"), "for climatology, not for example-srr"),
        (lambda data: data, "lacks what example-srr needs"),
    ],
)
def test_an_unusable_database_is_refused_with_the_reason(small, damage, words):
    small.write_bytes(damage(small.read_bytes()))
    with pytest.raises(SharpnetError, match=words):
        sharpnet.methods.ExampleSRR(database=small)


def test_another_programs_file_is_refused(tmp_path):
    save_file({"weight": np.ones(3)}, tmp_path / "other", {"format": "pt"})
    with pytest.raises(SharpnetError, match="another program"):
        database.peek(tmp_path / "other")


def test_the_command_records_what_it_learned_from(archive, tmp_path):
    out = tmp_path / "a=b (1).safetensors"
    settings = ["data.factor=2", "data=gaussian", "method.patch=3", "trainer.size=512", "trainer.epochs=0"]
    assert "--method example-srr" in command("method=example-srr", f"data.root={archive}", f"out={out}", *settings)
    header, arrays = database.load(out)
    assert (header.factor, header.footprint) == (2, {"law": "t4", "psf": "gaussian", "width": 0.4})
    assert header.pixel_size == pytest.approx(30, rel=0.01)
    assert [source["date"] for source in header.sources] == ["2020-06-01", "2020-06-08", "2020-06-15", "2020-06-22"]
    assert (arrays["fine"].shape, header.extra["cuts"]) == ((2, 1, 32, 32), 16)
    assert sharpnet.methods.ExampleSRR(database=out).patch == 3
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("method=atpk", "needs no training"),
        ("method=example-srr data.factor=10", "2, 3, 4 or 5"),
        ("method=example-srr seed=0,1", "several values"),
        ("method=example-srr trainer.sise=5", "Did you mean 'size'"),
        ("method=example-srr method.patch=4", "odd number"),
        ("method=example-srr trainer.cut=40", "Lower trainer.cut"),
        ("method=example-srr extend=absent", "Cannot read the database"),
        ("seed=1", "needs a method"),
    ],
)
def test_mistakes_leave_nothing_behind(arguments, words, archive, tmp_path):
    with pytest.raises(SharpnetError, match=words):
        command(*arguments.split(), f"data.root={archive}", f"out={tmp_path / 'db'}")
    assert not list(tmp_path.iterdir())


def test_extending_adds_only_new_dates_and_keeps_the_bound(archive, tmp_path):
    out, grown = tmp_path / "db", shutil.copytree(archive, tmp_path / "grown")
    train(archive, out)
    before = database.load(out)[1]["fine"]
    with pytest.raises(SharpnetError, match="already seen all 4"):
        train(grown, out, extend=out)
    write_archive(grown, [7, 8])
    with pytest.raises(SharpnetError, match=r"made with data\.factor=4"):
        train(grown, out, extend=out, factor=2)
    train(grown, tmp_path / "bounded", extend=out, trainer={"size": 5 * 256})
    train(grown, out, extend=out)
    header, arrays = database.load(out)
    assert (len(header.sources), len(arrays["fine"])) == (6, 6)
    np.testing.assert_array_equal(arrays["fine"][:4], before)
    assert len(database.load(tmp_path / "bounded")[1]["fine"]) == 5


def test_a_stopped_tuning_resumes_to_the_same_database(archive, tmp_path, monkeypatch):
    from sharpnet.training.patch_metric import _Tuning

    options = {"trainer": {"epochs": 2, "steps": 2, "batch_size": 1}, "candidates": 4, "patch": 3}
    step, taken = _Tuning.training_step, []

    def stopping(self, *batch):
        taken.append(self.global_step)
        if len(taken) == 4:
            raise RuntimeError("stopped")
        return step(self, *batch)

    monkeypatch.setattr(_Tuning, "training_step", stopping)
    with pytest.raises(RuntimeError, match="stopped"):
        train(archive, tmp_path / "resumed", **options)
    assert not (tmp_path / "resumed").exists()
    assert "Resuming" in train(archive, tmp_path / "resumed", **options).summary
    assert taken == [0, 1, 2, 3, 2, 3]
    train(archive, tmp_path / "whole", **options)
    train(archive, tmp_path / "untuned", patch=3)
    resumed, whole, untuned = (database.load(tmp_path / name)[1] for name in ("resumed", "whole", "untuned"))
    for name in (name for name in whole if name.startswith("metric.")):
        np.testing.assert_array_equal(resumed[name], whole[name])
        assert not np.array_equal(whole[name], untuned[name])


def test_a_sweep_scores_only_dates_that_it_did_not_train_on(archive, tmp_path):
    arguments = ["method=bicubic,example-srr", f"data.root={archive}"]
    outcome = sweep([*arguments, "trainer=auto", "trainer.epochs=0"], out=tmp_path)
    (scored,) = {row["scene"] for row in outcome.rows}
    (path,) = tmp_path.glob("runs/*/trained.safetensors")
    learned = [source["name"] for source in database.peek(path).sources]
    assert len(learned) == 3
    assert scored not in learned
    assert outcome.summary[1]["ratio"] < 0.9
    assert json.loads(path.with_name("trained.json").read_text())["options"] == {"database": path.name}
    with pytest.raises(SharpnetError, match="leaks"):
        sweep([*arguments, "trainer=auto", f"data.train={archive}"], dry_run=True)
    with pytest.raises(SharpnetError, match=r"(?s)No case could be scored.*trainer=auto"):
        sweep(["method=example-srr", "data.root=simulated:1"], out=tmp_path / "untrained")


def test_the_closing_hint_repeats_the_methods_options(archive, tmp_path):
    said = command("method=climatology", "method.blur=0", f"data.root={archive}", f"out={tmp_path / 'db'}")
    assert said.rstrip().endswith("--set blur=0")


def test_a_refused_training_keeps_the_checkpoint_of_a_stopped_one(tmp_path):
    out, quick = tmp_path / "net.safetensors", {"epochs": 1, "steps": 1, "batch": 1, "checks": 1}
    checkpoint = tmp_path / ".net.safetensors.training" / "earlier" / "last.ckpt"
    checkpoint.parent.mkdir(parents=True)
    checkpoint.write_text("an epoch's work")
    with pytest.raises(SharpnetError, match="nodes"):
        sharpnet.train("sharpnet", "simulated:3", out=out, trainer=quick | {"nodes": 2}, progress=False)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [checkpoint]
