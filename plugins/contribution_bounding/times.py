"""Times as options give them, and the span between two."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from contribution_bounding.errors import BoundingError

BEGINNING = datetime(1, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Window:
    """From `start`, up to but not including `end`."""

    start: datetime | None
    end: datetime

    def __post_init__(self) -> None:
        if self.start is not None and self.start >= self.end:
            raise BoundingError("window_start must be before window_end.")

    def parameters(self) -> dict[str, datetime]:
        return {"window_start": self.start or BEGINNING, "window_end": self.end}


def parse_time(name: str, value: Any) -> datetime:
    """A time without a zone is UTC."""
    try:
        time = datetime.fromisoformat(value.strip() if isinstance(value, str) else value.isoformat())
    except (ValueError, AttributeError):
        raise BoundingError(f"{name} must be an ISO 8601 time, such as 2026-01-31T00:00:00Z.") from None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
