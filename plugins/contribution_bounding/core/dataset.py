"""A published dataset: numbered documents, and the immutable Parquet files that they list."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from msgspec import ValidationError

from .documents import (
    KNOWN_FORMATS,
    PLAIN_FORMAT,
    REGISTRY_FORMAT,
    RULES_FORMAT,
    Document,
    Json,
    LogEntry,
    Manifest,
    PruneMark,
    ReaderManifest,
    Reservation,
    StoredFile,
    from_json,
    to_json,
)
from .errors import AlteredError, InputError
from .storage import Fingerprint, Location, locate

DOCUMENT_NAME = re.compile(r"(?!0{8}|9{7}[89])\d{8}\.json")
# Older releases look at the format of manifests alone. So while only the log has a later format, a file that they take
# for a manifest makes them refuse the dataset. Format 2 passes over the number 0.
FENCES = {
    PLAIN_FORMAT: "manifests/00000000.json",
    RULES_FORMAT: "manifests/99999999.json",
    REGISTRY_FORMAT: "manifests/99999998.json",
}
COMMIT_MARK = "_committed"  # in a folder of `_ledger/`, it names the document that lists the folder
AnyDocument = TypeVar("AnyDocument", bound=Document)
AnyManifest = TypeVar("AnyManifest", bound=ReaderManifest)


@dataclass(frozen=True)
class Dataset:
    """Every method lists the store afresh, so it sees what other processes have committed, lost or changed."""

    root: Location
    find: Callable[[str], Location] = field(default=locate, repr=False, compare=False)  # its registry, or a member
    _others: dict[str, Dataset] = field(default_factory=dict, repr=False, compare=False)
    # A dataset has a manifest for each day of its life, and a step reads them all several times.
    _parsed: dict[tuple[type, int], tuple[object, Any]] = field(default_factory=dict, repr=False, compare=False)

    def reach(self, uri: str) -> Dataset:
        """Return the registry or the member that one of its documents names."""
        if uri not in self._others:
            self._others[uri] = Dataset(self.find(uri), self.find)
        return self._others[uri]

    def file_of(self, kind: type[Document], number: int) -> Location:
        """Return where the document of this kind and number is, or would be."""
        return self.root / kind.FOLDER / f"{number:08d}.json"

    def read(self, kind: type[AnyDocument], number: int) -> AnyDocument:
        """Read one document, and refuse it if it is damaged or of a later format."""
        file = self.file_of(kind, number)
        content, is_known_format = file.read(), True
        with suppress(ValueError, KeyError, TypeError, ValidationError):
            stored = json.loads(content)
            is_known_format = stored["format_version"] in KNOWN_FORMATS
            if is_known_format and stored[kind.NUMBERED_BY] == number and _has_right_checksum(stored, kind):
                return from_json(stored, kind)
        if not is_known_format:
            raise InputError(f"{file} has a format version that this release does not know. Upgrade this package.")
        raise AlteredError(f"{file} is damaged: it is not what was written there. Restore it from a backup.")

    def read_all(self, kind: type[AnyDocument]) -> list[AnyDocument]:
        """Read every document of one kind, oldest first."""
        stamps = self._stamps(kind)
        new = [number for number, stamp in stamps.items() if self._parsed.get((kind, number), (None,))[0] != stamp]
        with ThreadPoolExecutor(8) as pool:  # threads only hide the latency of an object store
            documents = (map if self.root.is_local else pool.map)(partial(self.read, kind), new)
            for number, document in zip(new, documents, strict=True):
                self._parsed[kind, number] = stamps[number], document
        return [self._parsed[kind, number][1] for number in stamps]

    def commit(self, document: Document) -> bool:
        """Add a document, and return True, unless somebody else has taken its number.

        So whoever commits number N + 1 has also proved that nothing was committed since they read number N.
        """
        stored = to_json(document)
        if document.HAS_CHECKSUM:
            stored["checksum"] = _checksum(stored)
        return create_json(self.file_of(type(document), getattr(document, document.NUMBERED_BY)), stored)

    def manifests(self) -> list[Manifest]:
        """Read the manifest of every version, oldest first."""
        return self.require_whole_history(self.read_all(Manifest))

    def require_whole_history(self, manifests: list[AnyManifest]) -> list[AnyManifest]:
        """Return the manifests, unless one of an append dataset is gone: each version builds on all before it."""
        if manifests and manifests[0].mode == "append":
            for number, manifest in enumerate(manifests, 1):
                if manifest.version != number:
                    file = self.file_of(Manifest, number)
                    raise AlteredError(f"{file} is gone, so lifetime caps are unknown. Restore it from a backup.")
        return manifests

    def log_entries(self, manifests: Sequence[ReaderManifest]) -> list[LogEntry]:
        """Read the log of rules, and refuse if an entry is gone. Read the manifests first: they count the entries."""
        entries = self.read_all(LogEntry)
        expected = max([len(entries), *(manifest.opt_outs_read for manifest in manifests)])
        self._require_unbroken(LogEntry, [entry.number for entry in entries], expected, "who has opted out")
        last_seen = max((entry.versions_seen for entry in entries), default=0)
        if last_seen > (manifests[-1].version if manifests else 0):  # it may have been committed just now
            self._require_document(self.file_of(Manifest, last_seen))
        return entries

    def mark_committed(self, folder_name: str, document: Document) -> None:
        """Note that a folder of `_ledger/` belongs to this document. Without that, its loss would look like a kill."""
        mark = self.root / "_ledger" / folder_name / COMMIT_MARK
        if not mark.exists():
            mark.parent.parent.make_private_folder()
            file = self.file_of(type(document), getattr(document, document.NUMBERED_BY))
            mark.write(f"{file.parent.name}/{file.name}".encode())

    def require_none_lost(self, manifests: Sequence[Manifest], entries: Sequence[LogEntry]) -> None:
        """Refuse if `_ledger/` shows that another document was committed, which is gone. Trainers cannot ask this."""
        named = folders_named_by(manifests, entries)
        for name in sorted((self.root / "_ledger").names_of_children() - named):
            if ((folder := self.root / "_ledger" / name) / COMMIT_MARK).exists():
                kind, _, file_name = (folder / COMMIT_MARK).read().decode(errors="replace").partition("/")
                if kind not in (Manifest.FOLDER, LogEntry.FOLDER) or not DOCUMENT_NAME.fullmatch(file_name):
                    raise AlteredError(f"{folder / COMMIT_MARK} is damaged. Restore it from a backup.")
                self._require_document(self.root / kind / file_name)

    def reservations(self) -> list[Reservation]:
        """Read the runs that are stored here, and refuse if one is gone. A member's are in `registry.runs_of`."""
        runs = self.read_all(Reservation)
        self._require_unbroken(Reservation, [run.run for run in runs], len(runs), "what was spent")
        return runs

    def last_number(self, kind: type[Document]) -> int:
        """Return the number of the last document of one kind, or 0 if there is none."""
        return max(self._numbers(kind), default=0)

    def marked_as_pruned(self) -> set[int]:
        """Return the versions that are marked as deleted."""
        return self._numbers(PruneMark)

    def has_folder_of(self, manifest: Manifest) -> bool:
        """Tell whether anything of a version's records is still stored, as after a pruning that was cut short."""
        return (self.root / manifest.path).exists()

    def find_file(self, stored: StoredFile) -> Location:
        """Return a file that a document lists, and refuse if it is gone."""
        file = self.root / stored.path
        if not file.exists():
            raise AlteredError(f"{file} is listed in its manifest, but is gone. Restore it from a backup.")
        return file

    def verify_file(self, stored: StoredFile, fingerprint: Fingerprint | None = None) -> Location:
        """Return a listed file, and refuse if its bytes have changed. Give `fingerprint` if it is known already."""
        file = self.find_file(stored)
        if (fingerprint or file.fingerprint()) != Fingerprint(stored.bytes, stored.sha256):
            raise AlteredError(f"{file} was altered: its checksum is not the one in its manifest. Restore it.")
        return file

    def _numbers(self, kind: type[Document]) -> set[int]:
        """Return the number of each document of one kind, without a look at any of the files."""
        names = (self.root / kind.FOLDER).names_of_children()
        return {int(name[:8]) for name in names if DOCUMENT_NAME.fullmatch(name)}

    def _stamps(self, kind: type[Document]) -> dict[int, object]:
        """Return the number of each document of one kind, in order, with a value that changes if its file does."""
        stamps = (self.root / kind.FOLDER).stamps_of_children()
        return {int(name[:8]): stamps[name] for name in sorted(stamps) if DOCUMENT_NAME.fullmatch(name)}

    def _require_document(self, file: Location) -> None:
        if not file.exists():
            raise AlteredError(f"{file} was committed, but is gone. Restore it from a backup.")

    def _require_unbroken(self, kind: type[Document], numbers: list[int], count: int, subject: str) -> None:
        if absent := set(range(1, count + 1)) - set(numbers):
            file = self.file_of(kind, min(absent))
            raise AlteredError(f"{file} is missing, so {subject} is unknown. Restore it from a backup.")


def folders_named_by(manifests: Sequence[Manifest], entries: Sequence[LogEntry]) -> set[str]:
    """Return the names of the folders in `versions/` and `_ledger/` that belong to these documents."""
    of_entries = {entry.folder_name for entry in entries if entry.folder_name}
    return of_entries | {manifest.folder_name for manifest in manifests}


def _checksum(stored: Json) -> str:
    fields = {name: value for name, value in stored.items() if name != "checksum"}
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def _has_right_checksum(stored: Json, kind: type[Document]) -> bool:
    is_due = "checksum" in stored or (kind.HAS_CHECKSUM and stored["format_version"] >= RULES_FORMAT)
    return not is_due or stored["checksum"] == _checksum(stored)


def create_json(file: Location, document: Json) -> bool:
    """Create a JSON file, whole or not at all, and return True, unless somebody else has created it."""
    content = json.dumps(document, indent=2).encode() + b"\n"
    try:
        file.write(content, exclusive=True)
    except FileExistsError:
        if file.is_local and not file.exists():  # a file stands where a folder has to be
            raise
        return file.exists() and file.read() == content  # a request that was sent twice meets its own file
    return True


def recency(manifest: ReaderManifest) -> tuple[datetime | None, int]:
    """Return the key that sorts versions from the oldest to the latest."""
    return None if manifest.mode == "append" else datetime.fromisoformat(manifest.data_time), manifest.version


def latest(manifests: Sequence[AnyManifest]) -> AnyManifest | None:
    """Return the last version in append mode, and in replace mode the one with the newest data."""
    return max(manifests, key=recency, default=None)
