"""Avro container files. Their own schema gives the types, so no record shapes another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

from contribution_bounding.errors import BoundingError, require_extra
from contribution_bounding.tables.conversion import as_text
from contribution_bounding.tables.formats.input_file import Format, InputFile
from contribution_bounding.tables.refusals import MAX_NESTING, TOO_DEEP
from contribution_bounding.tables.source import Part

BATCH_ROWS, MOST_DECIMAL_DIGITS, MOST_WIDE_DIGITS = 2048, 38, 76
PLAIN_TYPES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "string": pa.string(),
    "enum": pa.string(),
}
LOGICAL_TYPES = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    **{
        ("long", f"{prefix}timestamp-{name}"): pa.timestamp(unit, zone)
        for prefix, zone in (("", "UTC"), ("local-", None))
        for name, unit in (("millis", "ms"), ("micros", "us"), ("nanos", "ns"))
    },
}


class _Column(NamedTuple):
    """An Arrow type, and what must be done to a value before Arrow takes it as that type."""

    type: pa.DataType
    prepare: Callable[[Any], Any] | None = None


AS_TEXT = _Column(pa.string(), as_text)


class _Types:
    """Arrow's types for those of one Avro schema. A union of several, or a record inside itself, becomes text."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._named: dict[str, _Column] = {}

    def of(self, kind: Any, depth: int = 0) -> _Column:
        """Return the column for an Avro type."""
        if depth > MAX_NESTING:
            raise BoundingError(f"{self._name}: {TOO_DEEP}.")
        if isinstance(kind, str):
            return _Column(PLAIN_TYPES[kind]) if kind in PLAIN_TYPES else self._named.get(kind, AS_TEXT)
        if isinstance(kind, list):
            branches = [self.of(branch, depth) for branch in kind if branch != "null"] or [self.of("null")]
            return branches[0] if len(branches) == 1 else AS_TEXT
        column = self._of_complex(kind, depth)
        if "name" in kind:
            self._named[kind["name"]] = column
        return column

    def _of_complex(self, kind: dict[str, Any], depth: int) -> _Column:
        match kind["type"], kind.get("logicalType"):
            case "bytes" | "fixed", "decimal":
                # BigQuery declares 77 digits, of which the first is only ever used in part. Arrow holds 76.
                kind = kind | {"precision": min(kind["precision"], MOST_WIDE_DIGITS)}
                decimal = pa.decimal128 if kind["precision"] <= MOST_DECIMAL_DIGITS else pa.decimal256
                return _Column(decimal(kind["precision"], kind.get("scale", 0)))
            case "string", "uuid":
                return AS_TEXT
            case "fixed", logical:
                prepare = (lambda value: getattr(value, "bytes", value)) if logical == "uuid" else None
                return _Column(pa.binary(kind["size"]), prepare)
            case "array", _:
                item, each = self.of(kind["items"], depth + 1)
                return _Column(pa.list_(item), each and partial(_prepare_items, each))
            case "map", _:
                item, each = self.of(kind["values"], depth + 1)
                return _Column(
                    pa.map_(pa.string(), item),
                    each and (lambda pairs: _prepare(pairs, dict.fromkeys(pairs or (), each))),
                )
            case "record", _:
                fields = {field["name"]: self.of(field["type"], depth + 1) for field in kind["fields"]}
                steps = {name: field.prepare for name, field in fields.items() if field.prepare}
                struct = pa.struct([(name, field.type) for name, field in fields.items()])
                return (
                    _Column(struct, (lambda record: _prepare(record, steps)) if steps else None) if fields else AS_TEXT
                )
            case str(plain), str(logical) if (plain, logical) in LOGICAL_TYPES:
                return _Column(LOGICAL_TYPES[plain, logical])
        return self.of(kind["type"], depth)


def _prepare_items(prepare: Callable[[Any], Any], items: list[Any] | None) -> list[Any] | None:
    return items and list(map(prepare, items))


def _prepare(values: dict[str, Any] | None, steps: dict[str, Any]) -> dict[str, Any] | None:
    return values and values | {key: step(values[key]) for key, step in steps.items()}


def _read_batches(stream: IO[bytes], name: str) -> Iterator[pa.RecordBatch]:
    import fastavro

    records = fastavro.reader(stream)
    kind, prepare = _Types(name).of(records.writer_schema)
    if not pa.types.is_struct(kind):
        raise BoundingError(f"{name} is Avro, but its values are no records with fields. Export it as records.")
    yield pa.RecordBatch.from_struct_array(pa.array([], kind))
    while some := list(itertools.islice(records, BATCH_ROWS)):
        rows = pa.chunked_array([pa.array(map(prepare, some) if prepare else some, kind)])
        yield from map(pa.RecordBatch.from_struct_array, rows.chunks)


def _read(file: InputFile) -> list[Part]:
    require_extra("fastavro", "avro", f"{file.name} is an Avro file")
    with file.open_seekable() as stream:
        try:
            return file.store(_read_batches(stream, file.name), names_are_safe=True)
        except (BoundingError, MemoryError):
            raise
        except RecursionError:
            raise BoundingError(f"{file.name}: {TOO_DEEP}.") from None
        except Exception as error:  # fastavro has no error of its own for bad bytes
            if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
                raise
            cause = "is cut short or damaged, or holds a date outside the years 1 to 9999 or a number of 77 digits"
            cause = "uses a codec that is not installed" if "codec" in str(error)[:60] else cause
            raise BoundingError(f"{file.name} is an Avro file that {cause}. Export it again.") from None


AVRO = Format(("avro",), lambda file: file.head.startswith(b"Obj\x01"), _read)
