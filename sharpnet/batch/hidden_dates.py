"""`holdout`: hide each fine date of a place in turn, sharpen that day without it, and compare the two."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from sharpnet.batch.guide_cache import GuideCache
from sharpnet.batch.jobs import Image, Job
from sharpnet.batch.nearest_date import NearestDateGuides
from sharpnet.batch.pairing import GuideMatcher
from sharpnet.batch.plan import BatchInputs
from sharpnet.batch.run import Patterns
from sharpnet.batch.series_inputs import series_in, with_series
from sharpnet.errors import SharpnetError, keywords_in_messages, listening, warn
from sharpnet.io.discovery.scan import Entry, Listing, as_guides, as_images, joined, list_inputs
from sharpnet.io.discovery.series_folder import HIDDEN_DAYS
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.area import AreaLike
from sharpnet.io.inputs.coarse import read_values
from sharpnet.io.inputs.references import on_fine_grid
from sharpnet.io.products.open import find, open_image
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.source import Array
from sharpnet.pipeline.request import GENERAL_OPTIONS, MethodLike, Request, takes_role
from sharpnet.pipeline.result import Result
from sharpnet.pipeline.sharpen import sharpen
from sharpnet.utils.input_roles import Role
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.progress import bar
from sharpnet.utils.times import Acquisition

Row = dict[str, Any]

_MOST_HOURS = 5.0  # Between a hidden image and its coarse one. Aqua passes up to four hours after Landsat.
_LEAST_PIXELS = 16
_Z95 = 1.96
_NOT_FOR_BICUBIC = ("roles", "categorical", "uncertainty", "layers")


class _Date(NamedTuple):
    """A fine image to hide, and the coarse image of its overpass."""

    time: Acquisition
    fine: Entry
    coarse: Entry


@keywords_in_messages
def holdout(
    coarse: Patterns,
    guides: Patterns = (),
    *,
    references: Patterns = (),
    static: Patterns = (),
    like: RasterLike | None = None,
    area: AreaLike | None = None,
    method: MethodLike = "auto",
    max_dates: int | None = None,
    device: str | torch.device = "auto",
    progress: bool = True,
    **options: Any,
) -> list[Row]:
    """Measure a series' error on your own place, by hiding each fine image and sharpening its day without it.

    References and guides within three days are hidden too. Errors are taken on the fine sensor's native pixels. A date
    is passed over if no coarse image lies within five hours of it, or if cloud leaves too few pixels to compare.

    Args:
        coarse: Paths, folders or patterns of the coarse images, or a series folder, which brings the other inputs.
        guides: The same for guides. Each pixel comes from the nearest remaining date that is clear there.
        references: The same for the fine images.
        static: Guides that serve every date.
        like: Sharpen onto this raster's grid. By default onto the hidden image's.
        area: Score only within (west, south, east, north) in degrees, or the polygons of a GeoJSON.
        method: A name, a config or a module.
        max_dates: The most dates to hide, spread over the series. By default all.
        device: Where the method runs.
        progress: Whether to show a progress bar.
        **options: Those of `sharpen`, and the method's own.

    Returns:
        A row for each hidden date, in order. It is empty, with a warning, if none could be checked. The keys are:

        - ``date``, and the number of ``pixels`` that were compared.
        - ``rmse`` and ``bicubic_rmse``, each with its mean difference from the hidden image removed, in ``unit``.
        - ``bias``: the result's mean less the hidden image's, which is mostly the difference between the sensors.
        - ``coverage``: the share of errors within the 95% error bars, or None if the method has none.

    Raises:
        SharpnetError: For input that cannot be used.

    Examples:
        >>> import pathlib, tempfile, sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((64, 64))
        >>> with tempfile.TemporaryDirectory() as name:
        ...     for day in ("2020-06-01", "2020-06-17"):
        ...         _ = sharpnet.convert(land.temperature, out=pathlib.Path(name, f"fine_{day}.tif"))
        ...     _ = sharpnet.convert(land.coarse(4), out=pathlib.Path(name, "coarse_2020-06-01.tif"))
        ...     rows = sharpnet.holdout(f"{name}/coarse_*", references=f"{name}/fine_*")
        >>> [(row["date"], row["rmse"] < row["bicubic_rmse"]) for row in rows]
        [('2020-06-01', True)]
    """
    if max_dates is not None and (type(max_dates) is not int or max_dates < 1):
        raise SharpnetError(f"--max-dates is {max_dates!r}. Give a whole number, 1 or more.")
    extras: dict[Role, Sequence[Any]] = {"references": one_or_many(references)}
    inputs = BatchInputs(one_or_many(coarse), [], one_or_many(guides), one_or_many(static), extras, None, math.inf)
    if series := series_in(inputs.coarse):
        inputs = with_series(inputs, series)
    if not inputs.coarse or not inputs.extras["references"]:
        raise SharpnetError(
            "Give --coarse and the fine images to hide as --references, or a series folder as --coarse."
        )
    images = _entries(as_images(_listing(inputs.coarse, "--coarse", options.get("layer"))))
    place = _Place(
        _entries(as_images(_listing(inputs.extras["references"], "--references"))),
        _entries(as_guides(_listing(inputs.guides, "--guides")), join=False),
        _entries(_listing(inputs.static, "--static")),
        method,
        {key: value for key, value in {"like": like, "area": area, **options}.items() if value is not None},
        device,
    )
    Request(method, place.options, place.roles(bool(place.guides or place.static), references=True))
    dates = _spread(list(_dates(place.references, images)), max_dates)
    rows: list[Row] = []
    reason = f"No fine image has a date and a coarse image within {_MOST_HOURS:g} hours of it."
    for date in bar(iter(dates), len(dates[:max_dates]), "Checking", "date") if progress else dates:
        try:
            rows += place.check(date)
            reason = "The method failed on each."
        except SharpnetError as error:  # Mostly cloud, which is no news.
            reason = str(error)
        if len(rows) == max_dates:
            break
    if not rows:
        warn(f"No fine date could be checked. {reason}")
    return sorted(rows, key=lambda row: row["date"])


def _listing(patterns: Sequence[Any], option: str, layer: str | None = None) -> Listing:
    return list_inputs(patterns, option, lambda _: False, layer)


def _entries(listing: Listing, join: bool = True) -> list[Entry]:
    for path, problem in listing.unreadable:
        warn(f"{path.name} is left out. {problem}")
    return joined(listing.entries) if join else listing.entries


def _dates(references: Sequence[Entry], images: Sequence[Entry]) -> Iterator[_Date]:
    """Yield, in order of time, the fine images that have a coarse image of their overpass."""
    timed = [(image.time, image) for image in images if image.time]
    for time, fine in sorted(((each.time, each) for each in references if each.time), key=lambda pair: pair[0]):
        found = [
            (own.hours_apart(time), image)
            for own, image in timed
            if own.same_overpass(time, _MOST_HOURS)
            and image.header.meets(fine.header)
            and image.header.pixel_size >= limits.MIN_RATIO * fine.header.pixel_size
        ]
        if found:
            yield _Date(time, fine, min(found, key=lambda pair: pair[0])[1])


def _spread(dates: list[_Date], count: int | None) -> list[_Date]:
    """Put ``count`` evenly spread dates first. The others follow, to stand in for those that are clouded."""
    if count is None or count >= len(dates):
        return dates
    first = {int((number + 0.5) * len(dates) / count) for number in range(count)}
    return [dates[at] for at in sorted(range(len(dates)), key=lambda at: at not in first)]


@dataclass(frozen=True)
class _Place:
    """All that is the same for every hidden date."""

    references: list[Entry]
    guides: list[Entry]
    static: list[Entry]
    method: MethodLike
    options: dict[str, Any]
    device: str | torch.device

    def roles(self, guided: bool, references: bool) -> list[Role]:
        """Return the roles in which the method gets inputs, if there are guides or references."""
        roles: list[Role] = ["guides"] if guided else []
        return [*roles, "references"] if references and takes_role(self.method, self.options, "references") else roles

    @property
    def screening(self) -> dict[str, Any]:
        return {key: self.options[key] for key in ("quality", "mask_water") if key in self.options}

    def check(self, date: _Date) -> list[Row]:
        """Return a date's row, or warn and return none if the method fails. A date that cannot be scored raises."""
        has_grid = self.options.keys() & {"like", "factor", "resolution"}
        options: dict[str, Any] = self.options if has_grid else self.options | {"like": date.fine.header.item}
        general = {key: options[key] for key in GENERAL_OPTIONS if key in options and key not in _NOT_FOR_BICUBIC}
        with listening([]):  # The series itself gives these warnings.
            bicubic = sharpen(date.coarse.header.item, method="bicubic", device=self.device, progress=False, **general)
            comparison = _Comparison(bicubic, find(date.fine.header.item, **self.screening))
        try:
            with listening([]):
                result = self._sharpen_without(date, options)
        except SharpnetError as error:
            warn(f"{date.time.day} could not be checked. {error}")
            return []
        return [{"date": str(date.time.day), **comparison.scores(result)}]

    def _sharpen_without(self, date: _Date, options: dict[str, Any]) -> Result:
        def remains(entry: Entry) -> bool:
            return entry.static or entry.time is None or entry.time.days_apart(date.time) > HIDDEN_DAYS

        match = next(GuideMatcher([*filter(remains, self.guides)], math.inf).match([date.coarse], join=False))
        if match.problem:
            raise SharpnetError(match.problem)
        job = Job("", guides=(*match.guides, *((Image.of(entry),) for entry in self.static)))
        others = [entry.header.item for entry in self.references if remains(entry)]
        roles = self.roles(bool(job.guides), bool(others))
        has_errors = "standard_error" in Request(self.method, options, roles).choose(roles).sharpener.layers
        keywords: dict[str, Any] = options | {"method": self.method, "device": self.device, "progress": False}
        keywords |= {"uncertainty": has_errors, "references": others if "references" in roles else []}
        with closing(GuideCache(self.screening)) as cache, ExitStack() as stack:
            provider = NearestDateGuides(job, cache, stack)
            return provider.apply(lambda guides: sharpen(date.coarse.header.item, guides, **keywords), [])


class _Comparison:
    """A hidden image on the grid of its day's results, averaged to its sensor's pixels."""

    def __init__(self, bicubic: Result, hidden: Any) -> None:
        image = read_values(bicubic.to_raster())
        with ExitStack() as stack:
            fine = on_fine_grid(open_image(hidden, "the fine image", stack, temperature=True), image, image.grid)
            values, valid = fine.read(image.grid.window)
        self._step, self._unit = max(round(fine.native_factor or 1), 1), "K" if image.zero else image.unit
        self._zero = image.zero
        self._truth = self._native(values[0] if valid is None else np.where(valid, values[0], np.nan))
        self._bicubic = self._native(image.values[0])
        self._scored = np.isfinite(self._truth + self._bicubic)
        if self._scored.sum() < _LEAST_PIXELS:
            raise SharpnetError(f"{fine.label} has under {_LEAST_PIXELS} clear pixels where its coarse image is clear.")

    def _native(self, image: Array) -> Array:
        rows, cols = (side // self._step for side in image.shape)
        blocks = image[: rows * self._step, : cols * self._step].reshape(rows, self._step, cols, self._step)
        return np.asarray(blocks.mean((1, 3), dtype=float))

    def scores(self, result: Result) -> Row:
        """Score a result. A pixel that it leaves empty counts with bicubic's value, so that no method gains by it."""
        values = self._native(result.data[0]) + self._zero
        errors = (np.where(np.isnan(values), self._bicubic, values) - self._truth)[self._scored]
        coverage = None
        if "standard_error" in result.names:  # Within one of the sensor's pixels, errors hardly cancel.
            bars = _Z95 * self._native(result.layers["standard_error"])[self._scored]
            coverage = float(np.mean(np.abs(errors - errors.mean()) <= bars))
        return {
            "pixels": len(errors),
            "rmse": float(errors.std()),
            "bicubic_rmse": float((self._bicubic - self._truth)[self._scored].std()),
            "bias": float(errors.mean()),
            "coverage": coverage,
            "unit": self._unit,
        }
