"""Super-resolution reconstruction from one image, by examples from an archive or from the image itself (Li 2024)."""

import itertools
import math
import os
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.io import database as database_file
from sharpnet.methods.archive.patch_library import FACTORS, Cuts, Library, Matcher, Matching, Metric, Search, trim
from sharpnet.methods.output_layers import finish
from sharpnet.ops.filters import gaussian_blur, gaussian_radius, grow
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop, extent
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener, TensorOptions

NAME = "example-srr"
PATCH = 7
"""The side of a patch, unless the user gives another."""

_STRETCH = 1.6  # Interpolation may do so much of the factor, which spares the costliest enlargement.
_SAME_SIZE = 1.25
_OWN_GAIN = 0.25  # Detail one scale up is only a loose likeness of the detail that is sought.
_OWN_CUT, _OWN_SCALES = 64, 2


@dataclass(frozen=True)
class _State:
    scene: Scene
    mean: Tensor
    matchers: list[Matcher]
    """One matcher for the whole batch, or one for each sample."""
    levels: int
    conservation: Conservation = NO_CONSERVATION


class _SRR(Sharpener[_State]):
    """Enlargements by a whole factor, repeated on the coarse image's own lattice, then sampled at the fine pixels."""

    layers = ("flags",)

    def __init__(
        self, factor: float | None, patch: int, search: Search, linear: bool, exact: bool, options: TensorOptions
    ) -> None:
        super().__init__(factor, **options)
        limits = (
            ("patch", patch, patch in range(3, 12, 2), "an odd number of coarse pixels from 3 to 11"),
            ("candidates", search.candidates, 1 <= search.candidates <= 64, "1 to 64"),
            ("iterations", search.iterations, 0 <= search.iterations <= 16, "0 to 16"),
            ("beta", search.beta, 0 < search.beta <= 4, "a power over 0 and up to 4"),
            ("matching", search.matching, search.matching in ("soft", "hard"), "soft or hard"),
        )
        for name, value, usable, remedy in limits:
            if not usable:
                raise SharpnetError(f"{name} is {value}. Give {remedy}.")
        self.patch, self.search, self.linear, self.conserves = patch, search, linear, exact

    @abstractmethod
    def _matchers(self, scene: Scene, anomaly: Tensor) -> list[Matcher]: ...

    def _keeps_means(self) -> bool:
        return self.linear

    def fit(self, scene: Scene) -> _State:
        mean = weighted_mean(scene.coarse, scene.valid)
        matchers = self._matchers(scene, scene.coarse - mean)
        levels = math.ceil(math.log(scene.footprint.ratio / _STRETCH, matchers[0].library.factor) - 1e-6)
        state = _State(scene, mean, matchers, max(levels, 1))
        if not self.conserves:
            return state
        conservation = Conservation.fit(scene, lambda tile: _unconserved(state, tile), (0, 0), self._keeps_means())
        return replace(state, conservation=conservation)

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return finish(state.conservation(_unconserved(state, tile), tile), tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        library = state.matchers[sample % len(state.matchers)].library
        model = {"examples": len(library), "enlargements": [library.factor] * state.levels}
        return Report(int(state.scene.valid[sample].sum()), model=model)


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
        linear: bool = True,
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        search = Search(candidates, iterations, matching, beta)
        super().__init__(factor, PATCH if patch is None else patch, search, linear, exact, options)
        self.header, self._untuned = None, False
        if database is not None:
            self.header, cuts, tuned = read_examples(database)
            trained = math.isqrt(len(tuned.embedding))
            self.patch = patch or trained
            self.library = Library([cuts], round(self.header.factor), self.patch, linear)
            self._untuned = self.patch != trained
            self.metric = Metric.untuned(self.library) if self._untuned else tuned

    def _matchers(self, scene: Scene, anomaly: Tensor) -> list[Matcher]:
        if self.header is None:
            raise SharpnetError(
                f"{NAME} needs a database. Make one with 'sharpnet train method={NAME} data.root=ARCHIVE out=FILE' "
                "and give --set database=FILE, or use self-srr, which needs none."
            )
        return [Matcher(self.library, self.metric, self.search)]

    def _keeps_means(self) -> bool:
        return self.linear and self.header is not None and not self.header.footprint.get("width")

    def report(self, state: _State, sample: int = 0) -> Report:
        report, header, footprint = super().report(state, sample), self.header, state.scene.footprint
        assert header is not None
        report.model["database"] = {"pixel_size": header.pixel_size, "images": len(header.sources)}
        if footprint.fine_size is not None:
            learned, first = header.pixel_size * header.factor, footprint.fine_size * footprint.ratio
            if state.levels > 1 or abs(math.log(first / learned)) > math.log(_SAME_SIZE):
                report.notes.append(
                    f"The database enlarges {learned:,.0f} m pixels to {header.pixel_size:,.0f} m. Here it was applied "
                    f"{state.levels} time(s), from {first:,.0f} m to {first / header.factor**state.levels:,.0f} m."
                )
        if header.footprint.get("law") != footprint.law and footprint.grids is not None:
            report.notes.append("The database was trained on another quantity than this image holds.")
        if self._untuned:
            report.notes.append(f"The database was tuned for another patch than {self.patch}, so it was used untuned.")
        return report


class SelfSRR(_SRR):
    """Super-resolution with examples from the coarse image's own pyramid (Li 2024, Glasner 2009).

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        step: The factor of each enlargement, from 2 to 5.
        size: About the most examples to take from a large image.
        patch, candidates, iterations, matching, beta, linear, exact: See `ExampleSRR`.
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
        linear: bool = False,
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, patch, Search(candidates, iterations, matching, beta), linear, exact, options)
        if step not in FACTORS or size < 1:
            raise SharpnetError(f"step is {step} and size {size}. Give a step from 2 to 5, and a size of 1 or more.")
        self.step, self.size = step, size

    def _matchers(self, scene: Scene, anomaly: Tensor) -> list[Matcher]:
        images = anomaly.detach().masked_fill(scene.valid == 0, torch.nan).split(1)
        libraries = [Library(self._pyramid(image), self.step, self.patch, self.linear, strict=True) for image in images]
        return [Matcher(library, Metric.untuned(library, _OWN_GAIN), self.search) for library in libraries]

    def _pyramid(self, image: Tensor) -> list[Cuts]:
        """Pair each scale of the image with the next coarser one, at every offset between their pixels."""
        step, fine, pyramid = self.step, _clearest_blocks(image, self.size), []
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


def read_examples(path: str | os.PathLike[str]) -> tuple[database_file.Header, Cuts, Metric]:
    """Read a database's header, its image crops and its tuned metric."""
    header, arrays = database_file.load(path, NAME)
    try:
        tensors = {name: torch.from_numpy(array).float() for name, array in arrays.items()}
        cuts, metric = Cuts(tensors["coarse"], tensors["fine"]), Metric(tensors["metric.embedding"])
        metric.load_state_dict({name: tensors[f"metric.{name}"] for name in metric.state_dict()})
        count, _, height, width = cuts.coarse.shape
        if header.factor not in FACTORS or cuts.fine.shape != (count, 1, height * header.factor, width * header.factor):
            raise ValueError("its cuts do not match its factor")
    except (KeyError, ValueError, RuntimeError) as error:
        raise SharpnetError(f"The database {path} lacks what {NAME} needs ({error}). Train it again.") from error
    return header, cuts, metric


def _unconserved(state: _State, tile: Tile) -> Tensor:
    """Return a tile's result before conservation. It reads the coarse image directly, so it needs no halo."""
    first = state.matchers[0]
    factor, radius, scale = first.library.factor, first.library.radius, first.library.factor**state.levels
    # A lattice much finer than the result is averaged first. Sampling averages over two of its pixels by itself.
    blur = math.sqrt(max((scale / tile.scene.footprint.ratio) ** 2 - 4, 0) / 12)
    margins = [gaussian_radius(blur)]
    for _ in range(state.levels):
        margins.insert(0, math.ceil(margins[0] / factor) + first.reach)
    depth = radius + 2
    coarse, valid = (tile.cells(layer, margins[0] + depth) for layer in (tile.scene.coarse, tile.scene.valid))
    filled, valid = trim(grow(coarse - state.mean, valid, depth), depth), trim(valid, depth)

    parts, count = [], len(state.matchers)
    for matcher, image, active in zip(state.matchers, filled.chunk(count), valid.chunk(count), strict=True):
        for before, after in itertools.pairwise(margins):
            spare = (before - radius) * factor - after
            image = trim(matcher(image, active), spare)
            active = trim(F.interpolate(trim(active, radius), scale_factor=factor), spare)
        parts.append(trim(gaussian_blur(image, blur), margins[-1]))
    return tile.view.sample(torch.cat(parts)) + state.mean


def _clearest_blocks(image: Tensor, pixels: int) -> Tensor:
    """Return a small image whole, or else clear blocks (block, 1, y, x) from all over it with ``pixels`` in all."""
    if image.numel() <= 2 * pixels:
        return image
    windows = list(extent(image).tiles(_OWN_CUT))
    clear = torch.stack([crop(image, window).isfinite().sum() for window in windows]).tolist()
    good = [number for number, count in enumerate(clear) if 2 * count >= max(clear)]
    wanted = min(math.ceil(pixels / max(*clear, 1)), len(good))
    blocks = [crop(image, windows[good[(2 * at + 1) * len(good) // (2 * wanted)]]) for at in range(wanted)]
    return torch.cat(
        [
            F.pad(block, (0, _OWN_CUT - block.shape[-1], 0, _OWN_CUT - block.shape[-2]), value=torch.nan)
            for block in blocks
        ]
    )
