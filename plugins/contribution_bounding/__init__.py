"""Cap each user's records in multi-owner data before differentially private training."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from contribution_bounding.core import __version__ as __version__
from contribution_bounding.errors import BoundingError

if TYPE_CHECKING:
    from contribution_bounding.api import BoundResult, bound

__all__ = ["BoundResult", "BoundingError", "bound"]


def __getattr__(name: str) -> Any:
    # Airflow imports this package whenever it starts, so Arrow and numba wait until they are needed.
    if name in __all__:
        from contribution_bounding import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
