"""Caps per group, as in `selection/contest.py`: each pair of a user and a group is one more owner."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.selection.contest import PAIR_MARK, USER_MARK


def with_pairs(records: DataFrame) -> DataFrame:
    """Add to each record's owners the pair of each owner and the record's group, and mark which keys are users."""
    both = f.concat(f.transform("owners", _user_key), f.transform("owners", _pair_key))
    paired = records.withColumn("owners", both)
    return paired.withColumn("ranks", f.concat("ranks", "ranks")) if "ranks" in records.columns else paired


def without_pairs(records: DataFrame, owners_type: str) -> DataFrame:
    """Undo `with_pairs`: keep only the users among the owners, and cast the list back to `owners_type`."""
    users = f.filter("owners", lambda key: key.startswith(USER_MARK))
    unmarked = f.transform(users, lambda key: key.substr(f.lit(len(USER_MARK) + 1), f.length(key)))
    return records.withColumn("owners", unmarked.cast(owners_type))


def users_and_pairs(users: DataFrame, records: DataFrame, capacity: int, ledger: DataFrame | None) -> DataFrame:
    """Return the `degree` and `room` of each user and pair. What `ledger` has released, withdrawn or not, is spent."""

    def counted(frame: DataFrame, name: str) -> DataFrame:
        entries = frame.select("group", f.explode("owners").alias("user"))
        return entries.groupBy(_pair_key(f.col("user")).alias("user")).agg(f.count("*").alias(name))

    pairs = counted(records, "degree")
    if ledger is None:
        pairs = pairs.withColumn("spent", f.lit(0))
    else:
        pairs = pairs.join(counted(ledger, "spent"), "user", "left")
    room = f.greatest(f.lit(capacity).cast("long") - f.coalesce("spent", f.lit(0)), f.lit(0))
    marked_users = users.select(_user_key(f.col("user")).alias("user"), "degree", "room")
    return marked_users.union(pairs.select("user", "degree", room))


def _user_key(user: Column) -> Column:
    return f.concat(f.lit(USER_MARK), user.cast("string"))


def _pair_key(user: Column) -> Column:
    length = f.octet_length("group").cast("string")
    return f.concat(f.lit(PAIR_MARK), length, f.lit(":"), f.col("group"), user.cast("string"))
