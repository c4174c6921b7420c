"""Compressed files, told by their first bytes."""

from __future__ import annotations

import bz2
import gzip
import importlib
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.refusals import MAX_ZIP_BYTES, MAX_ZIP_RATIO

PACKED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|zip)$", re.IGNORECASE)
LONGEST_ZSTD_WINDOW = 31  # as a power of two: what `zstd --long=31` writes


def _open_zstd(raw: IO[bytes], name: str) -> Any:
    try:
        zstd = importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    except ImportError:  # on a Spark executor. Arrow reads no window over 128 MB
        return io.BufferedReader(pa.CompressedInputStream(raw, "zstd"))
    return zstd.ZstdFile(raw, options={zstd.DecompressionParameter.window_log_max: LONGEST_ZSTD_WINDOW})


def _open_only_member(raw: IO[bytes], name: str) -> IO[bytes]:
    archive = zipfile.ZipFile(raw)
    members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
    if len(members) != 1:
        raise BoundingError(
            f"{name} is an archive of several files, or a workbook that is not .xlsx. Unpack or export it."
        )
    if members[0].flag_bits & 1:
        raise BoundingError(f"{name} is encrypted. Unpack it first.")
    if members[0].file_size > max(MAX_ZIP_BYTES, MAX_ZIP_RATIO * members[0].compress_size):
        raise BoundingError(f"{name} unpacks to more than {MAX_ZIP_RATIO} times its size. If that is right, unpack it.")
    return archive.open(members[0])


OPENERS: dict[re.Pattern[bytes], Callable[[IO[bytes], str], Any]] = {
    re.compile(rb"\x1f\x8b"): lambda raw, name: gzip.GzipFile(fileobj=raw),
    re.compile(rb"BZh\d1AY&SY"): lambda raw, name: bz2.BZ2File(raw),
    re.compile(rb"\xfd7zXZ"): lambda raw, name: lzma.LZMAFile(raw),  # noqa: SIM115
    re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"): _open_zstd,  # pzstd starts with a frame to skip
    re.compile(rb"PK\x03\x04"): _open_only_member,
}


def is_packed(start: bytes) -> bool:
    """Tell whether a file with these first bytes is compressed."""
    return any(magic.match(start) for magic in OPENERS)


def open_stored(location: Location) -> IO[bytes]:
    """Open a file as it is stored. A failure does not show a path that an alias hides, such as a mail's."""
    try:
        return location.open()
    except OSError as error:
        if error.filename and location.alias:
            error.filename = location.alias
        raise


@contextmanager
def open_unpacked(location: Location, name: str) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if its first bytes say that it is compressed."""
    with open_stored(location) as raw:
        start = raw.read(10)
        raw.seek(0)
        opener = next((opener for magic, opener in OPENERS.items() if magic.match(start)), None)
        if opener is None:
            yield raw
            return
        try:
            with opener(raw, name) as stream:
                yield stream
        except Exception as error:
            if not _is_damage(error):
                raise
            raise BoundingError(
                f"{name}: the compressed data is cut short or damaged, at or before byte "
                f"{location.stamp()[0] if raw.closed else raw.tell():,}. Copy or export the file again."
            ) from None


def _is_damage(error: Exception) -> bool:
    """Tell bad bytes from a failing disk or network, which gives a subclass of `OSError`, or a number."""
    if isinstance(error, OSError):
        return type(error) in (OSError, gzip.BadGzipFile) and not error.errno
    is_of_zstd = type(error).__name__ == "ZstdError"
    return is_of_zstd or isinstance(error, EOFError | zlib.error | lzma.LZMAError | zipfile.BadZipFile)
