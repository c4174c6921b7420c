"""Lists and objects saved as text: as JSON, or as Python, NumPy, pandas, R, Spark or a database prints them."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.json_text import RepeatedKeyError
from contribution_bounding.tables.refusals import MAX_NESTING

# A quote before a letter closes nothing: pandas prints 'o'neil' unescaped, and SQL doubles the quote.
QUOTED = r"""(?<!\\)'(?:[^'\\]|\\.|\b''?\b)*+'|(?<!\\)"(?:[^"\\]|\\.)*+\""""
NULLS = frozenset(("null", "NULL", "None", "nan", "NaN", "<NA>", "NaT", "undefined", "--"))
CLOSERS = {"[": "]", "{": "}", "(": ")"}
SPACE = re.compile(r"\s*")
TEXT = re.compile(rf"[ub]?({QUOTED})", re.DOTALL)
OPENER = re.compile(r"([A-Za-z_][\w.]*+\()|[\[{(]")
KEY = re.compile(rf"""(?:[ub]?({QUOTED})|(-?\d+))\s*:|([\w$]+)=""", re.DOTALL)
BARE = re.compile(r"(?:<[^<>]*+>|\([^()]*+\)|[^,\]})])*+")
# Athena quotes nothing, so a value goes on until the next key.
BARE_UNTIL_KEY = re.compile(r"(?:[^,}]|,(?! [\w$]+=))*+")
# NumPy parts its items by space alone. Without quotes, that is certain only for numbers and nulls.
NULL = "|".join(sorted(NULLS))
SPACED_NUMBERS = re.compile(rf"(?:(?:{NULL}|[-.\d]++(?:e[+-]\d++)?)(?![^\s\]])\s*+)++(?=\])")
SPACED_NULL = re.compile(rf"""(?:{NULL})(?=\s++(?:['"]|{NULL}))""")
# In a plain list, `bo(sales)` is an id. Only these are calls: UUID('1f') and np.int64(7).
CALL_IN_LIST = re.compile(r"""[\w.]++\([ub]?['"]|np\.|[\[{]""")
BARE_IN_LIST = re.compile(r"[^,\]]*+")

INSIDE = rf"(?:{QUOTED}|[^\]}}])*+"
SETTING = r"""(?:dtype|name|length|maxlen)=(?:'[^']*+'|[\w.]++)"""
# What stands around a list: array([...], dtype=object), ARRAY[...], pandas's own arrays, and c(...) or Seq(...).
WRAPPED_LIST = re.compile(
    rf"[\w.]++\(\s*+[\[{{]({INSIDE})[\]}}](?:,\s*+{SETTING})*\)|ARRAY\[({INSIDE})\]"
    rf"|<\w+Array>\s*\[({INSIDE})\]\s*Length: \d+, dtype: \S+|(?:character|integer|numeric|logical)\(0\)"
    r"|(?:c|list|set|frozenset|List|Set|Seq|Vector|(?:Wrapped)?Array(?:Seq|Buffer)?)\((.*)\)",
    re.DOTALL,
)
ONLY_IN_R = re.compile(rf"({QUOTED})|\b(NA(?:_[a-z]+_)?)\b|(?<=\d)L\b(?=,|$)")  # a null, and 7L for a whole number
QUOTED_OR_CALL = re.compile(rf"(?<![\w.])[\w.]++\((?:{QUOTED})\)|{QUOTED}|np\.\w++\([^()]*+\)")
PRINTED_SERIES = r"\bdtype: |^shape: \("
CUT_SHORT = re.compile(rf"""^(?:[\w.]++\()?[\[{{]\s*+(['"\[{{]|[^\]}},]*+,[^\]}}]*+$)|{PRINTED_SERIES}""")
DAMAGED_LIST = "a list of owners that is cut short or nested. For objects, give a path such as authors[].id."

MakeObject = Callable[[list[tuple[str, Any]]], dict[str, Any]]


def parse_printed(text: str, make_object: MakeObject) -> Any:
    """Return the value that a text stands for, or raise `ValueError`. `make_object` builds an object from its pairs."""
    try:
        return json.loads(text, object_pairs_hook=make_object)
    except RepeatedKeyError:
        raise
    except (ValueError, RecursionError):
        parser = _Parser(text, make_object)
    value = parser.read_value()
    if parser.peek():
        raise ValueError
    return value


def read_printed_list(cell: str, separator: str) -> list[str | None] | None:
    """Return the ids in a printed list, or None if the cell is no list. The pattern `separator` parts bare ids too."""
    closer = CLOSERS.get(cell[:1])
    if wrapped := WRAPPED_LIST.fullmatch(cell):
        items = "".join(wrapped.groups(""))
    elif closer and cell.endswith(closer) and closer not in QUOTED_OR_CALL.sub("", cell)[:-1]:
        items = cell[1:-1]
    elif CUT_SHORT.search(cell):
        raise BoundingError(DAMAGED_LIST)
    else:
        return None
    if cell.startswith(("c(", "list(")):
        items = ONLY_IN_R.sub(lambda found: found[1] or ("None" if found[2] else ""), items)
    with suppress(ValueError):
        if not re.search(r"[\[{\u2026]|\.\.\.|^\s*:", QUOTED_OR_CALL.sub("", items)):
            return _ListParser(f"[{items}]", separator).read_ids()
    raise BoundingError(DAMAGED_LIST)


def _unescape(quoted: str) -> str:
    """Return the text of a quoted JSON or Python string, or raise `ValueError`."""
    if "\\" not in quoted:
        return re.sub(r"\b''\b", "'", quoted[1:-1]) if quoted[0] == "'" else quoted[1:-1]
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError):
            return str(parse(quoted)).encode().decode()
    raise ValueError


class _Parser:
    """Reads printed values without running them. A call such as `array([1])` or `UUID('1f')` is its first argument."""

    def __init__(self, text: str, make_object: MakeObject) -> None:
        self._text, self._at, self._make_object = text, 0, make_object

    def peek(self) -> str:
        """Skip white space, and return the next character."""
        self._take(SPACE)
        return self._text[self._at : self._at + 1]

    def read_value(self, depth: int = 0, bare: re.Pattern[str] = BARE) -> Any:
        """Read one value, and all that is nested in it."""
        if depth > MAX_NESTING or not self.peek():
            raise ValueError
        if bare is BARE and (quoted := self._take(TEXT)):
            return _unescape(quoted[1])
        if (bare is BARE or self.peek() in "[{") and (opener := self._take(OPENER)):
            items, pairs = self._read_members(opener[0][-1], depth + 1)
            if opener[1]:
                return self._as_call(opener[1], items, pairs)
            if items and pairs:
                raise ValueError
            return self._make_object(pairs) if pairs or (opener[0] == "{" and not items) else items
        word = (self._take(SPACED_NULL) or self._take(bare) or [""])[0].strip()
        if word in ("...", "\u2026"):  # the list was cut short
            raise ValueError
        return None if word in NULLS or not word else {"True": True, "False": False}.get(word, word)

    def _as_call(self, name: str, items: list[Any], pairs: list[tuple[str, Any]]) -> Any:
        if not items:
            return self._make_object(pairs) if pairs else None  # Spark's Row(id=7), or set()
        return items[0] if len(items) == 1 else f"{name}{', '.join(map(str, items))})"

    def _read_members(self, opener: str, depth: int) -> tuple[list[Any], list[tuple[str, Any]]]:
        items: list[Any] = []
        pairs = []
        if opener == "[" and self.peek() and (numbers := self._take(SPACED_NUMBERS)):
            items = [None if item in NULLS else item.removesuffix(".") for item in numbers[0].split()]
        while self.peek() != CLOSERS[opener]:
            start = self._at
            if opener != "[" and (key := self._take(KEY)):
                bare = BARE_UNTIL_KEY if key[3] and opener == "{" else BARE
                pairs.append((_unescape(key[1]) if key[1] else key[2] or key[3], self.read_value(depth, bare)))
            else:
                items.append(self.read_value(depth))
            self._at += self.peek() == ","  # NumPy parts its items by space alone
            if self._at == start:
                raise ValueError
        self._at += 1
        return items, pairs

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found


class _ListParser(_Parser):
    """Reads a list of ids, in which an item without quotes is text up to the next comma."""

    def __init__(self, text: str, separator: str) -> None:
        super().__init__(text, dict)
        self._separator = separator

    def _as_call(self, name: str, items: list[Any], pairs: list[tuple[str, Any]]) -> Any:
        if pairs and items and isinstance(items[0], str):  # `Row('ana', cc='bo')`
            return [*items, *(value for _, value in pairs)]
        return super()._as_call(name, items, pairs)

    def read_ids(self) -> list[str | None]:
        """Read the whole text."""
        items = self.read_value()
        ids = [one for item in items for one in (item if isinstance(item, list) else [item])]
        if self.peek() or not all(isinstance(one, str | None) for one in ids):
            raise ValueError
        return ids

    def read_value(self, depth: int = 0, bare: re.Pattern[str] = BARE) -> Any:
        """Read one item, or all ids that the separator parts in it."""
        if depth != 1 or any(start.match(self._text, self._at) for start in (TEXT, CALL_IN_LIST, SPACED_NULL)):
            return super().read_value(depth, bare)
        word = (self._take(BARE_IN_LIST) or [""])[0].strip()
        if re.search(r"""\s['"]""", word):
            raise ValueError
        return None if word in NULLS else [piece.strip() for piece in re.split(self._separator, word) if piece.strip()]
