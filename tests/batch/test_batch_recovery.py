"""After any mishap a rerun completes with the same results, and nothing half written looks finished."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
import rasterio
from dask_cluster import loopback_cluster
from distributed import Client, KilledWorker
from filelock import FileLock
from scenes import world
from series import assert_same, coarse_on, day, results, rows, save, statuses, write_series

import sharpnet
from sharpnet import SharpnetError, run_batch
from sharpnet.batch import worker
from sharpnet.config import catalog

COUNT, OPTIONS = 16, {"method": "tsharp", "progress": False}
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """The inputs, and the results of an undisturbed run."""
    folder = tmp_path_factory.mktemp("series")
    inputs = write_series(folder, COUNT)
    run_batch(*inputs, out=folder / "out", **OPTIONS)
    return inputs, results(folder / "out")


def assert_sound(out, expected):
    found = results(out)
    assert_same(found, {name: expected[name] for name in found})
    return len(found)


def assert_complete(out, expected):
    assert_same(results(out), expected)
    assert {row["status"] for row in rows(out).values()} <= {"ok", "skipped"}
    assert not [*out.rglob("*.part*")]


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_a_rerun_redoes_only_what_changed(tmp_path):
    (coarse, guides), out = write_series(tmp_path, 5, every=2), tmp_path / "out"
    mask = save(world().elevation, tmp_path / "mask.tif")

    def redone(**changes):
        outcomes = run_batch(coarse, guides, out=out, **{"max_gap": 1, "mask": mask} | OPTIONS | changes)
        return [number for number, outcome in enumerate(outcomes) if outcome.status == "ok"]

    assert redone() == [0, 1, 2, 3, 4]
    first = rows(out)["lst03"]
    assert redone(tile=32, batch_size=2) == []
    assert rows(out)["lst03"] == first | {"status": "skipped"}
    save(coarse_on(9), coarse / "lst00.tif", day(0))
    save(world().guides, guides / "bands04.tif", day(4))
    assert redone() == [0, 3, 4]
    (out / "lst00.tif").unlink()
    (out / "lst01.tif").write_bytes(b"II*\0")
    (out / ".sharpnet" / "lst02.tif.json").write_text('{"format": 1, "ke')
    assert redone() == [0, 1, 2]
    save(world().elevation, mask)
    assert len(redone()) == len(redone(exact=False)) == 5

    (out / ".sharpnet" / "lst02.tif.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(SharpnetError, match="a later sharpnet"):
        redone()


def test_a_module_counts_as_changed_with_its_settings(tmp_path):
    inputs = write_series(tmp_path, 1)
    found = [run_batch(*inputs, out=tmp_path / "out", method=sharpnet.methods.ATPRK(neighbours=n)) for n in (3, 3, 5)]
    assert [outcome.status for (outcome,) in found] == ["ok", "skipped", "ok"]


def test_other_shipped_weights_redo_only_the_learned_method(tmp_path, monkeypatch):
    inputs, weights = write_series(tmp_path, 1), tmp_path / "weights.safetensors"

    def standing():
        return [run_batch(*inputs, out=tmp_path / name, method=name)[0].status for name in ("auto", "tsharp")]

    assert standing() == ["ok", "ok"]
    shutil.copy(catalog.shipped_weights(), weights)  # As when the same release is installed again.
    monkeypatch.setattr(catalog, "shipped_weights", lambda: weights)
    assert standing() == ["skipped", "skipped"]
    weights.write_bytes(weights.read_bytes()[::-1])
    assert standing() == ["ok", "skipped"]


def test_corrupt_inputs_fail_alone(tmp_path, series):
    (coarse, guides), out = (shutil.copytree(folder, tmp_path / folder.name) for folder in series[0]), tmp_path / "out"
    bands = bytearray((guides / "bands15.tif").read_bytes())
    with rasterio.open(guides / "bands15.tif") as dataset:
        start = int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 3))
    bands[start : start + 99] = bytes(99)  # The header is sound, so this shows only when the pixels are read.
    (guides / "bands15.tif").write_bytes(bands)
    (coarse / "lst01.tif").write_bytes((coarse / "lst01.tif").read_bytes()[:300])
    lone = coarse_on(2)
    lone.data[:, 1:], lone.data[:, :, 2:] = float("nan"), float("nan")  # This shows only after the fit of its stack.
    save(lone, coarse / "lst02.tif", day(2))
    run_batch(coarse, guides, out=out, **OPTIONS)
    reasons = {name: row["reason"] for name, row in rows(out).items() if row["status"] == "failed"}
    assert sorted(reasons) == ["lst01", "lst02", "lst13", "lst14", "lst15"]
    assert "lst01.tif" in reasons["lst01"]
    assert "lst02.tif leaves too little" in reasons["lst02"]
    assert "bands15.tif is truncated or damaged" in reasons["lst13"]
    assert "pixels of lst07.tif have clear guides" in rows(out)["lst07"]["warnings"]
    assert assert_sound(out, series[1]) == COUNT - 5
    for folder in series[0]:
        shutil.copytree(folder, tmp_path / folder.name, dirs_exist_ok=True)
    run_batch(coarse, guides, out=out, **OPTIONS)
    assert_complete(out, series[1])


def test_two_batches_do_not_share_a_folder(tmp_path, series):
    with FileLock(tmp_path / ".sharpnet" / "lock"), pytest.raises(SharpnetError, match="Another run"):
        run_batch(*series[0], out=tmp_path, **OPTIONS)


@posix
def test_a_full_disk(tmp_path, series):
    """A limit on the size of files makes writes fail part way, as a full disk does."""
    import resource

    def limited(size, **options):
        earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
        try:
            return run_batch(*series[0], out=tmp_path, **OPTIONS, **options)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, earlier)

    with pytest.raises(SharpnetError, match=r"summary\.csv failed"):
        limited(100)
    assert all("Check the free space" in outcome.reason for outcome in limited(12_000))
    assert not results(tmp_path)
    for name in "all.nc", "all.zarr":
        with pytest.raises(SharpnetError, match=f"{name} failed"):
            limited(60_000 if name == "all.nc" else 9000, cube=tmp_path / name)
        assert not (tmp_path / name).exists()
    run_batch(*series[0], out=tmp_path, **OPTIONS)
    assert_complete(tmp_path, series[1])


_RERUNS = """
import os, sys
from sharpnet.batch import run_batch
for line in sys.stdin:
    if not (child := os.fork()):
        run_batch(*sys.argv[1:3], out=sys.argv[3], method="tsharp", batch_size=3, devices="cpu", progress=False)
        os._exit(0)
    print(child, flush=True)
    sys.stdin.readline()
    os.waitpid(child, 0)
"""


@posix
def test_kill_9_at_random_moments(tmp_path, series):
    """One process does the imports, and forks each run. It reaps a run only when told, so its id stays ours."""
    rng, counts, pipes = random.Random(0), [0], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _RERUNS, *series[0], tmp_path], **pipes) as parent:
        while counts[-1] < COUNT - 4:
            print(file=parent.stdin, flush=True)
            child = int(parent.stdout.readline())
            try:
                wait_for(lambda: len([*tmp_path.glob("lst*.tif")]) > counts[-1])
                time.sleep(rng.uniform(0, 0.03))
            finally:
                os.kill(child, signal.SIGKILL)
                print(file=parent.stdin, flush=True)
            counts.append(assert_sound(tmp_path, series[1]))
    assert len(counts) > 2
    (tmp_path / ".lst15.0123abcd.part").write_bytes(b"II*\0")
    assert "skipped" in statuses(run_batch(*series[0], out=tmp_path, **OPTIONS))
    assert_complete(tmp_path, series[1])


def test_a_scene_that_kills_dask_workers_fails_alone(tmp_path, series, monkeypatch):
    work = worker.Worker.work

    def deadly(self, jobs):
        if any(job.name == "lst03" for job in jobs):
            raise KilledWorker("lst03", SimpleNamespace(address="127.0.0.1"), 0)
        return work(self, jobs)

    monkeypatch.setattr(worker.Worker, "work", deadly)
    with loopback_cluster(processes=False) as cluster, Client(cluster) as client:
        client.write_scheduler_file(tmp_path / "scheduler.json")
        outcomes = run_batch(*series[0], out=tmp_path, scheduler=tmp_path / "scheduler.json", **OPTIONS)
    assert [(o.name, o.reason[:16]) for o in outcomes if o.status != "ok"] == [("lst03", "Each dask worker")]
    assert assert_sound(tmp_path, series[1]) == COUNT - 1


@posix
def test_a_dask_worker_is_lost(tmp_path, series):
    with loopback_cluster() as cluster, Client(cluster) as client:
        (victim,), seen = client.run(os.getpid).values(), []

        def kill():
            wait_for(lambda: len([*tmp_path.glob("lst*.tif")]) > 2)
            os.kill(victim, signal.SIGKILL)
            seen.append(len([*tmp_path.glob("lst*.tif")]))

        killer = threading.Thread(target=kill)
        killer.start()
        outcomes = run_batch(*series[0], out=tmp_path, scheduler=cluster.scheduler_address, **OPTIONS)
        killer.join()
        assert victim not in client.run(os.getpid).values()
    assert seen[0] < COUNT
    assert statuses(outcomes) == ["ok"] * COUNT
    assert_complete(tmp_path, series[1])


def test_the_command_starts_a_local_cluster(tmp_path, series):
    coarse, guides = series[0]
    words = ["--coarse", coarse, "--guides", guides, "-o", "out", "--method", "tsharp", "--workers", "1"]
    subprocess.run([sys.executable, "-m", "sharpnet", "batch", *words], cwd=tmp_path, check=True)
    assert_complete(tmp_path / "out", series[1])


def test_a_missing_scheduler_file_is_named(tmp_path, series):
    with pytest.raises(SharpnetError, match="no scheduler file"):
        run_batch(*series[0], out=tmp_path, scheduler=tmp_path / "scheduler.json", **OPTIONS)
