"""The edge: typed results to and from the plain values of XCom, JSON and manifests."""

from __future__ import annotations

import json
import threading
from typing import Any, TypeVar

import msgspec

from contribution_bounding.results.summary import Counted, Summary, Tally

Json = dict[str, Any]
Typed = TypeVar("Typed")
# msgspec 0.19, which Airflow 3.0 pins, crashes the process if two threads meet a type for the first time together.
_CONVERTING = threading.Lock()


def to_json(result: msgspec.Struct) -> Json:
    # Through text, since a tuple that is left in would be tagged as one by XCom.
    plain: Json = json.loads(json.dumps(msgspec.to_builtins(result)))
    return plain


def from_json(plain: object, kind: type[Typed]) -> Typed:
    """Keys that `kind` lacks are ignored. Raises `msgspec.ValidationError`."""
    with _CONVERTING:
        return msgspec.convert(plain, kind, dec_hook=_tally)


def _tally(kind: type, plain: Json) -> Tally:
    return msgspec.convert(plain, Summary) if "records_in" in plain else msgspec.convert(plain, Counted)


def fields_of(result: msgspec.Struct, wanted_by: type[msgspec.Struct]) -> dict[str, Any]:
    """The values that a later result takes over from an earlier one, as keyword arguments."""
    return {name: getattr(result, name) for name in wanted_by.__struct_fields__ if name in result.__struct_fields__}
