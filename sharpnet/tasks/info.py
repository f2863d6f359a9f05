"""`info`: describe how sharpnet reads a product or a raster."""

from contextlib import ExitStack
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.image import Overrides
from sharpnet.io.products.open import find, products_at
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.selection import select
from sharpnet.tasks.physical_image import PhysicalImage


def info(
    source: RasterLike,
    *,
    layer: str | None = None,
    date: str | None = None,
    quality: str | None = None,
    mask_water: bool = False,
) -> dict[str, Any]:
    """What a product or a raster is taken for, in plain types. docs/products.md lists the keys.

    The options are those of a `Selection`. Of several dates the first is described, unless ``date`` names another.

    Raises:
        SharpnetError: For input that cannot be read.
    """
    selection = select(source, layer=layer, date=date, quality=quality, mask_water=mask_water)
    times = sorted({str(product.time) for product in products_at(selection)[0] if product.time})
    if len(times) > 1 and selection.date is None:
        try:
            find(selection)
        except SharpnetError:  # They are dates, not the scenes of one pass.
            selection = select(selection, date=times[0])
    with ExitStack() as stack:
        image = PhysicalImage(selection, Overrides(), stack, lenient=True)
        for _ in image.tiles():
            pass
        return image.facts() | {"dates": times or ([str(image.time)] if image.time else [])}
