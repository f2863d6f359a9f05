"""Run a benchmark: every method on every pair of a folder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from sharpnet.benchmark.candidates import Candidate, Method, MethodLike, gather, with_options
from sharpnet.benchmark.case import new_row, run_candidate
from sharpnet.benchmark.case_cache import CachedCase, CaseCache, case_key, pair_digest
from sharpnet.benchmark.external import write_pair
from sharpnet.benchmark.report import MapPages, RunDescription, write_report
from sharpnet.benchmark.results_csv import Row, write_results
from sharpnet.benchmark.scoring import Scorer
from sharpnet.benchmark.thumbnails import PairView
from sharpnet.config import catalog
from sharpnet.config.networks import lacks_weights
from sharpnet.data import Degradation, Source, find_sources, make_pair
from sharpnet.data.degradation import CLEAN, check_factor
from sharpnet.errors import SharpnetError, warn
from sharpnet.utils import devices
from sharpnet.utils.atomic import check_output
from sharpnet.utils.options import check_seed
from sharpnet.utils.paths import PathLike

_MOST_ZONES = 2000  # Of one case, for the box plots.
_MOST_DEATHS = 3


@dataclass(frozen=True)
class _PairList:
    """The pairs to make. A real pair has its own factor, so it is made once."""

    items: list[tuple[Source, float]]
    degradation: Degradation
    seed: int

    @classmethod
    def of(cls, root: PathLike, factors: Iterable[float], degradation: Degradation, seed: int) -> "_PairList":
        listed = sorted({check_factor(factor, str(root)) for factor in factors})
        if not listed:
            raise SharpnetError("The list of factors is empty. Give one or more, such as [4].")
        check_seed(seed)
        items = [(s, factor) for s in find_sources(root) for factor in (listed[:1] if s.kind == "pair" else listed)]
        return cls(items, degradation, seed)

    def __iter__(self) -> Iterator[tuple[Source, float, Scorer | SharpnetError]]:
        """Yield each source and factor with its scorer, or the error that stopped its pair. One must succeed."""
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
    options: Mapping[str, Any] | None = None,
    rasters: Mapping[str, PathLike] | None = None,
    degradation: Degradation = CLEAN,
    device: str | torch.device = "auto",
    seed: int = 0,
    progress: bool = True,
) -> list[Row]:
    """Score methods on scenes with a known truth, and write results.csv, report.html and its figures into ``out``.

    Cases that an earlier run left in ``out`` are reused, if their inputs, settings and code are the same.

    Args:
        root: Whatever `sharpnet.data.find_sources` takes.
        out: A folder, which is made if need be.
        methods: Names, configs with ``_target_``, or their YAML files. By default the whole catalog.
        factors: By which to degrade each scene.
        options: Options for the methods that have them. A ``checkpoint`` reaches only the method it was trained for.
        rasters: For each other tool's name, the folder of its results: SCENE/xFACTOR.tif. See `export_pairs`.
        degradation: The coarse sensor.
        device: Where the methods run.
        seed: For the degradation and the methods.
        progress: Whether to show a bar.

    Returns:
        The rows of results.csv: one for each scene, factor and method.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rows = run("simulated:1", folder, methods=["bicubic", "local-ridge"], progress=False)
        >>> [(row["method"], row["ratio"] < 0.9) for row in rows]
        [('bicubic', False), ('local-ridge', True)]
    """
    candidates, torch_device = with_options(gather(methods, rasters or {}), options or {}), devices.resolve(device)
    _warn_of_random_weights(candidates)
    pairs, folder = _PairList.of(root, factors, degradation, seed), _check_folder(out)
    cache, maps = CaseCache(folder / "cases"), MapPages([source.name for source, _ in pairs.items], len(candidates))
    records: list[CachedCase] = []
    total = len(pairs.items) * len(candidates)
    with tqdm(total=total, unit="case", disable=not progress, delay=2, mininterval=1) as bar:
        for source, factor, made in pairs:
            if isinstance(made, SharpnetError):
                skipped = [new_row(source, factor, each.label, "skipped", str(made)) for each in candidates]
                records += map(CachedCase, skipped)
                bar.update(len(candidates))
                continue
            view, inputs, found = PairView(made), pair_digest(made.pair), []
            for candidate in candidates:
                bar.set_description(f"{source.name}: {candidate.label}", refresh=False)
                key = case_key(inputs, candidate.label, candidate.fingerprint(made.pair), torch_device.type, seed)
                found.append(cache.load(key) or _run_and_save(cache, key, view, candidate, torch_device, seed))
                bar.update()
            maps.add(view, found)
            records += [replace(record, pictures={}) for record in found]

    rows = [record.row for record in records]
    _make(folder)
    write_results(folder / "results.csv", rows)
    about = {candidate.label: candidate.about for candidate in candidates}
    real = {source.kind == "pair" for source, _ in pairs.items}
    write_report(folder, records, maps, RunDescription(str(root), about, real, degradation, torch_device, seed))
    return rows


def export_pairs(
    root: PathLike, out: PathLike, *, factors: Iterable[float] = (4,), degradation: Degradation = CLEAN, seed: int = 0
) -> int:
    """Write the pairs that `run` would make as GeoTIFFs, for another tool to sharpen.

    Args:
        root: Whatever `sharpnet.data.find_sources` takes.
        out: A folder. OUT/SCENE/xFACTOR/ gets coarse.tif, truth.tif, guide1.tif and so on.
        factors: By which to degrade each scene.
        degradation: The coarse sensor.
        seed: For the degradation.

    Returns:
        The number of pairs that were written.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_pairs("simulated:1", folder, factors=[4, 8])
        2
    """
    pairs, folder, count = _PairList.of(root, factors, degradation, seed), _check_folder(out), 0
    for _, _, made in pairs:
        if isinstance(made, SharpnetError):
            warn(f"Left out: {made}")
        else:
            _make(folder)
            write_pair(made.pair, folder)
            count += 1
    return count


def _warn_of_random_weights(candidates: Sequence[Candidate]) -> None:
    for each in candidates:
        with suppress(Exception, SystemExit):  # Building a user's module may raise anything. Its cases record that.
            if isinstance(each, Method) and not catalog.trainer_name(each.config) and lacks_weights(each.config):
                warn(f"{each.label} runs on random weights. Train it, and give the result as the option checkpoint.")


def _run_and_save(
    cache: CaseCache, key: str, view: PairView, candidate: Candidate, device: torch.device, seed: int
) -> CachedCase:
    """Run a case. It is saved only if it has scores, so that a later run tries the others again."""
    pair = view.scorer.pair
    _make(cache.folder)
    if cache.deaths(key) >= _MOST_DEATHS:
        reason = (
            f"The process died {_MOST_DEATHS} times in this case, perhaps for lack of memory. "
            f"To try again, delete cases/{cache.marker(key).name}."
        )
        return CachedCase(new_row(pair.source, pair.factor, candidate.label, "failed", reason))
    with cache.running(key):
        case = run_candidate(view.scorer, candidate, device, seed)
    if case.image is None:
        return CachedCase(case.row)
    zones = {name: _thinned(values[values.isfinite()].tolist()) for name, values in case.zones.items()}
    record = CachedCase(case.row, zones, view.capture(case.image))
    cache.save(key, record)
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
