"""The learned method's figures: python scripts/learned_accuracy.py {ablation,errors,misleading} FOLDER...

The folders hold scenes or real pairs. Scenes are scored at factors 4, 10 and 30, as RMSE over bicubic's.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import sharpnet
from sharpnet.benchmark.scoring import Scorer
from sharpnet.data import Source, find_sources, make_pair
from sharpnet.io.raster.memory import Raster
from sharpnet.methods import Sharpnet
from sharpnet.methods.learned.networks.weights import Networks, Sizes

FEWEST_CELLS = {4: 150, 10: 150, 30: 60}
"""The factors, each with the fewest coarse pixels that a case must have."""

Scores = dict[str, dict[str, list[float]]]


def cases(sources: Sequence[Source]) -> Iterator[tuple[str, Scorer]]:
    for source in sources:
        for factor in [4] if source.kind == "pair" else FEWEST_CELLS:
            try:
                pair = make_pair(source, factor)
            except sharpnet.SharpnetError:
                continue
            if np.isfinite(pair.coarse.data).sum() >= FEWEST_CELLS[factor]:
                yield "real" if pair.real else f"x{factor}", Scorer(pair)


def run(scorer: Scorer, method: Any, guides: Sequence[Raster] | None = None, **options: Any) -> np.ndarray:
    given = scorer.pair.guides if guides is None else guides
    return sharpnet.sharpen(scorer.pair.coarse, given, method=method, progress=False, **options).data


def miss(scorer: Scorer, image: np.ndarray) -> np.ndarray:
    return (scorer.complete(image.reshape(-1, *image.shape[-2:])[:1]) - scorer.truth)[scorer.scored].numpy()


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def ratio(scorer: Scorer, *arguments: Any, **options: Any) -> float:
    return rms(miss(scorer, run(scorer, *arguments, **options))) / scorer.baseline


def new_scores() -> Scores:
    return defaultdict(lambda: defaultdict(list))


def show(scores: Scores) -> None:
    """Geometric means, and the worst case."""
    for label, suites in scores.items():
        cells = (f"{suite} {np.exp(np.log(row).mean()):.3f} ({max(row):.2f})" for suite, row in sorted(suites.items()))
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def ablation(sources: Sequence[Source]) -> None:
    """Parts of the shipped weights are switched off. Nothing is trained again."""
    bare, fixed = Networks.load(), Networks.load()
    layers = [layer for member in bare.members for layer in (member.corrector.leave, member.corrector.facts[-1])]
    for layer in layers + [member.encoder.penalties for member in fixed.members]:
        for parameter in layer.parameters():
            parameter.zero_()
    torch.manual_seed(0)
    methods = {
        "local-ridge": "local-ridge",
        "Untrained networks": Sharpnet(checkpoint=Networks(Sizes()).requires_grad_(False)),
        "No corrector": Sharpnet(checkpoint=bare),
        "No learned penalties": Sharpnet(checkpoint=fixed),
        "One pass": Sharpnet(passes=1),
        "No alignment": Sharpnet(align="none"),
        "sharpnet": "sharpnet",
    }
    scores = new_scores()
    for suite, scorer in cases(sources):
        for label, method in methods.items():
            scores[label][suite].append(ratio(scorer, method))
    show(scores)


def errors(sources: Sequence[Source]) -> None:
    """The share of the truth within 1.645 standard errors, and the RMSE of the top fifth of them over the bottom's."""

    def fifths(misses: np.ndarray, bars: np.ndarray) -> float:
        low, high = np.quantile(bars, [0.2, 0.8])
        return rms(misses[bars >= high]) / rms(misses[bars <= low])

    found = defaultdict(list)
    for suite, scorer in cases(sources):
        for method in ("sharpnet", "local-ridge", "atpk"):
            image = run(scorer, method, uncertainty=True)
            found[method, suite].append((miss(scorer, image), image[1][scorer.scored[0, 0].numpy()]))
    for (method, suite), parts in sorted(found.items()):
        misses, bars = (np.concatenate(part) for part in zip(*parts, strict=True))
        inside, within = np.mean(np.abs(misses) < 1.645 * bars), np.median([fifths(*part) for part in parts])
        print(f"| {method} | {suite} | {inside:.1%} | {fifths(misses, bars):.1f} | {within:.1f} |")


def misleading(sources: Sequence[Source]) -> None:
    """Guides of noise and of another place against atpk, and guides half a coarse pixel off against the right ones."""
    scores, rng, listed = new_scores(), np.random.default_rng(0), list(cases(sources))
    for at, (suite, scorer) in enumerate(listed):
        guides, place = scorer.pair.guides, scorer.pair.source.place
        far = next(other.pair for _, other in listed[at:] + listed if other.pair.source.place != place).guides[0]
        (height, width), half = guides[0].data.shape[-2:], round(scorer.pair.factor / 2)
        tiled = np.pad(far.data, [(0, 0), (0, height), (0, width)], "symmetric")[:, :height, :width]
        noise = rng.uniform(0.05, 0.5, guides[0].data.shape).astype("float32")
        moved = [np.pad(guide.data, [(0, 0), (0, 0), (half, 0)], constant_values=np.nan) for guide in guides]
        shifted = [replace(guide, data=data[..., :width]) for guide, data in zip(guides, moved, strict=True)]
        trials = {
            "noise": [replace(guides[0], data=noise)],
            "elsewhere": [replace(guides[0], data=tiled, names=far.names)],
        }
        kriged = ratio(scorer, "atpk")
        for method in ("sharpnet", "local-ridge"):
            for label, given in trials.items():
                scores[f"{method}, {label}"][suite].append(ratio(scorer, method, given) / kriged)
            if not scorer.pair.real:  # A noisy sensor's result lies on its guides, so it moves with them.
                scores[f"{method}, shifted"][suite].append(ratio(scorer, method, shifted) / ratio(scorer, method))
    show(scores)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (ablation, errors, misleading)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folders", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sharpnet.SharpnetWarning)
    tasks[arguments.task]([source for folder in arguments.folders for source in find_sources(folder)])
