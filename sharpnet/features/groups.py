"""Groups, which are names for several features, and the expansion of a user's list of features."""

from collections.abc import Collection, Iterable, Sequence

from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.features.indices import INDICES
from sharpnet.features.terrain.radiation import PERIODS, RADIANCES
from sharpnet.io.tables.stations import UNITS

_DEM = "a DEM among the guides, on a map"
_SUN = "a sun above the horizon, from the tags or from the option time, or sun_azimuth and sun_elevation"
_NDVI = "NDVI, or the red and NIR bands"
_NEEDS = (
    (("terrain", "slope", "profile_curvature", "wetness", "sky_view"), _DEM),
    (("radiation", *PERIODS, "illumination", "sunlit", "direct_radiation", "diffuse_radiation"), f"{_DEM}, and {_SUN}"),
    (("ndvi_corrected",), f"the red and NIR bands, {_DEM}, and {_SUN}"),
    (("vegetation", "vegetation_cover", "emissivity"), _NDVI),
    (("classes", "clusters"), "two or more named bands or indices"),
    (("weather", *UNITS), "the option stations, with a CSV file that has such a column"),
    (("radiances", *RADIANCES), f"named reflectance bands, and {_SUN}"),
    (("indices",), "named reflectance bands"),
    (("qi",), "a DEM, reflectance bands, NDVI or land cover, known by their names or from --roles"),
)


def groups(guides: Sequence[str], table: Collection[str]) -> dict[str, list[str]]:
    """Return each group's features, as far as the table has them."""
    clusters = [name for name in table if name.startswith("cluster_") and name[8:].isdigit()]
    wanted = {
        "radiation": list(PERIODS),
        "terrain": ["elevation", "slope", "profile_curvature", "wetness"],
        "vegetation": ["ndvi_corrected" if "ndvi_corrected" in table else "ndvi", "vegetation_cover", "emissivity"],
        "classes": [name for name in guides if "=" in name or name.startswith("shareof")] or clusters,
        "weather": list(UNITS),
    }
    wanted["qi"] = [name for names in wanted.values() for name in names]
    wanted |= {"clusters": clusters, "radiances": list(RADIANCES), "indices": list(INDICES), "guides": list(guides)}
    return {group: [name for name in names if name in table] for group, names in wanted.items()}


def listed(table: Collection[str], guides: Sequence[str]) -> list[str]:
    """Return the names in the table that are meant for users."""
    return [name for name in table if not name.startswith("_") or name in guides]


def expand(words: Iterable[str], guides: Sequence[str], table: Collection[str]) -> tuple[str, ...]:
    """Return the features that a list of features and groups names. A leading minus takes a name out again."""
    known, chosen, empty = groups(guides, table), dict[str, None](), []
    words = [str(word).strip() for word in words]
    for word in words:
        name = word if word in table else word.removeprefix("-")
        needs = next((needs for names, needs in _NEEDS if name in names), None)
        if name not in table and name not in known:
            if needs is None:
                raise unknown("feature for these guides", name, [*listed(table, guides), *known])
            if name == word:
                raise SharpnetError(f"The feature {name} needs {needs}. Give that, or leave the feature out.")
        members = [name] if name in table else known.get(name, [])
        if name != word:
            chosen = {kept: None for kept in chosen if kept not in members}
        elif members:
            chosen |= dict.fromkeys(members)
        elif needs is not None:
            empty.append(f"The group {name} is empty, as it needs {needs}.")
    if not chosen:
        remedy = " ".join(empty) or "Name some, such as guides, or qi,-weather for a group less another."
        raise SharpnetError(f"features is '{','.join(words)}', which leaves none. {remedy}")
    for message in empty:
        warn(message)
    return tuple(chosen)
