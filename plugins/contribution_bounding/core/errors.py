"""Errors whose text is safe to log: they name places and causes, never values."""

from __future__ import annotations

import os
import re
import traceback
from pathlib import Path

# Each package names its own public error `InputError`: `BoundingError` in one, and `TrainingError` in the other.
from ..errors import InputError as InputError


class AlteredError(InputError):
    """Stored files are not those that were published."""


class RegistryError(AlteredError):
    """A member's registry cannot be read. That says nothing against the version, so a paid run can go on later."""


class LagError(RegistryError):
    """A member has yet to take in its registry's rules, or to tell it of a version."""


class AbsentMemberError(InputError):
    """A registry's member is not where the registry has it."""


class PrunedError(InputError):
    """The version's records were deleted on purpose."""


class TransientError(RuntimeError):
    """A failure that may pass, such as a lost connection."""


def hide_addresses(path: str) -> str:
    """Make a path safe to show: a star for each part that holds a mail address, and escapes for control characters.

    Exports are often saved under their owner's address.
    """
    hidden = re.sub(r"[^/=]+(?:@|%40)[^/]+", "*", path) if "@" in path or "%40" in path else path
    return hidden if hidden.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in hidden)


def hide_addresses_in_uri(uri: str) -> str:
    """Do so in the path of a URI. Before that, an at sign only follows a connection or a container."""
    start = store[0] if (store := re.match(r"\w+://[^/]*", uri)) else ""
    return start + hide_addresses(uri.removeprefix(start))


def describe_safely(error: BaseException) -> str:
    """Say what failed without quoting a library's message, which may hold a value or a password."""
    if isinstance(error, InputError | TransientError):
        return str(error)
    name = type(error).__name__
    if isinstance(error, ImportError) and error.name:
        return f"{name}: the module {error.name} could not be imported."
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        place = f" ({hide_addresses(error.filename)})" if isinstance(error.filename, str) else ""
        return f"{name}: {os.strerror(error.errno)}{place}"
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if Path(frame.filename).is_relative_to(Path(__file__).parents[1])]
    trail = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in ours[-4:] + frames[-1:])
    return f"{name} at {trail}. Its message is withheld because it may quote data or a secret."
