"""How both packages find a column by its name."""

from __future__ import annotations

from collections.abc import Collection

DEFAULT_ID_COLUMN = "record_id"


def fold(name: str) -> str:
    """Return the form in which column names are compared, whatever their letter case and surrounding space.

    An inner space becomes an underscore, so a spreadsheet's "User ID" is user_id.
    """
    return name.strip().casefold().replace(" ", "_")


def match_names(known: Collection[str], new: Collection[str]) -> dict[str, str]:
    """Map each new column's name, as it is spelled among the `known` ones if it is there, to its own spelling."""
    taken = set(new)
    unclaimed = {fold(name): name for name in known if name not in taken}
    return {name if name in known else unclaimed.pop(fold(name), name): name for name in new}
