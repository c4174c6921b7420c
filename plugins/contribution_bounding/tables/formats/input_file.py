"""What a reader is handed, and what it must say of itself to stand in the table of formats."""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import IO

import pyarrow as pa

from contribution_bounding.core.storage import BLOCK_BYTES, Location
from contribution_bounding.tables.formats.compression import PACKED_SUFFIX, is_packed, open_stored, open_unpacked
from contribution_bounding.tables.formats.decoding import find_wide_encoding
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, Spool

HEAD_BYTES = 2**16
Constants = dict[str, str | None]


def suffix_of(name: str) -> str:
    """Return what follows the last dot of a file's name, in lower case and before any suffix of compression."""
    found = re.search(r"\.([^.]*)$", PACKED_SUFFIX.sub("", name))
    return found[1].lower() if found else ""


@dataclass(frozen=True)
class InputFile:
    """One file of a source, which may be compressed."""

    location: Location
    name: str  # safe for messages
    reading: Reading
    constants: Constants  # the columns that its folders stand for
    spool: Spool
    # Not `cached_property`, whose lock cannot travel to Spark's executors.
    _heads: dict[str, bytes] = field(default_factory=dict, repr=False)

    @property
    def suffix(self) -> str:
        """The suffix of its name, such as "csv" for `a.csv.gz`."""
        return suffix_of(self.location.name)

    @property
    def stored_head(self) -> bytes:
        """Its first bytes, as they are stored."""
        return self._read_head("stored", lambda: open_stored(self.location))

    @property
    def is_packed(self) -> bool:
        """Whether it is compressed."""
        return is_packed(self.stored_head)

    @property
    def head(self) -> bytes:
        """Its first bytes, unpacked."""
        return self._read_head("unpacked", self.open) if self.is_packed else self.stored_head

    @property
    def head_as_text(self) -> str:
        """Its first characters. Only those of ASCII are sure to be right."""
        return self.head.decode(find_wide_encoding(self.head, self.reading.encoding) or "utf-8", "ignore")

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Open it as a stream of unpacked bytes."""
        return open_unpacked(self.location, self.name)

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        """Open it for a reader that jumps about. If it is compressed, it is first unpacked to a file without a name."""
        if not self.is_packed:
            with self.location.open() as stream:
                yield stream
            return
        with tempfile.TemporaryFile() as copy:
            with self.open() as stream:
                shutil.copyfileobj(stream, copy, BLOCK_BYTES)
            copy.seek(0)
            yield copy

    def store(self, batches: Iterable[pa.RecordBatch], *, names_are_safe: bool) -> list[Part]:
        """Keep the batches that were parsed from it, and return them as parts."""
        return self.spool.add(self.name, batches, names_are_safe=names_are_safe)

    def _read_head(self, form: str, open_stream: Callable[[], AbstractContextManager[IO[bytes]]]) -> bytes:
        if form not in self._heads:
            with open_stream() as stream:
                self._heads[form] = stream.read(HEAD_BYTES)
        return self._heads[form]


@dataclass(frozen=True)
class Format:
    """A kind of file: how it is recognised, and its reader."""

    suffixes: Sequence[str]  # by which a folder's files count as data
    recognises: Callable[[InputFile], object]
    read: Callable[[InputFile], list[Part]]
