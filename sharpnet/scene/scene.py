"""Everything a method may look at: the coarse image, its footprint, and fine layers that are read by window."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from sharpnet.footprint import PSF, Footprint, View
from sharpnet.footprint.optics import from_linear, to_linear
from sharpnet.footprint.views import NestedView
from sharpnet.grid import Window
from sharpnet.ops.filters import Widths, gaussian_blur, gaussian_radius, gaussian_taps
from sharpnet.ops.windows import add_into, crop, map_ordered
from sharpnet.scene.observation import GuideStack, Observation, Provenance, Samples, Weighted, sample_provenance, take
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

Out = TypeVar("Out")

Halo = tuple[int, int]
"""Fine rows and columns."""

Progress = Callable[[Iterator[Any], int, str], Iterable[Any]]
"""Wraps the tiles of one pass, given their number and the pass's name."""

MARGIN = 2  # Coarse pixels around a tile: what bicubic interpolation needs.
WIDEST_TILE = 4096
_SLIVER = 1e-3
_SLIGHT_BLUR = 1 / 64  # In coarse pixels. Less moves almost nothing across their borders.
_KELVIN_LIMITS = (150.0, 500.0)


@dataclass(frozen=True, eq=False)
class Scene:
    """The observations of one place, and what is known of their quantity and sensor. `Scene.of` builds one."""

    coarse: Tensor
    """(batch, band, y, x), zero where missing."""
    valid: Tensor
    """The same shape and type, 1 where the sensor saw the ground."""
    footprint: Footprint
    time: Acquisition | None = None
    """When the coarse image was taken."""
    guides: GuideStack | None = None
    extras: tuple[Observation, ...] = ()
    """The observations in every other role, such as frames. They have the coarse image's bands."""
    mask: Callable[[Window], Tensor] | None = None
    """1 on the fine pixels to keep."""
    bounds: tuple[float, float] | None = None
    """The physical range of the values."""
    reflective: bool = False
    """Whether the coarse image was measured by the same kind of optics as its guides, as albedo is."""
    known_psf: bool = False
    """Whether the footprint's PSF was stated, so that no estimate may replace it."""
    typical_psf: bool = False
    """Whether that PSF is only what is usual for the product. Undoing it exactly would be slow, and no more right."""
    streamed: bool = False
    """Whether passes over the fine grid go tile by tile, which bounds their memory."""
    progress: Progress | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    """The coarse file's tags."""
    whole: Scene | None = None
    """For one band of a scene, the scene with all its bands."""
    band: int = 0
    largest_tile: int | None = None
    """The side of the largest tile that the device's memory allows, if that is known."""
    label: str = "the coarse image"
    """What messages call it."""
    cloud: Tensor | None = None
    """The shape of ``valid``: 1 on the coarse pixels that a method left out as cloud."""
    unfilled: GuideStack | None = None
    """The guides as they were given, if `with_filled_guides` has filled the gaps of ``guides``."""
    imaged: Tensor | None = None
    """(batch, 1, y, x): of each coarse pixel's guided part, the share with more than a DEM or classes."""
    provenance: tuple[Provenance, ...] = ()
    """In a stack of scenes, each sample's own label, time and tags. The stack has no time or tags: see `sample`."""
    wanted_layers: Collection[str] | None = None
    """The extra layers that will be asked of a fit to this scene, if that is known."""

    @classmethod
    def of(
        cls,
        observations: Sequence[Observation],
        *,
        albedo: bool = False,
        bounds: tuple[float, float] | None = None,
        known_psf: bool = False,
        typical_psf: bool = False,
        streamed: bool = False,
        progress: Progress | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> Scene:
        """Build a scene from its observations, of which the first is the coarse image.

        Albedo is reflective and lies within 0 and 1, unless ``bounds`` says otherwise. The other keywords are the
        attributes of the same names.
        """
        first, *others = observations
        assert first.footprint is not None
        guides = tuple(each for each in others if each.role == "guides")
        mask = next((each for each in others if each.role == "mask"), None)
        return cls(
            *first.whole(),
            first.footprint,
            time=first.time,
            label=first.label,
            provenance=first.provenance,
            guides=GuideStack(guides) if guides else None,
            extras=tuple(each for each in others if each.role not in ("guides", "mask")),
            mask=None if mask is None else lambda window: mask.read(window)[0],
            bounds=bounds or ((0.0, 1.0) if albedo else None),
            reflective=albedo,
            known_psf=known_psf,
            typical_psf=typical_psf,
            streamed=streamed,
            progress=progress,
            tags=tags or {},
        ).without_masked()

    @classmethod
    def blank(cls, footprint: Footprint, like: Tensor) -> Scene:
        """Build a scene with no coarse values, to stream fine layers through ``footprint``.

        It takes its batch size, type and device from ``like``.
        """
        zeros = like.new_zeros(len(like), 1, *footprint.coarse.shape)
        return cls.of([Observation.coarse(zeros, footprint)], streamed=True)

    @property
    def names(self) -> tuple[str, ...]:
        """Each guide channel's name, such as ``"red"``."""
        return () if self.guides is None else self.guides.names

    @property
    def times(self) -> list[Acquisition | None]:
        """When each sample's coarse image was taken. They differ in a stack of scenes."""
        return [each.time for each in self.provenance] or [self.time] * len(self.coarse)

    def observations(self, role: Role) -> tuple[Observation, ...]:
        """Return the guides, or the observations in one of the extra roles."""
        guides = () if self.guides is None else self.guides.observations
        return tuple(each for each in (*guides, *self.extras) if each.role == role)

    def bands(self) -> list[Scene]:
        """Return a scene for each coarse band."""
        scenes = []
        for band, (coarse, valid) in enumerate(zip(self.coarse.split(1, 1), self.valid.split(1, 1), strict=True)):
            extras = tuple(each.band(band) for each in self.extras)
            scenes.append(replace(self, coarse=coarse, valid=valid, extras=extras, whole=self, band=band))
        return scenes

    def sample(self, index: Samples) -> Scene:
        """Return the scene of one sample of the batch, or of some."""
        if len(self.coarse) == 1:
            return self
        mask, common = self.mask, Provenance(self.label, self.time, self.tags)
        (label, time, tags), provenance = sample_provenance(self.provenance, index, common)
        return replace(
            self,
            label=label,
            time=time,
            tags=tags,
            provenance=provenance,
            coarse=take(self.coarse, index),
            valid=take(self.valid, index),
            cloud=None if self.cloud is None else take(self.cloud, index),
            imaged=None if self.imaged is None else take(self.imaged, index),
            guides=None if self.guides is None else self.guides.sample(index),
            unfilled=None if self.unfilled is None else self.unfilled.sample(index),
            extras=tuple(each.sample(index) for each in self.extras),
            mask=None if mask is None else lambda window: take(mask(window), index),
            whole=None if self.whole is None else self.whole.sample(index),
        )

    def without_masked(self) -> Scene:
        """The scene less the coarse pixels that the mask excludes whole, so their values reach no neighbour."""
        if self.mask is None:
            return self
        plain = replace(self, footprint=replace(self.footprint, psf=PSF()))
        with torch.no_grad():
            kept, cover = plain.degrade(lambda tile: (cast(Tensor, tile.keep), None), linear=True, name="Masking")
        valid = self.valid * ((kept > _SLIVER) | (cover < _SLIVER))
        return replace(self, coarse=self.coarse * valid, valid=valid)

    def without_cloud(self, cloud: Tensor | None) -> Scene:
        """Return the scene less the coarse pixels where ``cloud`` is 1. None leaves it as it is."""
        if cloud is None:
            return self
        return replace(self, coarse=self.coarse * (1 - cloud), valid=self.valid * (1 - cloud), cloud=cloud)

    @property
    def limits(self) -> tuple[float, float] | None:
        """What results are clipped to: the bounds, or else the temperatures that a land surface can have."""
        return self.bounds or (_KELVIN_LIMITS if self.footprint.law == "t4" else None)

    def tile(self, window: Window, halo: Halo = (0, 0)) -> Tile:
        return Tile(self, window.pad(*halo).clip(self.footprint.fine))

    def tile_size(self, halo: Halo) -> int:
        """A tile's side that suits the device, and keeps the halo a minor part of the work."""
        if self.coarse.device.type == "cpu":
            side = max(512, min(256 * math.ceil(max(halo) / 24), 1024))
        else:  # Where the memory is known to allow it, four tiles are joined and share each kernel launch.
            side = WIDEST_TILE // 2 if self.largest_tile is None else WIDEST_TILE
        side = side if self.streamed else max(self.footprint.fine.shape)
        return min(side, self.largest_tile or side)

    def map(self, function: Callable[[Window], Out], windows: Iterable[Window], name: str) -> Iterable[Out]:
        work = list(windows)
        results = map_ordered(function, work, self.coarse.device)
        return results if self.progress is None else self.progress(results, len(work), name)

    def degrade(
        self,
        layers: Callable[[Tile], Weighted],
        halo: Halo = (0, 0),
        *,
        blur: Widths = 0.0,
        linear: bool = False,
        name: str = "Reading",
    ) -> tuple[Tensor, Tensor]:
        """Stream fine layers through the footprint: their coarse means, and the share of each pixel that they cover.

        ``layers`` looks ``halo`` pixels away at most. They are first blurred by ``blur`` fine pixels. With ``linear``
        they are not temperatures, and skip the footprint's law.
        """
        footprint = self.footprint
        law = "linear" if linear else footprint.law
        if self.streamed and np.max(blur) < _SLIGHT_BLUR * footprint.ratio:
            blur = 0.0
        reach = gaussian_radius(blur) + footprint.psf.radius(footprint.ratio)
        halo = halo[0] + reach, halo[1] + reach
        one_blur = reach > 0 and not footprint.psf.width and np.ptp(blur) == 0
        fused = one_blur and footprint.aligned and self.streamed and self.coarse.device.type == "cpu"

        def run(window: Window) -> tuple[Window, Tensor]:
            tile = self.tile(window, halo)
            image, weight = layers(tile)
            if weight is None and fused:
                view = footprint.view(window, image)
                assert isinstance(view, NestedView)
                sums = view.gather_blurred(to_linear(image, law), tile.window, gaussian_taps(blur)[0])
                return view.cells, _with_counts(sums, view, None)
            image = footprint.psf.blur(gaussian_blur(to_linear(image, law), blur, weight), footprint.ratio, weight)
            inside = window.within(tile.window)
            view = tile.view if tile.window == window else footprint.view(window, image)
            return view.cells, cell_sums(view, crop(image, inside), None if weight is None else crop(weight, inside))

        totals = None
        for cells, sums in self.map(run, footprint.fine.tiles(self.tile_size(halo)), name):
            totals = sums.new_zeros(*sums.shape[:2], *footprint.coarse.shape) if totals is None else totals
            add_into(totals, sums, cells)
        assert totals is not None
        sums, count, cover = totals[:, :-2], totals[:, -2:-1], totals[:, -1:].clamp(0, 1)
        # A sheared pixel's shares are rounded, so a coarse pixel that is only grazed can count less than nothing.
        count = count.clamp_min(1e-6).masked_fill(count < 0, torch.inf)
        return from_linear(sums / count if totals.requires_grad else sums.div_(count), law), cover


def cell_sums(view: View, image: Tensor, weight: Tensor | None) -> Tensor:
    """The image's weighted sums in each coarse pixel, then the weights' sum, then their cover. These add over tiles."""
    return _with_counts(view.gather(image if weight is None else image * weight), view, weight)


def _with_counts(sums: Tensor, view: View, weight: Tensor | None) -> Tensor:
    return torch.cat(
        [sums, *(part.expand(len(sums), 1, -1, -1) for part in (view.count(weight), view.cover(weight)))], 1
    )


class Tile:
    """A window of a scene. Whatever it holds is read or computed when first asked for."""

    def __init__(self, scene: Scene, window: Window) -> None:
        self.scene, self.window = scene, window
        self._known: dict[str, Any] = {}

    def for_band(self, scene: Scene) -> Tile:
        """The same window of another coarse band or of moved guides, which shares what was read and still holds."""
        if scene is self.scene:
            return self
        tile = Tile(scene, self.window)
        shared = ("view", "keep", "guides") if scene.guides is self.scene.guides else ("view", "keep")
        tile._known = {name: self._known[name] for name in shared if name in self._known}
        return tile

    def sample(self, index: int) -> Tile:
        """The same window of one sample of the batch. Its guides are cut from this tile's, and not read again."""
        tile, own = Tile(self.scene.sample(index), self.window), slice(index, index + 1)
        guides, present = self.guides
        tile._known["guides"] = guides[own], None if present is None else present[own]
        return tile

    def _once(self, name: str, compute: Callable[[], Out]) -> Out:
        # Before Python 3.12, functools.cached_property makes the threads of all tiles wait for one lock.
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    @property
    def view(self) -> View:
        return self._once("view", lambda: self.scene.footprint.view(self.window, self.scene.coarse, MARGIN))

    def cells(self, image: Tensor, margin: int = 0) -> Tensor:
        """The part of a scene-wide coarse image that the view covers."""
        return crop(image, self.view.cells.pad(margin))

    @property
    def keep(self) -> Tensor | None:
        """The user's mask."""
        mask = self.scene.mask
        return None if mask is None else self._once("keep", lambda: mask(self.window))

    @property
    def guides(self) -> Weighted:
        """The guides, zero where missing, and where they are all present and kept."""

        def read() -> Weighted:
            assert self.scene.guides is not None
            guides, present = self.scene.guides(self.window)
            return guides, present if self.keep is None else self.keep if present is None else present * self.keep

        return self._once("guides", read)

    @property
    def complete(self) -> Tensor | None:
        """Where every guide is present and kept, before any gap was filled. None stands for everywhere."""
        if self.scene.unfilled is None:
            return self.guides[1]
        given = Tile(replace(self.scene, guides=self.scene.unfilled), self.window)
        return self._once("complete", lambda: given.guides[1])

    @property
    def observed(self) -> Tensor:
        """The share of each fine pixel that lies in valid coarse pixels."""
        return self._once("observed", lambda: self.view.spread(self.cells(self.scene.valid)))

    @property
    def clouded(self) -> Tensor:
        """1 on the fine pixels that get no value because their coarse pixels were left out as cloud."""
        if self.scene.cloud is None:
            return torch.zeros_like(self.shown)
        under = (self.view.spread(self.cells(self.scene.cloud)) > _SLIVER) * (1 - self.shown)
        return under if self.keep is None else under * self.keep

    @property
    def shown(self) -> Tensor:
        """1 on the fine pixels that get a value."""

        def compute() -> Tensor:
            shown = self.observed if self.view.aligned else (self.observed > _SLIVER).to(self.observed.dtype)
            return shown if self.keep is None else shown * self.keep

        return self._once("shown", compute)
