"""Turning a batch's inputs into jobs, each with a name of its own."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from sharpnet.batch.jobs import BatchSettings, Image, Job
from sharpnet.batch.manifest import read_jobs
from sharpnet.batch.pairing import GuideMatcher, same_overpass_in
from sharpnet.errors import SharpnetError, without_secrets
from sharpnet.grid import LONLAT
from sharpnet.io.decode.roles import unique_name
from sharpnet.io.discovery import places
from sharpnet.io.discovery.headers import PLAIN, describe
from sharpnet.io.discovery.scan import Entry, Listing, as_guides, as_images, joined, list_inputs, stem_of
from sharpnet.io.inputs.area import Area
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.paths import PathLike
from sharpnet.utils.times import EARLIEST


@dataclass(frozen=True)
class BatchInputs:
    """The inputs as the user names them."""

    coarse: Sequence[PathLike]
    thermal: Sequence[PathLike]
    guides: Sequence[PathLike]
    static: Sequence[PathLike]
    extras: Mapping[Role, Sequence[PathLike]]
    """Patterns for the roles in `EXTRA_ROLES` that all scenes share."""
    manifest: PathLike | None
    max_gap: float


def plan_jobs(
    inputs: BatchInputs,
    settings: BatchSettings,
    is_output: Callable[[Path], bool],
    scenes_of: Callable[[Listing], Listing] = lambda listing: listing,
) -> list[Job]:
    """Return the jobs by date.

    Args:
        inputs: The inputs.
        settings: The batch's settings.
        is_output: Tells an earlier run's files, which no pattern is meant to match.
        scenes_of: Turns the images that were found into those that get a result.
    """
    _check(inputs, settings)
    if inputs.manifest is None:
        found = list(_jobs_from_patterns(inputs, settings, is_output, scenes_of))
    else:
        found = list(read_jobs(inputs.manifest, settings.task, settings.options.get("layer")))
    for role, patterns in inputs.extras.items():
        layer = settings.options.get("layer") if EXTRA_ROLES[role].same_sensor else None
        shared = as_images(list_inputs(patterns, EXTRA_ROLES[role].flag, is_output, layer))
        found = [(_with_extras(job, role, shared.entries), path) for job, path in found]
        found += [(Job(path.name, problem=problem), path) for path, problem in shared.unreadable]
    listing = list_inputs(inputs.static, "--static", is_output)
    if listing.unreadable:
        raise SharpnetError(listing.unreadable[0][1])
    entries = [_whole([*same]) for _, same in groupby(listing.entries, lambda entry: entry.path)]
    static = tuple((Image.of(entry),) for entry in joined(entries))
    jobs = [job if job.problem else replace(job, guides=job.guides + static) for job in _with_unique_names(found)]

    uses = Counter(guide.item for job in jobs for series in job.guides for guide in series)
    jobs = [
        replace(job, guides=tuple(tuple(replace(g, shared=uses[g.item] > 1) for g in each) for each in job.guides))
        for job in jobs
    ]
    return sorted(jobs, key=lambda job: (job.time or EARLIEST, job.name))


def _whole(entries: list[Entry]) -> Entry:
    """Return one entry for a static guide's file. A stack of dated bands serves with all of them."""
    first, *others = entries
    if not others:
        return first
    if first.header.kind != PLAIN:
        raise SharpnetError("A file in --static holds several times. Give it with --guides.")
    return replace(first, header=replace(first.header, item=str(first.path)), label=first.path.name, time=None)


def _check(inputs: BatchInputs, settings: BatchSettings) -> None:
    """Refuse inputs that contradict each other or the task."""
    if inputs.manifest is not None and (inputs.coarse or inputs.thermal or inputs.guides):
        raise SharpnetError("--manifest lists the inputs itself. Leave out --coarse, --thermal and --guides.")
    if inputs.manifest is None and not inputs.coarse:
        raise SharpnetError("There is nothing to work on. Give --coarse with a pattern, or --manifest.")
    if settings.task == "sharpen" and inputs.thermal:
        raise SharpnetError("--thermal is for fill and microwave. Give --task, or leave it out.")
    if settings.task != "sharpen" and inputs.manifest is None and not inputs.thermal:
        raise SharpnetError(f"{settings.task} needs the thermal images as well. Give --thermal with a pattern.")
    if settings.task == "microwave" and (inputs.guides or inputs.static):
        raise SharpnetError("microwave takes no guides. Leave out --guides and --static.")
    for role in inputs.extras:
        if settings.task != "sharpen":
            raise SharpnetError(f"{settings.task} takes no {role}. Leave them out.")
        if not EXTRA_ROLES[role].shared:
            raise SharpnetError(f"Each scene has {role} of its own. List them in the column '{role}' of a --manifest.")
    if isinstance(inputs.max_gap, bool) or not isinstance(inputs.max_gap, int | float) or not inputs.max_gap >= 0:
        raise SharpnetError(f"--max-gap is {inputs.max_gap!r}. Give a number of days, 0 or more.")


def _jobs_from_patterns(
    inputs: BatchInputs,
    settings: BatchSettings,
    is_output: Callable[[Path], bool],
    scenes_of: Callable[[Listing], Listing],
) -> Iterator[tuple[Job, Path]]:
    """Match the images with their guides. Yield each job, and the file that it is named after."""
    task, layer = settings.task, settings.options.get("layer")
    coarse = list_inputs(inputs.coarse, "--coarse", is_output, layer if task == "sharpen" else None)
    coarse, thermal = as_images(coarse), as_images(list_inputs(inputs.thermal, "--thermal", is_output, layer))
    # A wide pattern for the guides may match the images too. Only a product has other bands to offer.
    images = {entry.path for entry in (*coarse.entries, *thermal.entries) if entry.header.kind == PLAIN}
    images |= {Path(os.path.abspath(path)) for path in inputs.static}
    guides = as_guides(list_inputs(inputs.guides, "--guides", lambda path: is_output(path) or path in images))
    lead, other = (thermal, coarse) if task == "fill" else (scenes_of(coarse), thermal)
    for path, problem in lead.unreadable:
        yield Job(stem_of(path), problem=problem), path
    for path, problem in (*other.unreadable, *guides.unreadable):  # Under a name that no result has.
        yield Job(path.name, problem=problem), path
    if inputs.guides and not guides.entries:
        raise SharpnetError(f"No guide can be read. {guides.unreadable[0][1]}")

    matcher = GuideMatcher(
        guides.entries, inputs.max_gap, region_of(settings), whole=settings.options.get("like") is not None
    )
    matches = list(matcher.match(lead.entries, join=task == "sharpen"))
    several = max(Counter((match.entry.path, match.entry.time) for match in matches).values(), default=0) > 1
    for match in matches:
        entry = match.entry
        name = f"{entry.stem}_{match.place}" if several and match.place else entry.stem
        job = Job(name, entry.time, guides=match.guides, problem=match.problem)
        job = replace(job, thermal=Image.of(entry)) if task == "fill" else replace(job, coarse=Image.of(entry))
        try:
            if task == "fill":
                job = replace(job, coarse=Image.of(same_overpass_in(entry, coarse.entries, "--coarse")))
            elif task == "microwave":
                job = replace(job, thermal=Image.of(same_overpass_in(entry, thermal.entries, "--thermal")))
        except SharpnetError as error:
            job = replace(job, problem=str(error))
        yield job, entry.path


def _with_extras(job: Job, role: Role, entries: list[Entry]) -> Job:
    """Give a job those of the shared images in ``role`` that overlap its coarse image."""
    if job.problem or job.coarse is None:
        return job
    shares = places.share_of_smaller(job.coarse.bounds, places.boxes([entry.header.bounds for entry in entries]))
    overlapping = joined(entry for entry, share in zip(entries, shares, strict=True) if share > 0)
    images = {image.item: image for image in (*job.extras.get(role, ()), *map(Image.of, overlapping))}
    if not images:
        flag = EXTRA_ROLES[role].flag
        return replace(job, problem=f"Nothing in {flag} overlaps {job.coarse.label}. Add one, or leave this image out.")
    return replace(job, extras=job.extras | {role: tuple(images.values())})


def region_of(settings: BatchSettings) -> places.Bounds:
    """Return the ground that --like and --area leave, as far as it is known in degrees."""
    like, area, region = settings.options.get("like"), settings.options.get("area"), places.EARTH
    if isinstance(like, str | os.PathLike):
        region = describe(like)[0].bounds
    if area is not None and (parsed := Area.parse(area)).crs == LONLAT:
        west, south, east, north = places.intersection(parsed.box, region).tolist()
        region = west, south, east, north
    return region


def _with_unique_names(found: list[tuple[Job, Path]]) -> list[Job]:
    """Make the jobs' names differ in any letter case: put the folder's name first, and if need be a number last."""
    counts = Counter((job.name.casefold(), path.parent) for job, path in found)
    folders, taken, jobs = Counter(name for name, _ in counts), set[str](), []
    for job, path in found:
        name = f"{path.parent.name}_{job.name}" if folders[job.name.casefold()] > 1 else job.name
        jobs.append(replace(job, name=unique_name(without_secrets(name), taken)))
    return jobs
