"""A series folder as `sharpnet fetch` writes it."""

import json
from dataclasses import replace

import numpy as np
from other_dates import SHAPE, coarse_of, fine_on
from scenes import world
from series import day, save

FINE_DAYS = (0, 2, 16, 32)
BIAS = -2.0


def write_series_folder(folder, coarse_days=(0, 1, 16, 32), guide_days=(0, 7, 16), description=None):
    """The fine images of days 0 and 2 are alike, as are their guides. The coarse sensor reads `BIAS` too low."""
    for number in FINE_DAYS:
        save(truth_on(number), folder / "fine" / f"{day(number)}.tif", f"{day(number)}T10:00:00Z")
    for number in coarse_days:
        coarse = coarse_of(truth_on(number))
        save(
            replace(coarse, data=coarse.data + BIAS), folder / "coarse" / f"{day(number)}.tif", f"{day(number)}T10:30Z"
        )
    bands = world(SHAPE).guides
    for number in guide_days:
        save(bands, folder / "guides" / f"{day(number)}.tif", day(number))
    if guide_days:
        slope = np.indices(SHAPE).sum(0)[None] + 200.0
        save(
            replace(bands, data=slope, names=("elevation",), unit=None), folder / "guides" / "static.tif", "2011-01-01"
        )
    (folder / ".sharpnet").mkdir()
    (folder / "set.json").write_text(json.dumps(description or {"format": 1, "night": False, "credits": []}))
    return folder


def truth_on(number):
    return fine_on(0 if number <= 2 else number)
