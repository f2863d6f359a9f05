"""Each day's map as small pictures for the page, which colours them itself."""

import base64
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from rasterio.enums import Resampling

from sharpnet.io.raster.gdal import open_dataset
from sharpnet.methods.output_layers import OutputFlag

_LONGEST_SIDE = 1000
_BYTES_PER_PIXEL = 0.2  # Of a JPEG whose losses cannot be seen.
_QUALITIES = (88, 75, 60, 40, 20, 5)
_EMPTY, _ESTIMATED, _OBSERVED = 0, 1, 2


def frame_shape(shape: tuple[int, int], budget: float) -> tuple[int, int]:
    """Return the size at which a map of ``shape`` fits in about ``budget`` bytes.

    >>> frame_shape((300, 200), 50_000), frame_shape((3000, 2000), 30_000)
    ((300, 200), (474, 316))
    """
    scale = min(1, _LONGEST_SIDE / max(shape), math.sqrt(budget / _BYTES_PER_PIXEL / math.prod(shape)))
    return max(round(shape[0] * scale), 1), max(round(shape[1] * scale), 1)


def read_frame(path: Path, shape: tuple[int, int], budget: float) -> dict[str, Any] | None:
    """Return a result's values as a grey JPEG from ``low`` to ``high``, and as a PNG which pixels were observed."""
    with open_dataset(str(path)) as dataset:
        kelvin = dataset.read(1, out_shape=shape, resampling=Resampling.average)
        flags = dataset.read(dataset.descriptions.index("flags") + 1, out_shape=shape)
    if not (known := np.isfinite(kelvin)).any():
        return None
    low, middle, high = np.quantile(kelvin[known], (0.002, 0.5, 0.998)).tolist()
    high = max(high, low + 0.5)
    grey = ((np.where(known, kelvin, middle) - low) / (high - low) * 255).round().clip(0, 255).astype(np.uint8)

    bits = np.nan_to_num(flags).astype(np.int64)
    estimated = (bits & OutputFlag.ESTIMATED > 0) & (bits & OutputFlag.MEASURED == 0)
    status = np.select([~known, estimated], [_EMPTY, _ESTIMATED], _OBSERVED).astype(np.uint8)
    mask = _encode(Image.fromarray(status * 100), "png")
    for quality in _QUALITIES:
        if len(picture := _encode(Image.fromarray(grey), "jpeg", quality=quality)) + len(mask) <= budget:
            break
    return {
        "low": round(low, 2),
        "high": round(high, 2),
        "mean": round(float(kelvin[known].mean()), 2),
        "observed": round(float((status[known] == _OBSERVED).mean()), 3),
        "picture": base64.b64encode(picture).decode(),
        "mask": base64.b64encode(mask).decode(),
    }


def _encode(image: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()
