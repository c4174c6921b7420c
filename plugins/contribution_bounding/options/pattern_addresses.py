"""Whether `owner_pattern` spells out somebody's mail address. Airflow and the dataset store a pattern as it is."""

from __future__ import annotations

import re

from contribution_bounding.errors import BoundingError

TOKEN = re.compile(
    r"""
      (?P<ignored>\(\?[\w-]+\)|\\[QE]|\+\??|\{[1-9]\d*,?\d*\}\??)
    | (?P<opening>\((?:\?[\w-]*:|\?P?<\w+>)?) | (?P<bar>\|) | (?P<closing>\))
    | (?P<optional>(?:[?*]|\{0,?\d*\})\??)
    | (?P<at>\\?@|\[\\?@\]|\\x40|\\x\{0*40\})
    | (?P<letter>[^\W_]|\[\w\w?\])
    | (?P<joiner>\\?[_-]|\\[.+]|\.(?![*+{])|\[(?:\\?[._+-])+\])
    | (?P<gap>\\[AbsWntrz]|\\\W|\[(?:\\s|[\s,;:<"'(])+\])
    | (?P<wildcard>\\[pP](?:\{\^?\w+\}|\w)|\\\w|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*+\]|\.|\}\})
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
# From what has been read of a word, and the next token. Any other step leads to "variable", which only a gap ends.
STEPS = {
    ("start", "letter"): "name",
    ("name", "letter"): "name",
    ("name", "joiner"): "name",
    ("name", "at"): "at",
    ("at", "letter"): "address",
}


def holds_address(pattern: str) -> bool:
    r"""Tell whether some way through the pattern spells all that stands before an @, and begins the domain.

    So `(ana|\w+)@x\.org` holds an address, and `\w+_staff@x\.org` does not.
    """
    states = before_item = {"start"}
    groups = [(states, set[str]())]  # for each open one, the states at its start and at the ends of its alternatives
    for token in TOKEN.finditer(pattern):
        kind = token.lastgroup or "gap"
        if kind == "opening":
            groups.append((states, set()))
        elif kind == "bar":
            groups[-1][1].update(states)
            states = groups[-1][0]
        elif kind == "closing" and len(groups) > 1:
            before_item, ends = groups.pop()
            states = states | ends
        elif kind == "optional":
            states = states | before_item
        elif kind != "ignored":
            before_item = states
            states = {"start"} if kind == "gap" else {STEPS.get((state, kind), "variable") for state in states}
        if "address" in states:
            return True
    return False


def refuse_address_in_pattern(pattern: object) -> None:
    """Refuse a pattern that holds an address, where it would be stored. Anything but text passes."""
    if isinstance(pattern, str) and holds_address(pattern):
        raise BoundingError(
            "owner_pattern holds a mail address, which Airflow and the dataset would store for good. Let it match "
            "addresses by their form, and name single ones in aliases, missing_values or exempt."
        )
