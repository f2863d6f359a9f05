"""Writing a report as one HTML file, with its style and script inside."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sharpnet.utils.atomic import atomic_path


def write_page(path: Path, folder: Path, helpers: Mapping[str, Any] | None = None, **values: Any) -> None:
    """Fill a folder's ``report.html.jinja``, which gets ``report.css`` and ``report.js`` as ``css`` and ``js``.

    All text is escaped unless the template says otherwise. ``helpers`` are visible to its macros too.
    """
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(folder),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    values |= {kind: (folder / f"report.{kind}").read_text(encoding="utf-8") for kind in ("css", "js")}
    page = environment.get_template("report.html.jinja", globals=dict(helpers or {})).render(values)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def colour_table(name: str) -> list[list[int]]:
    """Return the 256 red, green and blue values of a Matplotlib colour map."""
    from matplotlib import colormaps

    table: list[list[int]] = colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist()
    return table
