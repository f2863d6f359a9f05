"""From a batch's inputs to its jobs, each with a name of its own."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sharpnet.batch.jobs import Image, Job, Order
from sharpnet.batch.manifest import read_jobs
from sharpnet.batch.pairing import Guidebook, partner
from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT
from sharpnet.io.decode.roles import unique_name
from sharpnet.io.discovery import places
from sharpnet.io.discovery.headers import PLAIN, describe
from sharpnet.io.discovery.scan import as_guides, as_images, joined, list_inputs, stem_of
from sharpnet.io.inputs.area import Area
from sharpnet.utils.paths import PathLike
from sharpnet.utils.times import EARLIEST


@dataclass(frozen=True)
class Given:
    """The inputs as the user names them."""

    coarse: Sequence[PathLike]
    thermal: Sequence[PathLike]
    guides: Sequence[PathLike]
    static: Sequence[PathLike]
    manifest: PathLike | None
    max_gap: float


def plan(given: Given, order: Order, ours: Callable[[Path], bool]) -> list[Job]:
    """The jobs by date. ``ours`` tells the files that an earlier run wrote, which no pattern is meant to match."""
    _check(given, order)
    if given.manifest is None:
        found = list(_paired(given, order, ours))
    else:
        found = list(read_jobs(given.manifest, order.task, order.options.get("layer")))
    stock = list_inputs(given.static, "--static", ours)
    if stock.unreadable:
        raise SharpnetError(stock.unreadable[0][1])
    if len({entry.path for entry in stock.entries}) < len(stock.entries):
        raise SharpnetError("A file in --static holds several times. Give it with --guides.")
    static = tuple((Image.of(entry),) for entry in joined(stock.entries))
    jobs = [job if job.problem else replace(job, guides=job.guides + static) for job in _named(found)]

    uses = Counter(guide.item for job in jobs for series in job.guides for guide in series)
    jobs = [
        replace(job, guides=tuple(tuple(replace(g, shared=uses[g.item] > 1) for g in each) for each in job.guides))
        for job in jobs
    ]
    inputs = {os.path.realpath(file) for job in jobs for image in job.images for file in image.files}
    for job in jobs:
        if os.path.realpath(order.result(job)) in inputs:
            raise SharpnetError(f"The result {order.result(job)} would replace an input. Give another folder with -o.")
    return sorted(jobs, key=lambda job: (job.time or EARLIEST, job.name))


def _check(given: Given, order: Order) -> None:
    if given.manifest is not None and (given.coarse or given.thermal or given.guides):
        raise SharpnetError("--manifest lists the inputs itself. Leave out --coarse, --thermal and --guides.")
    if given.manifest is None and not given.coarse:
        raise SharpnetError("There is nothing to work on. Give --coarse with a pattern, or --manifest.")
    if order.task == "sharpen" and given.thermal:
        raise SharpnetError("--thermal is for fill and microwave. Give --task, or leave it out.")
    if order.task != "sharpen" and given.manifest is None and not given.thermal:
        raise SharpnetError(f"{order.task} needs the thermal images as well. Give --thermal with a pattern.")
    if order.task == "microwave" and (given.guides or given.static):
        raise SharpnetError("microwave takes no guides. Leave out --guides and --static.")
    if isinstance(given.max_gap, bool) or not isinstance(given.max_gap, int | float) or not given.max_gap >= 0:
        raise SharpnetError(f"--max-gap is {given.max_gap!r}. Give a number of days, 0 or more.")


def _paired(given: Given, order: Order, ours: Callable[[Path], bool]) -> Iterator[tuple[Job, Path]]:
    task, layer = order.task, order.options.get("layer")
    coarse = list_inputs(given.coarse, "--coarse", ours, layer if task == "sharpen" else None)
    coarse, thermal = as_images(coarse), as_images(list_inputs(given.thermal, "--thermal", ours, layer))
    # A wide pattern for the guides may match the images too. Only a product has other bands to offer.
    images = {entry.path for entry in (*coarse.entries, *thermal.entries) if entry.header.kind == PLAIN}
    images |= {Path(os.path.abspath(path)) for path in given.static}
    guides = as_guides(list_inputs(given.guides, "--guides", lambda path: ours(path) or path in images))
    lead, other = (thermal, coarse) if task == "fill" else (coarse, thermal)
    for path, problem in lead.unreadable:
        yield Job(stem_of(path), problem=problem), path
    for path, problem in (*other.unreadable, *guides.unreadable):  # Under a name that no result has.
        yield Job(path.name, problem=problem), path
    if given.guides and not guides.entries:
        raise SharpnetError(f"No guide can be read. {guides.unreadable[0][1]}")

    book = Guidebook(guides.entries, given.max_gap, _region(order), whole=order.options.get("like") is not None)
    pairs = list(book.pair(lead.entries, join=task == "sharpen"))
    several = max(Counter((pair.entry.path, pair.entry.time) for pair in pairs).values(), default=0) > 1
    for pair in pairs:
        entry = pair.entry
        name = f"{entry.stem}_{pair.place}" if several and pair.place else entry.stem
        job = Job(name, entry.time, guides=pair.guides, problem=pair.problem)
        job = replace(job, thermal=Image.of(entry)) if task == "fill" else replace(job, coarse=Image.of(entry))
        try:
            if task == "fill":
                job = replace(job, coarse=Image.of(partner(entry, coarse.entries, "--coarse")))
            elif task == "microwave":
                job = replace(job, thermal=Image.of(partner(entry, thermal.entries, "--thermal")))
        except SharpnetError as error:
            job = replace(job, problem=str(error))
        yield job, entry.path


def _region(order: Order) -> places.Bounds:
    """The ground that --like and --area leave, as far as it is known in degrees."""
    like, area, region = order.options.get("like"), order.options.get("area"), places.EARTH
    if isinstance(like, str | os.PathLike):
        region = describe(like)[0].bounds
    if area is not None and (parsed := Area.parse(area)).crs == LONLAT:
        west, south, east, north = places.common(parsed.box, region).tolist()
        region = west, south, east, north
    return region


def _named(found: list[tuple[Job, Path]]) -> list[Job]:
    """Where names repeat, in any letter case, the folder's name goes first, and if need be a number goes last."""
    counts = Counter((job.name.casefold(), path.parent) for job, path in found)
    folders, taken, jobs = Counter(name for name, _ in counts), set[str](), []
    for job, path in found:
        name = f"{path.parent.name}_{job.name}" if folders[job.name.casefold()] > 1 else job.name
        jobs.append(replace(job, name=unique_name(name, taken)))
    return jobs
