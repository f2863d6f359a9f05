"""The roles that an input can play in a run."""

from typing import Literal, NamedTuple

Role = Literal["coarse", "guides", "mask", "frames", "references"]
"""Each is also the keyword of `sharpnet.sharpen` that takes such inputs."""


class ExtraRole(NamedTuple):
    """How users meet a role beyond the coarse image, the guides and the mask."""

    flag: str
    """The command line's option."""
    help: str
    noun: str
    """What messages call one that has no file name, followed by its number."""
    first_number: int
    methods: str
    """The shipped methods that take it, for error messages."""
    shared: bool = False
    """Whether the same files suit every scene of a place, so that a batch takes them as patterns under ``flag``."""
    same_sensor: bool = True
    """Whether it comes from the coarse image's sensor, so that ``--layer`` and ``--scale`` hold for it too."""


EXTRA_ROLES: dict[Role, ExtraRole] = {
    "frames": ExtraRole("--frame", "Another coarse image of the same ground.", "frame", 2, "backprojection or pocs"),
    "references": ExtraRole(
        "--references",
        "Fine images of the same quantity at other times, such as Landsat's or ECOSTRESS's.",
        "reference",
        1,
        "temporal, starfm, estarfm or ubestarfm",
        shared=True,
        same_sensor=False,
    ),
}
"""Commands, manifests and datasets offer every role listed here. `io.inputs.extras` reads each one's files."""
