"""Multivariate adaptive regression splines (Friedman 1991): pruning, the fitted model, and its description."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.ops.filters import like
from sharpnet.ops.mars.forward import Term, grow

_CHUNK = 1 << 18  # Values of the basis that are held at once on the CPU, so that they stay in its cache.
_JITTER = 1e-12
_SAMPLES_PER_TERM = 4


class _Basis:
    """Evaluates terms at samples (k, n), which gives (terms, n)."""

    def __init__(self, terms: Sequence[Term], reference: Tensor) -> None:
        # A term with fewer hinges than the others is padded with factors of max(0, 0 * x + 1).
        self._factors = []
        for level in range(max(1, *map(len, terms))):
            hinges = [term[level] if level < len(term) else None for term in terms]
            variables = torch.as_tensor([hinge.variable if hinge else 0 for hinge in hinges], device=reference.device)
            signs = like([hinge.sign if hinge else 0 for hinge in hinges], reference)
            shifts = like([-hinge.sign * hinge.knot if hinge else 1 for hinge in hinges], reference)
            self._factors.append((variables, signs[:, None], shifts[:, None]))

    def __call__(self, x: Tensor) -> Tensor:
        first, *others = (x.index_select(0, at).mul_(signs).add_(shifts).relu_() for at, signs, shifts in self._factors)
        for factor in others:
            first = first * factor
        return first


@dataclass(frozen=True)
class Splines:
    """A fitted MARS model: a sum of terms times coefficients. The first term is the intercept."""

    terms: tuple[Term, ...]
    coefficients: tuple[float, ...]
    importance: tuple[float, ...]
    """For each variable, 0 to 100: the fall in error over the pruned models that hold it, relative to the greatest."""

    def __call__(self, x: Tensor) -> Tensor:
        """Predict (n,) from samples (k, n)."""
        basis, coefficients = _Basis(self.terms, x), like(self.coefficients, x)
        size = _CHUNK * (1 if x.device.type == "cpu" else 256) // len(self.terms)
        return torch.cat([coefficients @ basis(part) for part in x.split(size, 1)])

    def formula(self, names: Sequence[str], offset: float = 0.0) -> str:
        """Write the model plus ``offset`` as a Python expression in the variables' names."""
        parts = [f"{self.coefficients[0] + offset:.8g}"]
        for term, coefficient in zip(self.terms[1:], self.coefficients[1:], strict=True):
            hinges = (
                f"max(0, {names[variable]} {_signed(-knot)})" if sign > 0 else f"max(0, {knot:.8g} - {names[variable]})"
                for variable, knot, sign in term
            )
            parts.append(" * ".join([_signed(coefficient), *hinges]))
        return " ".join(parts)


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):.8g}"


@torch.no_grad()
def fit_splines(
    x: Tensor,
    y: Tensor,
    weight: Tensor | None = None,
    held_out: Tensor | None = None,
    *,
    terms: int = 300,
    degree: int = 1,
    knots: int = 64,
    tolerance: float = 1e-4,
    ridge: float = 0.0,
) -> Splines:
    """Fit MARS to variables ``x`` (k, n) and a target ``y`` (n,).

    Args:
        weight: (n,), positive.
        held_out: (n,), True for the samples that only choose among the pruned models. Without it generalised
            cross-validation chooses. The chosen terms' coefficients are fitted to all samples either way.
        terms: The most basis functions, besides the intercept, that the forward pass adds.
        degree: The most hinges in a term.
        knots: How many quantiles of each variable are tried as knots.
        tolerance: The forward pass ends when a step explains less than this share of the variance.
        ridge: The weight, beside the mean squared error, of the squared coefficients for standardised variables.
    """
    x, y = x.double(), y.double()
    weight = torch.ones_like(y) if weight is None else weight.double()
    learn = (x, y, weight) if held_out is None else (x[:, ~held_out], y[~held_out], weight[~held_out])
    count = len(learn[1])
    if count < 2 * _SAMPLES_PER_TERM:
        return Splines(((),), (float(weight @ y / weight.sum().clamp_min(1e-300)),), (0.0,) * len(x))
    level = float(learn[2] @ learn[1] / learn[2].sum())
    found = grow(*learn, min(terms + 1, count // _SAMPLES_PER_TERM), degree, knots, tolerance)

    moments = _moments(found, *learn, level)
    scale = torch.cat([moments.diagonal()[:-1].rsqrt(), torch.ones_like(y[:1])])
    moments = moments * scale * scale[:, None]
    variances = x.var(1).tolist()
    sizes = like([0, *(math.prod(variances[hinge.variable] for hinge in term) for term in found[1:]), 0], y)
    penalty = torch.diag(ridge * learn[2].sum() * sizes * scale.square())
    dropped, misfits = _eliminate(moments + penalty)
    errors = ((misfits @ moments) * misfits).sum(1).clamp_min(0)
    if held_out is None:
        left = torch.arange(len(found), 0, -1, device=y.device)
        parameters = left + (3 if degree > 1 else 2) * (left - 1) / 2
        scores = errors / (1 - parameters.double() / count).square()
    else:
        others = _moments(found, x[:, held_out], y[held_out], weight[held_out], level) * scale * scale[:, None]
        scores, moments = ((misfits @ others) * misfits).sum(1), moments + others
    good = scores <= scores.min() + 1e-9 * scores[-1]
    steps = int(good.nonzero()[-1])  # The smallest of the models that are equal but for rounding.

    kept = sorted({*range(len(found))} - {*dropped[:steps]})
    solved = _inverse((moments + penalty)[kept][:, kept]) @ moments[kept, -1] * scale[kept]
    solved[0] += level
    importance = _importance([found[index] for index in dropped[steps:]], errors[steps:].diff().tolist(), len(x))
    return Splines(tuple(found[index] for index in kept), tuple(solved.tolist()), importance)


def _moments(terms: list[Term], x: Tensor, y: Tensor, weight: Tensor, level: float) -> Tensor:
    """Return the weighted inner products among the terms and, last, the target less ``level``."""
    basis, total = _Basis(terms, x), x.new_zeros(len(terms) + 1, len(terms) + 1)
    for part, target, root in zip(x.split(2048, 1), (y - level).split(2048), weight.sqrt().split(2048), strict=True):
        columns = torch.cat([basis(part), target[None]]).mul_(root)
        total.addmm_(columns, columns.T)
    return total


def _inverse(products: Tensor) -> Tensor:
    return torch.linalg.inv_ex(products + torch.diag(_JITTER * products.diagonal()))[0]


def _eliminate(moments: Tensor) -> tuple[list[int], Tensor]:
    """Run the backward pass, which drops the least useful term again and again.

    It returns the terms in that order, and the model before and after each drop, as rows of coefficients with -1 for
    the target.
    """
    inverse = _inverse(moments[:-1, :-1])
    models, dropped = [inverse @ moments[:-1, -1]], []
    barred = torch.zeros_like(models[0])
    barred[0] = torch.inf
    for _ in range(len(inverse) - 1):
        index = int((models[-1].square() / inverse.diagonal().abs().clamp_min(1e-300) + barred).argmin())
        share = inverse[index] / inverse[index, index]
        models.append(models[-1] - share * models[-1][index])
        inverse = inverse - torch.outer(share, inverse[index])
        barred[index] = torch.inf
        dropped.append(index)
    return dropped, torch.nn.functional.pad(torch.stack(models), (0, 1), value=-1.0)


def _importance(terms: list[Term], costs: list[float], variables: int) -> tuple[float, ...]:
    """Score the variables as R's earth does, from the kept terms in order of elimination and their costs."""
    totals, present = [0.0] * variables, set[int]()
    for term, cost in zip(terms[::-1], costs[::-1], strict=True):
        present |= {hinge.variable for hinge in term}
        for variable in present:
            totals[variable] += max(cost, 0.0)
    return tuple(100 * (total / (max(totals) or 1)) ** 0.5 for total in totals)
