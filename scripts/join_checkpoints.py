"""Join checkpoints of the learned method into one ensemble.

The first gives the network for no guides. It also sharpens large scenes alone, so it should be the quickest.
"""

import argparse
from dataclasses import replace

from sharpnet.io import database
from sharpnet.methods.learned.networks.weights import Networks


def join(checkpoints: list[str], out: str) -> None:
    """Write the members of all the ``checkpoints`` into one file, which names every image that they learned from."""
    parts, headers = list(map(Networks.load, checkpoints)), list(map(database.peek, checkpoints))
    members = [member for part in parts for member in part.members]
    sources = {source["name"]: source for header in headers for source in header.sources}
    parts[0].joined(members[1:]).save(out, replace(headers[0], sources=list(sources.values())))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+")
    parser.add_argument("out")
    join(**vars(parser.parse_args()))
