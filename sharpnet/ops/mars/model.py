"""Multivariate adaptive regression splines (Friedman 1991): pruning, the fitted model, and its description."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import like
from sharpnet.ops.mars.forward import Term, grow
from sharpnet.ops.packing import pack

_CHUNK = 1 << 18  # Values of the basis that are held at once on the CPU, so that they stay in its cache.
_JITTER = 1e-12
_SAMPLES_PER_TERM = 4


class _Basis:
    """Evaluates each model's terms at its samples (batch, k, n). That gives (batch, terms, n), padded with zeros."""

    def __init__(self, models: Sequence[Sequence[Term]], reference: Tensor) -> None:
        self.size, variables = max(map(len, models)), reference.shape[1]
        degree = max(1, *(len(term) for terms in models for term in terms))
        # A term with fewer hinges than the others is padded with factors of max(0, 0 * x + 1).
        rows, signs, shifts = np.zeros((3, degree, len(models), self.size))
        for model, terms in enumerate(models):
            shifts[:, model, : len(terms)] = 1
            for number, term in enumerate(terms):
                for level, (variable, knot, sign) in enumerate(term):
                    at = level, model, number
                    rows[at], signs[at], shifts[at] = model * variables + variable, sign, -sign * knot
        rows_by_level = upload(rows.reshape(degree, -1), reference.device, torch.long)
        scales = (like(table.reshape(degree, -1, 1), reference) for table in (signs, shifts))
        self._factors = list(zip(rows_by_level, *scales, strict=True))

    def __call__(self, x: Tensor) -> Tensor:
        flat = x.flatten(0, 1)
        first, *others = (flat.index_select(0, at).mul_(sign).add_(shift).relu_() for at, sign, shift in self._factors)
        for factor in others:
            first = first * factor
        return first.view(len(x), self.size, -1)


@dataclass(frozen=True)
class Splines:
    """A fitted MARS model: a sum of terms times coefficients. The first term is the intercept."""

    terms: tuple[Term, ...]
    coefficients: tuple[float, ...]
    importance: tuple[float, ...]
    """For each variable, 0 to 100: the fall in error over the pruned models that hold it, relative to the greatest."""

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


def predict(models: Sequence[Splines], x: Tensor) -> Tensor:
    """Predict (batch, n) from each model's samples (batch, k, n)."""
    basis = _Basis([model.terms for model in models], x)
    coefficients = like(_padded([model.coefficients for model in models]), x)[:, None]
    size = _CHUNK * (1 if x.device.type == "cpu" else 256) // basis.size
    return torch.cat([coefficients @ basis(part) for part in x.split(size, 2)], 2)[:, 0]


def _padded(rows: Sequence[Sequence[float]]) -> np.ndarray:
    size = max(map(len, rows))
    return np.array([[*row, *[0.0] * (size - len(row))] for row in rows])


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
) -> list[Splines]:
    """Fit one MARS model for each sample of a batch, to variables ``x`` (batch, k, n) and a target ``y`` (batch, n).

    Args:
        weight: (batch, n), 0 for the columns to leave out.
        held_out: (batch, n), True for the columns that only choose among the pruned models. Without any, generalised
            cross-validation chooses. The chosen terms' coefficients are fitted to all columns either way.
        terms: The most basis functions, besides the intercept, that the forward pass adds.
        degree: The most hinges in a term.
        knots: How many quantiles of each variable are tried as knots.
        tolerance: The forward pass ends when a step explains less than this share of the variance.
        ridge: The weight, beside the mean squared error, of the squared coefficients for standardised variables.
    """
    x, y = x.double(), y.double()
    weight = torch.ones_like(y) if weight is None else weight.double()
    used = weight > 0
    held = torch.zeros_like(used) if held_out is None else held_out & used
    learn, check = (_columns(x, y, weight, chosen) for chosen in (used & ~held, held))
    count, total = (learn[2] > 0).sum(1, keepdim=True), learn[2].sum(1, keepdim=True)
    level = (learn[2] * learn[1]).sum(1, keepdim=True) / total.clamp_min(1e-300)
    most = (count[:, 0] // _SAMPLES_PER_TERM).clamp(1, terms + 1).tolist()
    found = grow(*learn, most, degree, knots, tolerance)

    basis = _Basis(found, x)
    moments, others = _moments(basis, *learn, level), _moments(basis, *check, level)
    norms = moments.diagonal(dim1=1, dim2=2)[:, :-1]
    scale = F.pad(norms.clamp_min(1e-300).rsqrt() * (norms > 0), (0, 1), value=1.0)
    moments, others = (table * scale[:, None] * scale[..., None] for table in (moments, others))
    variances = _variances(x, used).tolist()
    sizes = [
        [0, *(math.prod(variance[hinge.variable] for hinge in term) for term in own[1:]), 0]
        for own, variance in zip(found, variances, strict=True)
    ]
    # A 1 on the diagonal of each padded term keeps the system solvable, and gives that term a coefficient of 0.
    penalty = torch.diag_embed(ridge * total * like(_padded(sizes), y) * scale.square() + (scale == 0))
    dropped, misfits = _eliminate(moments + penalty, norms == 0)
    errors = ((misfits @ moments) * misfits).sum(2).clamp_min(0)

    left = torch.arange(basis.size, 0, -1, device=y.device)
    parameters = left + (3 if degree > 1 else 2) * (left - 1) / 2
    by_gcv = errors / (1 - parameters.double() / count.clamp_min(2)).square()
    scores = torch.where(held.any(1, keepdim=True), ((misfits @ others) * misfits).sum(2), by_gcv)
    scores = scores.masked_fill(left > (norms > 0).sum(1, keepdim=True).clamp_min(1), torch.inf)
    good = scores <= scores.amin(1, keepdim=True) + 1e-9 * scores[:, -1:].abs()
    steps = (good * (basis.size - left)).amax(1)  # The smallest of the models that are equal but for rounding.

    kept = torch.ones_like(norms).scatter_(1, dropped, (basis.size - left[:-1] >= steps[:, None]).double())
    moments = moments + others
    system = (moments + penalty)[:, :-1, :-1] * kept[:, None] * kept[..., None] + torch.diag_embed(1 - kept)
    solved = (_inverse(system) @ (moments[:, :-1, -1:] * kept[..., None]))[..., 0] * scale[:, :-1]
    solved[:, :1] += level
    on_host = (table.tolist() for table in (steps, dropped, solved, errors.diff(dim=1)))
    return [_pruned(x.shape[1], *each) for each in zip(found, *on_host, strict=True)]


def _columns(x: Tensor, y: Tensor, weight: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's chosen columns, padded to one length with columns of no weight."""
    places, real = pack(chosen)
    return x.take_along_dim(places[:, None], 2), y.gather(1, places), weight.gather(1, places) * real


def _variances(x: Tensor, used: Tensor) -> Tensor:
    used, count = used[:, None], used.sum(1)[:, None, None]
    centred = (x - (x * used).sum(2, keepdim=True) / count.clamp_min(1)) * used
    return centred.square().sum(2) / (count[..., 0] - 1).clamp_min(1)


def _pruned(
    variables: int, terms: list[Term], steps: int, dropped: list[int], coefficients: list[float], costs: list[float]
) -> Splines:
    """Return the model that is left after the first ``steps`` of the terms in ``dropped`` are gone."""
    kept = sorted({*range(len(terms))} - {*dropped[:steps]})
    importance = _importance([terms[index] for index in dropped[steps:]], costs[steps:], variables)
    return Splines(tuple(terms[index] for index in kept), tuple(coefficients[index] for index in kept), importance)


def _moments(basis: _Basis, x: Tensor, y: Tensor, weight: Tensor, level: Tensor) -> Tensor:
    """Return the weighted inner products among the terms and, last, the target less ``level``."""
    total = x.new_zeros(len(x), basis.size + 1, basis.size + 1)
    for part, target, root in zip(*(layer.split(2048, -1) for layer in (x, y - level, weight.sqrt())), strict=True):
        columns = torch.cat([basis(part), target[:, None]], 1).mul_(root[:, None])
        total.baddbmm_(columns, columns.mT)
    return total


def _inverse(products: Tensor) -> Tensor:
    return torch.linalg.inv_ex(products + torch.diag_embed(_JITTER * products.diagonal(dim1=1, dim2=2)))[0]


def _eliminate(moments: Tensor, padding: Tensor) -> tuple[Tensor, Tensor]:
    """Run the backward pass, which drops the ``padding`` (batch, terms), then the least useful term again and again.

    It returns the terms in that order (batch, terms - 1), and the models before and after each drop, as rows of
    coefficients with -1 for the target.
    """
    inverse, each = _inverse(moments[:, :-1, :-1]), torch.arange(len(moments), device=moments.device)
    models, dropped = [(inverse @ moments[:, :-1, -1:])[..., 0]], [each.new_empty(len(each), 0)]
    barred = -padding.double()
    barred[:, 0] = torch.inf
    for _ in range(inverse.shape[1] - 1):
        diagonal = inverse.diagonal(dim1=1, dim2=2)
        index = (models[-1].square() / diagonal.abs().clamp_min(1e-300) + barred).argmin(1, keepdim=True)
        row = inverse[each, index[:, 0]]
        share = row / row.gather(1, index)
        models.append(models[-1] - share * models[-1].gather(1, index))
        inverse.addcmul_(share[..., None], row[:, None], value=-1)
        barred.scatter_(1, index, torch.inf)
        dropped.append(index)
    return torch.cat(dropped, 1), F.pad(torch.stack(models, 1), (0, 1), value=-1.0)


def _importance(terms: list[Term], costs: list[float], variables: int) -> tuple[float, ...]:
    """Score the variables as R's earth does, from the kept terms in order of elimination and their costs."""
    totals, present = [0.0] * variables, set[int]()
    for term, cost in zip(terms[::-1], costs[::-1], strict=True):
        present |= {hinge.variable for hinge in term}
        for variable in present:
            totals[variable] += max(cost, 0.0)
    return tuple(100 * (total / (max(totals) or 1)) ** 0.5 for total in totals)
