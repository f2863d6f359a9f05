"""`derive_features`: the variables that the guided methods can use, as a raster."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from typing import cast, get_type_hints

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, keywords_in_messages
from sharpnet.features import FeatureOptions, Features, available, build
from sharpnet.features.groups import groups, listed
from sharpnet.features.site import Site, read_time
from sharpnet.footprint import Footprint
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import stated_time, time_tags
from sharpnet.io.decode.roles import identify
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.guide_stack import Guides, Names
from sharpnet.io.inputs.target_grid import face
from sharpnet.io.products.open import files_of, open_guides, open_source
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.output import Tiles, check_destination, flip_tiles, join_tiles, write_tiles
from sharpnet.io.raster.source import RasterSource
from sharpnet.ops.precision import full_precision
from sharpnet.ops.windows import crop
from sharpnet.scene import Observation, Scene
from sharpnet.scene.load import on_fine_grid
from sharpnet.utils import devices
from sharpnet.utils.atomic import check_output
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.options import Option, check
from sharpnet.utils.paths import PathLike
from sharpnet.utils.progress import bar
from sharpnet.utils.times import Acquisition

FORMAT = 1


@keywords_in_messages
def derive_features(
    guides: RasterLike | Sequence[RasterLike],
    features: str | Sequence[str] = "qi",
    *,
    out: PathLike | None = None,
    like: RasterLike | None = None,
    roles: str | Sequence[str | None] | None = None,
    categorical: Names | None = None,
    time: str | datetime | None = None,
    sun_azimuth: float | None = None,
    sun_elevation: float | None = None,
    stations: PathLike | None = None,
    clusters: int | None = None,
    aerosol_depth: float | None = None,
    precipitable_water: float | None = None,
    compress: str = "deflate",
    device: str | torch.device = "auto",
    progress: bool = True,
) -> Raster | None:
    """Derive terrain, radiation, vegetation, land cover and weather from fine rasters.

    Args:
        guides: Reflectances, indices, a DEM and land cover, on any grids. The result lies on the finest.
        features: Variables and groups, such as ``"terrain,ndvi"``. By default those of Qi 2016 that the inputs allow.
        out: The GeoTIFF to write, tile by tile. Without it the raster is returned.
        like: Put the result on this raster's grid.
        roles: A name for each guide band in order, such as ``"red,nir,elevation"``.
        categorical: The guide files or bands that hold classes.
        time: The overpass, such as ``"2020-07-31T10:45Z"``. By default it is read from the rasters' tags.
        sun_azimuth: In place of a time, the sun's direction in degrees clockwise from north.
        sun_elevation: The sun's height above the horizon, in degrees.
        stations: A CSV file of stations with precipitation, air temperature or water vapour.
        clusters: The most classes that ISODATA finds. The default is 8.
        aerosol_depth: The optical depth at 500 nm, for the radiation. The default is 0.1.
        precipitable_water: The column of water vapour in cm, for the radiation. The default is 1.5.
        compress: ``"deflate"``, ``"zstd"``, which is faster, or ``"none"``.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        progress: Whether to show progress bars on a terminal.

    Returns:
        The features as (feature, y, x), with their names. None if they were written to ``out``.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((64, 64))
        >>> found = sharpnet.derive_features([land.guides, land.elevation], "ndvi,slope")
        >>> found.names, found.data.shape
        (('ndvi', 'slope'), (2, 64, 64))
    """
    arguments = locals()
    options = cast(FeatureOptions, {name: arguments[name] for name in get_type_hints(FeatureOptions)})
    with ExitStack() as stack:
        derivation = Derivation(guides, like, roles, categorical, device, progress, options, stack)
        if out is None:
            return derivation.raster(features)
        derivation.write(features, out, compress)
        return None


class Derivation:
    """The work of `derive_features`: a scene of guides alone, whose files stay open until ``stack`` closes."""

    def __init__(
        self,
        guides: RasterLike | Sequence[RasterLike],
        like: RasterLike | None,
        roles: str | Sequence[str | None] | None,
        categorical: Names | None,
        device: str | torch.device,
        progress: bool,
        options: FeatureOptions,
        stack: ExitStack,
    ) -> None:
        check(options, {name: Option(kind, None) for name, kind in get_type_hints(FeatureOptions).items()}, "features")
        items, place = one_or_many(guides), devices.resolve(device)
        if not items:
            raise SharpnetError("There are no guides to derive features from. Give reflectances, a DEM or both.")
        stack.enter_context(capped_gdal_cache())
        stack.enter_context(torch.no_grad())
        stack.enter_context(full_precision(place))
        sources = open_guides(items, stack)
        templates = [] if like is None else [open_source(like, "the --like raster", stack, temperature=True)]
        for source in (*sources, *templates):
            source.put_north_up()
        least = min(source.grid.pixel_size for source in sources)
        anchor = next(iter(templates or [source for source in sources if source.grid.pixel_size <= 1.01 * least]))
        self.grid: Grid = anchor.grid
        self._flipped = anchor.flipped
        limits.check_fine(self.grid, anchor.label)
        for source in sources:
            face(source, self.grid)
        self.guides, self.options = Guides(sources, self.grid, roles, categorical), options
        self.guides.check_scales()
        self._inputs: list[object] = [items, like, files_of([*sources, *templates]), options.get("stations")]

        dems = [[band.role for band in bands] == ["elevation"] for bands in identify(sources, roles)]
        by_trust = [source for _, source in sorted(zip(dems, sources, strict=True), key=lambda pair: pair[0])]
        cells = self.grid.refine(1 / max(self.grid.shape))
        tags = _dated_tags([*templates, *by_trust])
        zeros = torch.zeros(1, 1, *cells.shape, device=place)
        tagged = tags.get("ACQUISITION_TIME") if options.get("time") is None else None
        time = None if tagged is None else Acquisition.of(read_time(tagged))
        blank = Observation.coarse(zeros, Footprint.between(cells, self.grid), time=time)
        guides = [on_fine_grid(image, place) for image in self.guides.images]
        self.scene = Scene.of([blank, *guides], streamed=True, progress=bar if progress else None, tags=tags)

    def listing(self) -> str:
        """List the variables that these inputs allow, by group."""
        table = available(self.scene, self.options)
        filled = {group: names for group, names in groups(self.scene.names, table).items() if names}
        rest = [name for name in listed(table, self.scene.names) if not any(name in names for names in filled.values())]
        return "\n".join(
            f"{title + ':':<12}{', '.join(names)}" for title, names in (filled | {"Others": rest}).items() if names
        )

    def raster(self, names: str | Sequence[str]) -> Raster:
        features = build(self.scene, names, options=self.options)
        shape = len(features.names), *self.grid.shape
        check_destination(None, shape, ())
        tiles, grid = self._tiles(features)
        return Raster(join_tiles(tiles, shape), grid.transform, grid.crs, features.names, tags=self.tags)

    def write(self, names: str | Sequence[str], out: PathLike, compress: str) -> tuple[str, ...]:
        """Stream the features to a GeoTIFF, and return the bands' names."""
        check_output(out, self._inputs)
        features = build(self.scene, names, options=self.options)
        units = [features.table[name].unit for name in features.names]
        tiles, grid = self._tiles(features)
        write_tiles(tiles, out, grid, features.names, units, self.tags, compress=compress)
        return features.names

    @property
    def tags(self) -> dict[str, str]:
        """The result's tags, which record the options and the time and sun that were used."""
        site, given = (
            Site(self.scene, self.options),
            {key: value for key, value in self.options.items() if value is not None},
        )
        tags = {
            "SHARPNET_FEATURES_FORMAT": str(FORMAT),
            "SHARPNET_FEATURES_OPTIONS": json.dumps(given, default=str),
            "TIFFTAG_SOFTWARE": f"sharpnet {__version__}",
        }
        if site.when is not None:
            tags |= time_tags(Acquisition.of(site.when))
        if site.sun is not None and site.centre is not None:
            azimuth, elevation = site.sun.angles(*site.centre)
            tags |= {"SUN_AZIMUTH": f"{azimuth:.2f}", "SUN_ELEVATION": f"{elevation:.2f}"}
        return tags

    def _tiles(self, features: Features) -> tuple[Tiles, Grid]:
        """Return the features' tiles and their grid, with the rows in the order of the file that sets it."""
        scene, halo = self.scene, (features.halo, features.halo)

        def run(window: Window) -> NDArray[np.float32]:
            tile = scene.tile(window, halo)
            values, seen = features(tile)
            values = values if seen is None else values.masked_fill(seen == 0, torch.nan)
            return crop(values, window.within(tile.window))[0].cpu().numpy()

        windows = list(self.grid.window.tiles(scene.tile_size(halo)))
        tiles = zip(windows, scene.map(run, windows, "Deriving"), strict=True)
        return flip_tiles(tiles, self.grid) if self._flipped else (tiles, self.grid)


def _dated_tags(sources: Sequence[RasterSource]) -> dict[str, str]:
    """The tags of the first source that tells where the sun was, or else of the first with a date."""
    found = [
        {key.upper(): value for key, value in source.tags.items()} | time_tags(stated_time(source))
        for source in sources
    ]
    sunny = (tags for tags in found if "T" in tags.get("ACQUISITION_TIME", "") or "SUN_AZIMUTH" in tags)
    return next(sunny, None) or next((tags for tags in found if "ACQUISITION_TIME" in tags), {})
