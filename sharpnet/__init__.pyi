from . import layers, methods
from ._version import __version__
from .batch import holdout, run_batch
from .errors import SharpnetError, SharpnetWarning
from .io.raster.memory import Raster
from .io.raster.selection import Selection
from .pipeline.result import Result
from .pipeline.sharpen import sharpen
from .season.run import series
from .stac.fetch import fetch
from .tasks.albedo import AlbedoFormula, albedo, fit_albedo
from .tasks.allweather import fill, microwave
from .tasks.convert import convert
from .tasks.derive_features import derive_features
from .tasks.evaluate import evaluate
from .tasks.info import info
from .tasks.lst import lst
from .tasks.validation import validate
from .tasks.zonal import zonal
from .training import train

__all__ = [
    "AlbedoFormula",
    "Raster",
    "Result",
    "Selection",
    "SharpnetError",
    "SharpnetWarning",
    "__version__",
    "albedo",
    "convert",
    "derive_features",
    "evaluate",
    "fetch",
    "fill",
    "fit_albedo",
    "holdout",
    "info",
    "layers",
    "lst",
    "methods",
    "microwave",
    "run_batch",
    "series",
    "sharpen",
    "train",
    "validate",
    "zonal",
]
