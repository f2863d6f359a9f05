"""A series for each field or district. See docs/fields.md."""

from sharpnet.tasks.zonal.series import zonal

__all__ = ["zonal"]
