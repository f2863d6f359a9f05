"""`convert`: export one layer of a product in physical units."""

from collections.abc import Sequence
from contextlib import ExitStack

from sharpnet.errors import keywords_in_messages
from sharpnet.io.decode.image import Overrides
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.selection import select
from sharpnet.tasks.physical_image import PhysicalImage
from sharpnet.utils.paths import PathLike


@keywords_in_messages
def convert(
    source: RasterLike,
    out: PathLike | None = None,
    *,
    layer: str | None = None,
    date: str | None = None,
    quality: str | None = None,
    mask_water: bool = False,
    layers: str | Sequence[str] = (),
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> Raster | None:
    """Export one layer of a product, or a plain raster, in physical units.

    Args:
        source: A product or a raster.
        out: The GeoTIFF to write, tile by tile. Without it the raster is returned.
        layer: A product's layer, such as ``"night"``, or the name of a raster's band.
        date: The date to take from a file or folder that holds several.
        quality: How strictly quality flags mask a product: ``"relaxed"`` (the default), ``"strict"`` or ``"none"``.
        mask_water: Whether the water that a product flags is masked too.
        layers: Bands to add: ``time`` and ``view_zenith``.
        units: The unit of a plain raster: ``"K"``, ``"C"``, ``"albedo"`` or ``"radiance"``.
        scale: What the stored numbers of a plain raster are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in a plain raster.

    Returns:
        The values as (band, y, x), with NaN for fills and masked pixels. None if they were written to ``out``.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> kelvin = landscape((64, 64)).temperature
        >>> counts = sharpnet.Raster((kelvin.data / 0.02).round(), kelvin.transform, kelvin.crs)
        >>> found = sharpnet.convert(counts, units="K", scale=0.02)
        >>> found.unit, bool(abs(found.data - kelvin.data).max() < 0.02)
        ('K', True)
    """
    selection = select(source, layer=layer, date=date, quality=quality, mask_water=mask_water)
    with ExitStack() as stack:
        image = PhysicalImage(selection, Overrides(units, scale, offset, nodata), stack, layers)
        if out is None:
            return image.raster()
        image.write(out)
        return None
