"""Fill the report's template, and write it."""

import base64
import math
import platform
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import torch

from sharpnet._version import __version__
from sharpnet.benchmark import leaderboard_text
from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.leaderboard import FEWEST_GROUPS, RESAMPLES, Leaderboard, by_factor
from sharpnet.benchmark.report.maps import MapPages
from sharpnet.benchmark.results_csv import Row
from sharpnet.data import Degradation
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.web_page import colour_table, write_page

_FIGURES = "factors.svg", "speed-x*.svg", "zones-x*.svg"
REPORT_FILES = "report.html", *(f"figures/{pattern}" for pattern in _FIGURES)
"""Glob patterns for all that `write_report` writes or removes."""

_HERE = Path(__file__).parent
# For each column of results.csv: its heading, what it means, and how it prints.
_METRICS = {
    "rmse": ("RMSE", "Root mean square error", "#.3g"),
    "mae": ("MAE", "Mean absolute error", "#.3g"),
    "bias": ("Bias", "Mean of the result less the truth", "+z.3f"),
    "cc": ("CC", "Pearson's correlation", ".3f"),
    "r2": ("R²", "Share of the truth's variance that is explained", ".3f"),
    "psnr": ("PSNR", "Peak signal-to-noise ratio in decibels", ".1f"),
    "ssim": ("SSIM", "Structural similarity", ".3f"),
    "uiqi": ("UIQI", "Universal image quality index", ".3f"),
    "ergas": ("ERGAS", "Relative global error; lower is better", ".3f"),
    "sm": ("SM", "Pereira's spatial measure: the correlation of fine detail", ".3f"),
    "spectral": ("Spectral", "True detail below the coarse pixel; 1 is best", ".3f"),
    "hot_bias": ("Hot bias", "Bias in the highest 5% of the truth", "+z.3f"),
    "cold_bias": ("Cold bias", "Bias in the lowest 5% of the truth", "+z.3f"),
    "conservation": ("Drift", "RMS gap between the coarse image and the result, degraded again", ".3f"),
    "filled": ("Filled", "The least share of a scene's scored pixels that got a value", ".0%"),
    "seconds": ("Seconds", "Median time per scene", ".2f"),
    "peak_mb": ("Peak MB", "The most memory that one scene added", ".0f"),
}
_LEADING = ("rmse", "ssim", "sm", "conservation", "filled", "seconds", "peak_mb")


@dataclass(frozen=True)
class RunDescription:
    """The data and the settings of a benchmark, as its report states them."""

    root: str
    about: Mapping[str, str]
    """A line on each method."""
    real: set[bool]
    """True if it has pairs from two sensors, False if it has degraded ones."""
    degradation: Degradation
    device: torch.device
    seed: int

    @property
    def title(self) -> str:
        """The name of the data, without the user's folders above it."""
        path = Path(self.root)
        return "/".join(path.parts[-2:]) if path.name in ("train", "val", "test") else path.name or self.root

    @property
    def machine(self) -> str:
        """The device that the methods ran on, in words."""
        if self.device.type == "cuda":
            return torch.cuda.get_device_name(self.device)
        return f"{platform.machine()} CPU, {leaderboard_text.counted(torch.get_num_threads(), 'thread')}"


def write_report(folder: Path, records: Sequence[CachedCase], maps: MapPages, protocol: RunDescription) -> None:
    """Write FOLDER/report.html, and its charts again as FOLDER/figures/NAME.svg."""
    from sharpnet.benchmark.report.figures import draw_all

    rows = [record.row for record in records]
    leaderboards = by_factor(rows)
    figures = draw_all(leaderboards, records)
    _save_figures(folder / "figures", figures)
    helpers = {"text": leaderboard_text, "tint": _tint, "ruler": _Ruler, "metrics": _METRICS, "leading": _LEADING}
    write_page(
        folder / "report.html",
        _HERE,
        helpers,
        protocol=protocol,
        leaderboards={f"{factor:g}": leaderboard for factor, leaderboard in leaderboards.items()},
        figures={name: base64.b64encode(svg).decode() for name, svg in figures.items()},
        maps=maps,
        data={"pages": maps.pages, "colours": {name: colour_table(name) for name in ("inferno", "RdBu_r", "viridis")}},
        scenes=len({row["scene"] for row in rows}),
        omitted=_omitted(rows),
        versions=f"sharpnet {__version__}, PyTorch {torch.__version__}, Python {platform.python_version()}",
        today=date.today().isoformat(),
        resamples=RESAMPLES,
        fewest=FEWEST_GROUPS,
    )


def _save_figures(folder: Path, figures: Mapping[str, bytes]) -> None:
    folder.mkdir(exist_ok=True)
    for pattern in _FIGURES:  # Those of an earlier run would mislead.
        for path in folder.glob(pattern):
            if path.stem not in figures:
                path.unlink()
    for name, svg in figures.items():
        with atomic_path(folder / f"{name}.svg") as temporary:
            temporary.write_bytes(svg)


def _omitted(rows: Sequence[Row]) -> list[tuple[str, str, list[str], list[str]]]:
    """Return each status and reason, with the methods and the pairs that share it. Failures come first."""
    pairs, methods = defaultdict(list), defaultdict(list)
    for row in rows:
        if row["status"] != "ok":
            pairs[row["status"], row["reason"], row["method"]].append(f"{row['scene']} ×{row['factor']:g}")
    for (status, reason, method), names in pairs.items():
        methods[status, reason, tuple(names)].append(method)
    return sorted((status, reason, found, list(names)) for (status, reason, names), found in methods.items())


def _tint(ratio: float) -> str:
    """Return a cell's colour: blue for a ratio under 1 and orange above, strongest at a half and at double."""
    if math.isnan(ratio):
        return "none"
    strength = min(abs(math.log2(max(ratio, 1e-6))), 1)
    return f"rgba({'40,140,200' if ratio < 1 else '230,110,40'},{0.62 * strength:.2f})"


class _Ruler:
    """Places ratios along the leaderboard's interval bars, in percent, on a logarithmic scale."""

    def __init__(self, leaderboard: Leaderboard) -> None:
        ends = np.log([1, *(end for entry in leaderboard.standings for end in (entry.ratio, *entry.interval))])
        self.low, self.high = max(np.nanmin(ends), -3) - 0.02, min(np.nanmax(ends), 2.3) + 0.02

    def __call__(self, ratio: float) -> float:
        return round(100 * float(np.clip((math.log(ratio) - self.low) / (self.high - self.low), 0, 1)), 1)
