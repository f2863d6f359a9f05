"""Super-resolution from one coarse frame or several, with no guides: back-projection and POCS (Li 2024)."""

import itertools
import statistics
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, warn
from sharpnet.footprint.optics import MAX_PSF
from sharpnet.methods.multiframe.reconstruction import Block, Reconstruction
from sharpnet.methods.multiframe.registration import Registration, corrected, register
from sharpnet.methods.output_layers import finish
from sharpnet.ops.filters import differences, like, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import Halo, Observation, Scene, Tile
from sharpnet.sharpener import Report, Sharpener, TensorOptions

_MOST_ITERATIONS = 1000
_MOST_SHIFT = 20
_SINGLE_FRAME_STEPS, _FEWEST_STEPS, _MOST_STEPS = 10, 4, 32
_STEPS_TIMES_MISMATCH = 0.3  # Fitted on real scenes with 0.1 to 0.6 K of noise. A mismatch is 1 less the match.
_SURE_MATCH = 0.95
_COPY = 0.9995  # A match this close is a copy of the first frame, so the others are not compared with it.
_OUTLIER_MISMATCH = 4  # How many times the best frame's mismatch marks a frame as an outlier.
_THRESHOLD = 0.03  # Of the RMS change from one coarse pixel to the next.


class FrameOptions(TensorOptions, total=False):
    """The options that `BackProjection` and `POCS` share. `BackProjection` describes them."""

    iterations: int | None
    sigma: float
    shifts: Sequence[tuple[float, float]] | None
    gains: Sequence[float] | None
    offsets: Sequence[float] | None
    register: bool
    max_shift: int
    min_match: float
    exact: bool


@dataclass(frozen=True)
class _Frame:
    """What was found of one further frame. Each list has an item for each sample of the batch."""

    scene: Scene
    registrations: list[Registration]
    rejections: list[str | None]
    """The reason why the frame was left out, or None if it was used."""


@dataclass(frozen=True)
class _State:
    scene: Scene
    image: Reconstruction
    iterations: list[int]
    frames: list[_Frame]
    conservation: Conservation = NO_CONSERVATION

    @property
    def halo(self) -> Halo:
        return self.conservation.halo_plus(self.image.halo)

    def unconserved(self, tile: Tile) -> Tensor:
        return self.image(tile.window)


class _MultiFrame(Sharpener[_State]):
    """Registers the frames to the first, leaves out those that do not match, and iterates on the rest."""

    takes = ("frames",)
    layers = ("flags",)

    def __init__(
        self,
        factor: float | None = None,
        *,
        iterations: int | None = None,
        sigma: float = 0.3,
        shifts: Sequence[tuple[float, float]] | None = None,
        gains: Sequence[float] | None = None,
        offsets: Sequence[float] | None = None,
        register: bool = True,
        max_shift: int = 3,
        min_match: float = 0.6,
        exact: bool = False,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, **options)
        _check_range("iterations", iterations or 0, 0, _MOST_ITERATIONS)
        _check_range("sigma, in coarse pixels,", sigma, 0, MAX_PSF)
        _check_range("max_shift, in coarse pixels,", max_shift, 0, _MOST_SHIFT)
        _check_range("min_match", min_match, 0, 1)
        for shift in () if shifts is None else shifts:
            _check_range("A shift, in coarse pixels,", max(shift, key=abs), -_MOST_SHIFT, _MOST_SHIFT)
        if gains is not None and not all(gain > 0 for gain in gains):
            raise SharpnetError(f"gains is {gains}. Give numbers above 0, and 1 for a frame that needs no correction.")
        self.iterations, self.sigma, self.max_shift, self.min_match = iterations, sigma, max_shift, min_match
        self.register = register
        self.shifts, self.gains, self.offsets, self.conserves = shifts, gains, offsets, exact

    @abstractmethod
    def _reconstruct(
        self, frames: Sequence[Scene], counts: list[int], full_steps: list[int]
    ) -> tuple[Reconstruction, list[int]]:
        """Return the image of the registered frames, and the number of iterations that made each sample's.

        Each sample uses its ``counts`` of the frames. Unless the user set ``iterations``, they amount to its
        ``full_steps`` corrections of full size.
        """

    def forward(
        self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None, frames: Sequence[Tensor] = ()
    ) -> Tensor:
        """Sharpen a batch of coarse images with the help of further frames.

        Args:
            coarse: (batch, band, y, x), the first frame, with NaN in gaps.
            guides: Only their shape is used, to give the factor.
            mask: See `Sharpener.forward`.
            frames: Further images with the shape of ``coarse``, and NaN in their gaps.

        Returns:
            (batch, band, y * factor, x * factor).
        """
        others = []
        for number, frame in enumerate(frames, 2):
            if frame.shape != coarse.shape:
                raise SharpnetError(
                    f"Frame {number} has shape {tuple(frame.shape)}, but coarse has {tuple(coarse.shape)}. "
                    "Give a list of tensors like coarse, or use sharpnet.sharpen, which takes any grids."
                )
            own = self.scene(frame.to(coarse.dtype), guides)
            values = own.coarse.masked_fill(own.valid == 0, torch.nan)
            others.append(Observation.coarse(values, own.footprint, "frames", label=f"frame {number}"))
        return self._sharpen(replace(self.scene(coarse, guides, mask), extras=tuple(others)), coarse)

    def fit(self, scene: Scene) -> _State:
        found, frames = self._register(scene), [scene]
        matches: list[list[float | None]] = [[] for _ in range(len(scene.coarse))]
        for number, frame in enumerate(found):
            for reason in dict.fromkeys(filter(None, frame.rejections)):
                label = frame.scene.label
                warn(f"Left out {label}: {reason}. Check its place and time, or keep it with --set min_match=0.")
            if any(used := [reason is None for reason in frame.rejections]):
                moved = self.register if self.shifts is None else any(self.shifts[number])
                frames.append(corrected(frame.scene, frame.registrations, used, moved))
            for own, registration in itertools.compress(zip(matches, frame.registrations, strict=True), used):
                own.append(registration.match)
        counts, steps = [1 + len(own) for own in matches], [_full_steps([*filter(None, own)]) for own in matches]
        state = _State(scene, *self._reconstruct(frames, counts, steps), found)
        if not self.conserves:
            return state
        return replace(state, conservation=Conservation.fit(scene, state.unconserved, state.halo, close=False))

    def _register(self, first: Scene) -> list[_Frame]:
        others = [Scene.of([frame]) for frame in first.observations("frames")]
        given = {"shifts": self.shifts, "gains": self.gains, "offsets": self.offsets}
        for name, values in given.items():
            if values is not None and len(values) != len(others):
                raise SharpnetError(
                    f"{name} has {len(values)} item(s), but {len(others)} frame(s) follow the first. "
                    "Give one for each --frame, in order, and none for the first image."
                )
        blank, batch = [None] * len(others), len(first.coarse)
        stated = zip(self.shifts or blank, self.gains or blank, self.offsets or blank, strict=True)
        found = [
            register(first, frame, self.max_shift, *known) if self.register else [Registration.given(*known)] * batch
            for frame, known in zip(others, stated, strict=True)
        ]
        by_sample = list(zip(*found, strict=True))
        return [
            _Frame(frame, own, [self._rejection(*pair, first.label) for pair in zip(own, by_sample, strict=True)])
            for frame, own in zip(others, found, strict=True)
        ]

    def _rejection(self, registration: Registration, all_frames: Sequence[Registration], first: str) -> str | None:
        """Return why a frame must be left out, or None if it can be used."""
        match = registration.match
        best = max((other.match for other in all_frames if other.match and other.match < _COPY), default=0.0)
        if self.min_match == 0 or not self.register:
            return None
        if match is None:
            return f"it shares too little clear, varied ground with {first} to be matched"
        if match < self.min_match:
            return f"it does not match {first} (their detail correlates at {match:.2f}, under {self.min_match:g})"
        if match < _SURE_MATCH and 1 - match > _OUTLIER_MISMATCH * (1 - best):
            return f"it does not match the others (its detail correlates at {match:.2f}, and theirs up to {best:.2f})"
        return None

    def halo(self, state: _State) -> Halo:
        return state.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return finish(state.conservation(state.unconserved(tile), tile), tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        report = Report(
            int(state.scene.valid[sample].sum()), model={"iterations": state.iterations[sample], "frames": []}
        )
        for frame in state.frames:
            label = frame.scene.sample(sample).label
            found, rejection = frame.registrations[sample], frame.rejections[sample]
            report.model["frames"].append({"name": label, "used": rejection is None} | asdict(found))
            report.notes.append(f"Left out {label}: {rejection}." if rejection else _describe(label, found))
        if len(state.frames) > 1 and all(frame.rejections[sample] for frame in state.frames):
            label = state.scene.sample(sample).label
            report.notes.append(f"No frame matches {label}. If that is the odd one, put another first.")
        return report


class BackProjection(_MultiFrame):
    """Iterative back-projection: all frames' misfits are averaged and added back, for the likeliest image.

    Further frames go in the call's ``frames``. They are registered to the first, and left out if they do not match.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        iterations: How often every frame corrects the image. More recover more detail, and more noise, so by default
            there are more the better the frames match.
        sigma: The Gaussian blur of each correction, in coarse pixels. Wider gives smoother edges.
        shifts: For each further frame, the rows and columns (in its own pixels) by which it is displaced from its
            nominal place. Estimated by default.
        gains: For each further frame, g in ``frame = g * first + offset``. Temperatures count in kelvin. Estimated by
            default.
        offsets: The offsets in that relation. Without ``gains`` they imply gains of 1. Estimated by default.
        register: Whether to estimate those that are not given, and leave out frames that do not match. Otherwise
            every frame is used as it is.
        max_shift: The largest shift to search for, in coarse pixels.
        min_match: The least correlation between a frame's detail and the first one's. 0 keeps every frame.
        exact: Whether the result must average back to the first frame, including its noise.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> BackProjection(factor=4, iterations=5)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def _reconstruct(
        self, frames: Sequence[Scene], counts: list[int], full_steps: list[int]
    ) -> tuple[Reconstruction, list[int]]:
        iterations = full_steps if self.iterations is None else [self.iterations] * len(counts)

        def iterate(block: Block) -> None:
            depths = block.depths()
            for running in _running(iterations, block.image):
                misfits = zip(block.misfits(block.image, block.frames), depths, strict=True)
                block.correct([running * misfit / depth for misfit, depth in misfits], block.frames)

        return Reconstruction.solve(frames, self.sigma, iterate), iterations


class POCS(_MultiFrame):
    """Projection onto convex sets: the image is moved to within a threshold of each frame in turn.

    It is also kept within ``bounds``.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        threshold: The misfit that is put down to noise, in the image's unit. By default it is a small share of the
            change between neighbouring pixels.
        step: The share of each projection that is taken, up to 2. By default 2 / (frames + 1).
        **options: See `BackProjection`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> POCS(factor=4, iterations=5)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        threshold: float | None = None,
        step: float | None = None,
        **options: Unpack[FrameOptions],
    ) -> None:
        super().__init__(factor, **options)
        if threshold is not None and not threshold >= 0:
            raise SharpnetError(f"threshold is {threshold}, but it is the size of a misfit. Give 0 or more.")
        if step is not None and not 0 < step < 2:
            raise SharpnetError(f"step is {step}, at which projections do not converge. Give a number between 0 and 2.")
        self.threshold, self.step = threshold, step

    def _reconstruct(
        self, frames: Sequence[Scene], counts: list[int], full_steps: list[int]
    ) -> tuple[Reconstruction, list[int]]:
        bounds, steps = frames[0].bounds, [self.step or 2 / (count + 1) for count in counts]
        given = None if self.threshold is None else frames[0].coarse.new_tensor(self.threshold)
        threshold = _THRESHOLD * _roughness(frames[0]) if given is None else given
        enough = np.ceil(np.divide(full_steps, np.multiply(steps, counts))).clip(max=_MOST_ITERATIONS).astype(int)
        iterations = enough.tolist() if self.iterations is None else [self.iterations] * len(counts)

        def iterate(block: Block) -> None:
            for step in _running(iterations, block.image) * per_sample(steps, block.image):
                for k in reversed(block.frames):  # The first frame goes last, so it is met best.
                    (misfit,) = block.misfits(block.image if bounds is None else block.image.clamp(*bounds), [k])
                    block.correct([step * (misfit - misfit.clamp(-threshold, threshold))], [k])

        return Reconstruction.solve(frames, self.sigma, iterate), iterations


def _running(iterations: Sequence[int], reference: Tensor) -> Tensor:
    """Return (iteration, batch, 1, 1, 1), which is 1 until a sample has had its iterations, and then 0."""
    running = np.arange(max(iterations))[:, None] < np.array(iterations)
    return like(running.astype(float), reference)[..., None, None, None]


def _full_steps(matches: Sequence[float]) -> int:
    """Return how many full-size corrections suit frames with these matches. More would mostly add noise."""
    if not matches:
        return _SINGLE_FRAME_STEPS
    mismatch = max(1 - statistics.median(matches), 1e-6)
    return min(max(round(_STEPS_TIMES_MISMATCH / mismatch), _FEWEST_STEPS), _MOST_STEPS)


def _roughness(frame: Scene) -> Tensor:
    """Return the RMS change from one coarse pixel to the next."""
    down, right = differences(frame.coarse, frame.valid)
    return (weighted_mean(down.square() + right.square(), frame.valid) / 2 + 1e-20).sqrt()


def _describe(label: str, found: Registration) -> str:
    match = "not measured" if found.match is None else f"{found.match:.2f}"
    return (
        f"Used {label}: shifted {found.shift[0]:+.2f} rows and {found.shift[1]:+.2f} columns, "
        f"gain {found.gain:.3f}, offset {found.offset:+.3g}, match {match}."
    )


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise SharpnetError(f"{name} is {value}. Give {low:g} to {high:g}.")
