"""What a pattern makes of the ids that capacities, aliases and opt-outs name."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.owner_text import match_cells

MAY_MISS_OWNERS = "Perhaps owner_pattern finds nothing there, or leaves an address unread."


def read_by_pattern(ids: pa.Array, pattern: str | None, rules: IdRules) -> tuple[np.ndarray, pa.Array]:
    """Return each other id that a pattern finds inside one of these, after the row of that one."""
    if not pattern or not len(ids):
        return np.zeros(0, np.int64), NO_IDS.array
    # Stored ids are in lower case, and the pattern was written for ids as the source spells them.
    rows, matches = match_cells(ids, pattern if rules.is_exact else f"(?i){pattern}", are_items=False, is_strict=False)
    parts = user_keys(matches, rules, lambda index: "the capacities or aliases")
    is_other = pc.not_equal(parts, ids.take(rows)).fill_null(False)
    return rows[np.array(is_other)], parts.filter(is_other)


def find_cut_ids(listed: pa.Array, options: Options) -> pa.Array:
    """Return the ids without a rule that the pattern cuts out of ids with a capacity or an alias."""
    in_aliases = (options.aliases.keys, options.aliases.users) if options.aliases else ()
    named = IdSet.of(listed, *in_aliases)
    _, parts = read_by_pattern(named.array, options.reading.pattern, options.id_rules)
    return (IdSet.of(parts) - named).array


def refuse_cut_ids(count: int) -> None:
    """Refuse the pattern if any of the ids from `find_cut_ids` are owners, since their rules have then missed them."""
    if count:
        raise BoundingError(
            f"owner_pattern matches only a part of the id of {count:,} of the owners who have a capacity or an alias, "
            "so those rules would miss them. Make the pattern match the whole id. Or list the ids as it finds them."
        )


def refuse_cut_opt_outs(out: IdSet, options: Options) -> None:
    """Refuse a pattern that reads the id of a user who is out as another id, which is not out."""
    rows, parts = read_by_pattern(out.array, options.reading.pattern, options.id_rules)
    if missed := len(np.unique(rows[~out.holds(parts)])):
        raise BoundingError(
            f"owner_pattern matches only a part of the id of {missed:,} of the users who have opted out, so their "
            "records would be published under other ids. Make the pattern match the whole id. Or opt out, as well, "
            "the ids that the pattern finds."
        )
