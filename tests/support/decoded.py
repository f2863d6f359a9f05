"""Opened inputs, and everything that a product gives, for the tests of reading."""

from contextlib import ExitStack
from types import SimpleNamespace

from sharpnet.io.inputs.open import open_inputs
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.products.open import open_guides, open_image
from sharpnet.io.raster.selection import Selection


def open_with(coarse, guides=(), **options):
    return open_inputs(coarse, guides, ReadOptions(**options))


def decoded(item, **choices):
    with ExitStack() as stack:
        source = open_image(Selection(item, **choices), "the image", stack)
        whole = source.grid.window
        carried = {name: source.carried(name) for name in ("time", "view_zenith")}
        return SimpleNamespace(
            values=source.read(whole)[0],
            grid=source.grid,
            kind=source.product.kind,
            date=source.product.time and str(source.product.time),
            removed={name: count for name, count in source.count(whole).items() if count and name != "kept"},
            notes=" ".join(source.notes),
            **{name: read and read(whole) for name, read in carried.items()},
        )


def guide_bands(item, **options):
    with ExitStack() as stack:
        sources = open_guides([item], stack, **options)
        return {b.name: values for s in sources for b, values in zip(s.bands, s.read(s.grid.window), strict=True)}
