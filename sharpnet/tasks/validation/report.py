"""The scores of a validation, as text, tables and scatter plots."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sharpnet._version import __version__
from sharpnet.io.tables.write import write_csv
from sharpnet.pipeline.result import unique
from sharpnet.tasks.validation.stations import Station
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fonts import as_typed_text
from sharpnet.utils.output_folder import OutputFolder
from sharpnet.utils.paths import PathLike

FORMAT = 1
POOLED = "All stations"

_IMAGES = ("result", "coarse")


class Match(NamedTuple):
    """One station under one result. Temperatures are in kelvin, and ``coarse`` is NaN where it is not known."""

    station: str
    file: str
    time: datetime
    reading_time: datetime
    ground: float
    result: float
    coarse: float


class Score(NamedTuple):
    """One image's errors at one station, in kelvin.

    ``bias`` is the image less the ground. ``correlation`` is None for under three matches.
    """

    station: str
    image: str
    matches: int
    bias: float
    rmse: float
    correlation: float | None


@dataclass(frozen=True)
class Validation:
    """The scores that `validate` returns, and the matched readings behind them."""

    scores: list[Score]
    """For each station and then for all, the result and then the coarse input."""
    matches: list[Match] = field(repr=False)
    notes: list[str] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, matches: list[Match], ground: Sequence[Station], images: int, settings: dict[str, Any]) -> "Validation":
        groups, notes = _groups(matches), []
        scores = [
            _score(name, image, pairs)
            for name, group in groups.items()
            for image in _IMAGES
            if (pairs := _pairs(group, image)).size
        ]
        if idle := [station.name for station in ground if station.name not in groups]:
            notes.append(f"No result has a value at the time and place of: {'; '.join(idle)}.")
        if unused := images - len({(match.file, match.time) for match in matches}):
            notes.append(f"{unused} of the {images} results match no reading.")
        if lacking := sum(math.isnan(match.coarse) for match in matches):
            unlike = ", so the two images are scored on different readings" * (lacking < len(matches))
            notes.append(
                f"{lacking} of the {len(matches)} matches have no coarse value{unlike}. Name the inputs with --coarse."
            )
        places = {station.name: [station.longitude, station.latitude] for station in ground}
        return cls(scores, matches, notes, settings | {"stations": places})

    @property
    def summary(self) -> str:
        """The scores as a table."""
        width = max(len("Station"), *(len(score.station) for score in self.scores))
        lines = [f"{'Station':<{width}}  Image   Matches  Bias (K)  RMSE (K)       R"]
        lines += [
            f"{name:<{width}}  {image:<6}  {count:>7}  {bias:>+8.2f}  {rmse:>8.2f}  {_spell(correlation):>6}"
            for name, image, count, bias, rmse, correlation in self.scores
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def save(self, folder: PathLike, *, protect: Sequence[object] = ()) -> None:
        """Write validation.json, scores.csv, matches.csv and a PNG for each station, but over none of ``protect``."""
        out, groups = OutputFolder(folder, "validate", protect), _groups(self.matches)
        stems = unique(re.sub(r"[^\w.]+", "-", name.lower()).strip(".-")[:80] or "station" for name in groups)
        names = ["validation.json", "scores.csv", "matches.csv", *(f"{stem}.png" for stem in stems)]
        record, scores, matches, *pictures = (out.path / name for name in names)
        facts = {"format": FORMAT, "sharpnet": __version__, **self.settings}
        facts |= {"scores": [score._asdict() for score in self.scores], "notes": self.notes}
        with out.writing(*names):
            with atomic_path(record) as temporary:
                temporary.write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")
            write_csv(scores, Score._fields, (map(_cell, score) for score in self.scores))
            write_csv(matches, Match._fields, (map(_cell, match) for match in self.matches))
            for path, (name, group) in zip(pictures, groups.items(), strict=True):
                with atomic_path(path) as temporary:
                    _scatter(temporary, name, group)


def _groups(matches: list[Match]) -> dict[str, list[Match]]:
    groups: dict[str, list[Match]] = {}
    for match in sorted(matches, key=lambda match: match.station):
        groups.setdefault(match.station, []).append(match)
    return groups | {POOLED: matches} if len(groups) > 1 else groups


def _pairs(matches: list[Match], image: str) -> np.ndarray:
    """Return the ground's values and the image's as (2, match), without the image's gaps."""
    pairs = np.array([(match.ground, getattr(match, image)) for match in matches]).T
    return pairs[:, np.isfinite(pairs[1])]


def _score(station: str, image: str, pairs: np.ndarray) -> Score:
    errors = pairs[1] - pairs[0]
    correlation = float(np.corrcoef(pairs)[0, 1]) if len(errors) >= 3 and np.ptp(pairs, axis=1).all() else None
    return Score(station, image, len(errors), float(errors.mean()), float(np.sqrt(np.mean(errors**2))), correlation)


def _spell(correlation: float | None) -> str:
    return "-" if correlation is None else f"{correlation:.3f}"


def _cell(value: object) -> object:
    """Round a number, or spell a time, for a CSV file."""
    if isinstance(value, float):
        return round(value, 4)
    return f"{value:%Y-%m-%dT%H:%M:%SZ}" if isinstance(value, datetime) else value


def _scatter(path: Path, station: str, matches: list[Match]) -> None:
    from matplotlib.figure import Figure

    shown = {image: pairs for image in _IMAGES if (pairs := _pairs(matches, image)).size}
    values = np.hstack(list(shown.values()))
    margin = max(0.05 * np.ptp(values), 1)
    ends = values.min() - margin, values.max() + margin
    figure = Figure((4.2 * len(shown), 4.5), layout="constrained")
    for axis, (image, pairs) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True):
        score = _score(station, image, pairs)
        axis.plot(ends, ends, color="0.2", linewidth=0.8, label="1:1")
        if score.correlation is not None:
            line = np.polyfit(pairs[0], pairs[1], 1)
            axis.plot(ends, np.polyval(line, ends), color="C3", linewidth=1, label="Least squares")
        axis.scatter(*pairs, s=14, alpha=0.7)
        text = f"N = {score.matches}\nBias = {score.bias:+.2f} K\nRMSE = {score.rmse:.2f} K"
        axis.text(0.04, 0.96, f"{text}\nR = {_spell(score.correlation)}", transform=axis.transAxes, va="top")
        axis.set(xlim=ends, ylim=ends, aspect=1, xlabel="Station (K)", ylabel=f"{image.capitalize()} (K)")
        axis.legend(loc="lower right", frameon=False)
    figure.suptitle(station, **as_typed_text(station))
    figure.savefig(path, dpi=120, metadata={"Title": station})
