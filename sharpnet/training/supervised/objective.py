"""The loss and the optimiser that a trainer's config names."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sharpnet import layers
from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, unknown

LOSSES: dict[str, type[nn.Module]] = {
    "mse": layers.MSELoss,
    "mae": layers.MAELoss,
    "huber": layers.HuberLoss,
    "log-rmse": layers.LogRMSELoss,
    "gradient": layers.GradientLoss,
}

OptimiserFactory = Callable[..., torch.optim.Optimizer]


class WeightedLoss(nn.Module):
    """A weighted sum of losses. One that has no ``mask`` argument, such as torch's own, sees zeros outside the mask."""

    def __init__(self, terms: Sequence[tuple[float, Callable[..., Tensor]]]) -> None:
        super().__init__()
        self.terms = [(weight, loss, _takes_mask(loss)) for weight, loss in terms]
        self.parts = nn.ModuleList(loss for _, loss in terms if isinstance(loss, nn.Module))

    def forward(self, result: Tensor, truth: Tensor, mask: Tensor) -> Tensor:
        values = [
            weight * (loss(result, truth, mask=mask) if masked else loss(result, truth)).mean()
            for weight, loss, masked in self.terms
        ]
        return torch.stack(values).sum()


def _takes_mask(loss: Callable[..., Tensor]) -> bool:
    return "mask" in inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters


def choose_loss(given: str | Mapping[str, Any] | Callable[..., Tensor]) -> WeightedLoss:
    """Return the loss for a name, a weight for each of several names, a config with ``_target_``, or a function.

    >>> zeros = torch.zeros(1, 1, 2, 2)
    >>> choose_loss({"mse": 1, "mae": 10})(zeros + 2, zeros, zeros == 0)
    tensor(24.)
    """
    if isinstance(given, Mapping) and "_target_" in given:
        target = catalog.target(given)
        given = catalog.build(given) if isinstance(target, type) else partial(target, **catalog.keywords(given))
    if callable(given):
        return WeightedLoss([(1.0, given)])
    weights = given if isinstance(given, Mapping) and given else {str(given): 1.0}
    for name, weight in weights.items():
        if name not in LOSSES:
            raise unknown("trainer.loss", name, LOSSES)
        if not isinstance(weight, int | float) or not weight >= 0:
            raise SharpnetError(f"The loss {name} has the weight {weight!r}. Give a number of 0 or more.")
    return WeightedLoss([(weight, LOSSES[name]()) for name, weight in weights.items()])


def choose_optimiser(given: str | Mapping[str, Any] | OptimiserFactory, rate: float) -> OptimiserFactory:
    """Return a function that makes an optimiser for some parameters. An ``lr`` in its config replaces ``rate``.

    >>> choose_optimiser({"_target_": "torch.optim.SGD", "momentum": 0.9}, 0.1)([torch.zeros(1)]).defaults["momentum"]
    0.9
    """
    if isinstance(given, Mapping):
        config = {"_target_": "torch.optim.Adam"} | {key: value for key, value in given.items() if key != "_partial_"}
        kind, options = catalog.target(config), catalog.keywords(config)
    elif callable(given):
        kind, options = given, {}
    else:
        known = {name.lower(): each for name, each in vars(torch.optim).items() if _is_optimiser(each)}
        if (name := str(given).lower()) not in known:
            raise unknown("trainer.optimiser", given, sorted(known))
        kind, options = known[name], {}
    factory = partial(kind, **{"lr": rate} | options)
    try:
        factory([nn.Parameter(torch.zeros(2, 2))])
    except (TypeError, ValueError) as error:
        raise SharpnetError(f"Cannot build the optimiser: {error}. Correct trainer.optimiser.") from error
    return factory


def _is_optimiser(value: object) -> bool:
    return isinstance(value, type) and torch.optim.Optimizer in value.__mro__[1:]
