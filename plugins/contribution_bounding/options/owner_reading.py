"""How the owners of a record are read, as one value that runs and versions can compare."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

DEFAULT_SEPARATOR = ";"


class OwnerReading(NamedTuple):
    """Where owners are found, how the text of a cell is parted into them, and how their ids are matched."""

    columns: tuple[str, ...]
    separators: tuple[str, ...] = ()  # sorted; none means the default
    pattern: str | None = None
    is_exact: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> OwnerReading:
        """Return the reading in some options, such as those that a step or a version has recorded."""
        given = options.get("owner_separator") or ()
        separators = (given,) if isinstance(given, str) else tuple(sorted(given))
        columns = tuple(options.get("owner_columns") or ())
        return cls(columns, separators, options.get("owner_pattern"), bool(options.get("exact_ids")))

    def as_options(self) -> dict[str, Any]:
        """Return the reading under the names of its options."""
        return {
            "owner_columns": self.columns,
            "owner_separator": self.separators or None,
            "owner_pattern": self.pattern,
            "exact_ids": self.is_exact,
        }

    def differences_from(self, other: OwnerReading) -> list[str]:
        """Name the options in which two readings differ. The order of the columns makes no difference."""
        ours, theirs = (side._replace(columns=tuple(sorted(side.columns))).as_options() for side in (self, other))
        return [name for name in ours if ours[name] != theirs[name]]

    def splits_cells_like(self, other: OwnerReading) -> bool:
        """Tell whether both readings find the same owners in any one cell."""
        ours, theirs = (side.separators or (DEFAULT_SEPARATOR,) for side in (self, other))
        return ours == theirs and self.pattern == other.pattern
