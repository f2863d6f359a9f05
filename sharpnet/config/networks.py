"""Build a method from its config. A user's network gets its checkpoint's weights, and an adapter that feeds it."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, warn
from sharpnet.io.database import peek
from sharpnet.methods.module_adapter import BrokenModuleError, ModuleAdapter, channel_list
from sharpnet.methods.module_checkpoint import ModuleCheckpoint
from sharpnet.methods.named_guides import NamedGuides
from sharpnet.sharpener import Sharpener
from sharpnet.utils.options import plain_number

TRAINER = "module"
"""The trainer of every module that has parameters and names no other."""

_NOT_COMPARED = ("checkpoint", "factor", "seed", "guides", "standardise", "exact")
_TRIAL_FACTOR = 4


def build_method(config: Mapping[str, Any], factor: float | None = None) -> Sharpener[Any]:
    """Return the method that a config describes, with the weights of its ``checkpoint`` if it names one.

    Args:
        config: A config with ``_target_``.
        factor: The run's factor, for a plain module whose constructor takes one and whose config sets none.

    >>> type(build_method(catalog.config("unet"), factor=4).module).__name__
    'UNet'
    """
    if not (added := catalog.network_options(config)):
        method = catalog.build(config)
        return method if isinstance(method, Sharpener) else ModuleAdapter(method)
    config = {**config}
    feeding = {key: config[key] for key in added if config.get(key) is not None}
    path, name, saved = feeding.pop("checkpoint", None), catalog.resolve(config, guided=True)[0], None
    if path is not None:
        try:
            saved = ModuleCheckpoint.read(path, name)
        except SharpnetError as error:
            raise BrokenModuleError(str(error)) from error
        trained_at, asked = saved.header.factor, factor or config.get("factor")
        if asked is not None and asked != trained_at:
            raise SharpnetError(
                f"{path} was trained at factor {trained_at:g}, not {asked:g}. Train one with data.factor={asked:g}."
            )
        factor = trained_at
        recorded = {"guides": saved.guides, "standardise": saved.standardise}
        feeding = {"exact": bool(saved.options.get("exact"))} | feeding | recorded
        feeding = {key: value for key, value in feeding.items() if key in added}
    if "guides" in feeding:
        config["guides"] = feeding["guides"] = channel_list(feeding["guides"])

    module = _construct(at_factor(config, factor), name)
    if saved is not None:
        _restore(module, saved, path, config)
    if isinstance(module, Sharpener):
        return NamedGuides(module, saved.guides) if saved is not None and saved.guides else module
    adapter = ModuleAdapter(module, **feeding, trained=None if saved is None else saved.header)
    if saved is not None:
        adapter.multiple_of = max(adapter.multiple_of, saved.multiple_of)
    return adapter


def _construct(config: dict[str, Any], name: str) -> Any:
    """Build the module. Whatever goes wrong is its own mistake, and not a scene's."""
    parameter = inspect.signature(catalog.target(config)).parameters.get("factor")
    if parameter is not None and parameter.default is parameter.empty and config.get("factor") is None:
        raise BrokenModuleError(f"{name} needs a factor. Add a line such as 'factor: 4' to its config.")
    try:
        return catalog.build(config)
    except SharpnetError as error:
        raise BrokenModuleError(str(error)) from error
    except Exception as error:  # A user's constructor may raise anything.
        raise BrokenModuleError(f"Cannot build {name}: {type(error).__name__}: {error}. Check its config.") from error


def _restore(module: nn.Module, saved: ModuleCheckpoint, path: object, config: Mapping[str, Any]) -> None:
    """Load a checkpoint's weights, and name the options that differ from those of its training."""
    now = plain_options(config)
    changed = {key: value for key, value in saved.options.items() if now.get(key, value) != value and key != "exact"}
    settings = " ".join(f"--set {key}={value}" for key, value in changed.items())
    if (misfit := saved.restore(module)) is not None:
        remedy = f"Add {settings}, as in its training." if changed else "If its code has changed, train it again."
        raise BrokenModuleError(f"The weights in {path} do not fit {saved.header.method}: {misfit}. {remedy}")
    if changed:
        warn(f"{path} was trained with other options. To run it as it was trained, add {settings}.")


def plain_options(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the numbers and words among a network's options, as its checkpoint records them. Paths are left out."""
    values = {key: option.default for key, option in catalog.options(config).items() if key not in _NOT_COMPARED}
    return {
        key: value
        for key, value in values.items()
        if isinstance(value, int | float) or (isinstance(value, str) and not os.path.exists(value))
    }


def trainer_name(config: Mapping[str, Any]) -> str | None:
    """Return the trainer that a config names, or else that of a module with parameters, or None.

    >>> trainer_name({"_target_": "sharpnet.layers.UNet"}), trainer_name(catalog.config("atprk"))
    ('module', None)
    """
    if (named := catalog.trainer_name(config)) is not None or not catalog.network_options(config):
        return named
    return TRAINER if any(parameter.requires_grad for parameter in _trial(config, 0).parameters()) else None


def lacks_weights(config: Mapping[str, Any]) -> bool:
    """Tell whether a network would run on random weights: it has no checkpoint, and two seeds build it differently."""
    if "checkpoint" not in catalog.network_options(config) or config.get("checkpoint") is not None:
        return False
    pairs = zip(_trial(config, 0).parameters(), _trial(config, 1).parameters(), strict=True)
    return any(nn.parameter.is_lazy(one) or not torch.equal(one, other) for one, other in pairs)


def with_guides(config: Mapping[str, Any], names: Sequence[str] | None, factor: float) -> dict[str, Any]:
    """Return a config with ``names`` as its guides, if it is a plain module that names none of its own."""
    if names is None or "guides" not in catalog.network_options(config) or config.get("guides") is not None:
        return dict(config)
    names_none = _needs_names(config) or _trial(at_factor(config, factor), 0).channels is None
    return {**config, "guides": list(names)} if names_none else dict(config)


def _trial(config: Mapping[str, Any], seed: int) -> nn.Module:
    """Build a method with no checkpoint, only to look at its parameters."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        untrained = {key: value for key, value in config.items() if key != "checkpoint"}
        return build_method(untrained | ({"guides": ["ndvi"]} if _needs_names(config) else {}), _TRIAL_FACTOR)


def _needs_names(config: Mapping[str, Any]) -> bool:
    """Tell whether the constructor cannot do without the names of its guides, and the config gives none."""
    parameter = inspect.signature(catalog.target(config)).parameters.get("guides")
    return parameter is not None and parameter.default is parameter.empty and config.get("guides") is None


def at_factor(config: Mapping[str, Any], factor: float | None) -> dict[str, Any]:
    """Return a config with a run's factor, if its constructor takes one and it sets none."""
    if factor is None or config.get("factor") is not None or "factor" not in catalog.options(config):
        return dict(config)
    return {**config, "factor": plain_number(factor)}


def fits_checkpoint(config: Mapping[str, Any]) -> bool:
    """Tell whether a config's ``checkpoint`` may be its own, so that one given to several methods reaches only that."""
    reads_ours = "checkpoint" in catalog.network_options(config) or catalog.resolve(config, True)[0] in catalog.names()
    if config.get("checkpoint") is None or not reads_ours:
        return True
    return peek(config["checkpoint"]).method == catalog.resolve(config, guided=True)[0]
