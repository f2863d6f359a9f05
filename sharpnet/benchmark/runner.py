"""Every method on every pair of a folder."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from sharpnet._version import __version__
from sharpnet.benchmark.candidates import Candidate, MethodLike, gather
from sharpnet.benchmark.case import new_row, run_candidate
from sharpnet.benchmark.case_cache import Record, Store, digest, pair_digest
from sharpnet.benchmark.external import write_pair
from sharpnet.benchmark.report import Album, Protocol, write_report
from sharpnet.benchmark.results_csv import Row, write_results
from sharpnet.benchmark.scoring import Scorer
from sharpnet.benchmark.thumbnails import Stage
from sharpnet.data import Degradation, Source, find_sources, make_pair
from sharpnet.data.degradation import CLEAN, check_factor
from sharpnet.errors import SharpnetError, warn
from sharpnet.utils import devices
from sharpnet.utils.atomic import check_output

PathLike = str | os.PathLike[str]

_MOST_ZONES = 2000  # Of one case, for the box plots.
_MOST_DEATHS = 3


@dataclass(frozen=True)
class _Plan:
    """The pairs to make. A real pair has its own factor, so it is made once."""

    items: list[tuple[Source, float]]
    degradation: Degradation
    seed: int

    @classmethod
    def of(cls, root: PathLike, factors: Iterable[float], degradation: Degradation, seed: int) -> "_Plan":
        listed = sorted({check_factor(factor, str(root)) for factor in factors})
        if not listed:
            raise SharpnetError("The list of factors is empty. Give one or more, such as [4].")
        if not 0 <= seed < 1 << 32:
            raise SharpnetError(f"The seed is {seed}. Give a whole number from 0 to {(1 << 32) - 1}.")
        items = [(s, factor) for s in find_sources(root) for factor in (listed[:1] if s.kind == "pair" else listed)]
        return cls(items, degradation, seed)

    def __iter__(self) -> Iterator[tuple[Source, float, Scorer | SharpnetError]]:
        """Each pair's referee, or why there is no pair. If there is none at all, that is an error."""
        errors = []
        for source, factor in self.items:
            try:
                made: Scorer | SharpnetError = Scorer(make_pair(source, factor, self.degradation, self.seed))
            except SharpnetError as error:
                errors.append(made := error)
            if len(errors) == len(self.items):
                raise SharpnetError(f"No scene makes a pair. {errors[0]}")
            yield source, factor, made


def run(
    root: PathLike,
    out: PathLike,
    *,
    methods: Iterable[MethodLike] | None = None,
    factors: Iterable[float] = (4,),
    rasters: Mapping[str, PathLike] | None = None,
    degradation: Degradation = CLEAN,
    device: str | torch.device = "auto",
    seed: int = 0,
    progress: bool = True,
) -> list[Row]:
    """Write results.csv, report.html and its figures into ``out``, and return the rows.

    Cases that an earlier run left in ``out`` are reused, if their inputs and settings are the same.

    Args:
        root: Whatever `sharpnet.data.find_sources` takes.
        out: A folder, which is made if need be.
        methods: Names, configs with ``_target_``, or their YAML files. By default the whole catalog.
        factors: By which to degrade each scene.
        rasters: For each other tool's name, the folder of its results: SCENE/xFACTOR.tif. See `export_pairs`.
        degradation: The coarse sensor.
        device: Where the methods run.
        seed: For the degradation and the methods.
        progress: Whether to show a bar.
    """
    entrants, place = gather(methods, rasters or {}), devices.resolve(device)
    plan, folder = _Plan.of(root, factors, degradation, seed), _check_folder(out)
    store, album = Store(folder / "cases"), Album([source.name for source, _ in plan.items], len(entrants))
    records: list[Record] = []
    with tqdm(total=len(plan.items) * len(entrants), unit="case", disable=not progress, delay=2, mininterval=1) as bar:
        for source, factor, made in plan:
            if isinstance(made, SharpnetError):
                records += [
                    Record(new_row(source, factor, entrant.label, "skipped", str(made))) for entrant in entrants
                ]
                bar.update(len(entrants))
                continue
            stage, inputs, found = Stage(made), pair_digest(made.pair), []
            for entrant in entrants:
                bar.set_description(f"{source.name}: {entrant.label}", refresh=False)
                key = digest(__version__, inputs, entrant.label, entrant.identity(made.pair), place.type, seed)
                found.append(store.load(key) or _record(store, key, stage, entrant, place, seed))
                bar.update()
            album.add(stage, found)
            records += [replace(record, pictures={}) for record in found]

    rows = [record.row for record in records]
    _make(folder)
    write_results(folder / "results.csv", rows)
    about = {entrant.label: entrant.about for entrant in entrants}
    real = {source.kind == "pair" for source, _ in plan.items}
    write_report(folder, records, album, Protocol(str(root), about, real, degradation, place, seed))
    return rows


def export_pairs(
    root: PathLike, out: PathLike, *, factors: Iterable[float] = (4,), degradation: Degradation = CLEAN, seed: int = 0
) -> int:
    """Write the pairs that `run` would make to OUT/SCENE/xFACTOR/, for another tool. Returns their number."""
    plan, folder, count = _Plan.of(root, factors, degradation, seed), _check_folder(out), 0
    for _, _, made in plan:
        if isinstance(made, SharpnetError):
            warn(f"Left out: {made}")
        else:
            _make(folder)
            write_pair(made.pair, folder)
            count += 1
    return count


def _record(store: Store, key: str, stage: Stage, entrant: Candidate, device: torch.device, seed: int) -> Record:
    """Run a case. Only one with scores is kept, so a later run tries the others again."""
    pair = stage.referee.pair
    _make(store.folder)
    if store.deaths(key) >= _MOST_DEATHS:
        reason = (
            f"The process died {_MOST_DEATHS} times in this case, perhaps for lack of memory. "
            f"To try again, delete cases/{store.marker(key).name}."
        )
        return Record(new_row(pair.source, pair.factor, entrant.label, "failed", reason))
    with store.running(key):
        case = run_candidate(stage.referee, entrant, device, seed)
    if case.image is None:
        return Record(case.row)
    zones = {name: _thinned(values[values.isfinite()].tolist()) for name, values in case.zones.items()}
    record = Record(case.row, zones, stage.capture(case.image))
    store.save(key, record)
    return record


def _thinned(values: Sequence[float]) -> np.ndarray:
    return np.array(values[:: len(values) // _MOST_ZONES + 1], np.float32)


def _check_folder(out: PathLike) -> Path:
    """Refuse before the work a folder that could not take the results."""
    folder = Path(out).expanduser()
    if folder.is_dir():
        for name in ("results.csv", "report.html"):
            check_output(folder / name)
    elif folder.exists():
        raise SharpnetError(f"{out} is a file. Give a folder for the results.")
    return folder


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SharpnetError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
