"""The options shared by the function, the command and the operators, validated once."""

from __future__ import annotations

import codecs
import hashlib
import json
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from contribution_bounding.errors import BoundingError

ORDERS = ("random", "weight", "preference", "fewest_owners", "least_contested", "optimal")
MISSING_OWNER_POLICIES = ("drop", "error", "keep")
ENGINES = ("local", "spark")
SELECTION_OPTIONS = ("order", "weight_column", "max_rounds", "seed")
MODES = ("replace", "append")
DEFAULT_ID_COLUMN = "record_id"
DEFAULT_OWNER_COLUMN = "owners"
INT64_MAX = 2**63 - 1


@dataclass(frozen=True)
class Options:
    """How records are read and selected. Build one with `parse`."""

    capacity: int
    owner_columns: tuple[str, ...] = (DEFAULT_OWNER_COLUMN,)
    owner_separator: str | None = None
    id_column: str = DEFAULT_ID_COLUMN
    exact_ids: bool = False
    missing_values: tuple[str, ...] = ()
    on_missing_owner: str = "drop"
    encoding: str | None = None
    order: str = "random"
    weight_column: str | None = None
    max_rounds: int | None = None
    seed: int = 0

    @classmethod
    def parse(cls, **given: Any) -> Options:
        """Accept native values or the text that a template renders them as. None means the default."""
        values = {name: value for name, value in given.items() if not is_unset(value)}
        if "capacity" not in values:
            raise BoundingError("capacity is required: the most records that one user may own.")
        options = cls(**{name: _convert(name, value) for name, value in values.items()})
        if options.order == "weight" and options.weight_column is None:
            raise BoundingError("order 'weight' needs weight_column.")
        if options.order != "weight" and options.weight_column is not None:
            raise BoundingError("weight_column is only used by order 'weight': set that order, or drop it.")
        if not options.owner_columns:
            raise BoundingError("owner_columns must name at least one column.")
        return options

    @property
    def columns(self) -> tuple[str, ...]:
        """The names by which a text file's header row is recognised."""
        return (self.id_column, *self.owner_columns)

    def require_spark_order(self) -> None:
        if self.order == "optimal":
            raise BoundingError("order 'optimal' needs the local engine. On Spark, 'least_contested' comes closest.")

    def describe(self) -> dict[str, Any]:
        """The options as JSON. Placeholders may be real addresses, so only their digest is given."""
        described = asdict(self) | {"owner_columns": list(self.owner_columns)}
        placeholders = sorted(described.pop("missing_values"))
        digest = hashlib.sha256(json.dumps(placeholders).encode()).hexdigest()
        return described | {"missing_values_sha256": digest if placeholders else None}


OPTION_NAMES = tuple(field.name for field in fields(Options))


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
        case "max_rounds":
            return whole_number(name, value, 1)
        case "seed":
            return whole_number(name, value, -INT64_MAX - 1)
        case "order":
            return choice(name, value, ORDERS)
        case "on_missing_owner":
            return choice(name, value, MISSING_OWNER_POLICIES)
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


def _texts(name: str, value: object) -> tuple[str, ...]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if name == "missing_values":
        items = [str(item) if isinstance(item, int) else item for item in items]
    if not all(isinstance(item, str) for item in items):
        raise BoundingError(f"{name} must be text or a list of texts.")
    return tuple(dict.fromkeys(map(str, items)))
