"""Run `sharpnet train` from its KEY=VALUE arguments."""

from collections.abc import Sequence

from sharpnet.config import catalog
from sharpnet.config.combinations import expand, split_arguments
from sharpnet.config.composer import Composer
from sharpnet.config.networks import at_factor, with_guides
from sharpnet.config.schema import OWN_TRAINER, Data
from sharpnet.data import Degradation, find_sources
from sharpnet.errors import SharpnetError
from sharpnet.training.run import Trained, train
from sharpnet.utils.paths import PathLike


def train_from(overrides: Sequence[str], folders: Sequence[PathLike] = ()) -> tuple[str, Trained]:
    """Train the method that Hydra overrides describe.

    Args:
        overrides: The keys of a sweep with one value each, and the paths ``out`` and ``extend``, which bypass Hydra.
        folders: The user's own config folders.

    Returns:
        The method's name or file, and the result of `train`.
    """
    given = split_arguments(overrides)
    out, extend = given.pop("out", None), given.pop("extend", None)
    if not given.keys() & {"method", "experiment"}:
        raise SharpnetError("Training needs a method. Give method=NAME, such as method=example-srr.")
    composer = Composer(folders)
    expansion = expand(composer, given)
    if swept := [key for key, values in expansion.axes.items() if len(values) > 1]:
        raise SharpnetError(
            f"{swept[0]} has several values, but this trains one model. Give one, or use 'sharpnet sweep'."
        )
    name, settings = expansion.combinations[0].name, expansion.combinations[0].settings
    if settings.trainer.get("_target_") == OWN_TRAINER:
        del settings.trainer["_target_"]
    trainer = composer.trainer(name, at_factor(settings.method, settings.data.factor), settings.trainer)
    if out is None and "experiment" in given:
        out = f"{given['experiment']}.safetensors"
    if out is None:
        raise SharpnetError(f"Training needs a file to write. Give out=FILE, such as out={name}.safetensors.")
    data = settings.data
    if not given.keys() & {"data.root", "data.train"} and not data.train and data.root == Data.root:
        raise SharpnetError("Training needs images. Give data.root=FOLDER, or data.root=simulated for a try.")
    if data.target != "observed":
        raise SharpnetError("Training takes the images as they are. Leave out data.target.")
    method = with_guides(settings.method, data.guides, data.factor)
    if data.guides is not None and method.get("guides") != data.guides:
        remedy = "Give method.guides to change them" if "guides" in catalog.options(method) else "Leave it out"
        raise SharpnetError(f"{name} chooses its own guides, so data.guides does not apply. {remedy}.")
    sources = data.select(find_sources(data.train or data.root), data.train or data.root, None)
    is_file = catalog.is_file(given.get("method", ""))
    return given["method"] if is_file else name, train(
        method,
        sources,
        out=out,
        factor=data.factor,
        extend=extend,
        trainer=trainer,
        degradation=Degradation(**data.degradation),
        seed=settings.seed,
        device=settings.device,
    )
