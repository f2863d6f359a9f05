"""The names of the files in the folder ``paper`` of a benchmark or a sweep."""

from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def replacing_earlier(out: Path) -> Iterator[None]:
    """Remove the earlier tables and figures that the block does not replace, which would mislead beside the new."""
    earlier = {path: path.stat().st_ino for pattern in PAPER_FILES for path in out.glob(pattern)}
    yield
    for path, inode in earlier.items():
        if path.stat().st_ino == inode:
            path.unlink()


def maps_name(scene: str, ending: str) -> str:
    """Return the name, with no suffix, of a scene's panel of maps.

    >>> maps_name("val/alps", "x4")
    'maps-val-alps-x4'
    """
    return f"maps-{file_name(scene.replace('/', '-'))}-{ending}"
