"""Folders on a disk or an object store, reached with the credentials of the environment."""

from __future__ import annotations

import json
import os
import re
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from bounded_training.errors import TrainingError

NUMBERED = re.compile(r"(?!0{8})\d{8}\.json")


@dataclass(frozen=True)
class Place:
    fs: Any
    path: str
    scheme: str = ""

    @classmethod
    def of(cls, uri: str | os.PathLike[str]) -> Place:
        text = os.fspath(uri)
        if re.match(r"\w+://[^/]*:.*@", text):
            raise TrainingError("A URI must not hold a password. Keep credentials in the environment.")
        # The name of an Airflow connection means nothing here.
        parts = re.fullmatch(r"(\w+)://(?:[^/]*@)?(.*)", text, re.DOTALL)
        if parts is None or parts[1] == "file":
            return cls(LocalFileSystem(), str(Path(unquote(parts[2]) if parts else text).expanduser().absolute()))
        try:
            return cls(fsspec.filesystem(parts[1]), parts[2].rstrip("/"), f"{parts[1]}://")
        except (ImportError, ValueError):
            raise TrainingError(f"No driver for {parts[1]}:// is installed. For S3, add the extra 's3'.") from None

    def __str__(self) -> str:
        return self.scheme + self.path

    def __truediv__(self, name: str) -> Place:
        return Place(self.fs, f"{self.path}/{name}", self.scheme)

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def read(self) -> bytes:
        self.fs.invalidate_cache()
        return bytes(self.fs.cat_file(self.path))

    def names(self) -> list[str]:
        return sorted(path.rpartition("/")[2] for path in self.fs.ls(self.path, detail=False)) if self.exists() else []

    def remove(self) -> None:
        for path in self.fs.find(self.path):
            self.fs.rm_file(path)
        if not self.scheme:
            shutil.rmtree(self.path, ignore_errors=True)

    def numbered_documents(self) -> dict[int, dict[str, Any]]:
        """The JSON files `00000001.json`, ... of this folder, by rising number."""
        documents = {}
        for name in filter(NUMBERED.fullmatch, self.names()):
            try:
                document = json.loads((self / name).read())
                known = document["format_version"] in (1, 2)
            except (ValueError, KeyError, TypeError):
                raise TrainingError(f"{self / name} is damaged.") from None
            if not known:
                raise TrainingError(f"{self / name} has a format version that this release does not know. Upgrade it.")
            documents[int(name[:8])] = document
        return documents

    def create_json(self, document: dict[str, Any]) -> None:
        self.create(json.dumps(document, indent=2).encode() + b"\n")

    def create(self, data: bytes) -> None:
        """Whole or not at all, and only if absent: otherwise FileExistsError."""
        if self.scheme:
            try:
                if hasattr(self.fs, "call_s3"):  # through `open`, older releases of s3fs drop the condition
                    self.fs.pipe_file(self.path, data, mode="create")
                    return
                with self.fs.open(self.path, "xb") as stream:
                    stream.write(data)
            except OSError as error:  # s3fs knows only one form of S3's answer to a lost race
                answer = getattr(error.__cause__, "response", None) or {}
                if answer.get("ResponseMetadata", {}).get("HTTPStatusCode") in (409, 412):
                    raise FileExistsError(str(self)) from None
                raise
            return
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            os.link(draft, path)
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)  # a reservation must outlive a power cut, as the model may
            finally:
                os.close(folder)
        finally:
            draft.unlink(missing_ok=True)
