"""Seeded inputs, and the comparison of Spark with the local engine."""

import random
from datetime import date

import pyarrow as pa
from pyspark.sql.pandas.types import from_arrow_schema

from contribution_bounding import bound
from contribution_bounding.spark.releases import to_arrow
from tests.support.helpers import table

CHANCE = random.Random(0)
OWNERS = [CHANCE.sample(range(150), CHANCE.choice([0, 1, 2, 2, 3, 4])) for _ in range(600)]
NUMBERS = table(OWNERS, [7 * n - 50 for n in range(600)], weight=[str(n % 11 / 2) for n in range(600)])
MONTHS = NUMBERS.append_column("month", [[date(2024, 1 + n % 3, 1) for n in range(600)]])
SPELT = [
    "; ".join(CHANCE.choice([f"Jos\u00e9{user}", f" JOSE\u0301{user}", f"jos\u00e9{user}"]) for user in owners) + extra
    for owners in OWNERS
    for extra in [CHANCE.choice(["", "", "", ";?", ";\u03a3\u0391\u03a3", ";\u03c3\u03b1\u03c2"])]
]
TEXTS = table(SPELT, [f"r\u00e9c {n}" for n in range(600)])
LINKS = pa.Table.from_pylist(
    [
        {"record_id": str(record), "owner": user, "rank": CHANCE.choice([None, 1, 2, 3, 4])}
        for record, owners in zip(NUMBERS["record_id"].to_pylist(), OWNERS, strict=True)
        for user in owners + owners[:1]
    ]
)
CAPACITIES = {user: user % 4 for user in range(0, 170, 3)}


def without_places(summary):
    """Spark knows no row numbers."""
    return summary | {"suspects": [item | {"place": None} for item in summary.get("suspects", [])]}


def frame_of(spark, records):
    return spark.createDataFrame(records.to_pylist(), from_arrow_schema(records.schema))


def assert_same(spark, tmp_path, records, capacity=2, partitions=5, **options):
    expected = bound(records, capacity, **options)
    tables = {name: frame_of(spark, value) for name, value in options.items() if isinstance(value, pa.Table)}
    frame = frame_of(spark, records).repartition(partitions)
    result = bound(frame, capacity, scratch=tmp_path, **options | tables)
    assert (
        to_arrow(result.records).sort_by("record_id").to_pylist() == expected.records.sort_by("record_id").to_pylist()
    )
    assert without_places(result.summary) == without_places(expected.summary)
    assert len(list(tmp_path.glob("*/*"))) == 1  # the kept ids, which the lazy result needs
    return result.summary
