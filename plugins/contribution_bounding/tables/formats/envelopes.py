"""Where the records of a JSON document may lie, for an error that suggests `records_path`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from contribution_bounding.tables.reading import Reading

MOST_STEPS, MOST_SHOWN = 5, 5
USUAL_KEY = re.compile(
    r"_?(d|body|data|embedded|entries|hits|list|payload|response|result|train|test|validation|value"
    r"|(article|channel|chat|comment|conversation|doc|document|edge|element|event|example|feature|issue|item|mail"
    r"|message|node|object|page|paper|post|record|result|review|row|thread|ticket|user|value|work)s?)",
    re.IGNORECASE,
)


def find_record_lists(document: dict[str, Any], reading: Reading, *, must_have_columns: bool) -> list[str]:
    """Return the paths of the lists that look like the document's records, with * for a key that may be a user id.

    :param must_have_columns: even a list at the top counts only if its first object has an expected column
    """

    def search(members: dict[str, Any], steps: tuple[str, ...]) -> Iterator[str]:
        for key, value in members.items() if len(steps) < MOST_STEPS else ():
            if isinstance(value, dict):
                yield from search(value, (*steps, _show_key(key, members)))
            elif isinstance(value, list) and value and isinstance(value[0], dict):
                shown = _show_key(key, members)
                inner = list(search(value[0], (*steps, f"{shown}[]")))
                if reading.count_expected(list(value[0])) or not (steps or inner or must_have_columns):
                    yield ".".join([*steps, shown])
                yield from inner

    return list(dict.fromkeys(search(document, ())))[:MOST_SHOWN]


def _show_key(key: str, members: dict[str, Any]) -> str:
    """Return a key if it is surely a field's name. An object that is keyed by users has values that are all alike."""
    if USUAL_KEY.fullmatch(key):
        return key
    is_a_word = len(members) < 50 and re.fullmatch(r"[A-Za-z_]{1,30}", key)
    kinds = [type(value) for value in members.values() if value is not None]
    stands_out = is_a_word and kinds.count(type(members[key])) == 1 < len(kinds)
    return key if stands_out else "*"
