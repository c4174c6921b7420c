"""pandas periods, such as months. Without their type they are bare numbers: March 2024 is 650."""

from __future__ import annotations

import pyarrow as pa

NAME = "pandas.period"


def is_period(kind: pa.DataType) -> bool:
    """Tell whether this is the Arrow extension type of pandas periods."""
    return getattr(kind, "extension_name", None) == NAME


def register_period_type(encoded_schema: bytes) -> bool:
    """Register the period type with Arrow if the serialised schema names it, and tell whether it does.

    Arrow learns the type when pandas first converts a period. A schema that was read before then lacks it.
    """
    if NAME.encode() not in encoded_schema:
        return False
    import pandas as pd

    pa.array(pd.period_range("2000-01", periods=1, freq="M").array)
    return True


def period_texts(periods: pa.Array) -> pa.Array:
    """Return the periods as text, as pandas writes them to CSV."""
    import pandas as pd

    ordinals = periods.storage.dictionary_encode()
    texts = [str(pd.Period(ordinal=number, freq=periods.type.freq)) for number in ordinals.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(ordinals.indices)


def without_periods(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch with each column of periods turned into text."""
    if not any(map(is_period, batch.schema.types)):
        return batch
    arrays = [period_texts(array) if is_period(array.type) else array for array in batch.columns]
    return pa.RecordBatch.from_arrays(arrays, batch.schema.names)
