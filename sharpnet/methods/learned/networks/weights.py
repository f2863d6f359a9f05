"""The learned method's networks as one module, and the checkpoint file that holds them."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sharpnet.errors import SharpnetError
from sharpnet.io import database
from sharpnet.methods.learned.networks.guided import FACTS, Corrector, Encoder
from sharpnet.methods.learned.networks.layers import Convolution, with_values
from sharpnet.methods.learned.networks.unguided import Upsampler
from sharpnet.utils.atomic import PathLike
from sharpnet.utils.resources import shipped_weights

METHOD = "sharpnet"
ARCHITECTURE = 2
"""The version of the networks' layers and inputs. Older checkpoints are brought up to it as they load."""

_NARROWEST, _WIDEST = 8, 512
_FIRST_FACTS = 10  # How many of the scene's facts architecture 1 had.


@dataclass(frozen=True)
class Sizes:
    """The networks' widths in channels, and the number of features that the encoder makes.

    ``corrector`` is that network's width at full resolution, and ``deep`` its width at half.
    """

    encoder: int = 16
    features: int = 16
    corrector: int = 16
    upsampler: int = 48
    deep: int = 32

    def __post_init__(self) -> None:
        for name, size in asdict(self).items():
            widest = 3 * _WIDEST if name == "deep" else _WIDEST
            if not isinstance(size, int) or not _NARROWEST <= size <= widest:
                raise SharpnetError(f"The size of the {name} is {size!r}. Give {_NARROWEST} to {widest} channels.")


class GuidedNetworks(nn.Module):
    """An encoder and a corrector: one member of the ensemble that sharpens with guides."""

    steady = True
    """False for a checkpoint from release 0.1.0, which keeps its results. It runs without the ``steady`` option by
    default and never in bfloat16. Its standard errors are the corrector's alone, and a smooth field gets no sharp
    detail."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        self.encoder = Encoder(sizes.encoder, sizes.features)
        self.corrector = Corrector(sizes.corrector, sizes.deep, sizes.encoder)

    def guided_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the encoder and the corrector."""
        return [*self.encoder.parameters(), *self.corrector.parameters()]

    def turned(self, turn: int) -> Self:
        """Return the networks with their guided kernels turned or mirrored, by `Convolution.turned_weight`."""
        if not turn:
            return self
        layers = (*self.encoder.modules(), *self.corrector.modules())
        return with_values(
            self, {layer.weight: layer.turned_weight(turn) for layer in layers if isinstance(layer, Convolution)}
        )

    def converted(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return the networks on ``device``, computing in ``dtype``. Unlike `to`, this leaves them as they are."""
        weight = self.encoder.mix.weight
        if (weight.device, weight.dtype) == (device, dtype):
            return self
        return with_values(self, {parameter: parameter.to(device, dtype) for parameter in self.parameters()})


class Networks(GuidedNetworks):
    """The ensemble's first member, its further members and the upsampler. Attribute names are a checkpoint's keys."""

    def __init__(self, sizes: Sizes, further: Sequence[Sizes] = ()) -> None:
        super().__init__(sizes)
        self.upsampler = Upsampler(sizes.upsampler)
        self.further = nn.ModuleList(map(GuidedNetworks, further))

    @property
    def members(self) -> list[GuidedNetworks]:
        """The members of the ensemble, in the order in which the passes take them."""
        return [each for each in self.modules() if isinstance(each, GuidedNetworks)]

    def joined(self, others: Sequence[GuidedNetworks]) -> "Networks":
        """Return a copy with ``others`` as the members after the first."""
        whole = copy.deepcopy(self)
        whole.further = nn.ModuleList(GuidedNetworks(other.sizes) for other in others)
        for member, other in zip(whole.members[1:], others, strict=True):
            member.encoder, member.corrector = copy.deepcopy((other.encoder, other.corrector))
        return whole

    def narrowed(self, deep: int) -> "Networks":
        """Return a quicker copy whose first corrector has only ``deep`` channels at half resolution, to be trained."""
        if deep > self.sizes.deep:
            raise SharpnetError(f"The size of deep is {deep}, but these weights have {self.sizes.deep}. Give no more.")
        other = copy.deepcopy(self)
        other.sizes = replace(self.sizes, deep=deep)
        other.corrector.narrow_(deep)
        return other

    def save(self, path: PathLike, header: database.Header) -> None:
        """Write a checkpoint with the weights, their sizes and ``header``."""
        extra = header.extra | {"architecture": ARCHITECTURE, "sizes": asdict(self.sizes), "steady": self.steady}
        extra["further"] = [asdict(member.sizes) for member in self.members[1:]]
        arrays = {name: value.detach().float().cpu().numpy() for name, value in self.state_dict().items()}
        database.save(path, replace(header, method=METHOD, extra=extra), arrays)

    @classmethod
    def load(cls, path: PathLike | None = None) -> "Networks":
        """Read a checkpoint, by default the shipped one. Its parameters come with gradients switched off."""
        path = shipped_weights() if path is None else path
        header, arrays = database.load(path, METHOD)
        found = header.extra.get("architecture")
        if isinstance(found, int) and found > ARCHITECTURE:
            raise SharpnetError(f"{path} has architecture {found}, from a newer sharpnet. Upgrade to use it.")
        if found not in (1, ARCHITECTURE):
            raise SharpnetError(f"{path} names no known architecture. Copy or train it again.")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise SharpnetError(f"{path} holds weights that are not finite. Train it again with a lower trainer.rate.")
        try:
            sizes = header.extra["sizes"]
            if found == 1:
                sizes, arrays = _from_architecture_1(sizes, arrays)
            with torch.random.fork_rng([]):  # Loading weights should not use up the caller's random numbers.
                networks = cls(Sizes(**sizes), [Sizes(**each) for each in header.extra.get("further", ())])
            networks.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
        except (KeyError, IndexError, TypeError, RuntimeError, SharpnetError) as error:
            raise SharpnetError(f"{path} does not hold sharpnet's layers. Copy or train it again.") from error
        networks.steady = header.extra.get("steady", found > 1)
        return networks.requires_grad_(False)


def _from_architecture_1(
    sizes: dict[str, int], arrays: dict[str, NDArray[Any]]
) -> tuple[dict[str, int], dict[str, NDArray[Any]]]:
    """Return the sizes and weights that compute the same in architecture 2: the facts that it added get no weight."""
    added = [_FIRST_FACTS] * (FACTS - _FIRST_FACTS)
    widened = {
        name: np.insert(arrays[name], added, 0, 1) for name in ("encoder.penalties.weight", "corrector.facts.0.weight")
    }
    return sizes | {"deep": 3 * sizes["corrector"]}, arrays | widened
