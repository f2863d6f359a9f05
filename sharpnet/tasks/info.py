"""`info`: describe how sharpnet reads a product or a raster."""

from contextlib import ExitStack
from typing import Any

from sharpnet.errors import SharpnetError, keywords_in_messages
from sharpnet.io.decode.image import Overrides
from sharpnet.io.products.open import find, products_at
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.selection import select
from sharpnet.tasks.physical_image import PhysicalImage


@keywords_in_messages
def info(
    source: RasterLike,
    *,
    layer: str | None = None,
    date: str | None = None,
    quality: str | None = None,
    mask_water: bool = False,
) -> dict[str, Any]:
    """Describe how sharpnet reads a product or a raster. Of several dates the first is described by default.

    Args:
        source: A product or a raster.
        layer: A product's layer, such as ``"night"``, or the name of a raster's band.
        date: The date to take from a file or folder that holds several.
        quality: How strictly quality flags mask a product: ``"relaxed"`` (the default), ``"strict"`` or ``"none"``.
        mask_water: Whether the water that a product flags is masked too.

    Returns:
        A description in plain types, with keys such as ``product``, ``date``, ``layers``, ``grid``, ``unit``,
        ``valid_share``, ``range`` and ``notes``.

    Raises:
        SharpnetError: For input that cannot be read.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> facts = sharpnet.info(landscape((64, 64)).temperature)
        >>> facts["unit"], facts["grid"]["width"], facts["valid_share"]
        ('K', 64, 1.0)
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
