"""The base of every method: fit once on the whole scene, then predict window by window."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypedDict, TypeVar

import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.footprint import LAWS, PSF, Footprint, Law
from sharpnet.ops.precision import full_precision
from sharpnet.scene import Halo, Observation, Scene, Tile
from sharpnet.utils.input_roles import Role

State = TypeVar("State")


class TensorOptions(TypedDict, total=False):
    """The options that describe bare tensors to a method. Raster files supply them by themselves. See `Sharpener`."""

    law: Law
    psf: float | None
    roles: Sequence[str] | None
    bounds: tuple[float, float] | None


@dataclass
class Report:
    """A description of one sample's fit, in plain types that JSON can hold."""

    cells: int
    """The number of coarse pixels that the fit learned from."""
    explained: float | None = None
    """The share of the coarse image's pixel-to-pixel variance that the guides account for."""
    model: dict[str, Any] = field(default_factory=dict)
    """The fitted parameters, by name."""
    notes: list[str] = field(default_factory=list)
    """Remarks for the user, as whole sentences."""
    explainer: str = "Guides explain"
    """The words that introduce ``explained`` in a run's summary."""


class Sharpener(nn.Module, ABC, Generic[State]):
    """The base class of every sharpening method.

    Call a method on tensors (see `forward`), or pass it to `sharpnet.sharpen` to run it on rasters. A subclass defines
    `fit`, `halo`, `predict` and `report`, and gets tiling, gaps and several bands from this class.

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
    """The roles among ``takes`` that the method cannot do without."""
    conserves: bool = False
    """Whether the method promises that its result averages back to the coarse image."""
    differentiable: bool = True
    """Whether gradients pass through the fit as well as the prediction."""
    guide_gradients: bool = True
    """Whether the guides get gradients, if it takes any. If not, a call with guides that require them warns."""
    extra_gradients: bool = True
    """Whether frames or references get gradients, if it takes any."""
    batches: bool = True
    """Whether the samples of a batch share each tensor operation, rather than taking turns."""
    stacks_on_cpu: bool = True
    """Whether a CPU is as quick on a stack of scenes as on one after another. If not, `sharpnet batch` makes none."""
    host_stages: tuple[str, ...] = ()
    """The steps that run on the CPU for one sample after another, whatever the device, such as ``"superpixels"``."""
    layers: tuple[str, ...] = ()
    """The names of the extra layers that `predict` can return, such as ``"standard_error"``."""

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
        """The arguments that the user gave. They also hold when `sharpnet.sharpen` runs the module on rasters."""

    @abstractmethod
    def fit(self, scene: Scene) -> State:
        """Learn from a whole scene. Each sample of the batch is fitted by itself.

        Args:
            scene: A scene with one coarse band.

        Returns:
            Whatever `halo`, `predict` and `report` need. The module itself does not change.
        """

    @abstractmethod
    def halo(self, state: State) -> Halo:
        """Return how many fine rows and columns away from a pixel `predict` looks."""

    @abstractmethod
    def predict(self, state: State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        """Predict one tile of the fine grid.

        Args:
            state: What `fit` returned.
            tile: The window to predict, with its halo.
            layers: The extra layers to compute, out of ``self.layers``.

        Returns:
            Finite (batch, 1, y, x) images by name, with ``"value"`` first. They need to be right only where
            ``tile.shown`` is 1, and further than the halo from the tile's edge.
        """

    @abstractmethod
    def report(self, state: State, sample: int = 0) -> Report:
        """Describe the fit in ``state`` for the sample of the batch with the index ``sample``."""

    def cloud(self, state: State) -> Tensor | None:
        """Return 1 on the coarse pixels (batch, 1, y, x) that the fit left out as cloud, or None if there are none."""
        return None

    def forward(self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
        """Sharpen a batch of coarse images. Under autocast the method still computes in float32 or better.

        Args:
            coarse: (batch, band, y, x), with NaN in gaps. Each band is sharpened by itself.
            guides: (batch or 1, channel, y * factor, x * factor), with NaN in gaps.
            mask: (batch or 1, 1, ...) of the coarse or the fine size. Its nonzero pixels are kept.

        Returns:
            (batch, band, y * factor, x * factor), with NaN under coarse gaps and outside the mask.
        """
        return self._sharpen(self.scene(coarse, guides, mask), coarse)

    def _sharpen(self, scene: Scene, coarse: Tensor) -> Tensor:
        """Fit and predict each band of a scene in one piece. The result takes the floating type of ``coarse``."""
        bands = []
        with full_precision(coarse.device):
            for band in scene.bands():
                state = self.fit(band)
                tile = band.without_cloud(self.cloud(state)).tile(band.footprint.fine)
                bands.append(self.predict(state, tile)["value"].masked_fill(tile.shown == 0, torch.nan))
        return torch.cat(bands, 1).to(coarse.dtype if coarse.is_floating_point() else bands[0].dtype)

    def scene(self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None) -> Scene:
        """Check the arguments of `forward`, and return them as the `Scene` that `fit` takes."""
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
        if guides is not None and guides.requires_grad and torch.is_grad_enabled() and not self.guide_gradients:
            warn(
                f"{type(self).__name__} passes no gradients to its guides, so a network that makes them will not "
                "learn. Use LocalRidge or GWRK, or detach the guides."
            )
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
            fine_inputs += Observation.guides(guides, self._names(guides.shape[1]))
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
