"""Turn an option's value, or the text that a template or a shell made of it, into one plain form.

Each parser takes the option's name, for its error, and the value. No error quotes the value.
"""

from __future__ import annotations

import ast
import codecs
import difflib
import math
import numbers
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from contribution_bounding.errors import BoundingError

LONGEST_REFERENCE = 200
INT64_MAX = 2**63 - 1
FOREVER = 10**12  # seconds


def is_unset(value: object) -> bool:
    """Tell whether a value is None, also after a template has turned it into text."""
    return value is None or (isinstance(value, str) and value in ("", "None"))


def suggest(wrong: str, known: Collection[str]) -> str:
    """Return a question that names the nearest known name, or an empty text if none is near."""
    names = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(wrong.lower(), names, 1)
    return f" Did you mean '{names[nearest[0]]}'?" if nearest else ""


def parse_choice(name: str, value: object, allowed: Collection[str]) -> Any:
    """Accept one of the allowed texts."""
    if not isinstance(value, str) or value not in allowed:
        raise BoundingError(f"{name} must be one of: {', '.join(allowed)}.{suggest(str(value), allowed)}")
    return value


def parse_text(name: str, value: object) -> str:
    """Accept any text."""
    if not isinstance(value, str):
        raise BoundingError(f"{name} must be text, but it is of the type {type(value).__name__}.")
    return value


def parse_texts(name: str, value: object) -> tuple[str, ...]:
    """Accept one text or several, and drop repeats."""
    items = _as_list(value)
    if not all(isinstance(item, str) for item in items):
        raise BoundingError(f"{name} must be text or a list of texts.")
    return tuple(dict.fromkeys(map(str, items)))


def parse_names(name: str, value: object) -> tuple[str, ...]:
    """Accept different column names: a list, or one text with commas, which a template may have made of a list."""
    if isinstance(value, str):
        is_printed_list = value.startswith(("[", "("))
        value = [item.strip().strip("'\"") for item in (value[1:-1] if is_printed_list else value).split(",")]
    names = parse_texts(name, value)
    if not names or "" in names or len(names) < len(_as_list(value)):
        raise BoundingError(f"{name} must give each column a name of its own, as in record_id,owners,text.")
    return names


def parse_ids(name: str, value: object) -> tuple[str, ...]:
    """Accept one id or several, as text or whole numbers."""
    return parse_texts(name, [str(item) if isinstance(item, int) else item for item in _as_list(value)])


def parse_switch(name: str, value: object) -> bool:
    """Accept true or false, in any letter case."""
    return bool(parse_choice(name, str(value).lower(), ("true", "false")) == "true")


def parse_whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Accept a whole number from `minimum` up that fits in 64 bits."""
    if isinstance(value, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", value):
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise BoundingError(f"{name} must be a whole number.")
    if not minimum <= int(value) <= INT64_MAX:
        raise BoundingError(f"{name} must be between {minimum} and 2^63 - 1.")
    return int(value)


def parse_number(name: str, value: Any, low: float, high: float) -> float:
    """Accept a number from `low` to `high`."""
    with suppress(TypeError, ValueError, OverflowError):
        number = math.nan if isinstance(value, bool) else float(value)
        if low <= number <= high:
            return number
    advice = " Write it with a decimal point, and no comma." if isinstance(value, str) and "," in value else ""
    raise BoundingError(f"{name} must be a number from {low:g} to {high:g}.{advice}")


def parse_share(name: str, value: Any) -> float:
    """Accept a number from 0 to 1."""
    try:
        return parse_number(name, value, 0, 1)
    except BoundingError as error:
        raise BoundingError(f"{error} It is a share, not a percentage: 0.05 means 5%.") from None


def parse_age(name: str, value: object) -> int:
    """Accept a timedelta, text such as "365d", or "forever". Return whole seconds."""
    text = str(value).strip().lower()
    if text == "forever":
        return FOREVER
    if isinstance(value, timedelta):
        seconds = int(value.total_seconds())
    # A template prints a timedelta as "365 days, 0:00:00".
    elif found := re.fullmatch(r"(\d{1,9}) ?(h|hours?|d|days?|w|weeks?)(?:, 0:00:00)?", text):
        seconds = int(found[1]) * {"h": 3600, "d": 86400, "w": 7 * 86400}[found[2][0]]
    else:
        seconds = 0
    if not 0 < seconds <= 36525 * 86400:
        raise BoundingError(
            f'{name} must be a timedelta or text such as "365d", "52w" or "12h", up to 100 years. Or "forever".'
        )
    return seconds


def describe_age(seconds: int) -> str:
    """Put what `parse_age` returns into words."""
    return "forever" if seconds == FOREVER else f"{seconds / 86400:g} days"


def parse_encoding(name: str, value: Any) -> str:
    """Accept any of Python's names for a text encoding, and return its usual one."""
    try:
        return codecs.lookup(value).name
    except (LookupError, TypeError):
        raise BoundingError(f"{name} must name a text encoding, such as utf-8 or cp1251.") from None


def parse_schema(name: str, value: Any) -> tuple[tuple[str, str], ...]:
    """Accept a mapping, an Arrow schema, `column:type,column:type`, or JSON as text or in a file."""
    try:
        if isinstance(value, str | os.PathLike):
            value = _read_schema_text(os.fspath(value))
        items = zip(value.names, value.types, strict=True) if hasattr(value, "types") else dict(value).items()
        return tuple((str(column).strip(), str(kind).strip()) for column, kind in items)
    except (ValueError, TypeError, SyntaxError, OSError):
        raise BoundingError(
            f"{name} must map columns to types, as in label:int64,text:string, or be such a JSON file."
        ) from None


def parse_separators(name: str, value: Any) -> str | tuple[str, ...] | None:
    """Accept one separator, which is returned as text, or several."""
    if isinstance(value, str) and re.fullmatch(r"""\[\s*(".*"|'.*')\s*\]""", value, re.DOTALL):
        with suppress(ValueError, SyntaxError):  # a list that a template has turned into text
            value = ast.literal_eval(value)
    separators = parse_texts(name, value)
    if "" in separators:
        raise BoundingError(f"{name} must not hold an empty text.")
    return separators if len(separators) > 1 else next(iter(separators), None)


def _read_schema_text(text: str) -> Any:
    if text.endswith(".json"):
        text = Path(text).expanduser().read_text("utf-8-sig")
    if text.lstrip().startswith("{"):
        return ast.literal_eval(text.strip())
    columns = re.findall(r"(?:<[^<>]*>|\[[^\]]*\]|\([^)]*\)|[^,])+", text)  # a comma in brackets is part of a type
    return [column.split(":", 1) for column in columns]


def _as_list(value: object) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def parse_reference(name: str, value: object) -> str | None:
    """Return the number of a request, which logs and receipts repeat. So it must be one line, and no address."""
    if is_unset(value):
        return None
    text = str(value).strip()
    if "@" in text or not text.isprintable() or len(text) > LONGEST_REFERENCE:
        raise BoundingError(
            f"{name} must be one line of at most {LONGEST_REFERENCE} characters, without '@'. Give the request's own "
            "number, and nothing that names the person: it is repeated in logs and in the receipt."
        )
    return text


def parse_table_or_false(name: str, value: Any) -> Any:
    """Return False, also for the text that a template or a setting makes of it, and anything else as it is."""
    if value is True:
        raise BoundingError(f"{name} must be a table, a file or a list of ids, or else False.")
    return False if isinstance(value, str) and value.lower() == "false" else value
