"""The options that guided methods share: which features to use, and how far to blur them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

from sharpnet.errors import SharpnetError
from sharpnet.features import FeatureOptions, Features, build
from sharpnet.regressors.base import require_at_least
from sharpnet.scene import Scene
from sharpnet.sharpener import TensorOptions


class SceneOptions(TensorOptions, FeatureOptions, total=False):
    """The options that describe a scene to any guided method. See `Sharpener` and `FeatureOptions`."""


def split_options(options: SceneOptions) -> tuple[TensorOptions, FeatureOptions]:
    """Separate the options for `Sharpener` from those for derived features."""
    for_features = {key: value for key, value in options.items() if key in FeatureOptions.__annotations__}
    for_tensors = {key: value for key, value in options.items() if key not in for_features}
    return cast(TensorOptions, for_tensors), cast(FeatureOptions, for_features)


@dataclass(frozen=True)
class GuideSettings:
    """A user's ``features``, ``guide_blur`` and ``guide_blur_m``, with the options of derived features."""

    names: Sequence[str] | None
    blur: float | None
    blur_m: float | None
    feature_options: FeatureOptions

    def __post_init__(self) -> None:
        require_at_least(0, guide_blur=self.blur, guide_blur_m=self.blur_m)

    def features(self, scene: Scene, extras: Iterable[str] = ()) -> Features:
        """Return the features that the user named, or else every guide and the ``extras`` that the guides allow."""
        return build(scene, self.names, extras, self.feature_options)

    def blur_pixels(self, scene: Scene, default: float = 0.0) -> float:
        """Return the standard deviation of the guides' blur in the scene's fine pixels."""
        blur = default if self.blur is None else self.blur
        if self.blur_m is not None:
            if scene.footprint.fine_size is None:
                raise SharpnetError("guide_blur_m needs images on a map. For tensors give guide_blur, in fine pixels.")
            blur = self.blur_m / scene.footprint.fine_size
        if blur > (most := max(scene.footprint.ratio, 3.0)):
            raise SharpnetError(
                f"A guide blur of {blur:g} fine pixels leaves no detail. Give at most {most:.3g}; 0.7 is usual."
            )
        return blur
