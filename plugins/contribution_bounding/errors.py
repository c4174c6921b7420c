"""The provider's errors. Their text is safe to log: it names places and causes, never values."""

from __future__ import annotations

import importlib.util


class BoundingError(ValueError):
    """Bad input, bad options or a refused publication. Trying again unchanged will not help."""


InputError = BoundingError  # the name under which `core` raises it


class NothingToDo(Exception):
    """A task has no work, and is skipped: an append run that changes nothing, or training that was done before."""


def require_extra(module: str, extra: str, cause: str) -> None:
    """Refuse work that needs a module which is not installed, and name the extra that brings it."""
    if not importlib.util.find_spec(module):
        raise BoundingError(f"{cause}, which needs the extra '{extra}'. Install this package with that extra.")
