"""The outputs of `series` for a simulated season, with no catalog."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import write_raster
from sharpnet.season.outputs import Inputs, SeasonFolder
from sharpnet.stac.site import Site, Span
from sharpnet.synthetic.season import Season
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.output_folder import OutputFolder

_START, _DAYS, _FINE_EVERY, _FACTOR = date(2024, 6, 1), 45, 8, 30
_SHAPE, _FIELDS, _MARGIN = (420, 420), 60, 70
_NOTICE = "A simulated season: nothing here was measured."


def run_season_demo(folder: Path, device: str = "auto") -> str:
    """Write a simulated season's inputs and outputs into ``folder``, and return what to tell the user."""
    season = Season(_START, _DAYS, _SHAPE)
    fields = season.fields(_FIELDS, _MARGIN)
    outputs = SeasonFolder(folder, Site.around(fields, 30))
    inputs = OutputFolder(outputs.path / "inputs", "demo")
    with outputs.writing():
        with inputs.writing("*/*.tif", "fields.geojson"):
            with atomic_path(inputs.path / "fields.geojson") as temporary:
                temporary.write_text(json.dumps(fields))
            files = write_inputs(season, inputs.path)
        return f"{_NOTICE}\n{outputs.make(files, Span(season.days[0], season.days[-1]), True, devices=device).summary}"


def write_inputs(season: Season, folder: Path) -> Inputs:
    """Write what the sensors would have seen of a simulated season, as `sharpnet.fetch` lays it out."""
    files: dict[str, dict[date, Path]] = {kind: {} for kind in ("coarse", "fine", "guides")}
    for kind in files:
        (folder / kind).mkdir(parents=True, exist_ok=True)
    for kind, day, raster in _observations(season):
        files[kind][day] = folder / kind / f"{day}.tif"
        write_raster(raster, files[kind][day])
    write_raster(season.land.elevation, dem := folder / "guides" / "static.tif")
    return Inputs(files["coarse"], files["fine"], files["guides"], [dem], _NOTICE, ["Simulated by sharpnet"])


def _observations(season: Season) -> Iterator[tuple[str, date, Raster]]:
    for number, day in enumerate(season.days):
        clouds, truth, bands = season.clouds(day), season.temperature(day), season.guides(day)
        truth.data[:, clouds] = bands.data[:, clouds] = np.nan
        if np.isfinite((coarse := replace(season.land, temperature=truth).coarse(_FACTOR)).data).any():
            yield "coarse", day, coarse
        if number % _FINE_EVERY == 0 and not clouds.all():
            yield from (("fine", day, truth), ("guides", day, bands))
