"""Whatever a caller hands over (frame, table, mapping or path) as a source."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from contribution_bounding.data.capacities import CAPACITY_COLUMNS, Capacities, read_capacities
from contribution_bounding.data.files import open_files
from contribution_bounding.data.ownership import LINK_OWNER_COLUMNS
from contribution_bounding.data.source import Source, fold
from contribution_bounding.data.storage import Location, locate
from contribution_bounding.data.values import to_arrow
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options


@dataclass(frozen=True)
class Inputs:
    records: Source
    ownership: Source | None = None
    capacities: Capacities | None = None

    @classmethod
    def open(cls, records: Any, ownership: Any, capacities: Any, options: Options) -> Inputs:
        require_ownership(ownership, options)
        per_user = open_capacities(capacities, options)
        return cls(open_records(records, options), open_ownership(ownership, options), per_user)


def require_ownership(ownership: Any, options: Options) -> None:
    if options.order == "preference" and ownership is None:
        raise BoundingError("order 'preference' needs ownership: a table of record id, owner and rank.")


def open_capacities(capacities: Any, options: Options) -> Capacities | None:
    if capacities is None:
        return None
    if isinstance(capacities, Mapping):
        columns = [to_arrow(list(capacities)), to_arrow(list(capacities.values()))]
        capacities = pa.table(columns, names=list(CAPACITY_COLUMNS))
    source = as_source("capacities", capacities, CAPACITY_COLUMNS, options.encoding)
    return read_capacities(source, options.exact_ids)


def open_records(records: Any, options: Options) -> Source:
    return as_source("records", records, options.columns, options.encoding, also=options.weight_column)


def open_ownership(ownership: Any, options: Options) -> Source | None:
    if ownership is None:
        return None
    return as_source("ownership", ownership, (*options.columns, *LINK_OWNER_COLUMNS), options.encoding)


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_spark_frame(value: object) -> bool:
    spark = sys.modules.get("pyspark.sql")
    return spark is not None and isinstance(value, spark.DataFrame)


def as_source(role: str, value: Any, expected: Sequence[str], encoding: str | None, also: str | None = None) -> Source:
    if isinstance(value, Source):
        return value
    if isinstance(value, str | os.PathLike | Location):
        return open_files(locate(value), expected, encoding)
    if is_frame(value):
        needed = [*expected, also or ""] if role == "records" else None
        return Source.from_table(role, _frame_to_table(value, needed))
    if isinstance(value, pa.Table | pa.RecordBatch):
        return Source.from_table(role, pa.table(value))
    raise BoundingError(f"{role} must be a pandas DataFrame, an Arrow table or a path.")


def _frame_to_table(frame: Any, needed: Sequence[str] | None) -> pa.Table:
    """Contents are not converted: they may be anything, and selection must not depend on them."""
    columns = [(str(name), frame.iloc[:, index]) for index, name in enumerate(frame.columns)]
    columns += [
        (name, frame.index.get_level_values(name).to_series())
        for name in frame.index.names
        if isinstance(name, str) and name not in frame.columns
    ]
    arrays = [
        _series_to_arrow(series)
        if needed is None or any(fold(path).startswith(fold(name)) for path in needed)
        else pa.nulls(len(frame))
        for name, series in columns
    ]
    return pa.table(arrays, names=[name for name, _ in columns])


def _series_to_arrow(series: Any) -> pa.Array:
    if series.dtype != object:
        try:
            return pa.array(series)
        except pa.ArrowException:  # categories of mixed types
            series = series.astype(object)
    return to_arrow(series.where(series.notna(), None).tolist())
