"""Estimating the shift between the guides and the coarse image, and correcting it."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.methods.sensor.scene_sample import RIDGE, Details, SceneSample, moments_of, ramp, to_numpy, unexplained
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import differences
from sharpnet.ops.regression import combine
from sharpnet.ops.translation import translate, translation_reach
from sharpnet.ops.windows import crop, extent
from sharpnet.scene import GuideStack, Observation, Scene, Tile, Weighted

MOST_LAG = 2
"""The largest shift that is searched, in whole coarse pixels."""
_STEPS = 4
_SEARCH_BLUR = 0.25  # In coarse pixels. Any symmetric blur leaves the best place where it is, and widens its basin.
_EVIDENCE = (20.0, 40.0)  # In units of what a free parameter gains by chance. Detail is far from Gaussian.
_LEAST = (0.02, 0.04)  # In coarse pixels.

Align = Literal["auto", "coarse", "guides", "none"]


@dataclass(frozen=True)
class Alignment:
    """The shift between the guides and the coarse image, and which of the two the result follows.

    The fit is made with the guides moved onto the coarse image. Its result may then be moved back onto the guides.
    """

    offsets: NDArray[np.float64]
    """(batch, 2): how many fine rows and columns further on a place appears in the guides than in the coarse image."""
    footprint: Footprint
    on_guides: NDArray[np.float64]
    """(batch,): 0 leaves the result where the coarse image is, and 1 puts it where the guides are."""

    def placed(self, align: Align, noise: list[float], exact: bool) -> "Alignment":
        """Decide where the result lies. An exact one stays on the coarse image, but a noisy one need not."""
        if align != "auto" or exact:
            return replace(self, on_guides=np.full_like(self.on_guides, align == "guides"))
        return replace(self, on_guides=ramp(np.array(noise), 0.25, 0.5))

    @property
    def reach(self) -> int:
        """How many fine pixels away `restore` looks."""
        return translation_reach(self.offsets * self.on_guides[:, None])

    def restore(self, layers: dict[str, Tensor], tile: Tile) -> dict[str, Tensor]:
        """Move a tile's layers back towards the guides. All but the value move by whole pixels."""
        if not self.reach:
            return layers
        offsets, moved = -self.offsets * self.on_guides[:, None], {}
        for name, image in layers.items():
            there, known = translate(image, tile.shown, offsets if name == "value" else offsets.round())
            moved[name] = there if known is None else torch.where(known > 0, there, image)
        if "flags" in moved:
            moved["flags"] = moved["flags"].round()
        if tile.scene.limits is not None:
            moved["value"] = moved["value"].clamp(*tile.scene.limits)
        return moved

    def describe(self, sample: int) -> dict[str, Any]:
        """Return one sample's shift for a report."""
        rows, cols = self.offsets[sample].tolist()
        found = {"rows": rows, "columns": cols, "on_guides": round(float(self.on_guides[sample]), 2)}
        if self.footprint.grids is not None:
            metres = self.footprint.coarse_steps @ self.footprint.mapping.jacobian @ self.offsets[sample]
            found |= {"east_m": round(float(metres[0]), 1), "north_m": round(float(metres[1]), 1)}
        return {"shift": found}

    def notes(self, sample: int) -> list[str]:
        """Return a remark that tells the user of one sample's shift, if it has one."""
        if not self.offsets[sample].any():
            return []
        found, on_guides = self.describe(sample)["shift"], self.on_guides[sample]
        east, north = found.get("east_m", found["columns"]), found.get("north_m", -found["rows"])
        unit = "m" if "east_m" in found else "pixels"
        way = f"{abs(east):.4g} {unit} {'west' if east < 0 else 'east'} and {abs(north):.4g} {unit} "
        way += "south" if north < 0 else "north"
        cells = np.linalg.norm(self.footprint.mapping.jacobian @ self.offsets[sample])
        where = {0: "on the coarse image (--set align=guides puts it on the guides)", 1: "on the guides"}
        return [
            f"The guides lie {way} of the coarse image ({cells:.2f} coarse pixels). That was corrected, "
            f"and the result lies {where.get(on_guides, 'between the two')}."
        ]


@torch.no_grad()
def estimate_offsets(sample: SceneSample, wary: bool = False) -> NDArray[np.float64]:
    """Estimate the guides' shift against the coarse image, as (batch, 2) fine rows and columns.

    At a large ratio, a shift that hardly matters to the fit misplaces all the fine detail if it is wrong. A ``wary``
    estimate ignores such shifts.
    """
    start = sample.details(_SEARCH_BLUR)
    found = moments_of(start)
    count, before = to_numpy(found.count), to_numpy(unexplained(found))
    to_cells = sample.footprint.mapping.jacobian / sample.step
    offsets, after = _best_lag(start, before, count) @ np.linalg.inv(to_cells).T, before
    moving = np.ones(len(count), bool)
    for round_ in range(2):
        moved = sample.moved(offsets)
        slopes = RIDGE.solve(moments_of(moved.details(_SEARCH_BLUR)) if offsets.any() else found)[0]
        offsets = offsets + _refine_offsets(moved, slopes) * moving[:, None]
        distance = np.linalg.norm(offsets @ to_cells.T, axis=1)
        moving &= distance > 0.15  # Nearer than this, the first slopes were good enough.
        if round_ or not moving.any():
            break
    caution = np.clip(sample.footprint.ratio * sample.step - 5, 1, 6) if wary else 1
    size = ramp(distance / caution, *_LEAST) * (distance < MOST_LAG + 1)
    if size.any():
        after = to_numpy(unexplained(moments_of(sample.moved(offsets).details(_SEARCH_BLUR))))
    confidence = size * ramp(count * (before - after) / after.clip(0.01), *_EVIDENCE)
    return np.round(offsets * confidence[:, None], 2) + 0.0  # Adding zero turns -0.0 into 0.0.


def _best_lag(parts: list[Details], before: NDArray[np.float64], count: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the whole coarse rows and columns (batch, 2) at which the features clearly fit best, or zeros."""
    found, steps = moments_of(parts), range(-MOST_LAG, MOST_LAG + 1)
    lags, errors = np.array([(row, col) for row in steps for col in steps]), []
    for lag in lags.tolist():
        products = found.products.clone()
        products[:, :-1, -1] = products[:, -1, :-1] = torch.stack([_lagged(part.values, lag) for part in parts]).sum(0)
        errors.append(unexplained(replace(found, products=products)))
    curves = to_numpy(torch.stack(errors, 1))
    least = curves.min(1)
    clear = count * (before - least) / least.clip(0.01) > _EVIDENCE[1] + 2 * found.products.shape[1]
    return lags[curves.argmin(1)] * clear[:, None].astype(float)


def _lagged(values: Tensor, lag: list[int]) -> Tensor:
    target = crop(values[:, -1:], Window(*np.subtract(extent(values), lag * 2).tolist()))
    return (values[:, :-1].flatten(2) @ target.flatten(2).mT)[..., 0].double()


def _refine_offsets(sample: SceneSample, slopes: Tensor) -> NDArray[np.float64]:
    """Find the sub-pixel shift (batch, 2) of the trend that ``slopes`` give, by Gauss-Newton steps."""

    def pattern(image: Tensor) -> Tensor:
        image = combine(slopes.to(image.dtype)[..., None, None], image)
        return torch.cat([image, *differences(image, None)], 1)

    sample = sample.mapped(pattern)
    offsets, moving = np.zeros((len(slopes), 2)), np.ones(len(slopes), bool)
    cell = sample.footprint.ratio * sample.step
    for _ in range(_STEPS):
        sums = to_numpy(moments_of(sample.moved(offsets).details(_SEARCH_BLUR)).products)
        gain, *gradient = (np.linalg.pinv(sums[:, :3, :3]) @ sums[:, :3, 3:])[..., 0].T
        step = (np.stack(gradient, 1) * sample.step / gain.clip(0.5)[:, None]).clip(-0.4 * cell, 0.4 * cell)
        offsets = offsets + step * moving[:, None]
        moving &= np.abs(step).max(1) > 0.02 * cell
        if not moving.any():
            break
    return offsets


def with_moved_guides(scene: Scene, offsets: NDArray[np.float64]) -> Scene:
    """Return the scene with each sample's guides read ``offsets`` fine rows and columns further on."""
    if scene.guides is None or not offsets.any():
        return scene
    fine = scene.footprint.fine
    unfilled = None if scene.unfilled is None else _moved(scene.unfilled, offsets, fine)
    return replace(scene, guides=_moved(scene.guides, offsets, fine), unfilled=unfilled)


def _moved(read: GuideStack, offsets: NDArray[np.float64], fine: Window) -> GuideStack:
    reach = translation_reach(offsets)

    def moved(window: Window) -> Weighted:
        padded = window.pad(reach).clip(fine)
        image, known = translate(*read(padded), offsets)
        inside, within = window.within(padded), _within(window, fine, offsets)
        image, known = crop(image, inside), None if known is None else crop(known, inside)
        if within.all():
            return image, known
        edge = upload(within, image.device, image.dtype)
        return image * edge, edge if known is None else known * edge

    return GuideStack((Observation("guides", moved, read.names, hazy=read.hazy),))


def _within(window: Window, grid: Window, offsets: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark (batch, 1, y, x) the pixels whose shifted source lies on the grid, or within a pixel of its edge."""
    rows = np.arange(window.top, window.bottom) + offsets[:, :1]
    cols = np.arange(window.left, window.right) + offsets[:, 1:]
    down, across = ((at > -1.5) & (at < size + 0.5) for at, size in zip((rows, cols), grid.shape, strict=True))
    return down[:, None, :, None] & across[:, None, None]
