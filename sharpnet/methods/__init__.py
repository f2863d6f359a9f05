"""The sharpening methods, as torch modules.

Every method is called as ``method(coarse, guides=None, mask=None)``. It turns ``coarse`` (batch, band, y, x) into
(batch, band, y * factor, x * factor), and ``guides`` is (batch, channel, y * factor, x * factor). NaN marks a gap.
`sharpnet.sharpener.Sharpener` describes the call and the options that all methods share.
"""

from sharpnet.methods.archive.climatology import Climatology
from sharpnet.methods.archive.srr import ExampleSRR, SelfSRR
from sharpnet.methods.fusion.albedo import DWT, HPF, PBIM, SFIM
from sharpnet.methods.fusion.pansharpening import ATWT, MDMR, PCA, GramSchmidt
from sharpnet.methods.interpolation import ATPK, Bicubic, Bilinear, Nearest
from sharpnet.methods.learned.method import Sharpnet
from sharpnet.methods.multiframe.iterative import POCS, BackProjection
from sharpnet.methods.regression.cokriging import DCK
from sharpnet.methods.regression.dms import DMS
from sharpnet.methods.regression.forest import RandomForest, TS2uRF
from sharpnet.methods.regression.kriged import AATPRK, ATPRK, GWR, GWRK
from sharpnet.methods.regression.local_ridge import LocalRidge
from sharpnet.methods.regression.mars import MARS
from sharpnet.methods.regression.tsharp import TsHARP
from sharpnet.methods.temporal.estarfm import ESTARFM, UBESTARFM
from sharpnet.methods.temporal.method import Temporal
from sharpnet.methods.temporal.starfm import STARFM

__all__ = [
    "AATPRK",
    "ATPK",
    "ATPRK",
    "ATWT",
    "DCK",
    "DMS",
    "DWT",
    "ESTARFM",
    "GWR",
    "GWRK",
    "HPF",
    "MARS",
    "MDMR",
    "PBIM",
    "PCA",
    "POCS",
    "SFIM",
    "STARFM",
    "UBESTARFM",
    "BackProjection",
    "Bicubic",
    "Bilinear",
    "Climatology",
    "ExampleSRR",
    "GramSchmidt",
    "LocalRidge",
    "Nearest",
    "RandomForest",
    "SelfSRR",
    "Sharpnet",
    "TS2uRF",
    "Temporal",
    "TsHARP",
]
