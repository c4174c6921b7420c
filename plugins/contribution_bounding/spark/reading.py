"""Ids, owners and capacities as narrow DataFrames. Contents are left behind here.

Whole numbers are read by Spark itself. Anything else goes through the local engine's readers, on the executors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import ArrayType, IntegralType, NumericType, StringType, StructType

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.capacities import CAPACITY_COLUMNS, NEEDS_BOTH_COLUMNS, read_capacities
from contribution_bounding.ownership.groups import group_names
from contribution_bounding.ownership.limits import MAX_ID_BYTES
from contribution_bounding.ownership.links import RANK_COLUMN, link_id_column, link_owner_columns
from contribution_bounding.ownership.owner_columns import resolve_owner_paths
from contribution_bounding.ownership.paths import ColumnPath
from contribution_bounding.ownership.record_columns import NOT_ADDABLE, find_id_path, id_advice, ids_in, resolve_id_path
from contribution_bounding.spark.entries import Entries, as_lists, read_cells, read_lists
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.files import Table
from contribution_bounding.spark.releases import try_cast
from contribution_bounding.spark.scratch import column
from contribution_bounding.tables.source import Fragment

ID, GROUP, CELLS = "__record_id", "__group", "owners_"
NEEDS_IDS = "Real record ids are needed for Spark."
ID_RULE = f"Give every row an id of 1 to {MAX_ID_BYTES:,} bytes."


class OwnedRecords(NamedTuple):
    """A row for each record, with `id` and any `weight` or `group`, and the function that reads a batch's owners."""

    frame: DataFrame
    read_entries: Callable[[pa.RecordBatch], Entries]
    are_numbers: bool  # all user ids are integers, which have one spelling

    @classmethod
    def of_lists(cls, frame: DataFrame) -> OwnedRecords:
        """Take a frame whose `owners` are lists of keys, as `read_owned` gives."""
        return cls(frame, read_lists, dict(frame.dtypes)["owners"] == "array<bigint>")


def find_ids(table: Table, name: str) -> tuple[str, ColumnPath]:
    """Return the name of the record ids as the table writes it, and the path to them."""
    name = find_id_path(table.header, name) or table.header.require(name, f"{NEEDS_IDS} {id_advice()}")
    return name, resolve_id_path(table.header, name)


def with_ids(table: Table, name: str, only: Sequence[str] | None = None) -> DataFrame:
    """Return the table, or `only` these of its columns, with each record's id in the column `ID`: a long or a text."""
    name, path = find_ids(table, name)
    frame = table.frame if only is None else table.only(path.column, *only).frame
    kind = frame.schema[path.column].dataType
    if isinstance(kind, IntegralType | StringType) and not path.inner:
        return frame.withColumn(ID, column(name).cast("long" if isinstance(kind, IntegralType) else "string"))
    place = table.place(name)
    schema = StructType([*frame.schema.fields]).add(ID, "string")
    return map_batches(
        frame, lambda batch: [*batch.columns, ids_in(batch[path.column], path, lambda row: place)], schema
    )


def is_bad_id(ids: Column, kind: Any) -> Column:
    """Return a condition that holds where a record id is null, empty or too long."""
    return ids.isNull() | (ids == "") | (f.octet_length(ids) > MAX_ID_BYTES) if kind == StringType() else ids.isNull()


def open_owned(records: Table, ownership: Table | None, options: Options) -> OwnedRecords:
    """Return the records for selection. Owners in columns stay as they were written, until their block is packed."""
    if ownership is not None:
        return OwnedRecords.of_lists(read_owned(records, ownership, options))
    paths = resolve_owner_paths(records.header, options.owner_columns)
    records, extra, also = _with_weights_and_groups(records, options, paths)
    return _open_cells(records, options.id_column, paths, extra, options, also)


def read_owned(records: Table, ownership: Table | None, options: Options, *, as_text: bool = False) -> DataFrame:
    """Return a row per record: `id`, distinct `owners`, `missing`, `spellings`, and any `weight`, `group` or `ranks`.

    `spellings` pairs each user with the way they were written, or is null where all were written as their key.
    """
    if ownership is None:
        return _as_lists(open_owned(records, None, options), as_text)

    records, extra, also = _with_weights_and_groups(records, options, [])
    ids = with_ids(records, options.id_column, also)
    ids = ids.select(f.col(ID).alias("id"), *(value.alias(name) for name, value in extra.items()))
    linked = read_links(ownership, options, as_text)
    if ids.schema["id"].dataType != linked.schema["id"].dataType:
        ids, linked = (frame.withColumn("id", f.col("id").cast("string")) for frame in (ids, linked))
    lists: dict[str, Column] = {
        name: f.coalesce(name, f.array().cast(linked.schema[name].dataType))
        for name in ("owners", "ranks")
        if name in linked.columns
    }
    return ids.join(linked, "id", "left").withColumns({**lists, "missing": f.coalesce("missing", f.lit(True))})


def _with_weights_and_groups(
    records: Table, options: Options, paths: Sequence[ColumnPath]
) -> tuple[Table, dict[str, Column], list[str]]:
    """Return the records without contents, any `weight` and `group` as expressions, and the columns that those read."""
    weight = options.weight_column and records.header.require(options.weight_column)
    extra = {"weight": make_comparable(records, weight, options.order == "optimal")} if weight else {}
    also = [weight] if weight else []
    if options.group_column:
        records = _with_groups(records, options, [*also, *(path.column for path in paths)])
        extra["group"] = f.col(GROUP)
        also.append(GROUP)
    return records, extra, also


def without_users(records: DataFrame, users: Sequence[str]) -> DataFrame:
    """Take these users out of each record's `owners`."""
    if not users:
        return records
    return records.withColumn("owners", f.filter("owners", lambda owner: ~owner.isin(list(users))))


def read_record_groups(table: Table, options: Options) -> DataFrame:
    """Return each record's `id`, as text, and its `group`, which is null without a group column."""
    rows = with_ids(
        _with_groups(table, options, []) if options.group_column else table,
        options.id_column,
        [GROUP] if options.group_column else [],
    )
    group = f.col(GROUP) if options.group_column else f.lit(None).cast("string")
    return rows.select(f.col(ID).cast("string").alias("id"), group.alias("group"))


def _with_groups(table: Table, options: Options, others: Sequence[str]) -> Table:
    """Return the ids and these `others` of the columns, with each record's group in the column `GROUP`.

    The local engine's rules name each distinct value, so that no other column has to pass through Python.
    """
    name = table.header.require(str(options.group_column), "group_column names it.")
    values, place = table.only(name).frame.toDF("__value").distinct(), table.place(name)
    reading = dataclasses.replace(options, aliases=None, missing_values=())  # these need not travel to the executors
    named = map_batches(
        values,
        lambda batch: [batch.column(0), group_names(batch.column(0), reading, lambda row: place)],
        StructType([*values.schema.fields]).add(GROUP, "string"),
    )
    rows = table.only(find_ids(table, options.id_column)[1].column, name, *others).frame
    return Table(table.name, rows.join(named, column(name).eqNullSafe(f.col("__value"))).drop("__value"))


def read_links(table: Table, options: Options, as_text: bool) -> DataFrame:
    """Read a link table into one row for each record id, with its owners and, for `preference`, their ranks."""
    id_column = link_id_column(table.header, options)
    paths = resolve_owner_paths(table.header, link_owner_columns(table.header, id_column, options))
    rank = options.order == "preference" and table.header.require(RANK_COLUMN, "Order 'preference' needs it.")
    extra = {"rank": make_comparable(table, rank)} if rank else {}
    rows = _as_lists(_open_cells(table, id_column, paths, extra, options, [rank] if rank else []), as_text)
    if not rows.where(is_bad_id(f.col("id"), rows.schema["id"].dataType)).isEmpty():
        raise BoundingError(f"{table.place(id_column)}: a record id is empty or too long. {ID_RULE}")

    spellings = f.coalesce("spellings", f.transform("owners", lambda user: _spelling(user, user)))
    by_record = rows.groupBy("id").agg(
        f.max("missing").alias("missing"),
        f.array_distinct(f.flatten(f.collect_list("owners"))).alias("owners"),
        f.when(f.count("spellings") > 0, f.flatten(f.collect_list(spellings))).alias("spellings"),
    )
    if not rank:
        return by_record
    best = (
        rows.select("id", f.explode("owners").alias("user"), "rank")
        .groupBy("id", "user")
        .agg(f.min("rank").alias("rank"))
    )
    pairs = best.groupBy("id").agg(f.collect_list(f.struct("user", "rank")).alias("pairs"))
    ranked = pairs.select("id", f.col("pairs.user").alias("owners"), f.col("pairs.rank").alias("ranks"))
    return by_record.drop("owners").join(ranked, "id", "left")


def _spelling(user: Column, written: Column) -> Column:
    return f.struct(user.cast("string").alias("user"), written.cast("string").alias("written"))


def _open_cells(
    table: Table, id_column: str, paths: list[ColumnPath], extra: dict[str, Column], options: Options, also: list[str]
) -> OwnedRecords:
    """Return each row's `id`, the `extra` columns, which may read `also`, and the owner cells, named `CELLS`."""
    names = list(dict.fromkeys(path.column for path in paths))
    frame = with_ids(table, id_column, names + also)
    kinds = [frame.schema[name].dataType for name in names]
    are_numbers = all(isinstance(getattr(kind, "elementType", kind), IntegralType) for kind in kinds)
    are_numbers &= not (options.missing_values or options.aliases or any(path.inner for path in paths))
    renamed = [ColumnPath(f"{CELLS}{names.index(path.column)}", path.inner, path.written) for path in paths]
    places = {new.column: table.place(old.column) for new, old in zip(renamed, paths, strict=True)}
    frame = frame.select(
        f.col(ID).alias("id"),
        *(value.alias(name) for name, value in extra.items()),
        *(column(name).alias(f"{CELLS}{index}") for index, name in enumerate(names)),
    )
    return OwnedRecords(frame, partial(read_cells, renamed, places, options, are_numbers), are_numbers)


def _as_lists(opened: OwnedRecords, as_text: bool) -> DataFrame:
    """Replace the owner cells by `owners`, `missing` and `spellings`."""
    frame, read_entries, are_numbers = opened
    carried = [field for field in frame.schema.fields if not field.name.startswith(CELLS)]
    count = len(carried)
    if are_numbers:
        lists = [
            f.coalesce(cell.name, f.array())
            if isinstance(cell.dataType, ArrayType)
            else f.when(f.col(cell.name).isNotNull(), f.array(cell.name)).otherwise(f.array())
            for cell in frame.schema.fields[count:]
        ]
        # Not `array_compact` or `exists`, which Spark interprets row by row.
        listed = f.array_distinct(f.concat(*(owners.cast("array<long>") for owners in lists)))
        frame, listed = frame.select(*frame.columns[:count], listed.alias("listed")), f.col("listed")
        has_null = f.get(f.sort_array(listed), 0).isNull()  # or is empty; this is far cheaper than taking nulls out
        known = f.when(has_null, f.array_except(listed, f.array(f.lit(None).cast("long")))).otherwise(listed)
        return frame.select(
            *frame.columns[:count],
            known.cast("array<string>" if as_text else "array<long>").alias("owners"),
            has_null.alias("missing"),
            f.lit(None).cast("array<struct<user:string,written:string>>").alias("spellings"),
        )

    schema = StructType(carried)
    schema.add("owners", ArrayType(StringType())).add("missing", "boolean").add("written", ArrayType(StringType()))
    rows = map_batches(frame, lambda batch: [*batch.columns[:count], *as_lists(read_entries(batch))], schema)
    pairs = f.when(f.col("written").isNotNull(), f.zip_with("owners", "written", _spelling))
    return rows.withColumn("spellings", pairs).withColumn("owners", f.array_distinct("owners")).drop("written")


def make_comparable(table: Table, name: str, as_number: bool = False) -> Column:
    """Return a weight or rank that sorts as on the local engine: text as numbers or times, and NaN as missing."""
    values, kind = column(name), table.frame.schema[name].dataType
    if kind == StringType():
        text = f.nullif(f.regexp_replace(values, r"^\s+|\s+$", ""), f.lit(""))
        kinds = ("bigint", "double", "timestamp")
        counts = (
            table.only(name)
            .frame.select(f.count(text), *(f.count(try_cast(text, each)) for each in kinds))
            .collect()[0]
        )
        fitting = [each for each, count in zip(kinds, counts[1:], strict=True) if count == counts[0]]
        if not fitting:
            raise BoundingError(f"{table.place(name)}: not all numbers like 1234.5, nor all ISO 8601 times.")
        values, found = try_cast(text, fitting[0]), fitting[0]
    elif isinstance(kind, NumericType) or kind.typeName() in ("boolean", "date", "timestamp", "timestamp_ntz", "void"):
        found = kind.typeName()
    else:
        raise BoundingError(f"{table.place(name)}: the values must be numbers or times.")
    if as_number and found.startswith(("date", "time")):
        raise BoundingError(f"{table.place(name)}: {NOT_ADDABLE}")
    values = values.cast("double") if as_number else values
    return f.when(~f.isnan(values), values + 0.0) if as_number or found in ("float", "double") else values


def read_capacity_table(table: Table, id_rules: IdRules) -> DataFrame:
    """Return distinct `user` keys as text, each with its `capacity`, and `conflict` where rows disagree."""
    advice, name = NEEDS_BOTH_COLUMNS, table.name
    frame = table.frame.select(*(column(table.header.require(each, advice)).alias(each) for each in CAPACITY_COLUMNS))

    def read(batch: pa.RecordBatch) -> list[Any]:
        capacities = read_capacities(Fragment.from_table(name, pa.table(batch)), id_rules)
        return [capacities.keys, capacities.values]

    rows = map_batches(frame, read, StructType().add("user", "string").add("capacity", "long"))
    lowest, highest = f.min("capacity"), f.max("capacity")
    return rows.groupBy("user").agg(lowest.alias("capacity"), (lowest < highest).alias("conflict"))


def union(frames: Sequence[DataFrame]) -> DataFrame:
    """Return the rows of all these frames, with columns matched by name."""
    return reduce(lambda one, other: one.unionByName(other), frames)
