"""The learned method's three networks as one module, and the checkpoint file that holds them."""

import copy
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import nn

from sharpnet.errors import SharpnetError
from sharpnet.io import database
from sharpnet.methods.learned.networks.guided import Corrector, Encoder
from sharpnet.methods.learned.networks.layers import Convolution
from sharpnet.methods.learned.networks.unguided import Upsampler
from sharpnet.utils.atomic import PathLike
from sharpnet.utils.resources import shipped_weights

METHOD = "sharpnet"
ARCHITECTURE = 1
"""The version of the networks' layers and inputs. A checkpoint works only with its own version."""

_NARROWEST, _WIDEST = 8, 512


@dataclass(frozen=True)
class Sizes:
    """The networks' widths in channels, and the number of features that the encoder makes."""

    encoder: int = 16
    features: int = 16
    corrector: int = 16
    upsampler: int = 48

    def __post_init__(self) -> None:
        for name, size in asdict(self).items():
            if not isinstance(size, int) or not _NARROWEST <= size <= _WIDEST:
                raise SharpnetError(f"The size of the {name} is {size!r}. Give {_NARROWEST} to {_WIDEST} channels.")


class Networks(nn.Module):
    """The encoder, the corrector and the upsampler. Their attribute names are the keys in a checkpoint."""

    steady = True
    """Whether they run with the ``steady`` option by default. Checkpoints from release 0.1.0 keep their results."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        self.encoder = Encoder(sizes.encoder, sizes.features)
        self.corrector = Corrector(sizes.corrector, sizes.encoder)
        self.upsampler = Upsampler(sizes.upsampler)

    def turned(self, turn: int) -> "Networks":
        """Return a copy whose guided kernels are turned or mirrored by `Convolution.turn_`. 0 returns self."""
        if not turn:
            return self
        other = copy.deepcopy(self).requires_grad_(False)
        for layer in (*other.encoder.modules(), *other.corrector.modules()):
            if isinstance(layer, Convolution) and layer.size > 1:
                layer.turn_(turn)
        return other

    def save(self, path: PathLike, header: database.Header) -> None:
        """Write a checkpoint with the weights, their sizes and ``header``."""
        extra = header.extra | {"architecture": ARCHITECTURE, "sizes": asdict(self.sizes), "steady": self.steady}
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
        if found != ARCHITECTURE:
            raise SharpnetError(f"{path} names no known architecture. Copy or train it again.")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise SharpnetError(f"{path} holds weights that are not finite. Train it again with a lower trainer.rate.")
        try:
            with torch.random.fork_rng([]):  # Loading weights should not use up the caller's random numbers.
                networks = cls(Sizes(**header.extra["sizes"]))
            networks.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
        except (KeyError, TypeError, RuntimeError, SharpnetError) as error:
            raise SharpnetError(f"{path} does not hold sharpnet's layers. Copy or train it again.") from error
        networks.steady = path == shipped_weights() or header.extra.get("steady", False)
        return networks.requires_grad_(False)
