"""Average two checkpoints of the learned method, of which the second was trained from the first.

The mean of such weights usually does better on new places than either (Wortsman et al. 2022).
"""

import argparse
from dataclasses import replace

from sharpnet.io import database
from sharpnet.methods.learned.networks.weights import Networks


def blend(start: str, trained: str, out: str, share: float) -> None:
    """Write the ``trained`` weights, moved back by ``share`` of the way to ``start``."""
    networks = Networks.load(trained)
    earlier = Networks.load(start).narrowed(networks.sizes.deep)
    for new, old in zip(networks.parameters(), earlier.parameters(), strict=True):
        new.lerp_(old, share)
    networks.steady = True
    header = database.peek(trained)
    known = {source["name"] for source in header.sources}
    inherited = [source for source in database.peek(start).sources if source["name"] not in known]
    networks.save(out, replace(header, sources=[*header.sources, *inherited]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("start", "trained", "out"):
        parser.add_argument(name)
    parser.add_argument("--share", type=float, default=0.4, help="the share of start in the mean")
    blend(**vars(parser.parse_args()))
