"""Sharpening without guides, by the fine pattern that an archive shows at the same place."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Window
from sharpnet.io.database import Header
from sharpnet.io.raster.resample import Aligner
from sharpnet.methods.archive.climatology_file import layer_name, read_climatology
from sharpnet.methods.interpolation import ATPK
from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.ops.analogues import Blend, kept_share
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import gaussian_blur, gaussian_radius
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop_extended
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.sharpener import Report, Sharpener, TensorOptions

_SAME_SIZE = 0.05
_MUCH_COARSER = 2.5


@dataclass(frozen=True)
class _Layers:
    """The archive's monthly patterns on a scene's fine grid."""

    names: list[str]
    readers: list[Aligner]

    def __call__(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """Return the patterns times their weights on a tile, and those weights: (1, n, y, x) each."""
        reference = tile.scene.coarse
        parts = [upload(reader.read(tile.window)[0], reference.device) for reader in self.readers]
        values, weights = torch.cat([part.to(reference.dtype).unflatten(0, (2, -1)) for part in parts], 1).split(1)
        return values, weights


@dataclass(frozen=True)
class _State:
    kriged: Any
    """The state of ATPK."""
    layers: _Layers | None = None
    detail: Callable[[Window], Tensor] | None = None
    conservation: Conservation = NO_CONSERVATION
    explained: Sequence[float] = ()
    known: Sequence[float] = ()
    """The share of each sample's coarse pixels that the archive saw."""
    shares: Sequence[Sequence[float]] = ()
    """Each sample's weights on the layers."""


class Climatology(Sharpener[_State]):
    """Area-to-point kriging, plus the detail that it would have missed in the archive's images of the place.

    The archive's layers, one for each month by day and by night, count as far as they resemble the coarse image nearby.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        database: A file from ``sharpnet train method=climatology``.
        window: The width in coarse pixels over which the resemblance is measured.
        modes: How many leading modes of the differences between the layers are fitted as well.
        blur: The standard deviation in fine pixels of a Gaussian that takes the archive's own noise off the pattern.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        The archive's patterns belong to places, so give it rasters. On bare tensors it is the same as `ATPK`.

        >>> import pathlib, tempfile, sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "patterns.db")
        ...     _ = sharpnet.train("climatology", "simulated:2", out=path, progress=False)
        ...     method = Climatology(database=path)
        >>> sharpnet.sharpen(landscape((48, 48)).coarse(4), factor=4, method=method, progress=False).data.shape
        (1, 48, 48)
    """

    layers = ("flags",)

    def __init__(
        self,
        factor: float | None = None,
        *,
        database: str | os.PathLike[str] | None = None,
        window: float = 4.0,
        modes: int = 10,
        blur: float = 0.6,
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, **options)
        if not (1 <= window <= 64 and 0 <= modes <= 16 and 0 <= blur <= 16):
            raise SharpnetError(
                f"window={window}, modes={modes} and blur={blur} do not all fit. "
                "Give a window of 1 to 64 coarse pixels, 0 to 16 modes and a blur of 0 to 16 fine pixels."
            )
        self.database, self.window, self.modes, self.blur, self.conserves = database, window, modes, blur, exact
        self.header: Header | None = None
        if database is not None:
            self.header, self.regions = read_climatology(database, "climatology")
        self.kriging = ATPK(exact=exact)

    def fit(self, scene: Scene) -> _State:
        layers, kriged = self._layers(scene), self.kriging.fit(scene)
        if layers is None:
            return _State(kriged)
        means, seen = (each.expand(len(scene.coarse), -1, -1, -1) for each in _degraded(scene, layers))
        blend = Blend.fit(kriged.anomaly, scene.valid, means, seen, scene.footprint.metric, self.window, self.modes)
        maps, completed = blend.maps, blend.complete(kriged.anomaly, scene.valid, means, seen, scene.footprint.metric)
        share = kept_share(self._coarsening(scene))

        def compute(tile: Tile) -> Tensor:
            view, (values, weights) = tile.view, layers(tile)
            smooth = kriged.spread(completed, tile)
            present = view.spread(tile.cells(seen))
            details = (values - smooth * weights) * present
            found = Blend.apply(view.sample(crop_extended(maps, view.cells)), details, weights * present)
            return share * gaussian_blur(found, self.blur)

        detail = cached_layer(scene, compute, (gaussian_radius(self.blur) + 1,) * 2, "Blending")
        conservation = NO_CONSERVATION
        if self.conserves:
            conservation = Conservation.fit(scene, lambda tile: _unconserved(kriged, detail, tile), (0, 0), close=False)
        known = weighted_mean(seen.amax(1, keepdim=True), scene.valid).flatten().tolist()
        trust = (blend.trust * seen).sum((2, 3))
        shares = (trust / trust.sum(1, keepdim=True).clamp_min(1e-12)).tolist()
        return _State(kriged, layers, detail, conservation, blend.explained, known, shares)

    def _layers(self, scene: Scene) -> _Layers | None:
        if self.header is None:
            raise SharpnetError(
                "climatology needs a database. Make one with 'sharpnet train method=climatology data.root=ARCHIVE "
                "out=FILE', and give it with --set database=FILE."
            )
        if scene.footprint.grids is None:  # Bare tensors have no place on a map.
            return None
        grid, regions = scene.footprint.grids[1], self.regions
        found = [(layers, reader) for layers, reader in (region.onto(grid) for region in regions) if reader]
        if not found:
            known = regions[0].grid(regions[0].extent).describe_bounds()
            more = " and more" if len(regions) > 1 else ""
            warn(
                f"{self.database} has no image of this place ({grid.describe_bounds()}), so the result is that of "
                f"atpk. It covers {known}{more}. Extend it with images from here."
            )
            return None
        names = [
            layer_name(layer) + (f"_{number}" if number > 1 else "")
            for number, (layers, _) in enumerate(found, 1)
            for layer in layers
        ]
        return _Layers(names, [reader for _, reader in found])

    def _coarsening(self, scene: Scene) -> float:
        """Return the side of the scene's coarse pixels, over that of the ones the database was trained for."""
        assert self.header is not None
        assert scene.footprint.fine_size is not None
        return scene.footprint.fine_size * scene.footprint.ratio / (self.header.pixel_size * self.header.factor)

    def _notes(self, scene: Scene, known: float) -> list[str]:
        assert self.header is not None
        notes, ours, theirs = [], scene.footprint.fine_size, self.header.pixel_size
        if known < 0.995:
            notes.append(f"The archive saw {known:.0%} of the coarse pixels. Elsewhere the result is that of atpk.")
        if ours is not None and abs(ours / theirs - 1) > _SAME_SIZE:
            notes.append(f"The database has pixels of {theirs:.4g} m, and was resampled to {ours:.4g} m.")
        if (coarsening := self._coarsening(scene)) > _MUCH_COARSER:
            notes.append(
                f"The database was trained for coarse pixels {coarsening:.1f} times smaller than these, and lacks the "
                f"wider patterns. Train one with data.factor={coarsening * self.header.factor:.0f} to have them."
            )
        return notes

    def halo(self, state: _State) -> Halo:
        return self.kriging.halo(state.kriged) if state.detail is None else state.conservation.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        if state.detail is None or state.layers is None:
            value = self.kriging.predict(state.kriged, tile)["value"]
            return finish(value, tile, layers, flags={OutputFlag.NO_GUIDE: torch.ones_like(value)})
        value = state.conservation(_unconserved(state.kriged, state.detail, tile), tile)
        flags = {OutputFlag.NO_GUIDE: state.layers(tile)[1].amax(1, keepdim=True) == 0} if "flags" in layers else {}
        return finish(value, tile, layers, flags=flags)

    def report(self, state: _State, sample: int = 0) -> Report:
        report = self.kriging.report(state.kriged, sample)
        if state.layers is None:
            notes = ["The archive never saw this place, so the result is that of atpk."]
            return Report(report.cells, None, report.model, notes, "The archive explains")
        known, shares = state.known[sample], dict(zip(state.layers.names, state.shares[sample], strict=True))
        model = report.model | {"archive_cover": known, "layer_shares": shares}
        notes = self._notes(state.kriged.scene, known)
        return Report(report.cells, state.explained[sample], model, notes, "The archive explains")


def _degraded(scene: Scene, layers: _Layers) -> tuple[Tensor, Tensor]:
    """Return the layers as the sensor would see them, and a mask of the coarse pixels that they mostly cover."""
    both, cover = scene.degrade(lambda tile: (torch.cat(layers(tile), 1), None), linear=True, name="Fitting")
    sums, shares = both.chunk(2, 1)
    seen = (shares * cover > 0.55).to(sums.dtype)
    return sums / shares.clamp_min(0.5) * seen, seen


def _unconserved(kriged: Any, detail: Callable[[Window], Tensor], tile: Tile) -> Tensor:
    return kriged.spread(kriged.anomaly, tile) + kriged.mean + detail(tile.window)
