"""The report's maps. They shrink as methods and scenes are added, so that the file stays small."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.results_csv import method_title
from sharpnet.benchmark.thumbnails import LARGEST_SIDE, PairView, Thumbnail, most_detailed_window

_BUDGET = 7_000_000  # Pixels, at about 0.7 bytes each.
_LEAST_SIDE = 96


class MapPages:
    """Collects a page of maps for each pair that the report shows."""

    def __init__(self, scenes: Sequence[str], methods: int) -> None:
        """``scenes`` has the scene of each pair that will be added."""
        count = len(scenes) * (methods + 2)
        self.side = int(np.clip(math.sqrt(_BUDGET / count), _LEAST_SIDE, LARGEST_SIDE))
        self.step = math.ceil(count * _LEAST_SIDE**2 / _BUDGET)
        """One scene in so many is shown."""
        self._shown = set(list(dict.fromkeys(scenes))[:: self.step])
        self.pages: list[dict[str, Any]] = []

    def add(self, view: PairView, records: Sequence[CachedCase]) -> None:
        """Add the page of one pair, unless its scene is not shown or no method scored on it."""
        scored = [record for record in records if record.pictures]
        if not scored or scored[0].row["scene"] not in self._shown:
            return
        row, truth = scored[0].row, view.truth[view.window.slices]
        window = most_detailed_window(truth, self.side)
        truth, parent = truth[window.slices], view.parent[view.window.slices][window.slices]
        if np.isnan(truth).all():
            return
        low, high = np.nanpercentile(truth, [1, 99]).tolist()
        corner = np.add(view.window[:2], window[:2])
        self.pages.append(
            {
                "scene": row["scene"],
                "factor": f"{row['factor']:g}",
                "unit": row["unit"],
                "pixel": view.scorer.pair.truth.grid.pixel_size,
                "scale": [low, high if high > low else low + 1],
                "errorScale": float(np.nanpercentile(np.abs(parent - truth), 98)) or 1.0,
                "axis": view.axis,
                "frame": (np.array([corner, window.shape]) / view.truth.shape).ravel().tolist(),
                "overview": _encoded(view.overview()),
                "truth": _encoded(Thumbnail.of(truth)),
                "coarse": _encoded(Thumbnail.of(parent)),
                "methods": [
                    {
                        "name": record.row["method"],
                        "title": method_title(record.row),
                        **{name: _rounded(record.row[name]) for name in ("rmse", "bias", "r2")},
                        "map": _encoded(record.pictures["map"].crop(window)),
                        "density": _encoded(record.pictures["density"]),
                    }
                    for record in sorted(scored, key=lambda record: record.row["rmse"])
                ],
            }
        )


def _rounded(value: float) -> float | None:
    return float(f"{value:.4g}") if math.isfinite(value) else None


def _encoded(picture: Thumbnail) -> dict[str, Any]:
    """Encode a thumbnail as a lossless grey image, which the page colours itself."""
    file = io.BytesIO()
    Image.fromarray(picture.codes).save(file, "WEBP", lossless=True, method=2)
    return {"low": picture.low, "high": picture.high, "webp": base64.b64encode(file.getvalue()).decode()}
