"""Super-resolution reconstruction from one image, by examples from an archive or from the image itself (Li 2024)."""

import itertools
import math
import os
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar, Unpack

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint
from sharpnet.grid import Grid
from sharpnet.io import database as database_file
from sharpnet.methods.archive.patch_library import FACTORS, Cuts, Library, Matcher, Matching, Metric, Search, trim
from sharpnet.methods.archive.placed_cuts import LEAST_CELLS, Places, pair_cuts, pixels_per_cell
from sharpnet.methods.output_layers import finish
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import gaussian_blur, gaussian_radius, grow
from sharpnet.ops.regression import weighted_mean
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener, TensorOptions

NAME = "example-srr"
PATCH = 7
"""The side of a patch, unless the user gives another."""

Keys = Literal["tuned", "plain"]
Kept = TypeVar("Kept")

_STRETCH = 1.6  # Interpolation may do so much of the factor, which spares the costliest enlargement.
_SAME_SIZE = 1.25
_LOOSE_TRUST = 0.25  # Detail from another place or scale is only a loose likeness of the detail that is sought.
_OWN_CUT, _OWN_SCALES = 64, 2


@dataclass(frozen=True)
class _State:
    scene: Scene
    mean: Tensor
    matchers: list[Matcher]
    """The matcher of each enlargement, in order."""
    notes: list[str]
    """Remarks on how well the examples suit the scene."""
    conservation: Conservation = NO_CONSERVATION


class _Placed(NamedTuple):
    """A database's cuts on one coarse grid."""

    library: Library | None
    """Their pairs through its footprint, or None if they do not show its ground at a useful scale."""
    ratio: float
    """How many of their pixels lie across a coarse one."""


class _SRR(Sharpener[_State]):
    """Enlargements by a whole factor, repeated on the coarse image's own lattice, then sampled at the fine pixels."""

    layers = ("flags",)
    stacks_on_cpu = False  # The search of one scene fills the processor's cache already.

    def __init__(
        self,
        factor: float | None,
        patch: int,
        search: Search,
        keys: Keys,
        linear: bool,
        exact: bool,
        options: TensorOptions,
    ) -> None:
        super().__init__(factor, **options)
        limits = (
            ("patch", patch, patch in range(3, 12, 2), "an odd number of coarse pixels from 3 to 11"),
            ("candidates", search.candidates, 1 <= search.candidates <= 64, "1 to 64"),
            ("iterations", search.iterations, 0 <= search.iterations <= 16, "0 to 16"),
            ("beta", search.beta, 0 < search.beta <= 4, "a power over 0 and up to 4"),
            ("matching", search.matching, search.matching in ("soft", "hard"), "soft or hard"),
            ("keys", keys, keys in ("tuned", "plain"), "tuned or plain"),
        )
        for name, value, usable, remedy in limits:
            if not usable:
                raise SharpnetError(f"{name} is {value}. Give {remedy}.")
        self.patch, self.search, self.linear, self.conserves = patch, search, linear, exact
        self._starting_metric = Metric.plain if keys == "plain" else Metric.untuned

    @abstractmethod
    def _matchers(self, scene: Scene, anomaly: Tensor) -> tuple[list[Matcher], list[str]]:
        """Return the matcher of each enlargement, and remarks on how well the examples suit the scene."""

    def _keeps_means(self) -> bool:
        return self.linear

    def fit(self, scene: Scene) -> _State:
        mean = weighted_mean(scene.coarse, scene.valid)
        state = _State(scene, mean, *self._matchers(scene, scene.coarse - mean))
        if not self.conserves:
            return state
        conservation = Conservation.fit(scene, lambda tile: _unconserved(state, tile), (0, 0), self._keeps_means())
        return replace(state, conservation=conservation)

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return finish(state.conservation(_unconserved(state, tile), tile), tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        counts, factors = state.matchers[0].library.counts, [matcher.library.factor for matcher in state.matchers]
        model = {"examples": counts[sample % len(counts)], "enlargements": factors}
        return Report(int(state.scene.valid[sample].sum()), model=model, notes=list(state.notes))


class ExampleSRR(_SRR):
    """Example-based super-resolution: detail from an archive's most similar patches (Li 2024, Freeman 2002).

    A Markov network makes neighbouring patches agree.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        database: A file from ``sharpnet train method=example-srr``.
        patch: The side, in coarse pixels, of the squares that are compared. By default the database's.
        candidates: The nearest examples that each coarse pixel chooses among.
        iterations: Rounds of belief propagation. 0 leaves out the Markov network.
        matching: ``"hard"`` pastes the likeliest candidate, as the paper does. ``"soft"`` takes their expected value,
            which is more accurate and is differentiable.
        beta: The power of the difference between overlapping candidates that the network penalises.
        keys: ``"plain"`` compares patches pixel for pixel, as the paper does. ``"tuned"`` first weighs their texture.
        repeat: Whether every enlargement takes examples, or only the first, which is far faster at large factors.
        linear: Whether a linear filter, fitted to the examples, gives the detail that it can. The paper has none.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import pathlib, tempfile, torch, sharpnet
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path, quick = pathlib.Path(folder, "examples.db"), {"size": 600, "epochs": 0}
        ...     _ = sharpnet.train("example-srr", "simulated:2", out=path, trainer=quick, progress=False)
        ...     method = ExampleSRR(factor=4, database=path)
        >>> method(290 + 10 * torch.rand(1, 1, 12, 12)).shape
        torch.Size([1, 1, 48, 48])
    """

    cuts: Tensor
    """(cut, 1, y, x): the archive's fine anomalies."""
    coarse_cuts: Tensor
    """Their coarse anomalies, as they were trained."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        database: str | os.PathLike[str] | None = None,
        patch: int | None = None,
        candidates: int = 16,
        iterations: int = 4,
        matching: Matching = "soft",
        beta: float = 2.0,
        keys: Keys = "tuned",
        repeat: bool = True,
        linear: bool = True,
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        search = Search(candidates, iterations, matching, beta)
        super().__init__(factor, PATCH if patch is None else patch, search, keys, linear, exact, options)
        self.header, self._untuned, self.repeat = None, False, repeat
        self._made: dict[str, tuple[Hashable, Any]] = {}
        if database is not None:
            self.header, cuts, self._places, tuned = read_examples(database)
            trained = math.isqrt(len(tuned.embedding))
            self.patch = patch or trained
            self.register_buffer("cuts", cuts.fine, persistent=False)
            self.register_buffer("coarse_cuts", cuts.coarse, persistent=False)
            self._untuned = self.patch != trained and keys == "tuned"
            self.metric = self._starting_metric(self.library) if self._untuned or keys == "plain" else tuned

    @property
    def library(self) -> Library:
        """The pairs as they were trained. They are made when first needed, which ground under the cuts never does."""
        assert self.header is not None
        cuts, factor = Cuts(self.coarse_cuts, self.cuts), round(self.header.factor)
        return self._kept("trained", (), lambda: Library([cuts], factor, self.patch, self.linear))

    def _kept(self, name: str, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return what ``make`` gave last under this name, if that was for the same key and device."""
        key = key, self.cuts.device, self.cuts.dtype
        last = self._made.get(name)
        if last is None or last[0] != key:
            with torch.inference_mode(False):  # It may serve a later call that needs gradients.
                last = self._made[name] = key, make()
        return last[1]

    def _matchers(self, scene: Scene, anomaly: Tensor) -> tuple[list[Matcher], list[str]]:
        if self.header is None:
            raise SharpnetError(
                f"{NAME} needs a database. Make one with 'sharpnet train method={NAME} data.root=ARCHIVE out=FILE' "
                "and give --set database=FILE, or use self-srr, which needs none."
            )
        placed, factor = self._placed(scene, self.header), round(self.header.factor)
        library = self.library if placed is None or placed.library is None else placed.library
        trust = _LOOSE_TRUST if placed is not None and placed.library is None else 1.0
        matchers = [Matcher(library, self.metric, replace(self.search, trust=trust))]
        if (levels := _levels(scene.footprint.ratio / library.factor, factor)) >= 1:
            later = replace(self.search, trust=trust) if self.repeat else replace(self.search, trust=0, iterations=0)
            matchers += [Matcher(self.library, self.metric, later)] * levels
        grids = scene.footprint.grids
        return matchers, [] if grids is None else self._notes_on_grid(matchers, placed, self.header, grids[0])

    def _placed(self, scene: Scene, header: database_file.Header) -> _Placed | None:
        """Place the cuts on the scene's coarse grid, which a series does once. None if either has no place."""
        footprint, places = scene.footprint, self._places
        if footprint.grids is None or places is None:
            return None
        grid, width = footprint.grids[0], header.footprint.get("width")
        trained = PSF(width, header.footprint["psf"]) if width else PSF()
        psf = footprint.psf if scene.known_psf else trained

        def place() -> _Placed:
            maps = places.onto(grid, self.cuts.shape[-1])
            if (pairs := pair_cuts(self.cuts, maps, footprint.law, psf)) is None:
                return _Placed(None, pixels_per_cell(maps))
            factor = pairs.fine.shape[-1] // pairs.coarse.shape[-1]
            return _Placed(Library([pairs], factor, self.patch, self.linear), pixels_per_cell(maps))

        return self._kept("placed", (grid, footprint.law, psf), place)

    def _keeps_means(self) -> bool:
        return self.linear and self.header is not None and not self.header.footprint.get("width")

    def report(self, state: _State, sample: int = 0) -> Report:
        report, header, footprint = super().report(state, sample), self.header, state.scene.footprint
        assert header is not None
        report.model["database"] = {"pixel_size": header.pixel_size, "images": len(header.sources)}
        if header.footprint.get("law") != footprint.law and footprint.grids is not None:
            report.notes.append("The database was trained on another quantity than this image holds.")
        if self._untuned:
            report.notes.append(f"The database was tuned for another patch than {self.patch}, so it was used untuned.")
        return report

    def _notes_on_grid(
        self, matchers: list[Matcher], placed: _Placed | None, header: database_file.Header, grid: Grid
    ) -> list[str]:
        """Say where the database suits the coarse grid badly."""
        notes, side = [], self.cuts.shape[-1]
        if placed is None:
            notes.append("The database records no places, so it only knows ground on its own grid. Train it again.")
        elif (ratio := placed.ratio) > side / LEAST_CELLS:
            notes.append(f"The database's cuts are only {side / ratio:.1f} coarse pixels wide. Raise trainer.cut.")
        size, learned, stored = grid.pixel_size, header.pixel_size * header.factor, []
        for matcher in matchers:
            as_trained = placed is None or matcher.library is not placed.library
            stored += [size] if as_trained and matcher.search.trust else []
            size /= matcher.library.factor
        if any(abs(math.log(start / learned)) > math.log(_SAME_SIZE) for start in stored):
            notes.append(
                f"The database enlarges {learned:,.0f} m pixels to {header.pixel_size:,.0f} m. Here it was applied "
                f"{len(stored)} time(s), from {stored[0]:,.0f} m to {size:,.0f} m."
            )
        return notes


class SelfSRR(_SRR):
    """Super-resolution with examples from the coarse image's own pyramid (Li 2024, Glasner 2009).

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        step: The factor of each enlargement, from 2 to 5.
        size: About the most examples to take from a large image.
        patch, candidates, iterations, matching, beta, keys, linear, exact: See `ExampleSRR`.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> SelfSRR(factor=4)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    differentiable = False

    def __init__(
        self,
        factor: float | None = None,
        *,
        step: int = 2,
        size: int = 20_000,
        patch: int = 3,
        candidates: int = 8,
        iterations: int = 4,
        matching: Matching = "soft",
        beta: float = 2.0,
        keys: Keys = "tuned",
        linear: bool = False,
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, patch, Search(candidates, iterations, matching, beta), keys, linear, exact, options)
        if step not in FACTORS or size < 1:
            raise SharpnetError(f"step is {step} and size {size}. Give a step from 2 to 5, and a size of 1 or more.")
        self.step, self.size = step, size

    def _matchers(self, scene: Scene, anomaly: Tensor) -> tuple[list[Matcher], list[str]]:
        images = anomaly.detach().masked_fill(scene.valid == 0, torch.nan).transpose(0, 1)
        library = Library(self._pyramid(images), self.step, self.patch, self.linear, strict=True)
        matcher = Matcher(library, self._starting_metric(library), replace(self.search, trust=_LOOSE_TRUST))
        return [matcher] * max(_levels(scene.footprint.ratio, self.step), 1), []

    def _pyramid(self, images: Tensor) -> list[Cuts]:
        """Pair each scale of the images (1, sample, y, x) with the next coarser one, at every offset."""
        step, fine, pyramid = self.step, _clearest_blocks(images, self.size), []
        for _ in range(_OWN_SCALES):
            rows, cols = (-(-(side + step - 1) // step) for side in fine.shape[-2:])
            shifted = [
                F.pad(fine, (x, cols * step - x - fine.shape[-1], y, rows * step - y - fine.shape[-2]), value=torch.nan)
                for y, x in itertools.product(range(step), repeat=2)
            ]
            both = torch.cat(shifted)
            coarse, cover = Footprint.nested((rows, cols), step).degrade(both, both.isfinite())
            pyramid.append(Cuts(coarse.masked_fill(cover < 0.999, torch.nan), both))
            fine = pyramid[-1].coarse[: len(fine)]
        return pyramid

    def report(self, state: _State, sample: int = 0) -> Report:
        report = super().report(state, sample)
        if report.model["examples"] <= self.search.candidates:
            report.notes.append("The image is too small or cloudy to give examples, so it was mostly interpolated.")
        return report


def read_examples(path: str | os.PathLike[str]) -> tuple[database_file.Header, Cuts, Places | None, Metric]:
    """Read a database's header, its image crops, their places if it records them, and its tuned metric."""
    header, arrays = database_file.load(path, NAME)
    try:
        tensors = {name: torch.from_numpy(array).float() for name, array in arrays.items()}
        cuts, metric = Cuts(tensors["coarse"], tensors["fine"]), Metric(tensors["metric.embedding"])
        metric.load_state_dict({name: tensors[f"metric.{name}"] for name in metric.state_dict()})
        count, _, height, width = cuts.coarse.shape
        if header.factor not in FACTORS or cuts.fine.shape != (count, 1, height * header.factor, width * header.factor):
            raise ValueError("its cuts do not match its factor")
        places = Places(arrays["places"], header.extra["projections"]) if "places" in arrays else None
    except (KeyError, ValueError, RuntimeError) as error:
        raise SharpnetError(f"The database {path} lacks what {NAME} needs ({error}). Train it again.") from error
    return header, cuts, places, metric


def _levels(ratio: float, factor: int) -> int:
    """Return how many enlargements by ``factor`` leave little enough of ``ratio`` to interpolate."""
    return math.ceil(math.log(ratio / _STRETCH, factor) - 1e-6)


def _unconserved(state: _State, tile: Tile) -> Tensor:
    """Return a tile's result before conservation. It reads the coarse image directly, so it needs no halo."""
    scale = math.prod(matcher.library.factor for matcher in state.matchers)
    # A lattice much finer than the result is averaged first. Sampling averages over two of its pixels by itself.
    blur = math.sqrt(max((scale / tile.scene.footprint.ratio) ** 2 - 4, 0) / 12)
    margins = [gaussian_radius(blur)]
    for matcher in reversed(state.matchers):
        margins.insert(0, math.ceil(margins[0] / matcher.library.factor) + matcher.reach)
    depth = state.matchers[0].library.radius + 2
    coarse, valid = (tile.cells(layer, margins[0] + depth) for layer in (tile.scene.coarse, tile.scene.valid))
    image, active = trim(grow(coarse - state.mean, valid, depth), depth), trim(valid, depth)

    for matcher, (before, after) in zip(state.matchers, itertools.pairwise(margins), strict=True):
        factor, radius = matcher.library.factor, matcher.library.radius
        spare = (before - radius) * factor - after
        image = trim(matcher(image, active), spare)
        active = trim(F.interpolate(trim(active, radius), scale_factor=factor), spare)
    return tile.view.sample(trim(gaussian_blur(image, blur), margins[-1])) + state.mean


def _clearest_blocks(images: Tensor, pixels: int) -> Tensor:
    """Return small images (1, sample, y, x) whole, or else clear blocks from all over each, with ``pixels`` in all."""
    height, width = images.shape[-2:]
    if height * width <= 2 * pixels:
        return images
    # One more row of blocks, all gaps, pads the samples that need fewer blocks than others.
    padded = F.pad(images[0], (0, -width % _OWN_CUT, 0, -height % _OWN_CUT + _OWN_CUT), value=torch.nan)
    blocks = padded.unfold(1, _OWN_CUT, _OWN_CUT).unfold(2, _OWN_CUT, _OWN_CUT).flatten(1, 2)
    chosen = []
    for clear in blocks.isfinite().sum((2, 3)).tolist():
        good = [number for number, count in enumerate(clear) if 2 * count >= max(clear)]
        wanted = min(math.ceil(pixels / max(*clear, 1)), len(good))
        chosen.append([good[(2 * at + 1) * len(good) // (2 * wanted)] for at in range(wanted)])
    numbers = upload(np.array(list(itertools.zip_longest(*chosen, fillvalue=-1))), images.device)
    return blocks[torch.arange(len(blocks), device=images.device), numbers]
