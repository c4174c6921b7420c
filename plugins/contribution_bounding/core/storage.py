"""Paths on a local disk or an object store, with writes that are whole or absent."""

from __future__ import annotations

import hashlib
import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from .errors import InputError, hide_addresses

BLOCK_BYTES = 8 * 2**20
AZURE_URI = re.compile(
    r"(?P<scheme>abfss?|wasbs?)://(?:(?P<connection>[^/@:]+)@)?(?P<container>[^/@:]+)@"
    r"(?P<account>\w+\.(?:dfs|blob)\.[\w.]+)(?P<path>(?:/[^?]*)?)"
)


@dataclass(frozen=True)
class Fingerprint:
    """The size and the checksum of a file."""

    bytes: int
    sha256: str


@dataclass(frozen=True)
class Location:
    """A file or folder. As text it is safe to log, since mail addresses in its path are hidden; `uri` is exact."""

    fs: Any
    path: str
    prefix: str = ""  # what turns `path` into a URI, such as "s3://connection@"
    alias: str | None = None  # what errors call it, where its URI would tell a reader nothing
    account: str = ""  # on Azure, the host that follows the container in a URI

    def __str__(self) -> str:
        return self.alias or self.at(hide_addresses(self.path)).uri

    def __truediv__(self, name: str) -> Location:
        return self.at(f"{self.path}/{name}")

    @property
    def uri(self) -> str:
        """The path or URI that leads to it."""
        container, slash, rest = self.path.partition("/")
        return self.prefix + (f"{container}@{self.account}{slash}{rest}" if self.account else self.path)

    @property
    def without_connection(self) -> str:
        """The URI by which another program finds it, with its own credentials."""
        return replace(self, prefix=re.sub(r"://.*", "://", self.prefix)).uri

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        """The folder that it is in."""
        return self.at(self.path.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        """Whether it is on a disk, and not on an object store."""
        return isinstance(self.fs, LocalFileSystem)

    def is_same_place(self, other: Location) -> bool:
        """Tell whether both lead to one folder, whatever their links and connections."""
        if self.is_local and other.is_local:
            return Path(self.path).resolve() == Path(other.path).resolve()
        return self.without_connection == other.without_connection

    def at(self, path: str) -> Location:
        """Return another path on the same store."""
        return Location(self.fs, path, self.prefix, None, self.account)

    def called(self, alias: str | None) -> Location:
        """Return the same place under another name in messages."""
        return Location(self.fs, self.path, self.prefix, alias, self.account)  # `replace` shows in a large Maildir

    def exists(self) -> bool:
        """Ask the store, and not a cached listing, whether it is there."""
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def children(self) -> list[Location]:
        """List the folder afresh, by name. One that is absent is empty."""
        self.fs.invalidate_cache()
        try:
            paths = sorted(path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [self.at(path) for path in paths if path != self.path]

    def names_of_children(self) -> set[str]:
        """List the names in the folder afresh, which on a disk is far quicker than `children`."""
        if not self.is_local:
            return {child.name for child in self.children()}
        with suppress(FileNotFoundError, NotADirectoryError):
            return set(os.listdir(self.path))  # noqa: PTH208
        return set()

    def stamps_of_children(self) -> dict[str, object]:
        """List the folder afresh, with a value for each name that changes whenever its file does."""
        self.fs.invalidate_cache()
        stamps: dict[str, object] = {}
        if self.is_local:
            for name in self.names_of_children():
                with suppress(FileNotFoundError):  # a draft
                    found = os.stat(f"{self.path}/{name}")  # noqa: PTH116
                    stamps[name] = found.st_size, found.st_ino, found.st_ctime_ns
            return stamps
        with suppress(FileNotFoundError, NotADirectoryError):
            for item in self.fs.ls(self.path, detail=True):
                # Where the store gives no tag, a file never counts as unchanged.
                tag = item.get("ETag") or item.get("etag") or object()
                stamps[item["name"].rstrip("/").rpartition("/")[2]] = tag
        return stamps

    def stamp(self) -> tuple[Any, ...]:
        """Return a value that changes whenever the file does."""
        self.fs.invalidate_cache()
        info = self.fs.info(self.path)
        return tuple(info.get(key) for key in ("size", "mtime", "ino", "ETag", "etag", "generation"))

    def open(self) -> IO[bytes]:
        """Open the file for reading."""
        if self.is_local:  # fsspec takes several times as long, which shows in a folder of single messages
            return open(self.path, "rb")  # noqa: PTH123
        return self.fs.open(self.path, "rb", block_size=BLOCK_BYTES)  # type: ignore[no-any-return]

    def read(self) -> bytes:
        """Return the whole file."""
        self.fs.invalidate_cache()
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write the whole file, as `create` does."""
        with self.create(exclusive=exclusive) as stream:
            stream.write(content)

    def fingerprint(self, copy_to: IO[bytes] | None = None) -> Fingerprint:
        """Hash the file, and on request copy the very bytes that are hashed."""
        digest, size = hashlib.sha256(), 0
        with self.open() as stream:
            while block := stream.read(BLOCK_BYTES):
                digest.update(block)
                size += len(block)
                if copy_to is not None:
                    copy_to.write(block)
        return Fingerprint(size, digest.hexdigest())

    def copy_to(self, target: Location) -> None:
        """Copy the file. Within one object store the server does that."""
        if self.fs is target.fs and not self.is_local:
            self.fs.cp_file(self.path, target.path)
            return
        with self.open() as stream, target.create() as copy:
            shutil.copyfileobj(stream, copy, BLOCK_BYTES)

    def share_with(self, target: Location) -> None:
        """Give a file that never changes a second name on its store. On a disk that takes no room."""
        if not self.is_local:
            self.copy_to(target)
            return
        Path(target.parent.path).mkdir(parents=True, exist_ok=True)
        os.link(self.path, target.path)
        _sync_folders_of(Path(target.path))

    def make_private_folder(self) -> None:
        """On a disk, make the folder so that only its owner can read it."""
        if self.is_local:
            Path(self.path).mkdir(mode=0o700, parents=True, exist_ok=True)

    def remove(self) -> None:
        """Delete the file, or the folder with all that is in it, if it exists."""
        # Not `fs.rm`, which would take brackets or stars in the path for a pattern.
        self.fs.invalidate_cache()
        with suppress(FileNotFoundError):
            if not self.is_local:
                for path in self.fs.find(self.path):
                    self.fs.rm_file(path)
                if self.account:  # with a hierarchical namespace, Azure keeps the empty folders
                    self.fs.invalidate_cache()
                    for path in sorted({self.path, *self.fs.find(self.path, withdirs=True)}, reverse=True):
                        with suppress(FileNotFoundError):
                            self.fs.rm_file(path.rstrip("/"))
            elif Path(self.path).is_dir():
                shutil.rmtree(self.path)
            else:
                Path(self.path).unlink()

    @contextmanager
    def create(self, *, exclusive: bool = False) -> Iterator[IO[bytes]]:
        """Write a file that appears whole when the block ends, or never. `exclusive` may raise FileExistsError."""
        if self.is_local:
            with _create_local(Path(self.path), exclusive) as local:
                yield local
            return
        is_s3 = hasattr(self.fs, "call_s3")
        if exclusive and (is_s3 or "abfs" in self.fs.protocol):
            yield (buffer := io.BytesIO())
            (self._create_on_s3 if is_s3 else self._create_on_azure)(buffer.getvalue())
            return
        stream = self.fs.open(self.path, "xb" if exclusive else "wb", block_size=4 * BLOCK_BYTES)
        try:
            yield stream
        except BaseException:
            stream.discard()
            stream.closed = True  # closing would upload what was written so far
            raise
        stream.close()

    def _create_on_s3(self, data: bytes) -> None:
        """Avoid `open`, with which older releases of s3fs drop the condition for a small file."""
        try:
            self.fs.pipe_file(self.path, data, mode="create")
        except OSError as error:
            # s3fs knows only one form of S3's answer to a lost race.
            answer = getattr(error.__cause__, "response", None) or {}
            if answer.get("ResponseMetadata", {}).get("HTTPStatusCode") in (409, 412):
                raise FileExistsError(str(self)) from None
            raise

    def _create_on_azure(self, data: bytes) -> None:
        """Send up to 64 MiB in one request. With `open`, older releases of adlfs commit the other racer's block."""
        try:
            self.fs.pipe_file(self.path, data, overwrite=False)
        except Exception as error:
            if getattr(error, "error_code", None) == "BlobAlreadyExists":  # adlfs translates it from 2024.12 on
                raise FileExistsError(str(self)) from None
            raise


@contextmanager
def _create_local(path: Path, exclusive: bool) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        # A hard link is exclusive like O_EXCL, but a kill cannot leave it half written.
        (os.link if exclusive else os.replace)(draft, path)
        _sync_folders_of(path)
    finally:
        draft.unlink(missing_ok=True)


def _sync_folders_of(path: Path) -> None:
    for folder in (path.parent, path.parent.parent):
        with suppress(OSError):  # some mounts cannot sync a folder
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def combined_digest(fingerprints: Sequence[Fingerprint]) -> str:
    """Return one checksum for a list of files, so that XCom stays small however many there are."""
    return hashlib.sha256("".join(item.sha256 for item in fingerprints).encode()).hexdigest()


def copy_while_hashing(sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
    """Copy files, and return the fingerprints of the very bytes that were written."""
    fingerprints = []
    for source, target in zip(sources, targets, strict=True):
        with target.create() as stream:
            fingerprints.append(source.fingerprint(copy_to=stream))
    return fingerprints


def split_uri(uri: str) -> tuple[str, str | None, str]:
    """Return the scheme, the Airflow connection id and the path. The scheme of a local path is empty."""
    if azure := AZURE_URI.fullmatch(uri):
        return azure["scheme"], azure["connection"], azure["container"] + azure["path"].rstrip("/")
    parts = re.fullmatch(r"([a-zA-Z][a-zA-Z0-9+.-]*)://(?:([^/]*)@)?(.*)", uri, re.DOTALL)
    if parts is None:
        return "", None, uri
    scheme, connection, path = parts.groups()
    if re.match(r"[^/]*:(?!\d+/).*@", uri.partition("://")[2]) or re.search(r"\?[^/]*=", path):
        raise InputError("A URI must not hold a password or a token. Keep those in an Airflow connection.")
    return ("", None, unquote(path)) if scheme == "file" else (scheme, connection, path.rstrip("/"))


def account_in(uri: str) -> str:
    """Return the host of an Azure URI, or an empty text for any other."""
    return azure["account"] if (azure := AZURE_URI.fullmatch(uri)) else ""


def _host_of(account: str) -> dict[str, str]:
    """Return the setting that leads adlfs to another cloud than Azure's public one, such as a government's."""
    return {} if account.endswith(".core.windows.net") else {"account_host": account.replace(".dfs.", ".blob.", 1)}


def locate(place: str | os.PathLike[str] | Location) -> Location:
    """Find a local path, or a URI that is reached with the credentials of the environment."""
    if isinstance(place, Location):
        return place
    uri = os.fspath(place) if isinstance(place, os.PathLike) and "://" not in str(place) else str(place)
    scheme, _, path = split_uri(uri)
    if not scheme:
        return Location(LocalFileSystem(), os.path.abspath(Path(path).expanduser()))  # noqa: PTH100
    try:
        account = account_in(uri)
        if account:
            store = fsspec.filesystem("abfs", account_name=account.partition(".")[0], anon=False, **_host_of(account))
        else:
            store = fsspec.filesystem(scheme)
        return Location(store, path, f"{scheme}://", account=account)
    except (ImportError, ValueError):
        raise InputError(f"No driver for {scheme}:// is installed. For S3, add the extra 's3'.") from None


@contextmanager
def standard_input() -> Iterator[Location]:
    """Give standard input as a file, which stays in memory since it holds ids."""
    place = Location(fsspec.filesystem("memory"), f"/{secrets.token_hex(8)}/standard input", alias="standard input")
    place.fs.pipe_file(place.path, sys.stdin.buffer.read())
    try:
        yield place
    finally:
        place.remove()
