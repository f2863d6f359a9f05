"""Working through jobs on one device. While it computes, one thread reads ahead and another writes behind."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import rasterio
import torch
from torch import nn

from sharpnet.batch import resume, stacking
from sharpnet.batch.guide_cache import GuideCache
from sharpnet.batch.jobs import Image, Job, Order, Outcome
from sharpnet.batch.nearest_date import NearestDateGuides
from sharpnet.batch.status_table import findings
from sharpnet.errors import SharpnetError, listening
from sharpnet.io.raster.selection import select
from sharpnet.pipeline.assemble import deliver
from sharpnet.pipeline.request import Request
from sharpnet.pipeline.result import Result
from sharpnet.pipeline.run import Fit, Run, open_run
from sharpnet.pipeline.tiling import Piece
from sharpnet.tasks import allweather

Finish = Callable[[], list[Outcome]]

_SCREENING = ("quality", "mask_water")


@dataclass(eq=False)
class _Task:
    """A job on its way. ``outcome`` is set once it has succeeded or failed."""

    job: Job
    stack: ExitStack = field(default_factory=ExitStack)
    heard: list[str] = field(default_factory=list)
    guides: NearestDateGuides | None = None
    run: Run | None = None
    held: stacking.Held | None = None
    outcome: Outcome | None = None

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Whatever goes wrong in the block is this job's alone."""
        try:
            # Without an environment around it, an open dataset is tied to the thread that opened it.
            with listening(self.heard), rasterio.Env(), torch.no_grad():
                yield
        except Exception as error:
            self.outcome = Outcome.of(self.job, "failed", _reason(error), warnings=tuple(dict.fromkeys(self.heard)))
        finally:
            if self.outcome is not None:
                self.stack.close()

    @property
    def used(self) -> list[Image]:
        return [] if self.guides is None else self.guides.used


class Worker:
    """It builds each method once, and keeps shared guides between calls of `work`."""

    def __init__(self, order: Order, device: torch.device) -> None:
        self.order, self.device = order, device
        self._screening = {key: value for key, value in order.options.items() if key in _SCREENING}
        self._shelf, self._requests = GuideCache(self._screening), dict[bool, Request]()
        self._method = copy.deepcopy(order.method) if isinstance(order.method, nn.Module) else order.method
        self._most_scenes, self._most_side = order.batch_size or stacking.MOST_SCENES, math.inf
        self._free = stacking.free_memory(device)

    def close(self) -> None:
        self._shelf.close()

    def work(self, jobs: Iterable[Job]) -> Iterator[Outcome]:
        groups = self._groups(jobs)

        def read() -> list[_Task]:
            return next(groups, [])

        with ThreadPoolExecutor(1, "sharpnet-read") as reader, ThreadPoolExecutor(1, "sharpnet-write") as writer:
            coming, writing = reader.submit(read), writer.submit(list[Outcome])
            while group := coming.result():
                coming = reader.submit(read)
                for finish in self._compute(group):
                    written, writing = writing, writer.submit(finish)
                    yield from written.result()
            yield from writing.result()

    def _groups(self, jobs: Iterable[Job]) -> Iterator[list[_Task]]:
        """The jobs, opened, and as far as possible read and grouped into stacks."""
        group: list[_Task] = []
        key = None
        for job in jobs:
            task = _Task(job)
            if self.order.task == "sharpen":
                with task.attempt():
                    self._open(task)
            if task.outcome is not None or task.run is None or task.held is None or task.held.key is None:
                yield [task]
                continue
            if group and task.held.key != key:
                yield group
                group = []
            group.append(task)
            key = task.held.key
            suitable = self.order.batch_size or stacking.most_scenes(task.run, self.device, self._free)
            if len(group) >= min(suitable, self._most_scenes):
                yield group
                group = []
        if group:
            yield group

    def _open(self, task: _Task) -> None:
        job, order, guided = task.job, self.order, bool(task.job.guides)
        if guided not in self._requests:
            self._requests[guided] = Request(
                self._method, order.options | {"progress": False}, ["guides"] if guided else []
            )

        def start(sources: Sequence[Any]) -> Run:
            assert job.coarse is not None
            opening = open_run(self._requests[guided], job.coarse.item, {"guides": sources}, order.result(job))
            return task.stack.enter_context(opening)

        task.guides = NearestDateGuides(job, self._shelf, task.stack)
        task.run = task.guides.apply(start, task.heard)
        task.held = stacking.Held.read(task.run)
        if task.held is not None:
            task.stack.close()

    def _compute(self, group: list[_Task]) -> Iterator[Finish]:
        """Does the device's part, and yields what is left for the writing thread."""
        if len(group) == 1:
            rest: Finish = partial(_outcomes, group)
            if (task := group[0]).outcome is None:
                with task.attempt():
                    if self.order.task == "sharpen":
                        rest = self._alone(task)
                    else:
                        self._succeed(task, self._all_weather(task))
            yield rest
            return
        if len(group) <= self._most_scenes and (finish := self._together(group)):
            yield finish
            return
        for half in group[: len(group) // 2], group[len(group) // 2 :]:
            yield from self._compute(half)

    def _together(self, group: list[_Task]) -> Finish | None:
        """None if the stack has to be split: for want of memory, or to find the scene behind an error or a warning."""
        heard: list[str] = []
        try:
            with listening(heard), torch.no_grad():
                finish = self._sharpen(group)
        except Exception as error:
            if stacking.ran_out(error):
                self._most_scenes = (len(group) + 1) // 2
            return None
        return None if heard else finish

    def _alone(self, task: _Task) -> Finish:
        """A scene by itself. When memory runs out, its tiles are halved."""
        assert task.run is not None
        while True:
            side = min(self._side(task.run), max(task.run.inputs.grid.shape), 2048)
            try:
                return self._sharpen([task])
            except (MemoryError, RuntimeError) as error:
                if not stacking.ran_out(error):
                    raise
                if side <= stacking.LEAST_SIDE:
                    self._most_side = math.inf  # The tiles were not to blame, so the next scenes start afresh.
                    raise
                self._most_side = side // 2

    def _side(self, run: Run) -> int:
        return int(max(min(math.isqrt(stacking.affordable(run, self._free)), self._most_side), stacking.LEAST_SIDE))

    def _sharpen(self, group: list[_Task]) -> Finish:
        """A scene that is too large to hold is written here, as its tiles arrive."""
        run, held = group[0].run, [task.held for task in group if task.held is not None]
        assert run is not None
        scene, side = stacking.stack(held, self.device) if held else run.load(self.device), self._side(run)
        tile = None if run.output.tile is None else min(run.output.tile, side)
        fit = Fit(run.choice, replace(scene, largest_tile=side), run.inputs.window, tile)
        if held:
            return partial(self._write, group, fit, list(fit.prediction.fetch()))
        self._deliver(group[0], fit, fit.prediction.fetch(), 0)
        return partial(_outcomes, group)

    def _write(self, group: list[_Task], fit: Fit, pieces: list[Piece]) -> list[Outcome]:
        for sample, task in enumerate(group):
            with task.attempt():
                self._deliver(task, fit, pieces, sample)
        return _outcomes(group)

    def _deliver(self, task: _Task, fit: Fit, pieces: Iterable[Piece], sample: int) -> None:
        assert task.run is not None
        image = task.run.inputs.coarse
        image.time, task.run.given["guides"] = image.time or task.job.time, [guide.item for guide in task.used]
        self._succeed(task, deliver(task.run, fit, pieces, sample))

    def _all_weather(self, task: _Task) -> Result:
        job, out = task.job, self.order.result(task.job)
        assert job.coarse is not None
        assert job.thermal is not None
        coarse, thermal = job.coarse.item, select(job.thermal.item, **self._screening)
        options: dict[str, Any] = {k: v for k, v in self.order.options.items() if k not in ("layer", *_SCREENING)}
        if self.order.task == "microwave":
            return allweather.microwave(coarse, thermal, out=out, **options)
        task.guides = NearestDateGuides(job, self._shelf, task.stack)
        fill = partial(allweather.fill, thermal, coarse, out=out, device=self.device, progress=False, **options)
        return task.guides.apply(fill, task.heard)

    def _succeed(self, task: _Task, result: Result) -> None:
        path, found = self.order.result(task.job), findings(result, task.used, task.heard)
        resume.note(self.order.out, path, task.job.key, found)
        task.outcome = Outcome.of(task.job, "ok", result=path, **found)


def _outcomes(group: list[_Task]) -> list[Outcome]:
    return [task.outcome for task in group if task.outcome is not None]


def _reason(error: Exception) -> str:
    if isinstance(error, SharpnetError):
        return str(error)
    if stacking.ran_out(error):
        return "The memory ran out. Give a smaller --area, fewer workers or other --devices."
    return f"Unexpected {type(error).__name__}: {error}. Run this scene by itself to see where."
