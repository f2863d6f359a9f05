"""One training, configured in the grammar of sweeps."""

import os
from collections.abc import Sequence

from sharpnet.data import find_sources
from sharpnet.errors import SharpnetError
from sharpnet.sweep.pairs import check_data, degradation_of
from sharpnet.sweep.plan import single_point, split_arguments
from sharpnet.sweep.scenes import select
from sharpnet.sweep.schema import Data
from sharpnet.training import Trained, train


def train_from(overrides: Sequence[str], folders: Sequence[str | os.PathLike[str]] = ()) -> tuple[str, Trained]:
    """The method's name and the result of ``sharpnet train``. The paths ``out`` and ``extend`` bypass Hydra."""
    given = split_arguments(overrides)
    out, extend = given.pop("out", None), given.pop("extend", None)
    if not given.keys() & {"method", "experiment"}:
        raise SharpnetError("Training needs a method. Give method=NAME, such as method=example-srr.")
    name, settings = single_point(given, folders)
    if out is None and "experiment" in given:
        out = f"{given['experiment']}.safetensors"
    if out is None:
        raise SharpnetError(f"Training needs a file to write. Give out=FILE, such as out={name}.safetensors.")
    data = settings.data
    if not given.keys() & {"data.root", "data.train"} and not data.train and data.root == Data.root:
        raise SharpnetError("Training needs images. Give data.root=FOLDER, or data.root=simulated for a try.")
    check_data(data)
    if data.target != "observed" or data.guides is not None:
        raise SharpnetError("Training takes the images as they are. Leave out data.target and data.guides.")
    sources = select(find_sources(data.train or data.root), data.train or data.root, None, data.scenes)
    return name, train(
        settings.method,
        sources,
        out=out,
        factor=data.factor,
        extend=extend,
        trainer=settings.trainer,
        degradation=degradation_of(data),
        seed=settings.seed,
        device=settings.device,
    )
