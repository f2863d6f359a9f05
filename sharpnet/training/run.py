"""`train`: check everything, find the method's trainer, and give it a job that can be resumed."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
import yaml

from sharpnet._version import __version__
from sharpnet.config import catalog
from sharpnet.data import Degradation, Source, find_sources
from sharpnet.data.degradation import CLEAN, check_factor
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.database import peek
from sharpnet.training.job import Job, blur_of, describe
from sharpnet.utils import devices
from sharpnet.utils.atomic import PathLike, check_output
from sharpnet.utils.resources import shipped


@dataclass(frozen=True)
class Trained:
    path: Path
    options: dict[str, Any]
    """With these, ``sharpen`` uses the result."""
    summary: str = field(repr=False)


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
        data: A folder, a manifest or a list of sources. Those marked ``val`` or ``test`` are not learned from.
        out: The file to write.
        factor: Fine pixels across a coarse one in the training pairs.
        extend: An earlier database, to which the images that it has not seen are added. It may be ``out``.
        trainer: Options of the method's trainer, or with ``_target_`` the whole config of another.
        degradation: How the coarse images are made.
        seed: It decides everything random.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        progress: Whether to show the steps on standard error.
        options: The method's own.

    Raises:
        SharpnetError: For input that cannot be used. ``out`` is left as it was.
    """
    name, config = catalog.resolve(method, guided=False)
    if method != name:  # A user's config of a shipped class writes a database that the class can read.
        name = catalog.resolve(config, guided=False)[0]
    config |= options
    recipe = trainer_config(name, config, trainer or {})
    learner, factor = catalog.build(recipe), check_factor(factor, "The data")
    whole = round(factor) if factor.is_integer() else factor
    catalog.build(config, {"factor": whole} if "factor" in catalog.options(config) else {})  # It checks the options.
    if not isinstance(seed, int) or not 0 <= seed < 2**32:
        raise SharpnetError(f"seed is {seed!r}. Give a whole number from 0 to 4294967295.")
    found = find_sources(data) if isinstance(data, str | os.PathLike) else list(data)
    sources = [source for source in found if source.split in (None, "train")]
    if not sources:
        raise SharpnetError("Every image is marked val or test, so none is left to train on. Give the train folder.")
    target = check_output(out, [path for source in found for path in source.files])
    base = None if extend is None else Path(extend).expanduser()
    if base is not None:
        sources = _unseen(sources, base, name, factor, degradation)

    files = [path for source in sources for path in source.files] + ([base] if base else [])
    states = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    decisive = [__version__, config, recipe, factor, asdict(degradation), seed, [s.name for s in sources], states]
    work, lines = _work_folder(target, decisive), []

    def say(line: str) -> None:
        lines.append(line)
        if progress:
            print(line, file=sys.stderr, flush=True)

    held_out, place = [source for source in found if source.split == "val"], devices.resolve(device)
    job = Job(name, config, sources, held_out, factor, degradation, seed, place, target, work, base, progress, say)
    try:
        with torch.random.fork_rng([place] if place.type == "cuda" else []):
            torch.manual_seed(seed)
            loading = dict(learner(job))
    except SharpnetError:
        if work.is_dir() and not any(work.iterdir()):
            shutil.rmtree(work.parent, ignore_errors=True)
        raise
    shutil.rmtree(work.parent, ignore_errors=True)
    return Trained(target, loading, "\n".join(lines))


def trainer_name(method: Mapping[str, Any]) -> str | None:
    """The trainer that a method's config names."""
    about = method.get("about")
    return about.get("trainer") if isinstance(about, Mapping) else None


def trainer_config(
    name: str, method: Mapping[str, Any], given: Mapping[str, Any], folders: Sequence[Path] = ()
) -> dict[str, Any]:
    """The config of a method's trainer, from the user's ``folders`` or the shipped ones, with the ``given`` options."""
    if given.get("_target_"):
        return dict(given)
    if (own := trainer_name(method)) is None:
        trainable = [each for each in catalog.names() if trainer_name(catalog.config(each))]
        raise SharpnetError(f"{name} needs no training. Use it as it is, or train one of: {', '.join(trainable)}.")
    places = [folder / "trainer" for folder in (shipped("configs"), *reversed(folders))]
    paths = {path.stem: path for place in places for path in place.glob("*.yaml")}
    if own not in paths:
        raise unknown(f"trainer of {name}", own, sorted(paths))
    return {**given, **yaml.safe_load(paths[own].read_bytes())} | {k: v for k, v in given.items() if k != "_target_"}


def _unseen(sources: list[Source], base: Path, name: str, factor: float, degradation: Degradation) -> list[Source]:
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


def _work_folder(out: Path, decisive: object) -> Path:
    """A folder beside ``out`` that is named after what decides the result. Those of other settings are removed."""
    parent = out.with_name(f".{out.name}.training")
    work = parent / hashlib.sha256(json.dumps(decisive, sort_keys=True, default=str).encode()).hexdigest()[:12]
    if not work.is_dir():
        shutil.rmtree(parent, ignore_errors=True)
    try:
        work.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SharpnetError(f"Cannot make {work}: {error.strerror}. Choose another place for the output.") from error
    return work
