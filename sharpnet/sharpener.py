"""The base of every method: fit once on the whole scene, then predict window by window."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypedDict, TypeVar

import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import LAWS, PSF, Footprint, Law
from sharpnet.scene import Halo, Observation, Scene, Tile
from sharpnet.utils.input_roles import Role

State = TypeVar("State")


class TensorOptions(TypedDict, total=False):
    """What a method is told about bare tensors. Files say it themselves. See `Sharpener`."""

    law: Law
    psf: float | None
    roles: Sequence[str] | None
    bounds: tuple[float, float] | None


@dataclass
class Report:
    """What a fit found for one sample, in plain types that JSON can hold."""

    cells: int
    """The coarse pixels that it learned from."""
    explained: float | None = None
    """The share of the coarse image's pixel-to-pixel variance that the guides account for."""
    model: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    explainer: str = "Guides explain"
    """How the closing lines bring in ``explained``."""


class Sharpener(nn.Module, ABC, Generic[State]):
    """A sharpening method.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        law: How values average: ``"linear"`` (the default), or ``"t4"`` for temperatures in kelvin.
        psf: The standard deviation, in coarse pixels, of a Gaussian that blurs before each pixel averages.
        roles: A name for each guide channel, such as ``"red"`` or ``"ndvi"``.
        bounds: The range that results are kept within, such as ``(0, 1)`` for albedo.
    """

    takes: tuple[Role, ...] = ()
    """The roles of the inputs that it uses beside the coarse image and the mask, such as ``"guides"``."""
    needs: tuple[Role, ...] = ()
    """Those of them that it cannot do without."""
    conserves: bool = False
    """Whether its result averages back to the coarse image."""
    differentiable: bool = True
    """Whether its gradients cross the fit as well as the prediction."""
    layers: tuple[str, ...] = ()
    """What ``predict`` can add to the values."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        law: Law | None = None,
        psf: float | None = None,
        roles: Sequence[str] | None = None,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        if law is not None and law not in LAWS:
            raise unknown("law", law, LAWS)
        if factor is not None and not factor >= 1:
            raise SharpnetError(f"factor is {factor}, but it counts fine pixels across a coarse one. Give 1 or more.")
        if bounds is not None and not bounds[0] < bounds[1]:
            raise SharpnetError(f"bounds is {bounds}. Give the lower end first.")
        self.law: Law
        self.factor, self.law, self.psf, self.roles, self.bounds = factor, law or "linear", psf, roles, bounds
        given = {"factor": factor, "law": law, "psf": psf, "roles": roles, "bounds": bounds}
        self.stated = {key: value for key, value in given.items() if value is not None}
        """Those of the above that were given. They also hold when `sharpnet.sharpen` runs the module on rasters."""

    @abstractmethod
    def fit(self, scene: Scene) -> State:
        """Learn from a scene with one coarse band. Each sample of the batch is fitted by itself."""

    @abstractmethod
    def halo(self, state: State) -> Halo:
        """How far ``predict`` looks from a fine pixel."""

    @abstractmethod
    def predict(self, state: State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        """Finite (batch, 1, y, x) images over the tile: ``"value"`` first, then those that ``layers`` asks for.

        They need to be right only where the tile is shown, and further than the halo from its edge.
        """

    @abstractmethod
    def report(self, state: State, sample: int = 0) -> Report:
        """Describe the fit."""

    def forward(self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
        """Sharpen ``coarse`` (batch, band, y, x) to (batch, band, y * factor, x * factor).

        ``guides`` is (batch, channel, y * factor, x * factor). NaN marks a gap in either. ``mask`` has the coarse or
        the fine size and keeps its nonzero pixels. The result is NaN under coarse gaps and outside the mask.
        """
        return self._sharpen(self.scene(coarse, guides, mask), coarse)

    def _sharpen(self, scene: Scene, coarse: Tensor) -> Tensor:
        """Fit and predict each band of a scene in one piece. The result takes the floating type of ``coarse``."""
        bands = []
        for band in scene.bands():
            tile = band.tile(band.footprint.fine)
            bands.append(self.predict(self.fit(band), tile)["value"].masked_fill(tile.shown == 0, torch.nan))
        return torch.cat(bands, 1).to(coarse.dtype if coarse.is_floating_point() else bands[0].dtype)

    def scene(self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None) -> Scene:
        """The scene that ``forward`` fits."""
        for name, image in (("coarse", coarse), ("guides", guides), ("mask", mask)):
            if not isinstance(image, Tensor) and (image is not None or name == "coarse"):
                raise SharpnetError(
                    f"{name} is of type {type(image).__name__}. Give a tensor, as from torch.as_tensor."
                )
            if image is not None and (image.ndim != 4 or len(image) not in (1, len(coarse)) or not coarse.numel()):
                raise SharpnetError(
                    f"{name} has shape {tuple(image.shape)}. Give (batch, channel, y, x), with coarse's batch size."
                )
        guides = None if guides is None or guides.shape[1] == 0 else guides
        if guides is None and "guides" in self.needs:
            raise SharpnetError(f"{type(self).__name__} needs guides. Pass some, or use ATPK, which takes none.")
        if guides is None and self.factor is None:
            raise SharpnetError(f"With no guides the fine size is unknown. Build {type(self).__name__} with a factor.")
        shape = coarse.shape[-2], coarse.shape[-1]
        factor = self.factor or (1 if guides is None else guides.shape[-1] / shape[1])
        footprint = Footprint.nested(shape, factor, self.law, PSF(self.psf or 0.0))
        fine = footprint.fine.shape
        if guides is not None and (guides.shape[-2:] != fine or factor < 1):
            raise SharpnetError(
                f"The guides are {tuple(guides.shape[-2:])} pixels, but {shape} coarse pixels at factor {factor:g} "
                f"make {fine}. Crop them to match, or use sharpnet.sharpen, which takes any grids."
            )
        if mask is not None and (mask.shape[1] != 1 or mask.shape[-2:] not in (shape, fine)):
            raise SharpnetError(f"mask has shape {tuple(mask.shape)}. Give one channel of {shape} or {fine} pixels.")

        coarse = coarse.to(torch.promote_types(coarse.dtype, torch.float32))  # Half precision has 0.25 K steps.
        fine_inputs = []
        if mask is not None:
            kept = (mask.nan_to_num() if mask.is_floating_point() else mask) != 0
            if mask.shape[-2:] == shape:
                coarse = coarse.masked_fill(~kept, torch.nan)
            else:
                fine_inputs.append(Observation.fine(kept.to(coarse.dtype).expand(len(coarse), -1, -1, -1), "mask"))
        if self.law == "t4" and bool((coarse.isfinite() & ((coarse < 150) | (coarse > 500))).any()):
            raise SharpnetError(
                "law='t4' takes kelvin, but coarse has values outside 150 to 500. Convert it, and mark gaps with NaN."
            )
        if guides is not None:
            guides = guides.to(coarse.dtype).expand(len(coarse), -1, -1, -1)
            fine_inputs.append(Observation.fine(guides, "guides", self._names(guides.shape[1])))
        return Scene.of(
            [Observation.coarse(coarse, footprint), *fine_inputs],
            albedo=self.bounds is not None and tuple(self.bounds) == (0, 1),
            bounds=self.bounds,
            known_psf=self.psf is not None,
        )

    def _names(self, count: int) -> tuple[str, ...]:
        roles = [""] * count if self.roles is None else self.roles
        names = tuple(f"guide{i}" if role in ("", "-") else role.lower() for i, role in enumerate(roles, 1))
        if len(set(names)) != count or len(names) != count:
            raise SharpnetError(f"roles is {self.roles}, but the guides have {count} channels. Give each its own name.")
        return names
