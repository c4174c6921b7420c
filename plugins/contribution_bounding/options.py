"""The options shared by the function, the command and the operators, validated once."""

from __future__ import annotations

import ast
import codecs
import hashlib
import json
import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from contribution_bounding.errors import BoundingError

ORDERS = ("random", "weight", "preference", "fewest_owners", "least_contested", "optimal")
READY_WEIGHTS = ("owners",)
MISSING_OWNER_POLICIES = ("drop", "error", "keep")
SUSPECT_ID_POLICIES = ("warn", "error")
ENGINES = ("local", "spark")
MODES = ("replace", "append")
DEFAULT_ID_COLUMN = "record_id"
DEFAULT_OWNER_COLUMN = "owners"
INT64_MAX = 2**63 - 1


@dataclass(frozen=True)
class Options:
    """How records are read and selected. Build one with `parse`."""

    capacity: int
    owner_columns: tuple[str, ...] = (DEFAULT_OWNER_COLUMN,)
    owner_separator: str | tuple[str, ...] | None = None
    owner_pattern: str | None = None
    aliases: Any = field(default=None, repr=False)  # as given, until `ownership.opening.with_aliases` reads them
    on_suspect_ids: str = "warn"
    id_column: str = DEFAULT_ID_COLUMN
    exact_ids: bool = False
    missing_values: tuple[str, ...] = ()
    on_missing_owner: str = "drop"
    encoding: str | None = None
    records_path: str | None = None
    schema: tuple[tuple[str, str], ...] = ()
    order: str = "random"
    weight_column: str | None = None
    weight_by: str | None = None
    group_column: str | None = None
    group_capacity: int | None = None
    max_rounds: int | None = None
    seed: int = 0

    @classmethod
    def parse(cls, **given: Any) -> Options:
        """Accept native values or the text that a template renders them as. None means the default."""
        values = {name: value for name, value in given.items() if not is_unset(value)}
        if "capacity" not in values:
            raise BoundingError("capacity is required: the most records that one user may own.")
        options = cls(**{name: _convert(name, value) for name, value in values.items()})
        if options.order == "weight" and not options.is_weighted:
            raise BoundingError("order 'weight' needs weight_column.")
        if options.weight_column and options.weight_by:
            raise BoundingError("Give either weight_column or weight_by, and not both.")
        if options.is_weighted and options.order not in ("weight", "optimal"):
            name = "weight_column" if options.weight_column else "weight_by"
            raise BoundingError(f"{name} is only used by the orders 'weight' and 'optimal': set one, or drop it.")
        if (options.group_column is None) != (options.group_capacity is None):
            raise BoundingError("group_column and group_capacity go together: give both, or neither.")
        if not options.owner_columns:
            raise BoundingError("owner_columns must name at least one column.")
        if options.owner_pattern and options.owner_separator:
            raise BoundingError("Give either owner_pattern or owner_separator, and not both.")
        return options

    @property
    def separators(self) -> tuple[str, ...]:
        """Longest first. A shell passes `\\t` as two characters, so that stands for a tab too."""
        given = (self.owner_separator,) if isinstance(self.owner_separator, str) else self.owner_separator or ()
        meant = (mark.replace("\\t", "\t").replace("\\n", "\n").replace("\\r", "\r") for mark in given)
        return tuple(sorted({*given, *meant}, key=lambda mark: (-len(mark), mark)))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names by which a text file's header row is recognised."""
        return (self.id_column, *self.owner_columns)

    @property
    def is_weighted(self) -> bool:
        return bool(self.weight_column or self.weight_by)

    def without_order(self) -> Options:
        return replace(self, order="random", weight_column=None, weight_by=None, max_rounds=None)

    @property
    def missing_values_sha256(self) -> str | None:
        """Placeholders may be real addresses, so only their digest is recorded."""
        digest = hashlib.sha256(json.dumps(sorted(self.missing_values)).encode()).hexdigest()
        return digest if self.missing_values else None

    @property
    def aliases_sha256(self) -> str | None:
        return getattr(self.aliases, "sha256", None)


OPTION_NAMES = tuple(item.name for item in fields(Options))


def spelt(name: str, flag: str) -> str:
    """An option as advice names it. `make run` says that its user knows the options as variables."""
    return name.upper() if os.environ.get("BOUNDING_CALLER") == "make" else f"{name} ({flag})"


def is_unset(value: object) -> bool:
    """True for None, also after a template has turned it into text."""
    return value is None or (isinstance(value, str) and value in ("", "None"))


def whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", value):
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise BoundingError(f"{name} must be a whole number.")
    if not minimum <= int(value) <= INT64_MAX:
        raise BoundingError(f"{name} must be between {minimum} and 2^63 - 1.")
    return int(value)


def share(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number <= 1:
        raise BoundingError(f"{name} must be a number from 0 to 1.")
    return number


def choice(name: str, value: object, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise BoundingError(f"{name} must be one of: {', '.join(allowed)}.")
    return value


def _convert(name: str, value: Any) -> Any:
    match name:
        case "capacity":
            return whole_number(name, value, 0)
        case "max_rounds" | "group_capacity":
            return whole_number(name, value, 1)
        case "seed":
            return whole_number(name, value, -INT64_MAX - 1)
        case "order":
            return choice(name, value, ORDERS)
        case "weight_by":
            return choice(name, value, READY_WEIGHTS)
        case "on_missing_owner":
            return choice(name, value, MISSING_OWNER_POLICIES)
        case "on_suspect_ids":
            return choice(name, value, SUSPECT_ID_POLICIES)
        case "schema":
            return _schema(value)
        case "aliases":
            return value
        case "owner_separator":
            return _separators(value)
        case "exact_ids":
            return choice(name, str(value).lower(), ("true", "false")) == "true"
        case "owner_columns" | "missing_values":
            return _texts(name, value)
        case "encoding":
            try:
                return codecs.lookup(value).name
            except (LookupError, TypeError):
                raise BoundingError("encoding must name a text encoding, such as utf-8 or cp1251.") from None
    if not isinstance(value, str):
        raise BoundingError(f"{name} must be text.")
    return value


def _schema(value: Any) -> tuple[tuple[str, str], ...]:
    """A mapping, an Arrow schema, `name:type,name:type`, or JSON as text or in a file."""
    try:
        if isinstance(value, str | os.PathLike):
            text = os.fspath(value)
            text = Path(text).expanduser().read_text("utf-8-sig") if text.endswith(".json") else text
            parts = re.findall(r"(?:<[^<>]*>|\[[^\]]*\]|\([^)]*\)|[^,])+", text)
            value = (
                ast.literal_eval(text.strip()) if text.lstrip()[:1] == "{" else [part.split(":", 1) for part in parts]
            )
        items = zip(value.names, value.types, strict=True) if hasattr(value, "types") else dict(value).items()
        return tuple((str(name).strip(), str(kind).strip()) for name, kind in items)
    except (ValueError, TypeError, SyntaxError, OSError):
        raise BoundingError(
            "schema must map columns to types, as in label:int64,text:string, or be such a JSON file."
        ) from None


def _separators(value: Any) -> str | tuple[str, ...] | None:
    if isinstance(value, str) and re.fullmatch(r"""\[\s*(".*"|'.*')\s*\]""", value, re.DOTALL):
        with suppress(ValueError, SyntaxError):  # a list that a template has turned into text
            value = ast.literal_eval(value)
    marks = _texts("owner_separator", value)
    if "" in marks:
        raise BoundingError("owner_separator must not hold an empty text.")
    return marks if len(marks) > 1 else next(iter(marks), None)


def _texts(name: str, value: object) -> tuple[str, ...]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if name == "missing_values":
        items = [str(item) if isinstance(item, int) else item for item in items]
    if not all(isinstance(item, str) for item in items):
        raise BoundingError(f"{name} must be text or a list of texts.")
    return tuple(dict.fromkeys(map(str, items)))
