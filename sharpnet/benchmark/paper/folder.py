"""The names of the files in the folder ``paper`` of a benchmark or a sweep."""

from pathlib import Path

from sharpnet.utils.paths import file_name

FOLDER = "paper"
FORMATS = ("pdf", "svg")
"""The formats of figures. The first is the default."""
MOST_MAPS = 6
"""The most methods in a panel of maps."""

_TABLES = ("scores", "paired", "scores-x*", "paired-x*")
_FIGURES = ("paired", "paired-x*", "maps-*", "plot", "zones", "factors", "speed-x*", "zones-x*")
PAPER_FILES = (
    f"{FOLDER}/paired.csv",
    *(f"{FOLDER}/{name}.{suffix}" for name in _TABLES for suffix in ("md", "tex")),
    *(f"{FOLDER}/{name}.{suffix}" for name in _FIGURES for suffix in FORMATS),
)
"""Glob patterns for all that an export writes or removes."""


def clear(out: Path) -> None:
    """Remove an earlier run's tables and figures, which would mislead beside the new ones."""
    for pattern in PAPER_FILES:
        for path in out.glob(pattern):
            path.unlink()


def maps_name(scene: str, ending: str) -> str:
    """Return the name, with no suffix, of a scene's panel of maps.

    >>> maps_name("val/alps", "x4")
    'maps-val-alps-x4'
    """
    return f"maps-{file_name(scene.replace('/', '-'))}-{ending}"
