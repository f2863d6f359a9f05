"""Reading from web servers: a passing fault is retried, and a lasting one is called by its name."""

import os
import re
import time
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.client import HTTPException
from typing import IO, NamedTuple, TypeVar
from urllib.parse import parse_qsl, quote, unquote, urlsplit
from urllib.request import Request, urlopen

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from sharpnet.errors import SharpnetError, without_secrets

Returned = TypeVar("Returned")

PAUSES = (0, 0.5, 1, 2, 4)
"""The seconds to wait before each new attempt."""

_TIMEOUT = 30
_GDAL_TIMEOUTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": _TIMEOUT,
    "GDAL_HTTP_LOW_SPEED_TIME": _TIMEOUT,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
}
_ON_A_SERVER = re.compile(r"\b(https?|s3|gs|az)://|/vsi(curl|s3|gs|az|adls)")
_NO_ANSWER, _SERVED = 0, 200
_PASSING = (_NO_ANSWER, 408, 425, 429, 500, 502, 503, 504)


class UnreachableError(SharpnetError):
    """A server stayed busy, broken or silent through every attempt."""


class NotOnServerError(SharpnetError):
    """A server has nothing at an address."""


class AccessRefusedError(SharpnetError):
    """A server refused a request."""


class ExpiredLinkError(AccessRefusedError):
    """A server refused a signed link whose time is up. A new signature would mend that."""


class _Reply(NamedTuple):
    status: int
    description: str


def with_retries(read: Callable[[], Returned], address: str) -> Returned:
    """Call a function that reads from an address, and call it again while the server has a passing fault.

    Args:
        read: It may use rasterio or `open_bytes`. An error that is not the server's fault is raised as it is.
        address: A URL or a GDAL name. For a file on disk, ``read`` is simply called.

    Raises:
        UnreachableError: If the fault outlasts `PAUSES`.
        NotOnServerError: For status 404 or 410.
        AccessRefusedError: For a refusal. It is an `ExpiredLinkError` if the link states a time that has passed.

    >>> with_retries(lambda: "content", "https://example.org/lst.tif")
    'content'
    """
    if not _ON_A_SERVER.search(address) or os.path.exists(address):
        return read()
    pauses = iter(PAUSES)
    options: dict[str, int | str] = {
        name: value for name, value in _GDAL_TIMEOUTS.items() if rasterio.env.get_gdal_config(name) is None
    }
    while True:
        try:
            with rasterio.Env(**options):
                return read()
        except (OSError, HTTPException, RasterioError, CPLE_BaseError) as error:
            reply, pause = _reply_in(error) or _ask(address), next(pauses, None)
            if pause is None and reply.status == _SERVED:
                raise
        if reply.status != _SERVED:
            if pause is None or reply.status not in _PASSING:
                raise _error_for(address, reply)  # Outside the handler, since the first error may quote a token.
            time.sleep(pause)
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"  # GDAL would otherwise remember the failure.


def open_bytes(address: str) -> IO[bytes]:
    """Open a file on disk or on a web server. Read it inside `with_retries`."""
    return urlopen(request, timeout=_TIMEOUT) if (request := _request(address)) else open(address, "rb")


def _request(address: str) -> Request | None:
    """Return the request for a plain URL, with any login in it moved to a header."""
    if not (match := re.fullmatch(r"(?:/vsicurl/)?(https?://)(?:([^/?]*)@)?(.*)", address)):
        return None
    scheme, login, rest = match.groups()
    request = Request(scheme + quote(rest, safe="%/:?&=+,;@!$'()*[]"))
    if login:
        request.add_unredirected_header("Authorization", f"Basic {b64encode(unquote(login).encode()).decode()}")
    return request


def _reply_in(error: BaseException) -> _Reply | None:
    """Return the server's reply that an error tells of. GDAL often tells only that the bytes made no sense."""
    if match := re.search(r"(?:HTTP response code[^:]*:|HTTP Error) ([3-5]\d\d)\b", str(error)):
        return _Reply(int(match[1]), f"HTTP {match[1]}")
    if "CURL error" in str(error) or not isinstance(error, RasterioError | CPLE_BaseError):
        return _Reply(_NO_ANSWER, str(getattr(error, "reason", error)))
    return None


def _ask(address: str) -> _Reply:
    """Ask the server for a file's first byte, to learn whether it or the file is at fault."""
    if request := _request(address):
        request.add_header("Range", "bytes=0-0")
        try:
            with urlopen(request, timeout=_TIMEOUT) as response:
                if response.headers.get_content_type() == "text/html":
                    return _Reply(401, "it sent a web page, as for a login")
        except (OSError, HTTPException) as error:
            if (reply := _reply_in(error)) and reply.status != 416:  # That is the reply for an empty file.
                return reply
    return _Reply(_SERVED, "")


def _error_for(address: str, reply: _Reply) -> SharpnetError:
    name, cause = without_secrets(address), reply.description
    if reply.status in (404, 410):
        return NotOnServerError(f"{name} is not on the server ({cause}). Check the address.")
    if not 400 <= reply.status < 500 or reply.status in _PASSING:
        return UnreachableError(f"{name} cannot be reached ({cause}). Try again later, or download it.")
    if (end := _expiry(address)) is not None and end < datetime.now(UTC):
        return ExpiredLinkError(f"The link to {name} expired at {end:%Y-%m-%d %H:%M} UTC. Get a new link.")
    remedy = "Its link may have expired: get a new one." if "?" in address else "Give a signed link, or download it."
    return AccessRefusedError(f"The server refused access to {name} ({cause}). {remedy}")


def _expiry(address: str) -> datetime | None:
    """Return when a signed link of Azure, Amazon or Google ends, if it says so."""
    with suppress(KeyError, ValueError, OverflowError, OSError):
        query = {re.sub("^x-(amz|goog)-", "", key.lower()): value for key, value in parse_qsl(urlsplit(address).query)}
        if "se" in query:
            return datetime.fromisoformat(query["se"]).replace(tzinfo=UTC)
        start = datetime.fromisoformat(query.get("date", "1970-01-01")).replace(tzinfo=UTC)
        return start + timedelta(seconds=int(query["expires"]))
    return None
