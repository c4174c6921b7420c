"""Values as text that does not depend on the type of their column."""

from __future__ import annotations

import re


def as_text(value: object) -> str:
    """Return a value as text that is the same whichever type other records have made its column take."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else re.sub(r"\A(-?\d+)\.0\Z", r"\1", str(value))


def as_label(value: object) -> str:
    """Return a label in the form in which labels are compared."""
    return as_text(str(value).strip()).casefold()
