"""Broadband albedo from narrow bands, by a published formula or a fitted one. It needs no torch."""

from sharpnet.tasks.albedo.conversion import albedo
from sharpnet.tasks.albedo.fitting import fit_albedo
from sharpnet.tasks.albedo.formulas import AlbedoFormula

__all__ = ["AlbedoFormula", "albedo", "fit_albedo"]
