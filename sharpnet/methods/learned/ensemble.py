"""The mean of several passes of the guided networks. Their errors differ, so it beats each one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sharpnet.methods.learned.first_fit import FirstFitInputs
from sharpnet.methods.learned.guided import GuidedPredictor
from sharpnet.methods.learned.networks.weights import GuidedNetworks
from sharpnet.ops.filters import like
from sharpnet.ops.windows import crop
from sharpnet.scene import Tile

_MIRRORS_FIRST = (0, 1, 4, 5, 2, 3, 6, 7)  # A scanner's noise has a direction, so real pairs are trained on unturned.


class Pass(NamedTuple):
    """A member's number in the ensemble, and the orientation in which it runs."""

    member: int
    turn: int


@dataclass(frozen=True)
class Ensemble:
    """The passes over one scene. Each takes the next member, in the next orientation."""

    first_fit: FirstFitInputs
    predictors: Mapping[Pass, GuidedPredictor]
    shares: Tensor
    """(pass, batch, 1, 1, 1): the weights of the passes, which add up to 1 for each sample."""
    hidden: Mapping[int, Tensor]
    """Each member's hidden layer on the whole fine grid, if the scene is small enough to hold them."""

    @classmethod
    def fit(cls, first_fit: FirstFitInputs, members: Sequence[GuidedNetworks], count: int) -> "Ensemble":
        """Fit ``count`` passes for each sample. For a small scene, the encoders run here and never again."""
        orders = [_MIRRORS_FIRST if noise > 0.5 else range(8) for noise in first_fit.ridge.sensor.noise]
        chosen = [[Pass(number % len(members), order[number]) for number in range(count)] for order in orders]
        passes = sorted({each for of_sample in chosen for each in of_sample})
        shares = np.array([[each in of_sample for of_sample in chosen] for each in passes]) / count

        hidden: dict[int, Tensor] = {}
        if first_fit.held:
            whole = first_fit.ridge.scene.tile(first_fit.ridge.scene.footprint.fine)
            inputs = first_fit.encoder_inputs(whole)
            hidden = {number: member.encoder.hidden(inputs) for number, member in enumerate(members[:count])}

        def fitted(each: Pass) -> GuidedPredictor:
            networks = members[each.member].turned(each.turn)
            features = networks.encoder(inputs, hidden[each.member], whole.guides[1]) if hidden else None
            return GuidedPredictor.fit(first_fit, networks, features)

        predictors = {each: fitted(each) for each in passes}
        return cls(first_fit, predictors, like(shares, first_fit.scale)[..., None, None, None], hidden)

    @property
    def halo(self) -> int:
        """How many fine pixels away a prediction looks."""
        return max(predictor.halo for predictor in self.predictors.values())

    def __call__(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """Predict a tile's value before conservation, and its standard error."""
        inputs, result = self.first_fit.inputs_and_result(tile)
        found, member = [], None
        for each, predictor in self.predictors.items():
            if each.member != member:  # A member's orientations follow each other, and share its hidden layer.
                member, encoder = each.member, predictor.networks.encoder
                hidden = crop(self.hidden[member], tile.window) if self.hidden else encoder.hidden(inputs)
            found.append(predictor(tile, inputs, hidden, result))
        if len(found) == 1:
            return found[0]
        values, errors = map(torch.stack, zip(*found, strict=True))
        departures = values - values[0]  # Sums of whole temperatures would round.
        mean, error = (departures * self.shares).sum(0), (errors * self.shares).sum(0)
        if any(each.member for each in self.predictors):  # Members disagree where the ground is new to them.
            error = (error.square() + ((departures - mean).square() * self.shares).sum(0)).sqrt()
        return values[0] + mean, error
