from .datamodule import PatchDataModule
from .degradation import Degradation
from .discovery import find_sources
from .pairs import Pair, make_pair, pair_one_scale_up
from .patches.datasets import PatchDataset, RandomPatchDataset
from .source import Source
from .splits import check_split, split_sources

__all__ = [
    "Degradation",
    "Pair",
    "PatchDataModule",
    "PatchDataset",
    "RandomPatchDataset",
    "Source",
    "check_split",
    "find_sources",
    "make_pair",
    "pair_one_scale_up",
    "split_sources",
]
