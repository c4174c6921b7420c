"""How both packages find a column by its name."""

from __future__ import annotations

DEFAULT_ID_COLUMN = "record_id"


def fold(name: str) -> str:
    """Return the form in which column names are compared, whatever their letter case and surrounding space.

    An inner space becomes an underscore, so a spreadsheet's "User ID" is user_id.
    """
    return name.strip().casefold().replace(" ", "_")
