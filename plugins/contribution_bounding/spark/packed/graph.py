"""From packed blocks to a graph: the shards number the users, and from then on no id travels.

A block saves `lists` (see `Lists`), `sizes` and any `ranks`. A shard saves `users`, `degrees` and any limits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.selection.contest import USER_MARK
from contribution_bounding.spark.entries import number_values
from contribution_bounding.spark.packed.arrays import add_by_index, find_runs, hash_keys, narrow, place_of_each
from contribution_bounding.spark.packed.jobs import Jobs, PerRecord, note_frequencies
from contribution_bounding.spark.packed.lists import NUMBER_BITS, PRIORITY_BITS, RECORD_BITS, SHARD_BITS, Lists
from contribution_bounding.spark.packed.parts import Arrays, Part, Question

LEAST_ENTRIES_PER_SHARD, MOST_ENTRIES_PER_SHARD = 250_000, 8_000_000


class Limits:
    """The capacity of users and of pairs. `own_files` names, by shard, the file of those who differ."""

    def __init__(self, capacity: int, group_capacity: int | None, own_files: Mapping[int, str] | None = None) -> None:
        self.capacity, self.group_capacity, self.own_files = capacity, group_capacity, own_files or {}

    def load(self, shard: Part, name: str = "room") -> np.ndarray:
        """Return the `room` or the `capacity` of each of a shard's users, before any round."""
        values = np.where(shard.load("degrees")["is_person"], self.capacity, self.group_capacity or 0)
        if shard.number in self.own_files:
            own = shard.load(self.own_files[shard.number])
            values[own["number"]] = own[name]
        return values


@dataclass(frozen=True)
class Graph:
    """All records and their owners, with the frequencies of owners for each record and of records for each user."""

    jobs: Jobs
    records: int
    entries: int
    owners_in: dict[int, int]
    per_user_in: dict[int, int]
    merged_spellings: int


def count_shards(blocks: int, entries: int) -> int:
    """Return the number of shards: one for each block, unless that would make them too large or too small."""
    if entries >= 1 << PRIORITY_BITS:
        raise BoundingError(f"There are {entries:,} owner entries, and Spark takes {1 << PRIORITY_BITS:,} in one run.")
    wanted = max(min(blocks, entries // LEAST_ENTRIES_PER_SHARD), entries // MOST_ENTRIES_PER_SHARD, 1)
    return min(wanted, 1 << SHARD_BITS)


def build_graph(jobs: Jobs, has_groups: bool) -> Graph:
    """Number the users of the packed blocks, and count each user's records."""
    notes = jobs.run(_send_keys, _number_users, partial(_make_lists, has_groups), partial(_count_records, has_groups))
    jobs.discard("keys", "entries", "places")
    owners_in, per_user_in = notes.frequencies("sizes"), notes.frequencies("degrees")
    return Graph(jobs, sum(owners_in.values()), notes.total("entries"), owners_in, per_user_in, notes.total("merged"))


def _send_keys(block: Part, _: Arrays) -> Question:
    keys = {name: pa.array(values) for name, values in block.load("keys").items()}
    shards = (hash_keys(keys["key"]) % np.uint64(block.shards)).astype(np.int16)
    by_shard = np.argsort(shards, kind="stable")
    cuts = np.searchsorted(shards[by_shard], np.arange(block.shards + 1))
    block.save("places", in_question=place_of_each(by_shard).astype(np.int32), cuts=cuts)
    return Question({name: values.take(by_shard) for name, values in keys.items()}, cuts)


def _number_users(shard: Part, asked: Arrays) -> Arrays:
    numbers, keys = number_values(pa.array(asked["key"]))
    count = len(keys)
    if count >= 1 << NUMBER_BITS:
        raise BoundingError(f"More than {1 << NUMBER_BITS:,} users fall into one shard, which cannot number them.")
    spellings: np.ndarray = np.ones(count, np.int32)
    if "written" in asked:
        as_key = np.zeros(count, np.bool_)
        as_key[numbers[np.array(pc.equal(asked["written"], "").fill_null(False), np.bool_)]] = True
        others = pa.table({"number": numbers, "written": asked["written"]}).filter(pc.not_equal(asked["written"], ""))
        distinct = others.group_by(["number", "written"]).aggregate([])["number"].to_numpy()
        spellings = np.bincount(distinct, minlength=count) + as_key
    shard.save("users", keys=keys, spellings=narrow(spellings))
    shard.note(merged=np.maximum(spellings - 1, 0).sum())  # a pair has no spelling at all
    return {"number": numbers}


def _make_lists(has_groups: bool, block: Part, answer: Arrays) -> Question:
    entries, places = block.load("entries"), block.load("places")
    shards = np.repeat(np.arange(block.shards), np.diff(places["cuts"]))
    users = (shards << NUMBER_BITS | answer["number"])[places["in_question"]]
    items = (users << RECORD_BITS)[entries["users"]] | entries["rows"]
    if "ranks" in entries:
        items, firsts = np.unique(items, return_index=True)
        block.save("ranks", values=pa.array(entries["ranks"]).take(firsts))
    else:
        items.sort()
        items = items[find_runs(items)[0]]
    records = (items & (1 << RECORD_BITS) - 1).astype(np.int32)
    starts, counts = find_runs(items >> RECORD_BITS)
    if len(starts) >= 1 << NUMBER_BITS:
        raise BoundingError(f"A few thousand records have {len(starts):,} owners between them, too many for a block.")
    lists = Lists({"users": items[starts] >> RECORD_BITS, "counts": narrow(counts), "records": records})
    block.save("lists", **lists.as_arrays())
    sizes = narrow(lists.owners_per_record(len(block.load("candidates")["flags"])) // (2 if has_groups else 1))
    block.save("sizes", values=sizes)
    note_frequencies(block, "sizes", sizes)
    block.note(entries=len(records))
    return lists.ask_about_users(block, count=lists.counts)


def _count_records(has_groups: bool, shard: Part, asked: Arrays) -> None:
    keys = shard.load("users")["keys"]
    is_person = np.array(pc.starts_with(keys, USER_MARK), np.bool_) if has_groups else np.ones(len(keys), np.bool_)
    degrees = add_by_index(asked["number"], asked["count"], len(keys))
    shard.save("degrees", values=narrow(degrees), is_person=is_person)
    note_frequencies(shard, "degrees", degrees[is_person])


def list_users(has_groups: bool, of_pairs: bool, shard: Part) -> list[Any]:
    """Return the shard, number, key as text, degree and spellings of each of a shard's people, or else of its pairs."""
    users, degrees = shard.load("users"), shard.load("degrees")
    numbers = np.flatnonzero(degrees["is_person"] != of_pairs)
    keys = pa.array(users["keys"]).take(numbers).cast(pa.large_string())
    if has_groups and not of_pairs:
        keys = pc.utf8_slice_codeunits(keys, len(USER_MARK))
    return [np.full(len(numbers), shard.number), numbers, keys, degrees["values"][numbers], users["spellings"][numbers]]


def list_ids(flags: PerRecord, block: Part) -> list[Any]:
    """Return the ids of a block's flagged records, as one column."""
    return [pa.array(block.load("id")["values"]).filter(pa.array(flags(block)))]
