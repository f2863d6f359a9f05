"""Means of images over fields or districts, date by date."""

from sharpnet.tasks.zonal.series import zonal

__all__ = ["zonal"]
