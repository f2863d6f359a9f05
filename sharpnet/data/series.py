"""The sources of a series folder: each fine date is hidden in turn, and the others are its references."""

from dataclasses import replace

from sharpnet.data.source import Source
from sharpnet.io.discovery.series_folder import DESCRIPTION, SeriesFolder


def series_sources(series: SeriesFolder, split: str | None) -> list[Source]:
    """Return a source for each fine date, which is a real pair if the coarse sensor saw that overpass.

    A series with no fine image is an archive of its coarse ones.
    """
    place, description = series.path.name, series.path / DESCRIPTION
    shared = Source(place, "archive", place, split=split, metadata=description if description.exists() else None)
    if not series.fine:
        return [replace(shared, name=f"{place}-{file.stem}", fine=file, series=series) for file in series.coarse]
    sources = []
    for file, time in series.fine_times.items():
        coarse = series.coarse_at(time)
        source = replace(
            shared,
            name=f"{place}-{file.stem}",
            kind="scene" if coarse is None else "pair",
            date=time.day.isoformat(),
            time=time,
            fine=file,
            coarse=coarse,
            guides=series.guides_at(time, hidden=True),
            native=series.native,
            extras=tuple(("references", other) for other in series.references_at(time)),
            series=series,
        )
        sources.append(source)
    return sources


def as_training_scene(source: Source, *, hidden: bool = False) -> Source:
    """Return a series' fine date as a scene to degrade, at any factor. Any other source is returned as it is.

    It gets the guides of its own date, unless it stays ``hidden`` for a method that learns from references.
    """
    if source.series is None or source.time is None or source.kind == "archive":
        return source
    return replace(source, kind="scene", coarse=None, guides=source.series.guides_at(source.time, hidden=hidden))
