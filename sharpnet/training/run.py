"""Train a method: check the inputs, find its trainer, and give that a job which can be resumed."""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from sharpnet._version import __version__
from sharpnet.config import catalog
from sharpnet.config.composer import Composer
from sharpnet.config.networks import at_factor
from sharpnet.data import Degradation, Source, find_sources
from sharpnet.data.degradation import CLEAN, check_factor
from sharpnet.data.series import as_training_scene
from sharpnet.errors import SharpnetError, as_typed, keywords_in_messages
from sharpnet.io.database import peek
from sharpnet.training.job import Job, blur_of, describe
from sharpnet.utils import devices
from sharpnet.utils.atomic import check_output, locked, reporting_full_disk
from sharpnet.utils.fingerprint import digest, file_stamp
from sharpnet.utils.options import check_seed
from sharpnet.utils.paths import PathLike, files_behind


@dataclass(frozen=True)
class Trained:
    """The file that a training wrote, the options that load it, and a summary for the user."""

    path: Path
    options: dict[str, Any]
    """The options with which `sharpnet.sharpen` uses the trained file."""
    summary: str = field(repr=False)


@keywords_in_messages
def train(
    method: str | os.PathLike[str] | Mapping[str, Any],
    data: PathLike | Sequence[Source],
    *,
    out: PathLike,
    factor: float = 4,
    extend: PathLike | None = None,
    trainer: Mapping[str, Any] | None = None,
    degradation: Degradation = CLEAN,
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: bool = True,
    **options: Any,
) -> Trained:
    """Train a method on fine images. The same call resumes a training that was stopped.

    Args:
        method: A name from ``sharpnet methods``, or a config with ``_target_`` (a mapping or a YAML file).
        data: A folder, a manifest or a list of sources. Those marked ``val`` or ``test`` are not learned from. Each
            fine date of a series is a scene.
        out: The file to write.
        factor: Fine pixels across a coarse one in the training pairs.
        extend: An earlier database, to which the images that it has not seen are added. It may be ``out``.
        trainer: Options of the method's trainer, or with ``_target_`` the whole config of another.
        degradation: How the coarse images are made.
        seed: It decides everything random.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        progress: Whether to show the steps on standard error.
        options: The method's own options.

    Returns:
        The file that was written, the options that load it, and a summary of the training.

    Raises:
        SharpnetError: For input that cannot be used. ``out`` is left as it was.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     quick = {"size": 2000, "epochs": 0}
        ...     trained = train("example-srr", "simulated:2", out=Path(folder, "db"), trainer=quick, progress=False)
        >>> list(trained.options)
        ['database']
    """
    name, config = catalog.resolve(method, guided=False)
    if method != name:  # A database is named after its class, so that any config of that class can read it.
        name = catalog.resolve(config, guided=False)[0]
    config |= options
    factor = check_factor(factor, "The data")
    trainer_config = Composer().trainer(name, at_factor(config, factor), trainer or {})
    run_trainer = catalog.build(trainer_config)
    if not catalog.network_options(config):  # This checks the options. A network's trainer does so itself.
        catalog.build(at_factor(config, factor))
    check_seed(seed)
    listed = find_sources(data) if isinstance(data, str | os.PathLike) else list(data)
    found = [as_training_scene(source) for source in listed]
    sources = [source for source in found if source.split in (None, "train")]
    if not sources:
        raise SharpnetError("Every image is marked val or test, so none is left to train on. Give the train folder.")
    base = None if extend is None else Path(extend).expanduser()
    named = files_behind([method, config, trainer_config]) - files_behind(base)
    target = check_output(out, [named, *(source.files for source in (*listed, *found))])
    if base is not None:
        sources = _unseen(sources, base, name, factor, degradation)

    files = [path for source in sources for path in source.files] + ([base] if base else [])
    states = [(path, *(file_stamp(path) or ())) for path in files]
    # Source code is left out, so that a training can resume after a bug in its trainer is fixed.
    settings = [
        __version__,
        config,
        trainer_config,
        factor,
        asdict(degradation),
        seed,
        [s.name for s in sources],
        states,
    ]
    lines: list[str] = []

    def say(line: str) -> None:
        lines.append(line := as_typed(line))
        if progress:
            print(line, file=sys.stderr, flush=True)

    held_out, place = [source for source in found if source.split == "val"], devices.resolve(device)
    with _work_folder(target, out, settings) as work, torch.random.fork_rng([place] if place.type == "cuda" else []):
        job = Job(name, config, sources, held_out, factor, degradation, seed, place, target, work, base, progress, say)
        torch.manual_seed(seed)
        loading = dict(run_trainer(job))
    return Trained(target, loading, "\n".join(lines))


def _unseen(sources: list[Source], base: Path, name: str, factor: float, degradation: Degradation) -> list[Source]:
    """Return the sources that the database ``base`` has not seen. It must have the same factor and blur."""
    header = peek(base, name)
    made = {"factor": header.factor} | header.footprint
    for key, value in ({"factor": factor} | blur_of(degradation)).items():
        if made.get(key) != value:
            raise SharpnetError(
                f"{base} was made with data.{key}={made.get(key)}, so it cannot be extended with {value}. "
                "Give the same value, or train a new database."
            )
    seen = {source.get("sha256") for source in header.sources}
    if not (new := [source for source in sources if describe(source)["sha256"] not in seen]):
        raise SharpnetError(f"{base} has already seen all {len(sources)} image(s). Give a folder with new dates.")
    return new


@contextmanager
def _work_folder(target: Path, label: PathLike, settings: object) -> Iterator[Path]:
    """Lock an output, and yield a folder for checkpoints beside it, named after the settings.

    The checkpoints of all settings stay until a training of this output succeeds.
    """
    parent = target.with_name(f".{target.name}.training")
    work = parent / digest(settings)[:12]
    # torchrun and srun start one process for each device. They share the output, and the first holds the lock.
    first = (os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or "0") == "0"
    with locked(parent, label) if first else nullcontext(), reporting_full_disk(label):
        work.mkdir(parents=True, exist_ok=True)
        try:
            yield work
        except BaseException:
            with suppress(OSError):
                work.rmdir()
            raise
        shutil.rmtree(parent, ignore_errors=True)
