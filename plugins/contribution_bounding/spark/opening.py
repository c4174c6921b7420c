"""Whatever a caller hands over, as tables on Spark."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NO_FIRST_ROW_ON_SPARK, Options
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.known_users import list_unlisted_known_users
from contribution_bounding.ownership.opening import links_reading, open_ownership, require_ownership
from contribution_bounding.spark.capacities import as_frame, collect_ids, read_capacities
from contribution_bounding.spark.files import Table, as_table
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables.reading import Reading


@dataclass(frozen=True)
class SparkInputs:
    """The opened inputs of a run on Spark: records, and any link table, capacities and withdrawn ids."""

    records: Table
    ownership: Table | None
    capacities: DataFrame | None  # user, capacity
    withdrawn_ids: DataFrame | None = None  # id, as text

    @classmethod
    def open(cls, scratch: Scratch, records: Any, ownership: Any, capacities: Any, options: Options) -> SparkInputs:
        """Open the inputs as DataFrames. The link table and the capacities may also be in the driver's memory."""
        require_ownership(ownership, options)
        if options.on_duplicate == "first":
            raise BoundingError(NO_FIRST_ROW_ON_SPARK)
        links = as_table(scratch, "ownership", ownership, links_reading(options))
        if links is None and (source := open_ownership(ownership, options)):
            frame = scratch.from_arrow(pa.Table.from_batches(source.batches(), source.schema))
            links = Table(source.name, frame)
        table = as_table(scratch, "records", records, Reading.of_records(options))
        if table is None:
            raise BoundingError("On Spark, records must be a Spark DataFrame or a path.")
        per_user = read_capacities(scratch, capacities, options)
        return cls(table, links, as_frame(scratch, per_user.merge_aliases(options.aliases)) if per_user else None)

    def list_known_users(self, options: Options) -> pa.Array | None:
        """Return the users who count as known, or None if there is no such list."""
        if not options.uses_known_users:
            return None
        opted_out = None if self.capacities is None else collect_ids(self.capacities.where("capacity = 0")).array
        return pa.concat_arrays([options.known_users.read_keys(), list_unlisted_known_users(options, opted_out).array])

    def find_exempt_users(self, options: Options) -> list[str]:
        """Return the users who are exempt. An opt-out beats an exemption."""
        users = find_exempt_users(options, None).to_pylist()
        if not users or self.capacities is None:
            return list(users)
        opted_out = self.capacities.where((f.col("capacity") == 0) & f.col("user").isin(users)).collect()
        return sorted(set(users) - {row["user"] for row in opted_out})
