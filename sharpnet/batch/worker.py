"""Working through jobs on one device. While it computes, one thread reads ahead and another writes behind."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import rasterio
import torch
from torch import nn

from sharpnet.batch import held_pieces, resume, stacking
from sharpnet.batch.daily import estimates
from sharpnet.batch.guide_cache import GuideCache
from sharpnet.batch.jobs import BatchSettings, Image, Job, Outcome
from sharpnet.batch.nearest_date import NearestDateGuides
from sharpnet.batch.origin import Origin
from sharpnet.batch.status_table import describe_result
from sharpnet.errors import Caller, SharpnetError, as_typed, listening, speaking_to
from sharpnet.io.decode.acquisition import acquisition_time, time_tags
from sharpnet.io.inputs import references
from sharpnet.io.raster.selection import select
from sharpnet.ops.precision import full_precision
from sharpnet.pipeline.assemble import deliver
from sharpnet.pipeline.request import Choice, Request
from sharpnet.pipeline.result import Result
from sharpnet.pipeline.run import LEAST_SIDE, Fit, Run, open_run
from sharpnet.pipeline.tiling import Piece
from sharpnet.scene.scene import WIDEST_TILE
from sharpnet.tasks import allweather
from sharpnet.utils import devices
from sharpnet.utils.input_roles import Role
from sharpnet.utils.scratch import ScratchSpaceError
from sharpnet.utils.times import most_exact

Finish = Callable[[], list[Outcome]]

_SCREENING = ("quality", "mask_water")


@dataclass(eq=False)
class _ActiveJob:
    """A job in progress. ``outcome`` is set once it has succeeded or failed."""

    job: Job
    caller: Caller
    stack: ExitStack = field(default_factory=ExitStack)
    warnings: list[str] = field(default_factory=list)
    guides: NearestDateGuides | None = None
    run: Run | None = None
    hosted: stacking.HostScene | None = None
    outcome: Outcome | None = None

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Collect the block's warnings, and turn any error in it into this job's failure."""
        try:
            # Without an environment around it, an open dataset is tied to the thread that opened it.
            with speaking_to(self.caller), listening(self.warnings), rasterio.Env(), torch.no_grad():
                yield
        except Exception as error:
            with speaking_to(self.caller):
                reason = as_typed(_reason(error))
            self.outcome = Outcome.of(self.job, "failed", reason, warnings=tuple(dict.fromkeys(self.warnings)))
        finally:
            if self.outcome is not None:
                self.stack.close()

    @property
    def used(self) -> list[Image]:
        return [] if self.guides is None else self.guides.used


class Worker:
    """Does jobs on one device. It builds each method once, and keeps shared guides between calls of `work`."""

    def __init__(self, settings: BatchSettings, device: torch.device) -> None:
        self.settings, self.device = settings, devices.resolve(device)
        self._screening = {key: value for key, value in settings.options.items() if key in _SCREENING}
        self._guide_cache, self._requests = GuideCache(self._screening), dict[frozenset[Role], Request]()
        self._reference_headers = lru_cache(1)(partial(references.read_headers, screening=self._screening))
        self._method = copy.deepcopy(settings.method) if isinstance(settings.method, nn.Module) else settings.method
        self._most_scenes, self._most_side = settings.batch_size or stacking.MOST_SCENES, math.inf
        self._free, self._shared = devices.free_memory(device), stacking.SharedImages()
        self._keeps_apart = dict[Choice, bool]()  # Whether a user's method gave in a stack what it gave alone.
        self._usual_warnings: list[str] = []  # While every scene gives these, each stack would be split again.

    def close(self) -> None:
        self._guide_cache.close()

    def work(self, jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Do the jobs, and yield each one's outcome once its result is written."""
        groups = self._groups(jobs)

        def read() -> list[_ActiveJob]:
            return next(groups, [])

        with ThreadPoolExecutor(1, "sharpnet-read") as reader, ThreadPoolExecutor(1, "sharpnet-write") as writer:
            coming, writing = reader.submit(read), writer.submit(list[Outcome])
            while group := coming.result():
                coming = reader.submit(read)
                for finish in self._compute(group):
                    written, writing = writing, writer.submit(finish)
                    yield from written.result()
            yield from writing.result()

    def _groups(self, jobs: Iterable[Job]) -> Iterator[list[_ActiveJob]]:
        """Open the jobs, read those that are small whole, and group them into stacks."""
        group: list[_ActiveJob] = []
        key = None
        for job in jobs:
            active = _ActiveJob(job, self.settings.caller)
            if self.settings.task == "sharpen":
                with active.attempt():
                    self._open(active)
            if active.outcome is not None or active.run is None or active.hosted is None or active.hosted.key is None:
                yield [active]
                continue
            if group and active.hosted.key != key:
                yield group
                group = []
            group.append(active)
            key = active.hosted.key
            suitable = self.settings.batch_size or stacking.most_scenes(active.run, self.device, self._free)
            if len(group) >= min(suitable, self._most_scenes):
                yield group
                group = []
        if group:
            yield group

    def _open(self, active: _ActiveJob) -> None:
        """Open a job's files and choose its method. A small scene is read whole, and its files are closed."""
        job, settings = active.job, self.settings
        if job.roles not in self._requests:
            options, wanted = settings.options | {"progress": False}, estimates.LAYERS if job.daily else ()
            self._requests[job.roles] = Request(self._method, options, job.roles, wanted)
        request = self._requests[job.roles]
        request = estimates.for_completed_day(request, job.daily) if job.daily else request

        def start(guides: Sequence[Any]) -> Run:
            assert job.coarse is not None
            others: dict[Role, Sequence[Any]] = {**job.extra_items, "guides": list(guides)}
            if "references" in others:
                others["references"] = self._reference_headers(others["references"])
            opening = open_run(request, job.coarse.item, others, settings.result(job))
            return active.stack.enter_context(opening)

        active.guides = NearestDateGuides(job, self._guide_cache, active.stack)
        active.run = active.guides.apply(start, active.warnings)
        image = active.run.inputs.coarse
        image.time = most_exact([job.time, image.time])
        active.hosted = stacking.HostScene.read(active.run, self._shared)
        if active.hosted.in_memory:
            active.stack.close()

    def _compute(self, group: list[_ActiveJob]) -> Iterator[Finish]:
        """Do the device's part of a group's work, and yield what is left for the writing thread."""
        if len(group) == 1:
            rest: Finish = partial(_outcomes, group)
            if (active := group[0]).outcome is None:
                with active.attempt():
                    if self.settings.task == "sharpen":
                        rest = self._alone(active)
                    else:
                        self._succeed(active, _dated(self._all_weather(active), active.job))
            yield rest
            return
        if len(group) <= self._most_scenes and not self._usual_warnings and (finish := self._as_stack(group)):
            yield finish
            return
        size = 1
        if len(group) > self._most_scenes:
            torch.cuda.empty_cache()
            size = (len(group) + 1) // 2
        for start in range(0, len(group), size):
            yield from self._compute(group[start : start + size])
        self._usual_warnings = [text for text in self._usual_warnings if all(text in each.warnings for each in group)]

    def _as_stack(self, group: list[_ActiveJob]) -> Finish | None:
        """Sharpen a group as one stack. Return None if it has to be split.

        That is for want of memory, to find the scene behind an error or a warning, or if the method mixes samples.
        """
        run, hosted = group[0].run, group[0].hosted
        assert run is not None
        assert hosted is not None
        if not self._keeps_apart.get(choice := run.choice, True):
            return None
        warnings: list[str] = []
        side, pieces = self._side(run, 1 if hosted.in_memory else len(group)), None
        try:
            with listening(warnings), rasterio.Env(), torch.no_grad():
                fit = self._fit(group, side)
                pieces = None if warnings else held_pieces.hold(fit.prediction)
                if pieces is not None and choice not in self._keeps_apart:
                    self._keeps_apart[choice] = stacking.is_shipped(choice) or held_pieces.ends_with(
                        pieces, self._fit(group[-1:], side).prediction.fetch()
                    )
        except Exception as error:
            if devices.out_of_memory(error) or isinstance(error, ScratchSpaceError):
                self._most_scenes = (len(group) + 1) // 2
            return None
        self._usual_warnings = warnings
        if warnings or pieces is None or not self._keeps_apart[choice]:
            return None
        return partial(self._write, group, fit, pieces)

    def _alone(self, active: _ActiveJob) -> Finish:
        """Sharpen one scene by itself, and halve its tiles whenever memory runs out."""
        assert active.run is not None
        widest = WIDEST_TILE // 2 if self.device.type == "cpu" else WIDEST_TILE
        while True:
            side = min(self._side(active.run), max(active.run.inputs.grid.shape), widest)
            try:
                return self._sharpen(active)
            except (MemoryError, RuntimeError) as error:
                if not devices.out_of_memory(error):
                    raise
                if side <= LEAST_SIDE:
                    self._most_side = math.inf  # The tiles were not to blame, so the next scenes start afresh.
                    raise
                self._most_side = side // 2
            torch.cuda.empty_cache()  # CUDA's libraries allocate outside torch's cache.

    def _side(self, run: Run, scenes: int = 1) -> int:
        """Return the side in fine pixels of the largest tile that fits in memory, for each of some scenes at once."""
        return int(max(min(run.affordable_side(self._free // scenes), self._most_side / scenes**0.5), LEAST_SIDE))

    def _fit(self, group: list[_ActiveJob], side: int) -> Fit:
        run = group[0].run
        assert run is not None
        with full_precision(self.device):
            scene = stacking.stack([active.hosted for active in group if active.hosted is not None], self.device)
        tile = None if run.output.tile is None else min(run.output.tile, side)
        return Fit(run.choice, replace(scene, largest_tile=side), run.inputs.window, tile)

    def _sharpen(self, active: _ActiveJob) -> Finish:
        """Fit and predict one scene. If it is too large to hold, it is written here, as its tiles arrive."""
        assert active.run is not None
        fit = self._fit([active], self._side(active.run))
        if active.hosted is not None and active.hosted.in_memory:
            return partial(self._write, [active], fit, list(fit.prediction.fetch()))
        self._deliver(active, fit, fit.prediction.fetch(), 0)
        return partial(_outcomes, [active])

    def _write(self, group: list[_ActiveJob], fit: Fit, pieces: Iterable[Piece]) -> list[Outcome]:
        for sample, active in enumerate(group):
            with active.attempt():
                self._deliver(active, fit, pieces, sample)
        return _outcomes(group)

    def _deliver(self, active: _ActiveJob, fit: Fit, pieces: Iterable[Piece], sample: int) -> None:
        assert active.run is not None
        named: dict[Role, Any] = {**active.job.extra_items, "guides": [guide.item for guide in active.used]}
        run = replace(active.run, given=active.run.given | named)
        if (day := active.job.daily) is None:
            self._succeed(active, deliver(run, fit, pieces, sample))
            return
        marks = estimates.Estimates(run.given["coarse"], run.inputs)
        run = estimates.naming_sources(run, day, self.settings.options.get("layer"))
        active.warnings += day.warnings
        result = deliver(run, fit, pieces, sample, marks)
        self._succeed(active, result, observed=marks.observed)

    def _all_weather(self, active: _ActiveJob) -> Result:
        """Run `fill` or `microwave` on one job."""
        job, out = active.job, self.settings.result(active.job)
        assert job.coarse is not None
        assert job.thermal is not None
        coarse, thermal = job.coarse.item, select(job.thermal.item, **self._screening)
        options: dict[str, Any] = {k: v for k, v in self.settings.options.items() if k not in ("layer", *_SCREENING)}
        if self.settings.task == "microwave":
            return allweather.microwave(coarse, thermal, out=out, **options)
        active.guides = NearestDateGuides(job, self._guide_cache, active.stack)
        fill = partial(allweather.fill, thermal, coarse, out=out, device=self.device, progress=False, **options)
        return active.guides.apply(fill, active.warnings)

    def _succeed(self, active: _ActiveJob, result: Result, **diagnostics: float) -> None:
        path, found = self.settings.result(active.job), describe_result(result, active.used, active.warnings)
        found["diagnostics"] |= diagnostics
        origin = Origin.of(self.settings, active.job)._asdict()
        resume.write_record(
            self.settings.out, path, active.job.key, found | {"origin": origin} | resume.day_record(active.job)
        )
        active.outcome = Outcome.of(active.job, "ok", result=path, **found)


def _dated(result: Result, job: Job) -> Result:
    """Record the job's time in a written result that lacks it, as when only the manifest tells the time."""
    tagged = acquisition_time(result.tags, "")
    if (time := most_exact([job.time, tagged])) != tagged:
        with rasterio.open(result.path, "r+") as file:
            file.update_tags(**time_tags(time))
    return result


def _outcomes(group: list[_ActiveJob]) -> list[Outcome]:
    return [active.outcome for active in group if active.outcome is not None]


def _reason(error: Exception) -> str:
    if isinstance(error, SharpnetError):
        return str(error)
    if devices.out_of_memory(error):
        cause = devices.first_sentence(error)
        return f"The memory ran out ({cause}). Give a smaller --area, fewer workers or other --devices."
    return f"Unexpected {type(error).__name__}: {error}. Run this scene by itself to see where."
