"""The columns of an append dataset's next version. A new window never alters published values.

A column widens to a type that the source or `schema` declares by the steps in `_is_wider`. A type that was only
inferred widens by those in `_is_wider_inference`, and only where a new kept value does not fit it. Otherwise the new
values are cast to the dataset's type, or the run is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold, match_names
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import convert, is_list, is_text, without_dictionary
from contribution_bounding.tables.declared import CONVERSION_ERRORS, Declared, arrow_type, convert_each
from contribution_bounding.tables.kept import OutputPlan
from contribution_bounding.tables.shapes import FIELD_NAME

FieldPath = tuple[str, ...]  # a column, and the fields that lead to some values in it
FindPaths = Callable[[pa.RecordBatch], set[FieldPath]]
MayWiden = Callable[[FieldPath, pa.DataType, pa.DataType], bool]  # from the published type to the new one
TIME_UNITS = ("s", "ms", "us")  # not nanoseconds, which reach only from 1677 to 2262
NEW_VALUE_DOES_NOT_FIT = (
    "The column '{name}' is {target} in the dataset. This run brings it as {found}, and a kept value cannot become "
    "{target} without loss. Nothing is published. Mend the source, or deliver the column under a new name. If it is "
    "from JSON, a workbook or a query, whose types are only inferred, declare the right one in schema."
)
PUBLISHED_VALUE_DOES_NOT_FIT = (
    "The column '{name}' is {found} in the dataset, and a published value cannot become {target} without loss, as "
    "this run's values or schema ask. Nothing is published. Declare in schema a type that fits them all, or else "
    "{found}. A time with a zone is timestamp[us, tz=UTC]."
)


@dataclass(frozen=True)
class Declarations:
    """Which types somebody has declared, in the last version and in this run."""

    earlier_schema: Declared = ()
    earlier_are_inferred: bool = False
    schema: Declared = ()
    are_inferred: bool = False
    has_header: bool = True  # JSON has none, so that its kept records lack a key is a fact of their contents
    were_never_declared: bool = False  # the dataset began with a source that has no types
    fixed_paths: tuple[str, ...] = ()  # that no value may widen: ids, owners, and all that a schema has ever named


@dataclass(frozen=True)
class NextColumns:
    """How the published records and the new ones get the columns of the next version."""

    of_published: OutputPlan
    of_new: OutputPlan
    changes: ColumnChanges


@dataclass(frozen=True)
class ColumnChanges:
    """What a user has to be told about the columns of a version."""

    missing: tuple[str, ...] = ()  # that the dataset has, and its new records lack
    delivered: tuple[str, ...] = ()  # that both have
    retyped: tuple[str, ...] = ()  # a sentence for each column whose published values `schema` has converted
    added: tuple[str, ...] = ()  # that only the new records have


def plan_next_columns(
    published: pa.Schema,
    new: pa.Schema | None,
    declarations: Declarations,
    scan_new: Callable[[FindPaths], Iterable[set[FieldPath]]],
) -> NextColumns:
    """Choose the type of each column of the next version. `new` is None if it takes no record from the source.

    :param scan_new: applies a function to each batch of the new records. It is called only if a type might widen
    """
    declared, declared_before = _by_column(declarations.schema), _by_column(declarations.earlier_schema)
    new_names = match_names(published.names, [] if new is None else new.names)
    find_misfits = cache(lambda: set().union(*scan_new(partial(_find_misfits_in_batch, published, new_names))))

    def may_widen(path: FieldPath, kind: pa.DataType, wider: pa.DataType) -> bool:
        if fold(path[0]) in declared or not declarations.are_inferred:
            return _is_wider(wider, kind)
        is_free = declarations.were_never_declared and not _is_fixed(path, declarations.fixed_paths)
        return is_free and _is_wider_inference(wider, kind) and path in find_misfits()

    types, retyped = {}, []
    for field in published:
        kind, asked = field.type, declared.get(fold(field.name))
        # This is the way back for a column that an earlier release turned to text, or that was inferred too narrow.
        is_open = (is_text(kind) or declarations.earlier_are_inferred) and declared_before.get(fold(field.name)) != kind
        if asked is not None and is_open and not pa.types.is_null(kind) and not _are_alike(kind, asked):
            retyped.append(f"As schema asks, the published values of '{field.name}' went from {kind} to {asked}.")
            kind = asked
        if new is not None and field.name in new_names:
            kind = _next_type(kind, new.field(new_names[field.name]).type, (field.name,), may_widen)
        types[field.name] = kind
    if new is not None:
        types |= {name: new.field(own).type for name, own in new_names.items() if name not in types}
    schema = pa.schema(types)
    shown = _show_names(schema.names, declarations.earlier_are_inferred or declarations.are_inferred)
    missing = [
        name for name in published.names if name not in new_names and new is not None and declarations.has_header
    ]
    return NextColumns(
        _plan_casts(schema, {name: name for name in published.names}, shown, PUBLISHED_VALUE_DOES_NOT_FIT),
        _plan_casts(schema, new_names, shown, NEW_VALUE_DOES_NOT_FIT),
        ColumnChanges(
            tuple(shown[name] for name in missing),
            tuple(shown[name] for name in new_names if name in published.names),
            tuple(retyped),
            tuple(shown[name] for name in new_names if name not in published.names and declarations.has_header),
        ),
    )


def _by_column(declared: Declared) -> dict[str, pa.DataType]:
    return {fold(column): arrow_type(column, text) for column, text in declared}


def _show_names(names: Sequence[str], are_inferred: bool) -> dict[str, str]:
    """Return what messages call each column. A key of a record that looks like no field name may be contents."""
    return {
        name: f"number {number}" if are_inferred and not FIELD_NAME.fullmatch(name) else name
        for number, name in enumerate(names, 1)
    }


def _are_alike(one: pa.DataType, other: pa.DataType) -> bool:
    """Tell whether two types differ only in how their values are laid out."""
    one, other = without_dictionary(one), without_dictionary(other)
    if is_list(one) and is_list(other):
        return _are_alike(one.value_type, other.value_type)
    return bool(one == other or (is_text(one) and is_text(other)))


def _next_type(kind: pa.DataType, new: pa.DataType, path: FieldPath, may_widen: MayWiden) -> pa.DataType:
    if kind == new or pa.types.is_null(new):
        return kind
    if pa.types.is_null(kind):  # it has no value that could change
        return new
    kind, new = without_dictionary(kind), without_dictionary(new)
    if _is_plain_list(kind) and _is_plain_list(new):
        item = _next_type(kind.value_type, new.value_type, path, may_widen)
        return kind if item == kind.value_type and not pa.types.is_fixed_size_list(kind) else pa.list_(item)
    if pa.types.is_struct(kind) and pa.types.is_struct(new):
        fields = {field.name: field.type for field in kind}
        for field in new:
            own = fields.get(field.name, pa.null())
            fields[field.name] = _next_type(own, field.type, (*path, field.name), may_widen)
        return pa.struct(fields)
    return new if may_widen(path, kind, new) else kind


def _is_wider(new: pa.DataType, kind: pa.DataType) -> bool:
    """The table of steps after which every published value is still the same value, of the same kind."""
    types = pa.types
    if types.is_integer(kind) and types.is_integer(new):
        return bool(
            new.bit_width > kind.bit_width and (types.is_signed_integer(new) or not types.is_signed_integer(kind))
        )
    if types.is_floating(kind) and types.is_floating(new):
        return bool(new.bit_width > kind.bit_width)
    if types.is_decimal(kind) and types.is_decimal(new):
        return bool(new.scale >= kind.scale and new.precision - new.scale >= kind.precision - kind.scale)
    if types.is_timestamp(kind) and types.is_timestamp(new) and kind.tz == new.tz:
        return kind.unit in TIME_UNITS and new.unit in TIME_UNITS[TIME_UNITS.index(kind.unit) :]
    return False


def _is_wider_inference(new: pa.DataType, kind: pa.DataType) -> bool:
    """The table of steps for an inferred type. The cast refuses a published value that would not stay equal."""
    types = pa.types
    if types.is_integer(kind):
        return bool(types.is_floating(new) or types.is_decimal(new))
    if types.is_decimal(kind):
        return bool(types.is_decimal(new) and new.scale > kind.scale)
    return bool(types.is_date(kind) and types.is_timestamp(new) and new.tz is None)


def _is_fixed(path: FieldPath, fixed_paths: Sequence[str]) -> bool:
    """Tell whether one of `fixed_paths` may lead to these values, as `replies[].user` does at every depth."""

    def split(text: str) -> list[str]:
        return [fold(step) for step in text.replace("[]", "").split(".")]

    steps = split(".".join(path))
    return any(fixed[0] == steps[0] and set(fixed) <= set(steps) for fixed in map(split, fixed_paths))


def _find_misfits_in_batch(published: pa.Schema, own_names: Mapping[str, str], batch: pa.RecordBatch) -> set[FieldPath]:
    """Return the paths at which a new value does not fit the published type, and its own type is wider."""
    misfits = set()

    def visit(values: pa.Array, kind: pa.DataType, path: FieldPath) -> None:
        if _is_plain_list(values.type) and _is_plain_list(kind):
            visit(pc.list_flatten(values), kind.value_type, path)
        elif pa.types.is_struct(values.type) and pa.types.is_struct(kind):
            kinds = {field.name: field.type for field in kind}
            for field, inner in zip(values.type, values.flatten(), strict=True):
                visit(inner, kinds.get(field.name, pa.null()), (*path, field.name))
        elif _is_wider_inference(values.type, kind):
            try:
                _cast_without_loss(values, kind)
            except (*CONVERSION_ERRORS, ArithmeticError):
                misfits.add(path)

    for field in published:
        if field.name in own_names:
            visit(batch.column(own_names[field.name]), field.type, (field.name,))
    return misfits


def _plan_casts(schema: pa.Schema, own_names: Mapping[str, str], shown: Mapping[str, str], refusal: str) -> OutputPlan:
    def cast_column(batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
        values = batch.column(own_names[field.name]) if field.name in own_names else pa.nulls(len(batch))
        with suppress(*CONVERSION_ERRORS, ArithmeticError):  # whose text quotes the value
            return _cast_without_loss(values, field.type)
        raise BoundingError(refusal.format(name=shown[field.name], found=values.type, target=field.type))

    def cast_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
        return pa.RecordBatch.from_arrays(list(map(partial(cast_column, batch), schema)), schema=schema)

    return OutputPlan(schema, cast_batch)


def _cast_without_loss(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast the values, or raise one of `CONVERSION_ERRORS` if any would not mean what it did."""
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if pa.types.is_dictionary(values.type):
        return _cast_without_loss(values.dictionary_decode(), kind)
    if is_text(kind):
        return convert(values, kind)
    if _is_plain_list(values.type) and _is_plain_list(kind):
        offsets = np.append(0, pc.list_value_length(values).fill_null(0).to_numpy().cumsum())
        items = _cast_without_loss(pc.list_flatten(values), kind.value_type)
        return pa.LargeListArray.from_arrays(offsets, items, mask=values.is_null()).cast(kind)
    if pa.types.is_struct(values.type) and pa.types.is_struct(kind):
        own = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
        fields = [_cast_without_loss(own.get(field.name, pa.nulls(len(values))), field.type) for field in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=values.is_null())
    if pa.types.is_map(values.type) and pa.types.is_map(kind):
        if not values.cast(kind).cast(values.type).equals(values):
            raise ValueError
        return values.cast(kind)
    return _cast_plain_values(values, kind)


def _cast_plain_values(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast values that hold no others, as `_cast_without_loss` does."""
    if is_text(values.type):
        return values.cast(kind) if _is_binary(kind) else _parse_without_loss(values, kind)
    if not any(is_kind(values.type) and is_kind(kind) for is_kind in KINDS):
        raise TypeError  # as from a number to a time, whose unit nobody knows
    if pa.types.is_decimal(values.type) != pa.types.is_decimal(kind):  # Arrow's own cast can be off by a digit
        return _parse_without_loss(values.cast(pa.string()), kind)
    found = values.cast(kind)
    back = found.cast(values.type)
    if pc.any(pc.and_not(pc.not_equal(back, values), back.is_null(nan_is_null=True))).as_py():
        raise ValueError
    return found


def _parse_without_loss(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """Parse texts. A number must keep every digit, so `007` is none."""
    if _is_plain_list(kind):
        return _cast_without_loss(convert_each(texts, pa.list_(pa.string())), kind)
    found = convert_each(texts, kind)
    if _is_number(kind) and not pa.types.is_boolean(kind):
        for text, number in zip(texts.to_pylist(), found.cast(pa.string()).to_pylist(), strict=True):
            if number not in (None, "nan") and (re.match(r"\s*[+-]?0\d", text) or Decimal(text) != Decimal(number)):
                raise ValueError
    return found


def _is_plain_list(kind: pa.DataType) -> bool:
    return is_list(kind) and not pa.types.is_map(kind)


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def _is_number(kind: pa.DataType) -> bool:
    types = pa.types
    return any(is_kind(kind) for is_kind in (types.is_boolean, types.is_integer, types.is_floating, types.is_decimal))


# A value is cast only to another type of its own kind, or to or from text.
KINDS: tuple[Callable[[pa.DataType], bool], ...] = (
    _is_number,
    lambda kind: pa.types.is_timestamp(kind) or pa.types.is_date(kind),
    _is_binary,
    pa.types.is_time,
    pa.types.is_duration,
)
