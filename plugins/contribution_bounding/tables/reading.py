"""What a reader is told about the table that it opens."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass, field

from contribution_bounding.core.columns import fold
from contribution_bounding.options import Options
from contribution_bounding.tables.source import header_forms


@dataclass(frozen=True)
class Reading:
    """The columns that a reader must look for, and the options for decoding its files."""

    expected: tuple[str, ...] = ()  # the columns by which a header is recognised, and which every file must have
    encoding: str | None = None
    records_path: str | None = None
    optional_columns: tuple[str, ...] = ()  # further columns that are looked up
    is_lookup_table: bool = False  # every row matters, and none is published
    is_mixed: bool = False  # other files of the source, read elsewhere, hold their records in another form
    column_names: tuple[str, ...] = ()  # of delimited files that have no header
    owner_columns: tuple[str, ...] = ()
    refuses_missing_owners: bool = False
    # Not `lru_cache`, which would make Spark's executors import this package.
    _wanted: dict[str, bool] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of_records(cls, options: Options, *expected: str | None) -> Reading:
        """Describe how the records are read, with any more columns that every file must have."""
        also = tuple(filter(None, [options.weight_column, options.group_column, options.time_column]))
        return cls(
            (*options.columns, *filter(None, expected)),
            options.encoding,
            options.records_path,
            also,
            column_names=options.column_names or (),
            owner_columns=options.owner_columns,
            refuses_missing_owners=options.on_missing_owner == "error",
        )

    @property
    def looked_up_keys(self) -> set[str]:
        """The folded names of the columns that are looked up, and of each step of their paths."""
        paths = [fold(path).replace("[]", "") for path in (*self.expected, *self.optional_columns)]
        return {*paths, *(step for path in paths for step in path.split("."))}

    def selects_by(self, name: str) -> bool:
        """Tell whether this very column is looked up. `To.1` is a second column `To`."""
        paths = (*self.expected, *self.optional_columns)
        return self.is_lookup_table or any(re.sub(r"\.\d+$", "", fold(name)) in header_forms(path) for path in paths)

    def wants(self, name: str) -> bool:
        """Tell whether a column is looked up. Near misses count too, so that an error can suggest them."""
        if name not in self._wanted:
            self._wanted[name] = _is_near(name, (*self.expected, *self.optional_columns))
        return self._wanted[name]

    def count_expected(self, names: list[str]) -> int:
        """Count the expected columns that are among these names."""
        present = set(map(fold, names))
        return sum(bool(header_forms(name) & present) for name in self.expected)

    def has_all_columns(self, names: list[str]) -> bool:
        """Tell whether these names include every column that is looked up."""
        present = set(map(fold, names))
        return all(header_forms(name) & present for name in (*self.expected, *self.optional_columns))


def _is_near(name: str, paths: tuple[str, ...]) -> bool:
    folded = re.sub(r"\.\d+$", "", fold(name))
    is_start = any(fold(path).startswith((f"{folded}.", f"{folded}[")) for path in paths)
    return is_start or bool(difflib.get_close_matches(folded, list(map(fold, paths)), 1, 0.8))
