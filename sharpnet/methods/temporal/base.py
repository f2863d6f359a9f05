"""The base of the methods that take references, and the sorting of a scene's references."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.scene import Observation, Scene
from sharpnet.sharpener import Sharpener, State
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

_OVERPASS_HOURS = 1.5  # Terra passes a place up to this long after Landsat.
_DAYLIGHT_HOURS = 12.0


class ReferenceSharpener(Sharpener[State]):
    """A method that needs references: fine images of the coarse image's quantity at other times."""

    takes: tuple[Role, ...] = ("references",)
    needs: tuple[Role, ...] = ("references",)

    def forward(
        self,
        coarse: Tensor,
        guides: Tensor | None = None,
        mask: Tensor | None = None,
        references: Sequence[Tensor] = (),
    ) -> Tensor:
        """Sharpen a batch of coarse images with the help of fine images of other times.

        Args:
            coarse: (batch, band, y, x), with NaN in gaps.
            guides: See `Sharpener.forward`.
            mask: See `Sharpener.forward`.
            references: Images (batch or 1, band, y * factor, x * factor), with NaN in gaps. They count as undated.

        Returns:
            (batch, band, y * factor, x * factor).
        """
        if isinstance(references, Tensor) or not references:
            raise SharpnetError(f"{type(self).__name__} needs references. Pass a list of fine images as references=.")
        if guides is None and self.factor is None:  # The first reference gives the factor.
            scene = replace(self.scene(coarse, references[0][:, :1].detach(), mask), guides=None)
        else:
            scene = self.scene(coarse, guides, mask)
        shape, extras = (coarse.shape[1], *scene.footprint.fine.shape), []
        for number, image in enumerate(references, 1):
            if image.shape[1:] != shape or len(image) not in (1, len(coarse)):
                raise SharpnetError(
                    f"Reference {number} has shape {tuple(image.shape)}, but the result has {(len(coarse), *shape)}. "
                    "Crop it to match, or use sharpnet.sharpen, which takes any grids."
                )
            reference = Observation.fine(image.to(scene.coarse.dtype).expand(len(coarse), -1, -1, -1), "references")
            extras.append(replace(reference, label=f"reference {number}", shared=len(image) == 1))
        return self._sharpen(replace(scene, extras=tuple(extras)), coarse)


def fine_references(scene: Scene) -> list[Observation]:
    """Return the references that lie on the fine grid. The others are the coarse sensor's images of their dates."""
    return [each for each in scene.observations("references") if each.footprint is None]


def coarse_partner(scene: Scene, reference: Observation) -> Observation | None:
    """Return the coarse sensor's image of a reference's overpass, if one is among the references."""
    coarse = [each for each in scene.observations("references") if each.footprint is not None]
    return next((each for each in coarse if same_overpass(scene, each.time, reference.time)), None)


def same_overpass(scene: Scene, first: Acquisition | None, second: Acquisition | None) -> bool:
    """Tell whether two images of a scene were taken at the same moment. For albedo the same day is enough."""
    if first is None or second is None:
        return False
    return first.same_overpass(second, _DAYLIGHT_HOURS if scene.reflective else _OVERPASS_HOURS)


def read_with_weight(reference: Observation, window: Window) -> tuple[Tensor, Tensor]:
    """Return a window of a fine reference, and a weight of that shape which is 1 where it is clear."""
    values, clear = reference.read(window)
    return values, torch.ones_like(values) if clear is None else clear.expand_as(values)
