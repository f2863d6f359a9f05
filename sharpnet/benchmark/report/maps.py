"""The report's maps. They share a budget, so that many methods and scenes still make a small file."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from sharpnet.benchmark.case_cache import Record
from sharpnet.benchmark.thumbnails import LARGEST_SIDE, Picture, Stage, richest

_BUDGET = 7_000_000  # Pixels, at about 0.7 bytes each.
_LEAST_SIDE = 96


class Album:
    def __init__(self, scenes: Sequence[str], methods: int) -> None:
        """``scenes`` has the scene of each pair that will be added."""
        maps = len(scenes) * (methods + 2)
        self.side = int(np.clip(math.sqrt(_BUDGET / maps), _LEAST_SIDE, LARGEST_SIDE))
        self.step = math.ceil(maps * _LEAST_SIDE**2 / _BUDGET)
        """One scene in so many is shown."""
        self._shown = set(list(dict.fromkeys(scenes))[:: self.step])
        self.pages: list[dict[str, Any]] = []

    def add(self, stage: Stage, records: Sequence[Record]) -> None:
        scored = [record for record in records if record.pictures]
        if not scored or scored[0].row["scene"] not in self._shown:
            return
        row, truth = scored[0].row, stage.truth[stage.window.slices]
        window = richest(truth, self.side)
        truth, parent = truth[window.slices], stage.parent[stage.window.slices][window.slices]
        if np.isnan(truth).all():
            return
        low, high = np.nanpercentile(truth, [1, 99]).tolist()
        corner = np.add(stage.window[:2], window[:2])
        self.pages.append(
            {
                "scene": row["scene"],
                "factor": f"{row['factor']:g}",
                "unit": row["unit"],
                "pixel": stage.referee.pair.truth.grid.pixel_size,
                "scale": [low, high if high > low else low + 1],
                "errorScale": float(np.nanpercentile(np.abs(parent - truth), 98)) or 1.0,
                "axis": stage.axis,
                "frame": (np.array([corner, window.shape]) / stage.truth.shape).ravel().tolist(),
                "overview": _encoded(stage.overview()),
                "truth": _encoded(Picture.of(truth)),
                "coarse": _encoded(Picture.of(parent)),
                "methods": [
                    {
                        "name": record.row["method"],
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


def _encoded(picture: Picture) -> dict[str, Any]:
    """The codes as a lossless grey image, which the page colours itself."""
    file = io.BytesIO()
    Image.fromarray(picture.codes).save(file, "WEBP", lossless=True, method=2)
    return {"low": picture.low, "high": picture.high, "webp": base64.b64encode(file.getvalue()).decode()}
