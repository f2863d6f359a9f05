"""Assets: the files of a product, each with a name that readers go by and an address that GDAL opens."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sharpnet.errors import SharpnetError, without_secrets
from sharpnet.io.formats.product import Bounds
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.io.raster.remote import open_bytes, with_retries
from sharpnet.io.raster.source import RasterSource, open_plain
from sharpnet.utils.times import Acquisition

RASTERS = (".tif", ".tiff", ".jp2")
MOST_TEXT = 4 << 20


def is_remote(address: str) -> bool:
    """Tell whether an address is a URL or one of GDAL's ``/vsi`` names, and so no path on disk."""
    return re.match(r"/vsi|[\w+]{2,}://", address) is not None


@dataclass(frozen=True)
class Asset:
    """One file of a product. Calling it with an `ExitStack` opens its band, so it is an `Opener`.

    Args:
        name: The file name that the provider gave it. Readers tell the product and the layer by this alone.
        address: A path, a URL, or any other name that GDAL opens. Metadata must be on disk or on a web server.
        time: When the image was taken. It completes the time that the product itself states.
        bounds: West, south, east and north in degrees.
        version: Text that changes with the content, such as a checksum or the time of processing.

    >>> Asset.at("https://example.org/scene/B04.tif?token=secret").name
    'B04.tif'
    """

    name: str
    address: str = field(repr=False)
    _: KW_ONLY
    time: Acquisition | None = None
    bounds: Bounds | None = None
    version: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "address", os.fsdecode(self.address))

    @staticmethod
    def at(address: str | os.PathLike[str]) -> Asset:
        """Return the asset at an address, named after the address's last part."""
        text = os.fsdecode(address)
        return Asset(Path(unquote(text.partition("?")[0]) if is_remote(text) else text).name, text)

    @property
    def file(self) -> Path:
        """The file that holds the asset. For a remote asset this only identifies it."""
        return Path(without_secrets(self.address)).parent / self.name if is_remote(self.address) else Path(self.address)

    @property
    def label(self) -> str:
        """What messages call the asset."""
        return self.name

    def text(self) -> str:
        """Return the content of a metadata file."""
        data = self.head(MOST_TEXT)
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")

    def header(self) -> tuple[list[str], dict[str, str]]:
        """Return a raster's band names and tags. It need not be georeferenced."""
        with ExitStack() as stack, self._opened(open_dataset, stack) as dataset:
            return [name or "" for name in dataset.descriptions], dataset.tags()

    def open(self, stack: ExitStack) -> RasterSource:
        """Open all bands of a raster until ``stack`` closes."""
        source: RasterSource = self._opened(lambda address: open_plain(address, "the product", stack), stack)
        source.label, source.filename, source.path = self.label, self.name, self.file
        return source

    def __call__(self, stack: ExitStack) -> RasterSource:
        source = self.open(stack)
        if len(source.bands) > 1:
            raise SharpnetError(
                f"{source.label} has {len(source.bands)} bands, but its name is that of a product's file with one. "
                "Rename it, so that it is read as a plain raster."
            )
        return source

    def _opened(self, opener: Callable[[str], Any], stack: ExitStack) -> Any:
        return opener(self.address)

    def head(self, size: int) -> bytes:
        """Return the file's first bytes."""

        def read() -> bytes:
            with open_bytes(self.address) as file:
                return file.read(size)

        try:
            return with_retries(read, self.address)
        except OSError as error:
            raise SharpnetError(
                f"{self.address} cannot be read ({error.strerror}). Check that it is there, and that you may read it."
            ) from None


class AssetGroup:
    """Assets that form one input, as the files in a product's folder do. It is accepted wherever such a folder is.

    Args:
        name: The name of the folder, the archive or the catalog's item.
        assets: The assets, or a function that lists them. That is called only if a reader asks for them.
        chosen: The asset whose layer is meant. By default the group stands for the whole product.
        label: What messages call the group. By default its name.

    >>> group = AssetGroup("S2B_33TWK_20230718_0_L2A", [Asset("B04.tif", "cache/17"), Asset("SCL.tif", "cache/18")])
    >>> [asset.name for asset in group.assets]
    ['B04.tif', 'SCL.tif']
    """

    def __init__(
        self,
        name: str,
        assets: Iterable[Asset] | Callable[[], Iterable[Asset]],
        chosen: Asset | None = None,
        label: str = "",
    ) -> None:
        self.name, self.chosen, self.label = name, chosen, label or name
        self._assets = assets if callable(assets) else tuple(assets)

    @cached_property
    def assets(self) -> tuple[Asset, ...]:
        return tuple(self._assets() if callable(self._assets) else self._assets)


def files(used: Iterable[Asset | None]) -> tuple[Path, ...]:
    """Return the files that hold the assets, each once."""
    return tuple(dict.fromkeys(asset.file for asset in used if asset is not None))


def rasters_in(folder: Path, suffixes: Collection[str] = RASTERS) -> list[Path]:
    """Return the files of a folder that end in one of ``suffixes``, by name and without the hidden ones."""
    return sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in suffixes)
