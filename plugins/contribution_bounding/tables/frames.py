"""pandas, Polars and Spark frames, recognised without importing any."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.core.columns import fold
from contribution_bounding.tables.conversion import to_arrow
from contribution_bounding.tables.row_groups import prune_dictionaries


def is_pandas_frame(value: object) -> bool:
    """Tell whether this is a pandas DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_polars_frame(value: object) -> bool:
    """Tell whether this is a Polars DataFrame, which a LazyFrame is not."""
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, polars.DataFrame)


def rows_of_frame(frame: Any, chosen: np.ndarray) -> Any:
    """Return the chosen rows of a pandas frame, without the categories and index levels of the rows left out."""
    import pandas as pd

    def drop_unused(values: Any) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.remove_unused_categories()
        if "dictionary<" in str(values.dtype):
            return pd.arrays.ArrowExtensionArray(prune_dictionaries(pa.chunked_array(values.__arrow_array__())))
        return values

    kept = frame[chosen].copy(deep=False)
    for number in range(kept.shape[1]):
        if (values := drop_unused(column := kept.iloc[:, number].array)) is not column:
            kept.isetitem(number, values)
    if isinstance(index := kept.index, pd.MultiIndex):
        kept.index = pd.MultiIndex.from_arrays([drop_unused(index.get_level_values(n)) for n in range(index.nlevels)])
    elif isinstance(index, pd.CategoricalIndex):
        kept.index = drop_unused(index)
    return kept


def is_spark_frame(value: object) -> bool:
    """Tell whether this is a Spark DataFrame, classic or of Spark Connect."""
    modules = (sys.modules.get(f"pyspark.sql{part}") for part in ("", ".connect.dataframe"))  # unrelated in 3.5
    return any(module is not None and isinstance(value, module.DataFrame) for module in modules)


def frame_to_table(frame: Any, needed: Sequence[str] | None) -> pa.Table:
    """Convert the `needed` columns of a pandas frame and its named index to Arrow, or all of them for None.

    The other columns become nulls: their contents may be anything, and selection must not depend on them.
    """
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
