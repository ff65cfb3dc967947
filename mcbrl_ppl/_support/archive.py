"""A zip of JSON and `.npy` arrays, which NumPy can open. Reading never unpickles."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcbrl_ppl._support.disk import PathLike, file_error, replacing
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.machine import memory_size

_HEADER = "header.json"
_LARGEST = 16e9  # bytes, unpacked
_MOST_COMPRESSION = 200  # for a file that unpacks to more than `_SMALL` bytes
_SMALL = 1e8
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, TypeError, ValueError,
    AttributeError, RuntimeError, OverflowError, tokenize.TokenError,
)  # fmt: skip


def write_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any], encode: Any = None
) -> None:
    """`encode` turns what JSON cannot hold into what it can, as the `default` of `json.dumps`."""
    text = json.dumps(header, default=encode)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextmanager
def opened_archive(
    path: PathLike, kind: str, decode: Any = None
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The header and the arrays. Whatever goes wrong in using them is put down to the file.

    `decode` is the `object_hook` of `json.loads`.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            size, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
            limit = min(_LARGEST, memory_size() / 2, max(_SMALL, _MOST_COMPRESSION * packed))
            if size > limit:
                raise MCBRLError(
                    f"it unpacks to {size / 1e6:,.0f} MB, and the limit for it is "
                    f"{limit / 1e6:,.0f} MB."
                )
            header = json.loads(archive.read(_HEADER), object_hook=decode)
            arrays = {
                m.filename[:-4]: _read_array(archive, m)
                for m in members
                if m.filename.endswith(".npy")
            }
        yield header, arrays
    except OSError as error:
        raise file_error(path, None, f"cannot be read ({error.strerror or error}).") from None
    except MCBRLError as error:
        raise file_error(path, None, error) from None
    except _DAMAGE as error:
        raise file_error(path, None, f"is not {kind}, or is damaged ({error}).") from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} is not the array of numbers that it claims to be")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False).copy(order="C")
