"""The checkpoint of a user's network: its weights, and the inputs that it was trained on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.io import database
from sharpnet.utils.paths import PathLike

VERSION = 1
"""The version of the facts that a network's checkpoint adds to a database's header."""

_FACTS = {"guides": list, "standardise": bool, "multiple_of": int, "options": dict}


@dataclass(frozen=True)
class ModuleCheckpoint:
    """A trained network's weights, with all that is needed to feed it as in training."""

    header: database.Header
    weights: Mapping[str, Tensor]
    guides: list[str]
    """The guide channels, in the order that the network takes them."""
    standardise: bool
    multiple_of: int
    """The number of fine pixels that the sides of its input must be a multiple of."""
    options: dict[str, Any]
    """The plain options that it was trained with. They are only compared, so a file never chooses code to run."""

    @classmethod
    def read(cls, path: PathLike, method: str) -> "ModuleCheckpoint":
        """Read the checkpoint of the network called ``method``. A damaged, foreign or newer file is refused."""
        header, arrays = database.load(path, method)
        version = header.extra.get("module_format")
        if isinstance(version, int) and version > VERSION:
            raise SharpnetError(f"{path} has module format {version}, from a newer sharpnet. Upgrade to use it.")
        if version != VERSION or not all(isinstance(header.extra.get(key), kind) for key, kind in _FACTS.items()):
            raise SharpnetError(f"{path} does not say which inputs its network takes. Copy or train it again.")
        weights = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return cls(header, weights, **{key: header.extra[key] for key in _FACTS})

    def save(self, path: PathLike) -> None:
        """Write the checkpoint whole or not at all."""
        facts = {key: getattr(self, key) for key in _FACTS}
        arrays = {
            name: (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
            for name, value in self.weights.items()
        }
        database.save(path, replace(self.header, extra=self.header.extra | facts | {"module_format": VERSION}), arrays)

    def restore(self, module: nn.Module) -> str | None:
        """Load the weights into a module. Return the first way in which they do not fit it, or None if they do."""
        try:
            module.load_state_dict(self.weights)
        except RuntimeError as error:
            return str(error).splitlines()[1].strip(" \t.")
        return None
