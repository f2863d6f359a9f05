"""The program that calls the HDF4 and netCDF libraries, which can crash or spin on a damaged file.

`hdf` runs it by its path, so that it starts without importing the package. Pickled requests arrive on standard
input, and each gets one pickled reply: (kind, content).
"""

import os
import pickle
import signal
import sys
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np


def hdf4(path: str, _member: None, name: str | None, index: tuple[Any, ...]) -> Any:
    from pyhdf.SD import SD

    file = SD(path)
    try:
        if name is None:
            found = file.datasets().items()
            return file.attributes(), [(key, *info[:2], file.select(info[3]).attributes()) for key, info in found]
        return file.select(name).get()[index]  # These are compressed whole, so a part costs nearly as much.
    finally:
        file.end()


def netcdf(path: str, member: str | None, name: str | None, index: tuple[Any, ...]) -> Any:
    from netCDF4 import Dataset

    with Dataset("member.nc", memory=_unzip(path, member)) if member else Dataset(path) as file:
        if name is not None:
            variable = file[name]
            variable.set_auto_maskandscale(False)
            return np.asarray(variable[index or ...])
        if not member and file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_length(path)
        attributes: dict[str, Any] = {}
        variables = []
        for group in _groups(file):
            attributes = _attributes(group) | attributes
            for key, variable in group.variables.items():
                if key.startswith("StructMetadata"):
                    text = np.asarray(variable[...]).ravel().tolist()
                    attributes[key] = "".join(p.decode("latin-1") if isinstance(p, bytes) else p or "" for p in text)
                elif np.dtype(variable.dtype).kind in "iufS":
                    full = f"{group.path}/{key}".lstrip("/")
                    variables.append((full, variable.dimensions, variable.shape, _attributes(variable)))
        return attributes, variables


def _unzip(path: str, member: str) -> bytes:
    with zipfile.ZipFile(path) as archive:
        if archive.getinfo(member).file_size > 2**30:
            raise OSError(f"{member} would unpack to over 1 GiB")
        return archive.read(member)


def _check_length(path: str) -> None:
    """The netCDF library reads zeros past the end of a classic file, where scipy's reader fails."""
    from scipy.io import netcdf_file

    try:
        netcdf_file(path, mmap=True).close()
    except (ValueError, IndexError, TypeError):
        raise OSError("it is shorter than its header says") from None


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in item.ncattrs():
        try:
            found[key] = item.getncattr(key)
        except KeyError:  # A type that netCDF lacks, such as an HDF5 reference.
            continue
    return found


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The libraries print.
    while True:
        try:
            library, *request = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = "done", hdf4(*request) if library == "hdf4" else netcdf(*request)
        except ImportError as error:
            reply = "missing", str(error)
        except Exception as error:
            reply = "failed", str(getattr(error, "strerror", None) or error) or type(error).__name__
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    serve()
