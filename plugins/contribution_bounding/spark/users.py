"""The users of a packed graph as a DataFrame, and their own limits on the way back to the shards."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import LowerRoom
from contribution_bounding.ownership.id_sets import as_texts
from contribution_bounding.selection.contest import PAIR_MARK
from contribution_bounding.spark.exchange import SparkJobs
from contribution_bounding.spark.executors import map_partitions
from contribution_bounding.spark.packed.graph import Limits, list_users
from contribution_bounding.spark.packed.parts import Part
from contribution_bounding.spark.scratch import Scratch

USERS = StructType().add("shard", "long").add("number", "long").add("user", "string")
USERS = USERS.add("degree", "long").add("spellings", "long")


def read_users(jobs: SparkJobs, options: Options, *, of_pairs: bool = False) -> DataFrame:
    """Return the people, or else the pairs of a person and a group, with the columns of `USERS`."""
    read = partial(list_users, bool(options.group_capacity), of_pairs)
    return jobs.read_parts(jobs.shard_names, read, USERS, jobs.entries)


def degrees(records: DataFrame, name: str = "degree") -> DataFrame:
    """Count each user's records, into the columns `user` and `name`."""
    return records.select(f.explode("owners").alias("user")).groupBy("user").agg(f.count("user").alias(name))


def pair_degrees(records: DataFrame, name: str = "degree") -> DataFrame:
    """Count each user's records in each group, with the pair's key of `selection/contest.py` as `user`."""
    length = f.octet_length("group").cast("string")
    key = f.concat(f.lit(PAIR_MARK), length, f.lit(":"), f.col("group"), f.col("user").cast("string"))
    entries = records.select("group", f.explode("owners").alias("user"))
    return entries.groupBy(key.alias("user")).agg(f.count("*").alias(name))


def with_room(users: DataFrame, default: int, per_user: DataFrame | None, spent: DataFrame | None = None) -> DataFrame:
    """Add each user's `capacity`, whether it is their own (`listed`), and the `room` that is left after `spent`."""
    if per_user is None:
        users = users.withColumn("capacity", f.lit(None).cast("long"))
    else:
        users = users.join(per_user, "user", "left")
    users = users.withColumn("count", f.lit(0)) if spent is None else users.join(spent, "user", "left")
    capacity = f.coalesce("capacity", f.lit(default))
    room = f.greatest(capacity - f.coalesce("count", f.lit(0)), f.lit(0))
    columns = {"listed": f.col("capacity").isNotNull(), "capacity": capacity, "room": room}
    return users.withColumns(columns).drop("count")


def with_less_room(scratch: Scratch, users: DataFrame, lower: LowerRoom) -> DataFrame:
    """Lower the `room` of some users. That happens on the driver, so that no executor gets a registry's key."""
    keys, room = scratch.download(users.select("user", "room")).columns
    less = lower(as_texts(keys), room.to_numpy())
    lowered = pa.table({"user": keys, "less": less}).filter(pa.array(less < room.to_numpy()))
    if not len(lowered):
        return users
    return (
        users.join(scratch.upload(lowered), "user", "left").withColumn("room", f.coalesce("less", "room")).drop("less")
    )


def send_limits(jobs: SparkJobs, users: DataFrame, options: Options, ledger: DataFrame | None) -> Limits:
    """Tell the shards of the people `with_room` who differ from the default, and of the pairs that `ledger` holds."""
    own = users.where((f.col("capacity") != options.capacity) | (f.col("room") != options.capacity))
    if options.group_capacity and ledger is not None:
        pairs = read_users(jobs, options, of_pairs=True)
        pairs = with_room(pairs, options.group_capacity, None, pair_degrees(ledger, "count"))
        own = own.unionByName(pairs.where("room != capacity"))
    save = partial(_save_limits, jobs.folder.without_connection, jobs.shard_names)
    own = own.select("shard", "number", "capacity", "room").repartition(jobs.shards, "shard")
    files = map_partitions(own, save, StructType().add("shard", "long").add("file", "string")).collect()
    return Limits(options.capacity, options.group_capacity, {row["shard"]: row["file"] for row in files})


def _save_limits(folder: str, names: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
    if not (batches := list(batches)):
        return
    rows = pa.Table.from_batches(batches)
    for shard in pc.unique(rows["shard"]).to_pylist():
        own = rows.filter(pc.equal(rows["shard"], shard))
        file = f"limits-{secrets.token_hex(8)}"  # an attempt that is cut short must not replace a whole one's
        Part(locate(folder), names[shard]).save(file, **{name: own[name].to_numpy() for name in own.column_names[1:]})
        yield [[shard], [file]]
