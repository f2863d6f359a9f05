"""Asking STAC catalogs for a site's items, and signing their addresses."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from shapely.errors import ShapelyError

from sharpnet.errors import SharpnetError, warn
from sharpnet.io.discovery.headers import lonlat_bounds
from sharpnet.io.raster.remote import UnreachableError
from sharpnet.stac.catalogs import Source
from sharpnet.stac.items import Item, newest, share_covered
from sharpnet.stac.site import Site, Span

_PAGE = 100
_TIMEOUT = 60
_PASSING = (408, 429, 500, 502, 503, 504)
_SIGNING = threading.Lock()


class Searcher:
    """Searches the catalogs for one site. Filtering and sorting are done here, since not every catalog can."""

    def __init__(self, site: Site, night: bool = False) -> None:
        if not (find_spec("pystac_client") and find_spec("planetary_computer")):
            raise SharpnetError("Searching a catalog needs pystac-client. Run: pip install 'sharpnet[stac]'")
        self.site, self.night = site, night
        self._ground = self._boxes(0)
        self._clients: dict[str, Any] = {}
        self._answers: dict[tuple[Any, ...], list[dict[str, Any]]] = {}

    def find(self, source: Source, span: Span | None) -> list[Item]:
        """Return the newest version of each of a source's scenes over the site, by time."""
        question = source.url, source.collection, source.pad, span
        if question not in self._answers:
            days = span and f"{span.start}T00:00:00Z/{span.end}T23:59:59Z"
            boxes = self._boxes(source.pad)
            self._answers[question] = [item for box in boxes for item in self._ask(source, bbox=box, datetime=days)]
        items = (self._read(feature, source) for feature in self._answers[question])
        here = [item for item in items if item and not (item.grid and item.grid.overlap(self.site.grid).empty)]
        return [item for item in newest(here) if span is None or item.time.day in span]

    def renew(self, item: Item) -> Item:
        """Return an item with the addresses that its catalog gives now, and forget the signatures so far."""
        from planetary_computer.sas import TOKEN_CACHE

        TOKEN_CACHE.clear()
        found = [self._read(feature, item.source) for feature in self._ask(item.source, ids=[item.id])]
        return next((replace(item, addresses=new.addresses) for new in found if new and new.id == item.id), item)

    def _read(self, feature: dict[str, Any], source: Source) -> Item | None:
        try:
            item = Item.of(feature, source, self.night)
            return item and replace(item, cover=share_covered(feature, self._ground))
        except (AttributeError, LookupError, ShapelyError, TypeError, ValueError):
            warn(f"The item {feature.get('id')} of {source.collection} is left out. Its time, place or assets are bad.")
            return None

    def _boxes(self, pad: float) -> list[list[float]]:
        """Return the site's box in degrees, in two parts if it crosses the 180th meridian."""
        west, south, east, north = lonlat_bounds(self.site.grid)
        west, south, east, north = west - pad, max(south - pad, -90), east + pad, min(north + pad, 90)
        turned = [(max(west + turn, -180), min(east + turn, 180)) for turn in (-360, 0, 360)]
        return [[left, south, right, north] for left, right in turned if left < right]

    def _ask(self, source: Source, **question: Any) -> list[dict[str, Any]]:
        """Return all pages of a search. A collection that the catalog lacks has no items."""
        from pystac_client.exceptions import APIError

        with _plain_errors(source.url):
            client = self._client(source.url)
            try:
                return list(client.search(collections=[source.collection], limit=_PAGE, **question).items_as_dicts())
            except APIError as error:
                refused = getattr(error, "status_code", None) in (400, 404)
                if refused and all(known.id != source.collection for known in client.get_collections()):
                    return []
                raise

    def _client(self, url: str) -> Any:
        from pystac_client import Client
        from pystac_client.stac_api_io import StacApiIO
        from urllib3 import Retry

        if url not in self._clients:
            retry = Retry(6, connect=1, backoff_factor=0.5, status_forcelist=_PASSING, allowed_methods=None)
            self._clients[url] = Client.open(url, stac_io=StacApiIO(max_retries=retry), timeout=_TIMEOUT)
        return self._clients[url]


def sign(address: str, source: Source) -> str:
    """Return an address that may be read now. Tokens are kept in memory until shortly before they expire."""
    if source.sign is None:
        return address
    import planetary_computer
    import requests

    try:
        with _SIGNING:  # Or every thread would ask for a token of its own, and the service limits such requests.
            return str(planetary_computer.sign(address))
    except (requests.RequestException, ValueError) as error:
        cause = type(error).__name__
    raise UnreachableError(f"Planetary Computer gave no signature for {address} ({cause}). Try again later.")


@contextmanager
def _plain_errors(url: str) -> Iterator[None]:
    """Turn the client's errors into messages. Its own may quote a token, so they are not kept as the cause."""
    from pystac import STACError, STACTypeError
    from pystac_client.exceptions import APIError
    from pystac_client.warnings import DoesNotConformTo, PystacClientWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PystacClientWarning)
            yield
    except APIError as error:
        status = getattr(error, "status_code", None)
        cause = f"HTTP {status}" if status else "it stays busy" if "too many" in str(error) else "no answer"
        raise UnreachableError(
            f"The catalog {url} cannot be reached ({cause}). Check the network and --catalog, or try again later."
        ) from None
    except (DoesNotConformTo, STACError, STACTypeError, ValueError, LookupError, TypeError, AttributeError):
        raise SharpnetError(f"{url} does not answer as a STAC API with a search. Give its root as --catalog.") from None
