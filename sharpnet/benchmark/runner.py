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
from sharpnet.benchmark.external import pair_patterns, write_pair
from sharpnet.benchmark.paper.export import BICUBIC, PaperExport
from sharpnet.benchmark.paper.folder import PAPER_FILES
from sharpnet.benchmark.report import REPORT_FILES, MapPages, RunDescription, write_report
from sharpnet.benchmark.results_csv import Row, write_results
from sharpnet.benchmark.scoring import Scorer
from sharpnet.benchmark.thumbnails import PairView
from sharpnet.config import catalog
from sharpnet.config.networks import lacks_weights
from sharpnet.data import Degradation, Source, find_sources, make_pair
from sharpnet.data.degradation import CLEAN, check_factor
from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.utils import devices
from sharpnet.utils.options import check_seed
from sharpnet.utils.output_folder import OutputFolder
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

    @property
    def files(self) -> list[Path]:
        return [file for source, _ in self.items for file in source.files]

    def __iter__(self) -> Iterator[tuple[Source, float, Scorer | SharpnetError]]:
        """Yield each source and factor with its scorer, or the error that stopped its pair. One must succeed."""
        errors = []
        for source, factor in self.items:
            try:
                made: Scorer | SharpnetError = Scorer(make_pair(source, factor, self.degradation, self.seed))
            except SharpnetError as error:
                errors.append(made := error)
            if len(errors) == len(self.items):
                raise SharpnetError("No scene makes a pair. " + "\n".join(dict.fromkeys(map(str, errors))))
            yield source, factor, made


@keywords_in_messages
def run(
    root: PathLike,
    out: PathLike,
    *,
    methods: Iterable[MethodLike] | None = None,
    factors: Iterable[float] = (4,),
    options: Mapping[str, Any] | None = None,
    rasters: Mapping[str, PathLike] | None = None,
    baseline: str = BICUBIC,
    figures: str | None = None,
    maps: Sequence[str] = (),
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
        baseline: The method that the tables in OUT/paper compare the others with.
        figures: ``"pdf"`` or ``"svg"``, to write figures and panels of maps there too.
        maps: The scenes to map. By default the first.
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
    pairs = _PairList.of(root, factors, degradation, seed)
    about = {candidate.label: candidate.about for candidate in candidates}
    real = {source.kind == "pair" for source, _ in pairs.items}
    paper = PaperExport(list(about), [source.name for source, _ in pairs.items], baseline, figures, maps)
    folder = OutputFolder(out, "benchmark", pairs.files)
    with folder.writing("results.csv", *REPORT_FILES, *PAPER_FILES):
        records, pages = _run_cases(pairs, candidates, folder.path, paper, torch_device, progress)
        rows = [record.row for record in records]
        write_results(folder.path / "results.csv", rows)
        description = RunDescription(str(root), about, real, degradation, torch_device, seed)
        write_report(folder.path, records, pages, description)
        paper.write(folder.path, records)
    return rows


def _run_cases(
    pairs: _PairList,
    candidates: Sequence[Candidate],
    folder: Path,
    paper: PaperExport,
    device: torch.device,
    progress: bool,
) -> tuple[list[CachedCase], MapPages]:
    """Run every candidate on every pair, or take the case from the cache in ``folder``."""
    cache, pages = CaseCache(folder / "cases"), MapPages([source.name for source, _ in pairs.items], len(candidates))
    records: list[CachedCase] = []
    total = len(pairs.items) * len(candidates)
    with tqdm(total=total, unit="case", disable=not progress, delay=2, mininterval=1) as bar:
        for source, factor, made in pairs:
            if isinstance(made, SharpnetError):
                skipped = [
                    new_row(source, factor, each.label, "skipped", str(made), each.preset) for each in candidates
                ]
                records += map(CachedCase, skipped)
                bar.update(len(candidates))
                continue
            view, inputs, found = PairView(made), pair_digest(made.pair), []
            for candidate in candidates:
                bar.set_description(f"{source.name}: {candidate.label}", refresh=False)
                key = case_key(inputs, candidate.label, candidate.fingerprint(made.pair), device.type, pairs.seed)
                found.append(cache.load(key) or _run_and_save(cache, key, view, candidate, device, pairs.seed))
                bar.update()
            pages.add(view, found)
            paper.add(view, found)
            records += [replace(record, pictures={}) for record in found]
    return records, pages


@keywords_in_messages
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
    pairs, count = _PairList.of(root, factors, degradation, seed), 0
    folder = OutputFolder(out, "export", pairs.files)
    with folder.writing(*{pattern for source, _ in pairs.items for pattern in pair_patterns(source)}):
        for _, _, made in pairs:
            if isinstance(made, SharpnetError):
                warn(f"Left out: {made}")
            else:
                write_pair(made.pair, folder.path)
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
    cache.folder.mkdir(exist_ok=True)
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
