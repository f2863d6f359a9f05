"""The forward pass of MARS: adding the pair of hinges that most lowers the squared error, again and again.

A candidate is a parent term times a hinge at one of a variable's knots. Its gain follows from three inner products of
what the model so far cannot express of it, and those change by one projection for each new column. So no candidate is
ever refitted, and a step costs one sparse product, however many terms and knots there are.

The models of a batch take their steps together. Where one adds fewer terms than another, it adds columns of zeros.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.ops.device_copy import upload

_DEPENDENT = 1e-9  # A column with less than this share of its squared norm outside the model adds nothing to it.
_TIE = 1e-6  # Gains this close are equal, and the first wins on every device.


class Hinge(NamedTuple):
    """The function ``max(0, sign * (x[variable] - knot))``."""

    variable: int
    knot: float
    sign: int


Term = tuple[Hinge, ...]
"""A product of hinges on different variables. The empty one is the intercept."""


class _Knots:
    """Each variable's knots from the highest down, (batch, k, knots). The last, its least value, gives a line."""

    def __init__(self, x: Tensor, used: Tensor, count: int) -> None:
        rows, unused = used.sum(1)[:, None, None].clamp_min(1), ~used[:, None]
        self.x = x.masked_fill(unused, 0)
        ordered, self._order = x.masked_fill(unused, -torch.inf).sort(dim=2, descending=True, stable=True)
        ends = (torch.arange(1, count + 1, device=x.device) * rows // count).clamp_min(1).expand(-1, x.shape[1], -1)
        self._last = ends - 1
        self.values = ordered.gather(2, self._last).nan_to_num(neginf=0)
        centre = self.x.sum(2, keepdim=True) / rows
        self._ordered, self._offsets = self.x.gather(2, self._order) - centre, (self.values - centre)[..., None]
        self._above = torch.searchsorted(-ordered, -self.values)
        self._not_below = torch.searchsorted(-ordered, -self.values, right=True)
        self._runs = _run_sums(self.x - centre, self._order, ends[:, 0])
        self.varying = (ordered[..., 0] > self.values[..., -1]).sum(1)

    def products(self, columns: Tensor) -> Tensor:
        """Return the inner product (batch, k, knots, c) of every rising hinge with ``columns`` (batch, n, c)."""
        plain, scaled = (self._runs @ columns.flatten(0, 1)).view(2, *self.values.shape, -1).cumsum(3)
        return scaled - self._offsets * plain

    def _in_order(self, column: Tensor) -> Tensor:
        return column[:, None].expand_as(self._order).gather(2, self._order)

    def norms(self, parent: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products (batch, k, knots) of each hinge on ``parent`` with itself, and with its line."""
        weight, offsets = self._in_order(parent.square()), self._offsets[..., 0]
        once = weight * self._ordered
        s0, s1, s2 = (part.cumsum(2).gather(2, self._last) for part in (weight, once, once * self._ordered))
        own = s2 - 2 * offsets * s1 + offsets.square() * s0
        return own, own + (offsets - offsets[..., -1:]) * (s1 - offsets * s0)

    def supported(self, parent: Tensor, least: Tensor) -> Tensor:
        """Mark the knots (batch, k, knots) that have ``least`` samples with a nonzero ``parent`` on each side."""
        passed = F.pad(self._in_order(parent != 0).cumsum(2), (1, 0))
        above, below = passed.gather(2, self._above), passed[..., -1:] - passed.gather(2, self._not_below)
        return (above >= least) & ((below >= least) | (self.values == self.values[..., -1:]))


def _run_sums(x: Tensor, order: Tensor, ends: Tensor) -> Tensor:
    """Return a sparse matrix that sums each run of samples between two knots: plainly, then times the variable."""
    batch, variables, rows = x.shape
    ends = F.pad(ends[:, :-1], (0, 1), value=rows)  # The last run takes the padding, where all columns are zero.
    run = torch.searchsorted(ends, torch.arange(rows, device=x.device).repeat(batch, 1), right=True)[:, None]
    order = (order + rows * run).sort(2).values % rows  # In the order of memory, the product is five times faster.
    lines = torch.arange(2 * batch * variables, device=x.device).view(2, batch, variables, 1)
    stops, entries = (ends[:, None] + rows * lines).flatten(), torch.stack([torch.ones_like(x), x.gather(2, order)])
    columns = order + rows * torch.arange(batch, device=x.device)[:, None, None]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            F.pad(stops, (1, 0)).int(),
            columns.flatten().repeat(2).int(),
            entries.flatten(),
            (len(stops), batch * rows),
            device=x.device,
            check_invariants=False,
        )


class _Search:
    """Each model's terms so far, an orthonormal basis of their columns, and tables of every candidate."""

    def __init__(self, x: Tensor, y: Tensor, root: Tensor, most: Sequence[int], degree: int, knots: int) -> None:
        self.knots, self.most, self.degree = _Knots(x, root > 0, knots), most, degree
        self.each = torch.arange(len(x), device=x.device)
        self.terms: list[list[Term]] = [[()] for _ in most]
        self.basis = x.new_zeros(len(x), max(most) + 2, y.shape[1])
        self.basis[:, 0] = intercept = root / root.norm(dim=1, keepdim=True).clamp_min(1e-300)
        self.residual = y * root - (y * root * intercept).sum(1, keepdim=True) * intercept
        self.parents: list[Sequence[Term | None]] = []
        """For each place in the tables, each model's parent there."""
        self.parent_columns = x.new_empty(*y.shape, 0)
        self.tables = x.new_empty(4, *self.knots.values.shape, 0)
        """(4, batch, k, knots, parents): what lies outside the model of each hinge, times itself, its line and the
        residual; then the least norm that counts, which is infinite for a hinge that is not allowed."""
        # Friedman 1991, equation 45
        self.end_span = (3 - (0.05 / self.knots.varying.clamp_min(1)).log2()).round()[:, None, None]
        self._add_parents([()] * len(x), root)

    @property
    def _spanned(self) -> Tensor:
        return self.basis[:, : max(map(len, self.terms))]

    def best(self) -> tuple[Tensor, Tensor]:
        """Return each model's best pair as a flat index into its table, and the fall in squared error that it gives."""
        own, cross, fit, floor = self.tables
        line = (own[:, :, -1:] > floor[:, :, -1:]) / own[:, :, -1:].clamp_min(1e-300)
        line_fit = fit[:, :, -1:]
        rest = own - cross.square() * line
        bend = (fit - cross * line_fit * line).square() / rest.clamp_min(1e-300)
        gain = (line_fit.square() * line + torch.where(rest > floor, bend, 0)).masked_fill_(floor.isinf(), 0).flatten(1)
        top = gain.amax(1)
        return (gain >= top[:, None] * (1 - _TIE)).byte().argmax(1), top

    def take(self, index: Tensor, growing: Sequence[bool]) -> None:
        """Add each growing model's two hinges at ``index``, or the one that it cannot already express."""
        places, knots = len(self.parents), self.knots.values.shape[2]
        variable, knot, place = index // (places * knots), index // places % knots, index % places
        value = self.knots.values[self.each, variable, knot]
        offset = self.knots.x[self.each, variable] - value[:, None]
        columns = torch.stack([offset, -offset], 1).clamp_min_(0) * self.parent_columns[self.each, None, :, place]
        self.tables[3].flatten(1).scatter_(1, index[:, None], torch.inf)
        novel, independent = self._orthonormalise(columns)

        added: list[list[tuple[int, Term]]] = []
        chosen = zip(variable.tolist(), value.tolist(), place.tolist(), independent.tolist(), strict=True)
        for model, (at, level, parent, (rising, falling)) in enumerate(chosen):
            sides = [side for side, counts in enumerate((rising, falling)) if counts and growing[model]]
            room, stem = self.most[model] - len(self.terms[model]), self.parents[parent][model] or ()
            added.append([(side, (*stem, Hinge(at, level, 1 - 2 * side))) for side in sides[:room]])
        if any(added):
            self._extend(added, novel)
        as_parents = [[each for each in own if len(each[1]) < self.degree] for own in added]
        if any(as_parents):
            for number, column in enumerate(_picked(columns, as_parents).unbind(1)):
                self._add_parents([own[number][1] if number < len(own) else None for own in as_parents], column)

    def _orthonormalise(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return what is new in pairs of columns (batch, 2, n) at unit length, and whether that counts (batch, 2)."""
        old, norms = self._spanned, columns.square().sum(2)
        novel = columns - (columns @ old.mT) @ old
        if bool((novel.square().sum(2) < 1e-4 * norms).any()):  # Rounding is a large part of what little is left.
            novel -= (novel @ old.mT) @ old

        def unit(rest: Tensor, norm: Tensor) -> tuple[Tensor, Tensor]:
            length = rest.square().sum(1)
            counts = length > _DEPENDENT * norm
            return rest * (counts / length.clamp_min(1e-300).sqrt())[:, None], counts

        first, first_counts = unit(novel[:, 0], norms[:, 0])
        second, second_counts = unit(novel[:, 1] - (novel[:, 1] * first).sum(1, keepdim=True) * first, norms[:, 1])
        return torch.stack([first, second], 1), torch.stack([first_counts, second_counts], 1)

    def _extend(self, added: list[list[tuple[int, Term]]], novel: Tensor) -> None:
        """Append terms to the models, and take their orthonormal columns out of the residual and every candidate."""
        fresh = _picked(novel, added)
        rows = np.array(list(map(len, self.terms)))[:, None] + np.arange(fresh.shape[1])
        self.basis[self.each[:, None], upload(rows, fresh.device)] = fresh
        for terms, own in zip(self.terms, added, strict=True):
            terms += [term for _, term in own]
        slopes = fresh @ self.residual[..., None]
        self.residual = self.residual - (slopes * fresh).sum(1)
        for column, slope in zip(fresh.unbind(1), slopes[..., None, None].unbind(1), strict=True):
            along = self.knots.products(self.parent_columns * column[..., None])
            self.tables[:3] -= along * torch.stack([along, along[:, :, -1:].expand_as(along), slope.expand_as(along)])

    def _add_parents(self, terms: Sequence[Term | None], column: Tensor) -> None:
        """Open the candidates that have each model's term, if it has one, as their parent."""
        free = np.ones(self.knots.values.shape[:2], bool)
        for model, term in enumerate(terms):
            free[model, slice(None) if term is None else [hinge.variable for hinge in term]] = False
        own, cross = self.knots.norms(column)
        allowed = self.knots.supported(column, self.end_span * (2 if self.parents else 1))
        allowed &= upload(free, column.device)[..., None]
        floor = (10 * _DEPENDENT * own + 1e-12 * own[..., -1:]).masked_fill(~allowed, torch.inf)
        along = self.knots.products((self._spanned * column[:, None]).mT)
        fit = self.knots.products((self.residual * column)[..., None])[..., 0]
        table = torch.stack([own - along.square().sum(3), cross - (along * along[:, :, -1:]).sum(3), fit, floor])
        self.tables = torch.cat([self.tables, table[..., None]], 4)
        self.parent_columns = torch.cat([self.parent_columns, column[..., None]], 2)
        self.parents.append(terms)


def _picked(columns: Tensor, chosen: list[list[tuple[int, Term]]]) -> Tensor:
    """Return each model's chosen columns out of a pair (batch, 2, n), followed by zeros if another has more."""
    choice = np.zeros((len(chosen), max(map(len, chosen)), 2))
    for model, own in enumerate(chosen):
        choice[model, range(len(own)), [side for side, _ in own]] = 1
    return upload(choice, columns.device) @ columns


def grow(
    x: Tensor, y: Tensor, weight: Tensor, most: Sequence[int], degree: int, knots: int, tolerance: float
) -> list[list[Term]]:
    """Find each model's linearly independent terms, the intercept first.

    Args:
        x: (batch, k, n), float64.
        y: (batch, n), float64.
        weight: (batch, n), 0 for padding.
        most: The most terms for each model.
        degree: The most hinges in a term.
        knots: How many quantiles of each variable are tried.
        tolerance: A model stops once a step would explain less than this share of the variance.
    """
    search = _Search(x, y, weight.sqrt(), most, degree, min(knots, y.shape[1]))
    least_gain = max(tolerance, 1e-12) * search.residual.square().sum(1) + 1e-14 * (weight * y.square()).sum(1)
    growing = [True] * len(x)
    while True:
        index, gain = search.best()
        checks = zip(growing, (gain > least_gain).tolist(), search.terms, most, strict=True)
        growing = [so_far and gains and len(terms) < limit for so_far, gains, terms, limit in checks]
        if not any(growing):
            return search.terms
        search.take(index, growing)
