"""The forward pass of MARS: adding the pair of hinges that most lowers the squared error, again and again.

A candidate is a parent term times a hinge at one of a variable's knots. Its gain follows from three inner products of
what the model so far cannot express of it, and those change by one projection for each new column. So no candidate is
ever refitted, and a step costs one sparse product, however many terms and knots there are.
"""

import math
import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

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
    """Each variable's knots from the highest down, (k, knots). The last is its least value, whose hinge is a line."""

    def __init__(self, x: Tensor, count: int) -> None:
        self.x, rows = x.contiguous(), x.shape[1]
        ordered, self._order = self.x.sort(dim=1, descending=True, stable=True)
        self._ends = torch.arange(1, count + 1, device=x.device) * rows // count
        self.values = ordered[:, self._ends - 1].contiguous()
        centre = x.mean(1, keepdim=True)
        self._ordered, self._offsets = ordered - centre, (self.values - centre)[..., None]
        self._above = torch.searchsorted(-ordered, -self.values)
        self._not_below = torch.searchsorted(-ordered, -self.values, right=True)
        self._runs = _run_sums(self.x - centre, self._order, self._ends)

    def products(self, columns: Tensor) -> Tensor:
        """Return the inner product (k, knots, c) of every rising hinge with each of ``columns`` (n, c)."""
        plain, scaled = (self._runs @ columns).view(2, *self.values.shape, -1).cumsum(2)
        return scaled - self._offsets * plain

    def norms(self, parent: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner products (k, knots) of each hinge on ``parent`` (n,) with itself, and with its line."""
        weight, offsets = parent.square()[self._order], self._offsets[..., 0]
        s0, s1, s2 = ((weight * self._ordered**power).cumsum(1)[:, self._ends - 1] for power in range(3))
        own = s2 - 2 * offsets * s1 + offsets.square() * s0
        return own, own + (offsets - offsets[:, -1:]) * (s1 - offsets * s0)

    def supported(self, parent: Tensor, least: int) -> Tensor:
        """Mark the knots (k, knots) that have ``least`` samples with a nonzero ``parent`` on each side."""
        passed = F.pad((parent != 0)[self._order].cumsum(1), (1, 0))
        above, below = passed.gather(1, self._above), passed[:, -1:] - passed.gather(1, self._not_below)
        return (above >= least) & ((below >= least) | (self.values == self.values[:, -1:]))


def _run_sums(x: Tensor, order: Tensor, ends: Tensor) -> Tensor:
    """Return a sparse matrix that sums each run of samples between two knots: plainly, then times the variable."""
    variables, rows = x.shape
    run = torch.bucketize(torch.arange(rows, device=x.device), ends, right=True)
    order = (order + rows * run).sort(1).values % rows  # In the order of memory, the product is five times faster.
    stops = (ends + rows * torch.arange(2 * variables, device=x.device)[:, None]).flatten()
    starts, entries = F.pad(stops, (1, 0)).int(), torch.cat([torch.ones_like(x), x.gather(1, order)]).flatten()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts,
            order.flatten().repeat(2).int(),
            entries,
            (len(stops), rows),
            device=x.device,
            check_invariants=False,
        )


class _Search:
    """The terms so far, an orthonormal basis of their columns, and (k, knots, parents) tables of every candidate."""

    def __init__(self, x: Tensor, y: Tensor, root: Tensor, most: int, degree: int, knots: int) -> None:
        self.knots, self.degree, self.residual = _Knots(x, knots), degree, y * root
        self.terms: list[Term] = []
        self.basis = x.new_empty(most, len(y))
        self.parents: list[Term] = []
        self.parent_columns = x.new_empty(len(y), 0)
        self.tables = x.new_empty(4, *self.knots.values.shape, 0)
        """What lies outside the model of each hinge: times itself, its line and the residual; then the least norm
        that counts, which is infinite for a hinge that is not allowed."""
        self.end_span = round(3 - math.log2(0.05 / len(x)))  # Friedman 1991, equation 45
        self.add([()], root[None])

    def best(self) -> tuple[int, int, int, float]:
        """Return the variable, knot and parent of the best pair, and the fall in squared error that it gives."""
        own, cross, fit, floor = self.tables
        line = (own[:, -1:] > floor[:, -1:]) / own[:, -1:].clamp_min(1e-300)
        line_fit = fit[:, -1:]
        rest = own - cross.square() * line
        bend = (fit - cross * line_fit * line).square() / rest.clamp_min(1e-300)
        gain = (line_fit.square() * line + torch.where(rest > floor, bend, 0)).masked_fill_(floor.isinf(), 0).flatten()
        top = gain.max()
        index = int((gain >= top * (1 - _TIE)).byte().argmax())
        variable, rest_index = divmod(index, own[0].numel())
        knot, parent = divmod(rest_index, len(self.parents))
        return variable, knot, parent, float(top)

    def take(self, variable: int, knot: int, parent: int) -> None:
        """Add a candidate's two hinges, or the one that the model cannot already express."""
        value = self.knots.values[variable, knot]
        offset = self.knots.x[variable] - value
        columns = torch.stack([offset, -offset]).clamp_min_(0) * self.parent_columns[:, parent]
        self.tables[3, variable, knot, parent] = torch.inf
        self.add([(*self.parents[parent], Hinge(variable, float(value), sign)) for sign in (1, -1)], columns)

    def add(self, terms: list[Term], columns: Tensor) -> None:
        """Add the terms whose columns (c, n) are linearly independent of the model so far."""
        start, added = len(self.terms), []
        old = self.basis[:start]
        novel, norms = columns - (columns @ old.T) @ old, columns.square().sum(1)
        if bool((novel.square().sum(1) < 1e-4 * norms).any()):  # Rounding is a large part of what little is left.
            novel -= (novel @ old.T) @ old
        for term, column, rest, norm in zip(terms, columns, novel, norms.tolist(), strict=True):
            fresh = self.basis[start : len(self.terms)]
            rest = rest - (fresh @ rest) @ fresh
            length = float(rest @ rest)
            if length > _DEPENDENT * norm and len(self.terms) < len(self.basis):
                self.basis[len(self.terms)] = rest / math.sqrt(length)
                self.terms.append(term)
                added.append((term, column))
        if added:
            self._project(self.basis[start : len(self.terms)])
        for term, column in added:
            if len(term) < self.degree:
                self._add_parent(term, column)

    def _project(self, fresh: Tensor) -> None:
        """Take new orthonormal columns (c, n) out of the residual and of every candidate."""
        slopes = fresh @ self.residual
        self.residual = self.residual - slopes @ fresh
        for column, slope in zip(fresh, slopes, strict=True) if self.parents else ():
            along = self.knots.products(self.parent_columns * column[:, None])
            self.tables[:3] -= along * torch.stack([along, along[:, -1:].expand_as(along), slope.expand_as(along)])

    def _add_parent(self, term: Term, column: Tensor) -> None:
        """Open the candidates that have this term as their parent."""
        own, cross = self.knots.norms(column)
        allowed = self.knots.supported(column, self.end_span * (2 if term else 1))
        for hinge in term:
            allowed[hinge.variable] = False
        floor = (10 * _DEPENDENT * own + 1e-12 * own[:, -1:]).masked_fill(~allowed, torch.inf)
        along = self.knots.products((self.basis[: len(self.terms)] * column).T)
        fit = self.knots.products((self.residual * column)[:, None])[..., 0]
        table = torch.stack([own - along.square().sum(2), cross - (along * along[:, -1:]).sum(2), fit, floor])
        self.tables = torch.cat([self.tables, table[..., None]], 3)
        self.parent_columns = torch.cat([self.parent_columns, column[:, None]], 1)
        self.parents.append(term)


def grow(x: Tensor, y: Tensor, weight: Tensor, most: int, degree: int, knots: int, tolerance: float) -> list[Term]:
    """Find up to ``most`` linearly independent terms, the intercept first, for float64 ``x`` (k, n) and ``y`` (n,).

    It stops early once a step would explain less than the share ``tolerance`` of the variance.
    """
    search = _Search(x, y, weight.sqrt(), most, degree, min(knots, len(y)))
    least_gain = max(tolerance, 1e-12) * float(search.residual.square().sum()) + 1e-14 * float(weight @ y.square())
    while len(search.terms) < most:
        variable, knot, parent, gain = search.best()
        if not gain > least_gain:
            break
        search.take(variable, knot, parent)
    return search.terms
