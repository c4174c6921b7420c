"""The kept rows as a table whose columns, types and dictionaries owe nothing to a dropped one."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.runtime.threads import in_order, read_ahead
from contribution_bounding.tables import json_text, originals
from contribution_bounding.tables.conversion import bytes_as_text, convert, is_list, mend_surrogates, without_dictionary
from contribution_bounding.tables.declared import Declared, arrow_type, as_declared
from contribution_bounding.tables.refusals import TOO_DEEP, TOO_MANY_DIGITS
from contribution_bounding.tables.shapes import Shape, build_array
from contribution_bounding.tables.source import Part, Source, header_forms
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)

SAMPLE_RECORDS, MOST_PATTERN_CHARACTERS = 64, 20_000


@dataclass(frozen=True)
class OutputPlan:
    """The output's schema, and the function that turns a batch of the source into a batch of the output."""

    schema: pa.Schema
    convert: Callable[[pa.RecordBatch], pa.RecordBatch]

    def converted(self, source: Source) -> Part:
        """Return all of a source as one part, which converts its batches as they are read."""
        return Part(source.name, self.schema, source.row_count, lambda _: map(self.convert, source.batches()))


def kept_rows(source: Source, chosen: np.ndarray, declared: Declared = (), needed: Sequence[str] = ()) -> Source:
    """Return the chosen rows as a source, with the declared types and with no type inferred from a dropped row.

    `needed` names columns that stay, if the source has them, even where no kept record has a value in them.
    """
    needed = [name for name in needed if header_forms(name) & set(map(fold, source.schema.names))]
    source, chosen = without_unused_parts(source, chosen)
    column = originals.find_record_column(source.schema.names)
    if column is None:
        plan = plan_from_table(source.schema, declared, source.name)
    else:
        shape = Shape()
        for batch in read_ahead(source.where(chosen, [column])):
            add_to_shape(shape, batch, source.name)
        plan = plan_from_records(shape, declared, needed, source.name)

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        return in_order(plan.convert, source.where(chosen, None if column is None else [column]))

    part = Part(source.name, plan.schema, int(chosen.sum()), read, names_are_safe=source.names_are_safe)
    return Source(source.name, [part])


def write_kept(
    destination: Location, source: Source, chosen: np.ndarray, declared: Declared, needed: Sequence[str]
) -> None:
    """Write the chosen rows to a file. JSON records go to JSON Lines as they stood, unless types are declared."""
    if destination.name.lower().endswith(".jsonl") and originals.JSON_RECORD in source.schema.names and not declared:
        with destination.create() as stream:
            for batch in source.where(chosen, [originals.JSON_RECORD]):
                stream.write("".join(f"{text}\n" for text in batch.column(0).to_pylist()).encode())
        return
    kept = kept_rows(source, chosen, declared, needed)
    if not destination.name.lower().endswith(".parquet") and "binary" in str(kept.schema.types):
        kept = Source(kept.name, [plan_for_text_file(kept.schema, needed).converted(kept)])
    write_file(destination, kept.schema, kept.batches(), kept.row_count)


def plan_for_text_file(found: pa.Schema, needed: Sequence[str]) -> OutputPlan:
    """Plan CSV or JSON output, in which bytes become hexadecimal, but ids and owners must read as they did."""

    def as_text_type(kind: pa.DataType) -> pa.DataType:
        if is_list(kind) and not pa.types.is_map(kind):
            return pa.list_(as_text_type(kind.value_type))
        if pa.types.is_struct(kind):
            return pa.struct([(field.name, as_text_type(field.type)) for field in kind])
        return pa.string() if "binary" in str(without_dictionary(kind)) and not pa.types.is_nested(kind) else kind

    forms = {form for name in needed for form in header_forms(name)}
    schema = pa.schema(
        [field.with_type(as_text_type(field.type)) if fold(field.name) in forms else field for field in found]
    )
    if hexadecimal := [field.name for field in schema if "binary" in str(field.type)]:
        log.warning("Bytes are written in hexadecimal, as in the column '%s'. Declare text in schema.", hexadecimal[0])

    def decoded(batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [convert(array, field.type, bytes_as_text) for array, field in zip(batch.columns, schema, strict=True)]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    return OutputPlan(schema, decoded)


def without_unused_parts(source: Source, chosen: np.ndarray) -> tuple[Source, np.ndarray]:
    """Leave out the parts of which nothing is kept, since such a file must not add a column or widen a type."""
    flags = np.split(chosen, np.cumsum([part.row_count for part in source.parts])[:-1])
    used = [number for number, some in enumerate(flags) if some.any()]
    if not used:
        return source, chosen
    return Source(source.name, [source.parts[number] for number in used]), np.concatenate([flags[n] for n in used])


def add_to_shape(shape: Shape, batch: pa.RecordBatch, name: str) -> Shape:
    """Add the records of a batch to the shape, and return the shape.

    JSON that is built like a record which was added already is not parsed.
    """
    try:
        if originals.JSON_RECORD in batch.schema.names:
            texts, seen = batch.column(originals.JSON_RECORD), set[str]()
            sample = originals.records_in(pa.record_batch({originals.JSON_RECORD: texts[:SAMPLE_RECORDS]}))
            shape.add(sample)
            for pattern in sorted(set(map(json_text.type_pattern, sample)), key=len):
                if sum(map(len, seen)) + len(pattern) < MOST_PATTERN_CHARACTERS:
                    seen.add(pattern)
            batch = pa.record_batch({originals.JSON_RECORD: json_text.drop_matching(texts[SAMPLE_RECORDS:], seen)})
        return shape.add(originals.records_in(batch))
    except (BoundingError, RecursionError) as error:
        cause = error if isinstance(error, BoundingError) else f"{TOO_DEEP}."
        raise BoundingError(f"{name}: {cause}") from None
    except ValueError:
        raise BoundingError(f"{name}: {TOO_MANY_DIGITS}.") from None


def plan_from_records(shape: Shape, declared: Declared, needed: Sequence[str], name: str) -> OutputPlan:
    """Plan the output for records that are held whole: a column has its declared type, or else that of the shape."""
    given = {fold(column): (column, text) for column, text in declared}
    seen = set(map(fold, shape.names))
    columns = shape.columns()
    columns |= {column: [] for column, _ in declared if fold(column) not in seen}
    columns |= {path: [] for path in needed if not header_forms(path) & (seen | given.keys())}
    fields, mixed = [], []
    for number, (column, keys) in enumerate(columns.items(), 1):
        found = reduce(Shape.merge, (shape.fields[key] for key in keys), Shape(1))
        kind = arrow_type(*given[fold(column)]) if fold(column) in given else found.type
        fields.append((mend_surrogates(column), kind))
        if fold(column) not in given and any(found.find_mixed_types()):
            mixed.append(number)
    if mixed:
        log.warning(
            "Columns whose kept values have several types, and become text: %d. The first is column %d of the output. "
            "Declare them in schema.",
            len(mixed),
            mixed[0],
        )
    schema = pa.schema(fields)
    is_plain = not declared and all(len(keys) <= 1 for keys in columns.values())

    def typed(batch: pa.RecordBatch) -> pa.RecordBatch:
        is_json = is_plain and originals.JSON_RECORD in batch.schema.names
        if is_json and (arrays := json_text.parse_each(batch.column(originals.JSON_RECORD), schema)):
            return pa.RecordBatch.from_arrays(arrays, schema=schema)
        records, arrays = originals.records_in(batch), []
        for (column, keys), field in zip(columns.items(), schema, strict=True):
            values = [record.get(column) for record in records]
            for key in keys[1:]:
                values = [record.get(key, value) for record, value in zip(records, values, strict=True)]
            text = given.get(fold(column))
            arrays.append(as_declared(values, *text, name) if text else build_array(values, field.type))
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    return OutputPlan(schema, typed)


def plan_from_table(found: pa.Schema, declared: Declared, name: str) -> OutputPlan:
    """Plan the output for a table that has types of its own: only the declared columns are converted."""
    given = {fold(column): (column, text) for column, text in declared}
    if absent := [column for column, _ in declared if fold(column) not in map(fold, found.names)]:
        raise BoundingError(f"{name} has no column '{absent[0]}', which schema declares. Correct the name in schema.")
    texts = [given.get(fold(column)) for column in found.names]
    schema = pa.schema(
        [field.with_type(arrow_type(*text)) if text else field for field, text in zip(found, texts, strict=True)]
    )

    def typed(batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [
            as_declared(array, *text, name) if text else array for array, text in zip(batch.columns, texts, strict=True)
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    return OutputPlan(schema, typed if declared else lambda batch: batch)


def without_empty_columns(source: Source, needed: Sequence[str]) -> Source:
    """Leave out the columns and fields that hold no value, except the `needed` columns.

    After a withdrawal, these are the inferred columns and fields that only the withdrawn records had.
    """
    plan = plan_from_used_paths(
        source.schema, {path for batch in source.batches() for path in used_paths(batch)}, needed
    )
    return Source(source.name, [plan.converted(source)])


def used_paths(batch: pa.RecordBatch) -> set[tuple[str, ...]]:
    """Return the path of every column and nested field that holds at least one value."""

    def within(array: pa.Array, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        if array.null_count < len(array):
            yield path
            while is_list(array.type):
                array = pc.list_flatten(array)
            if pa.types.is_struct(array.type):
                for field, inner in zip(array.type, array.flatten(), strict=True):
                    yield from within(inner, (*path, field.name))

    return {path for name in batch.schema.names for path in within(batch.column(name), (name,))}


def plan_from_used_paths(found: pa.Schema, used: set[tuple[str, ...]], needed: Iterable[str]) -> OutputPlan:
    """Plan an output that has only the `used` columns and fields, and the `needed` columns."""

    def pruned(kind: pa.DataType, path: tuple[str, ...]) -> pa.DataType:
        if is_list(kind):
            return pa.list_(pruned(kind.value_type, path))
        if not pa.types.is_struct(kind):
            return kind
        fields = [(item.name, pruned(item.type, (*path, item.name))) for item in kind if (*path, item.name) in used]
        return pa.struct(fields) if fields else pa.null()

    forms = {form for name in needed for form in header_forms(name)}
    staying = [field for field in found if (field.name,) in used or fold(field.name) in forms]
    schema = pa.schema([(field.name, pruned(field.type, (field.name,))) for field in staying])

    def narrowed(batch: pa.RecordBatch) -> pa.RecordBatch:
        return pa.RecordBatch.from_arrays(
            [convert(batch.column(field.name), field.type) for field in schema], schema=schema
        )

    return OutputPlan(schema, narrowed)
