"""`convert`: export one layer of a product in physical units."""

from collections.abc import Sequence
from contextlib import ExitStack

from sharpnet.io.decode.image import Overrides
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.selection import select
from sharpnet.tasks.physical_image import PhysicalImage
from sharpnet.utils.paths import PathLike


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
    """One layer of a product, or a plain raster, in physical units and with NaN for fills and masked pixels.

    Args:
        source: A product or a raster.
        out: The GeoTIFF to write, tile by tile. Without it the raster is returned.
        layer, date, quality, mask_water: As for a `Selection`.
        layers: Bands to add: ``time`` and ``view_zenith``.
        units, scale, offset, nodata: What the stored numbers mean, in place of what the file declares.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.
    """
    selection = select(source, layer=layer, date=date, quality=quality, mask_water=mask_water)
    with ExitStack() as stack:
        image = PhysicalImage(selection, Overrides(units, scale, offset, nodata), stack, layers)
        if out is None:
            return image.raster()
        image.write(out)
        return None
