"""The two guided networks: the encoder makes features for a ridge fit, and the corrector improves its result."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sharpnet.grid import Window
from sharpnet.methods.learned.networks.layers import Convolution, with_values
from sharpnet.ops.fused import add_doubled

SLOTS = ("blue", "green", "red", "nir", "swir1", "swir2", "ndvi", "ndwi", "ndmi")
"""The named guides that the encoder sees. Any others reach it through the `PATTERNS`."""
PATTERNS = 2
"""The number of encoder inputs that are linear combinations of all the guides."""
VARYING = 6
"""The number of learned features whose slopes vary across the scene."""
CANDIDATES = 8
"""The number of fine detail images that the corrector weighs."""
CELL_MAPS = 6
"""The number of coarse maps that the corrector takes."""
FACTS = 16
"""The length of the vector that describes the whole scene."""


class Encoder(nn.Module):
    """Turns the guides into features that temperature is more nearly linear in."""

    reach = 1
    """How many fine pixels away the encoder looks."""

    def __init__(self, width: int, features: int) -> None:
        super().__init__()
        inputs = PATTERNS + len(SLOTS) + 1
        self.mix = Convolution(inputs, 2 * width)
        self.bend = Convolution(2 * width, width)
        self.straight = Convolution(inputs, width)
        self.look = Convolution(width, features, 3)
        self.penalties = Convolution(FACTS, features + VARYING + 1, blank=True)
        with torch.no_grad():
            self.look.weight[:PATTERNS] = 0

    def hidden(self, inputs: Tensor) -> Tensor:
        """Return the hidden layer (batch, width, y, x). It looks at no neighbour, so all orientations share it."""
        inputs = inputs.to(self.mix.kind).contiguous(memory_format=torch.channels_last)
        return self.bend(self.mix(inputs, relu=True), onto=self.straight(inputs), relu=True)

    def forward(self, inputs: Tensor, hidden: Tensor, present: Tensor | None, planar: bool = False) -> Tensor:
        """Return the learned features (batch, channel, y, x), given the `hidden` layer of the ``inputs``.

        ``present`` is 1 where the guides have values. Before training, the first features equal the first inputs.
        With ``planar`` each channel is a plane in memory, and otherwise they lie side by side.
        """
        if present is not None:  # A product that broadcasts over the channels is several times slower.
            hidden = torch.empty_like(hidden).copy_(present.to(hidden.dtype)).mul_(hidden)
        features = self.look(hidden)
        features = (features.contiguous() if planar else features).to(inputs.dtype)
        features[:, :PATTERNS] += inputs[:, :PATTERNS]
        return features

    def merged(self, kept: int, slopes: Tensor) -> "Encoder":
        """Return a copy in which all features after the first ``kept`` are merged into one, their sum by ``slopes``."""
        values = {}
        for rows in (self.look.weight, self.look.bias):
            values[rows] = torch.cat([rows[:kept], (slopes @ rows[kept:].to(slopes.dtype)).to(rows.dtype)[None]])
        return with_values(self, values)

    def penalty_factors(self, facts: Tensor) -> tuple[Tensor, ...]:
        """Predict factors on the ridge penalties: (batch, k) for the global fit, and (batch, n, 1, 1) locally."""
        factors = (4 * self.penalties(facts[..., None, None]).to(facts.dtype)).clamp(-5, 5).exp()
        return factors[:, : -VARYING - 1, 0, 0], factors[:, -VARYING - 1 :]


class Corrector(nn.Module):
    """A small U-Net that weighs candidate details at each pixel, adds its own, and predicts its error."""

    reach = 12
    """How many fine pixels away the corrector looks."""
    cell_reach = 3
    """How many coarse pixels away it looks in the coarse maps."""

    def __init__(self, width: int, deep: int, hidden: int, context: int = 7) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            Convolution(CELL_MAPS, 16, 3, pad=False),
            nn.ReLU(),
            Convolution(16, 16, 3, pad=False),
            nn.ReLU(),
            Convolution(16, context, 3, pad=False),
        )
        self.facts = nn.Sequential(
            Convolution(FACTS + 1, 32), nn.Tanh(), Convolution(32, width + deep + CANDIDATES + 2, blank=True)
        )
        self.enter = Convolution(CANDIDATES + context + 1, width, 3)
        self.guides = Convolution(hidden, width)
        self.down = Convolution(width, deep, 2, stride=2)
        self.deep = nn.ModuleList(Convolution(deep, deep, 3, dilation=step) for step in (1, 3))
        self.up = Convolution(deep, width)
        self.join = Convolution(width, width, 3)
        self.leave = Convolution(width, CANDIDATES + 2, blank=True)  # An untrained corrector changes nothing.

    def narrow_(self, deep: int) -> None:
        """Keep the ``deep`` channels at half resolution that have the largest weights leading out of them."""
        width, before = len(self.enter.bias), len(self.down.bias)
        kept = self.up.weight.norm(dim=0).topk(deep).indices.sort().values
        for layer in (*self.deep, self.up):
            layer.keep_inputs_(kept)
        for layer in (self.down, *self.deep):
            layer.keep_outputs_(kept)
        shifts = self.facts[-1]
        assert isinstance(shifts, Convolution)
        near, far, overall = torch.arange(len(shifts.bias)).tensor_split([width, width + before])
        shifts.keep_outputs_(torch.cat([near, far[kept], overall]))

    def forward(
        self, candidates: Tensor, context: Tensor, hidden: Tensor, facts: Tensor, window: Window
    ) -> tuple[Tensor, Tensor]:
        """Return a correction and the logarithm of its error, (batch, 1, y, x) each, in the candidates' unit.

        Args:
            candidates: (batch, CANDIDATES, y, x), the detail images to weigh.
            context: (batch, channel, y, x): what `cells` makes of the coarse maps, then a mask.
            hidden: The encoder's hidden layer.
            facts: (batch, FACTS + 1), the scene's description.
            window: Where the tile lies in the scene.
        """
        width, kind = len(self.enter.bias), self.enter.kind
        near, far, overall = self.facts(facts[..., None, None]).split([width, len(self.down.bias), CANDIDATES + 2], 1)
        # One name serves for all the steps, so that each large image is freed as soon as it has been used.
        image = torch.cat([candidates.to(kind), context.to(kind)], 1).contiguous(memory_format=torch.channels_last)
        image = self.enter(image, near, onto=self.guides(hidden), relu=True)
        image = self._with_deep_layers(image, far, window)
        image = self.join(image, relu=True)
        image = self.leave(image, overall).contiguous()
        gates, own, log_error = (part.to(candidates.dtype, copy=True) for part in image.split([CANDIDATES, 1, 1], 1))
        return gates.clamp_(-1.5, 1.5).mul_(candidates).sum(1, keepdim=True) + own, log_error

    def _with_deep_layers(self, fine: Tensor, shift: Tensor, window: Window) -> Tensor:
        """Run the deep layers on pairs of pixels, and add what they find to ``fine``, under a ReLU."""
        # Pixels pair up by their place in the scene, whatever the tile.
        top, left, bottom, right = (edge % 2 for edge in window)
        paired = F.pad(fine, (left, right, top, bottom)) if top or left or bottom or right else fine
        coarse = self.down(paired, shift, relu=True)
        for layer in self.deep:
            coarse = coarse + layer(coarse, relu=True)
        return add_doubled(self.up(coarse), fine, top, left)
