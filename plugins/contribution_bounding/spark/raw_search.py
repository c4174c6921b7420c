"""The search of `checks/raw_search.py`, on the executors."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from msgspec.structs import replace
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.checks.cell_hits import place_hits
from contribution_bounding.checks.raw_search import Hit, holds_text
from contribution_bounding.checks.unread_opt_outs import add_hits, choose_columns, prepare_search
from contribution_bounding.options import Options
from contribution_bounding.ownership.links import link_id_column
from contribution_bounding.ownership.owner_columns import DOUBTS, read_owners, resolve_owner_paths
from contribution_bounding.results.steps import Figures
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.files import Table
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import ID, with_ids
from contribution_bounding.spark.releases import arrow_schema, to_arrow
from contribution_bounding.spark.scratch import column

HIT = StructType().add("row", "long").add("needle", "long").add("surrounding", "string").add("part", "string")


def search_cells(figures: Figures, inputs: SparkInputs, ids: DataFrame, options: Options) -> Figures:
    """Search the owner cells or the link rows of the records that have these `ids`, and add what is found."""
    table = inputs.ownership or inputs.records
    if inputs.ownership is None:
        figures = replace(figures, cell_warnings=_describe_doubts(table, options))
    if inputs.capacities is None:
        return figures
    opted_out = to_arrow(inputs.capacities.where("capacity = 0").select("user")).column(0)
    search, schema = (
        prepare_search(opted_out.cast(pa.large_string()).combine_chunks(), options),
        arrow_schema(table.frame.schema),
    )
    names, paths = choose_columns(table.header, options, is_link_table=inputs.ownership is not None)
    names = [name for name in names if search.needles and holds_text(schema.field(name).type)]
    rows = table.only(*names).frame if names else table.frame
    if names and inputs.ownership is not None:
        rows = with_ids(table, link_id_column(table.header, options), names)
        rows = rows.join(ids.select(f.col("id").alias("__kept")), f.col(ID).cast("string") == f.col("__kept"), "semi")

    name = table.name

    def find(batch: pa.RecordBatch) -> list[Any]:
        hits = place_hits(search, pa.record_batch(batch.columns[1:], names), paths, name)
        numbers = batch.column(0).to_numpy()
        return [
            [int(numbers[hit.row]) for hit in hits],
            [hit.needle for hit in hits],
            [hit.surrounding for hit in hits],
            [hit.part_of_cell for hit in hits],
        ]

    found = (
        map_batches(rows.select(f.monotonically_increasing_id(), *map(column, names)), find, HIT).collect()
        if names
        else []
    )
    return add_hits(figures, search, [Hit(*row) for row in found], lambda row: table.name)


def _describe_doubts(table: Table, options: Options) -> tuple[str, ...]:
    paths = resolve_owner_paths(table.header, options.owner_columns)
    if not (paths := [path for path in paths if path.inner or options.reading.pattern]):
        return ()
    name = table.name

    def count(batch: pa.RecordBatch) -> list[Any]:
        doubts = read_owners(batch, paths, options, lambda column, row: name).doubts
        return [list(doubts), list(map(len, doubts.values()))]

    cells = table.only(*(path.column for path in paths)).frame
    counts = map_batches(cells, count, StructType().add("doubt", "string").add("count", "long"))
    totals = {row[0]: row[1] for row in counts.groupBy("doubt").sum("count").collect()}
    return tuple(doubt.format(count=totals[doubt], place=name) for doubt in DOUBTS if totals.get(doubt))
