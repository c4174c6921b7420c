"""A list of ids that was saved as text, as JSON, Python, NumPy, pandas, R, Spark or a database prints it."""

from __future__ import annotations

import re

from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.printed_objects import CLOSERS, NULLS, QUOTED, unescape

# An item may be printed as u'ana', UUID('...') or np.int64(7). NumPy parts its items by space alone.
LIST_ITEM = re.compile(
    rf"""\s*+(?:(?:[\w.]++\()?[ub]?({QUOTED})\)?|np\.\w+\(([^()]*)\)|((?:None|nan|<NA>|--)(?=\s++(?:['"]|None|nan|<NA>|--))|[^,]+))\s*+,?""",
    re.DOTALL,
)
NUMBER = re.compile(r"-?[\d.]++(?:e[+-]\d+)?")
INSIDE = rf"(?:{QUOTED}|[^\]}}])*+"
SETTING = r"""(?:dtype|name|length|maxlen)=(?:'[^']*+'|[\w.]++)"""
# What stands around a list: array([...], dtype=object), frozenset({...}), ARRAY[...], and pandas's own arrays.
WRAPPED_LIST = re.compile(
    rf"[\w.]++\(\s*+[\[{{]({INSIDE})[\]}}](?:,\s*+{SETTING})*\)|ARRAY\[({INSIDE})\]"
    rf"|<\w+Array>\s*\[({INSIDE})\]\s*Length: \d+, dtype: \S+",
    re.DOTALL,
)
NAMED_LIST = re.compile(
    r"(c|list|set|frozenset|List|Set|Seq|Vector|(?:Wrapped)?Array(?:Seq|Buffer)?)\((.*)\)", re.DOTALL
)
PRINTED_SERIES = r"\bdtype: |^shape: \("
EMPTY_IN_R = ("character(0)", "integer(0)", "numeric(0)", "logical(0)")
DAMAGED_LIST = "a list of owners that is cut short or nested. For objects, give a path such as authors[].id."


def read_printed_list(cell: str, separator: str) -> list[str | None] | None:
    """Return the items of a printed list, or None if the cell is no list. The pattern `separator` parts items too."""
    if wrapped := WRAPPED_LIST.fullmatch(cell):
        return _read_items("".join(wrapped.groups("")), separator)
    if named := NAMED_LIST.fullmatch(cell):
        is_r = named[1] in ("c", "list")
        return _read_items(_as_if_from_python(named[2]) if is_r else named[2], separator)
    if cell in EMPTY_IN_R:
        return []
    if cell[:1] in CLOSERS and cell.endswith(CLOSERS[cell[0]]) and CLOSERS[cell[0]] not in _drop_quoted(cell)[:-1]:
        return _read_items(cell[1:-1], separator)
    if re.match(r"""(?:[\w.]++\()?[\[{]\s*+(['"\[{]|[^\]},]*+,[^\]}]*+$)""", cell) or re.search(PRINTED_SERIES, cell):
        raise BoundingError(DAMAGED_LIST)
    return None


def _as_if_from_python(items: str) -> str:
    """Rewrite what only R prints in a vector: NA for a missing item, and 7L for a whole number."""
    return re.sub(
        rf"({QUOTED})|\b(NA(?:_[a-z]+_)?)\b|(?<=\d)L\b(?=,|$)",
        lambda found: found[1] or ("None" if found[2] else ""),
        items,
    )


def _drop_quoted(text: str) -> str:
    """Remove quoted items and NumPy scalars from a printed list, so that their contents are not taken for syntax."""
    return re.sub(rf"(?<![\w.])[\w.]++\((?:{QUOTED})\)|{QUOTED}|np\.\w++\([^()]*+\)", "", text)


def _read_items(inner: str, separator: str) -> list[str | None]:
    """Return the owners inside the brackets of a list, as JSON, Python, NumPy, Spark or PostgreSQL prints it."""
    if re.search(r"[\[{\u2026]|\.\.\.|^\s*:", _drop_quoted(inner)):
        raise BoundingError(DAMAGED_LIST)
    if all(item in NULLS or NUMBER.fullmatch(item) or not item.strip("-.0123456789") for item in inner.split()):
        return [None if item in NULLS else item.removesuffix(".") for item in inner.split()]
    owners: list[str | None] = []
    for quoted, number, bare in LIST_ITEM.findall(inner.strip()):
        if quoted:
            owners.append(_unescape(quoted))
        elif (item := (number or bare).strip()) in NULLS:
            owners.append(None)
        elif re.search(r"""\s['"]""", item):
            raise BoundingError(DAMAGED_LIST)
        else:
            owners.extend(piece.strip() for piece in re.split(separator, item) if piece.strip())
    return owners


def _unescape(quoted: str) -> str:
    """Return the text of a quoted JSON or Python string."""
    try:
        return unescape(quoted)
    except ValueError:
        raise BoundingError(DAMAGED_LIST) from None
