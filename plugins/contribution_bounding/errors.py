"""Errors whose text is safe to log: they name places and causes, never values."""

from __future__ import annotations

import importlib.util
import os
import re
import traceback
from pathlib import Path


class BoundingError(ValueError):
    """Bad input, bad options or a refused publication. Trying again unchanged will not help."""


class TransientError(RuntimeError):
    """A failure that may pass, such as a lost connection."""


class NothingToPublish(Exception):
    """An append run that neither adds nor withdraws a record."""


def require_extra(module: str, extra: str, cause: str) -> None:
    if not importlib.util.find_spec(module):
        raise BoundingError(f"{cause}, which needs the extra '{extra}'.")


def without_addresses(path: str) -> str:
    """Exports are often saved under their owner's address."""
    return re.sub(r"[^/=]+(?:@|%40)[^/]+", "*", path)


def describe_safely(error: BaseException) -> str:
    """Say what failed without quoting a library's message, which may hold a value or a password."""
    if isinstance(error, BoundingError | TransientError):
        return str(error)
    name = type(error).__name__
    if isinstance(error, ImportError) and error.name:
        return f"{name}: the module {error.name} could not be imported."
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        place = f" ({without_addresses(error.filename)})" if isinstance(error.filename, str) else ""
        return f"{name}: {os.strerror(error.errno)}{place}"
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if Path(frame.filename).is_relative_to(Path(__file__).parent)]
    trail = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in ours[-4:] + frames[-1:])
    return f"{name} at {trail}. Its message is withheld because it may quote data or a secret."
