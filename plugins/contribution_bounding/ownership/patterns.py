"""What a pattern or a separator makes of the ids that capacities, aliases and opt-outs name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.owner_text import DEFAULT_SEPARATOR, match_cells


class OwnerReading(NamedTuple):
    """Where owners are found, and how the text of a cell is parted into them."""

    columns: tuple[str, ...]
    pattern: str | None
    separators: tuple[str, ...]

    @classmethod
    def of(cls, recorded: Mapping[str, Any]) -> OwnerReading:
        """Return the reading in a step's or a version's recorded options."""
        given = recorded.get("owner_separator") or DEFAULT_SEPARATOR
        separators = (given,) if isinstance(given, str) else tuple(sorted(given))
        return cls(tuple(recorded["owner_columns"]), recorded.get("owner_pattern"), separators)

    def applied_to(self, options: Options) -> Options:
        """Return the options with this reading in place of their own."""
        separators = None if self.pattern else self.separators
        return replace(options, owner_columns=self.columns, owner_pattern=self.pattern, owner_separator=separators)


def read_by_pattern(users: Iterable[str], pattern: str | None, rules: IdRules) -> list[tuple[str, str]]:
    """Return pairs of a user and another id, wherever an owner pattern finds that id inside the user's own."""
    if not pattern or not len(given := pa.array(sorted(users), pa.large_string())):
        return []
    # Stored ids are in lower case, and the pattern was written for ids as the source spells them.
    rows, matches = match_cells(given, pattern if rules.is_exact else f"(?i){pattern}", are_items=False)
    keys = user_keys(matches, rules, lambda index: "the capacities or aliases").to_pylist()
    return [
        (user, key) for user, key in zip(given.take(rows).to_pylist(), keys, strict=True) if key not in (None, user)
    ]


def find_cut_ids(listed: pa.Array, options: Options) -> pa.Array:
    """Return the ids without a rule that the pattern cuts out of ids with a capacity or an alias."""
    pairs = options.aliases.pairs() if options.aliases else ()
    named = {*listed.to_pylist(), *(key for pair in pairs for key in pair)}
    parts = {part for _, part in read_by_pattern(named, options.owner_pattern, options.id_rules)}
    return pa.array(sorted(parts - named), pa.large_string())


def refuse_cut_ids(count: int) -> None:
    """Refuse the pattern if any of the ids from `find_cut_ids` are owners, since their rules have then missed them."""
    if count:
        raise BoundingError(
            f"owner_pattern matches only a part of the id of {count:,} of the owners who have a capacity or an alias, "
            "so those rules would miss them. Make the pattern match the whole id. Or list the ids as it finds them."
        )
