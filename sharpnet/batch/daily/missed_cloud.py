"""Finding the cloud that a day's flags missed, by comparing it with the days around it.

Left in, it would make a hole in that day's result, and a cold spot in the estimates of other days.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from sharpnet.batch.daily.completion import CoarseSeries

_DAYS = 3  # On each side.
_DEPTH, _FRINGE_DEPTH = 12.0, 3.0  # In kelvin, under what the other days show.
_DEPTH_BY_SCATTER = 5.0
_FRINGE = 2  # In coarse pixels.
_FEWEST = 2  # Other days that must show a pixel.


def missed_cloud(series: CoarseSeries, index: int) -> NDArray[np.bool_]:
    """Return the pixels of one day of temperatures that are far colder than on the days both before and after it.

    Snow or a flood stays for the days after, and so is not taken for cloud. ``index`` counts ``series.days``.
    """
    image = torch.tensor(series.read(series.days[index]))
    depths, count = [], torch.zeros_like(image)
    for days in series.days[max(index - _DAYS, 0) : index], series.days[index + 1 : index + 1 + _DAYS]:
        if days:
            drops = torch.tensor(np.stack([series.read(day) for day in days])) - image
            drops -= drops.flatten(1).nanmedian(1).values[:, None, None]
            depths.append(drops.nanmedian(0).values)
            count += drops.isfinite().sum(0)
    if not (count >= _FEWEST).any():
        return np.zeros(image.shape, bool)
    depth = torch.fmin(depths[0], depths[-1]).masked_fill(count < _FEWEST, torch.nan).numpy()
    scatter = 1.4826 * np.nanmedian(np.abs(depth))
    cloud = depth > max(_DEPTH, _DEPTH_BY_SCATTER * scatter)
    cool = depth > max(_FRINGE_DEPTH, 2 * scatter)
    return ndimage.binary_dilation(cloud, np.ones((3, 3), bool), _FRINGE, cool)
