"""Sort the rows of all blocks together, so that any order becomes one whole number for each row: its position."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.spark.packed.arrays import narrow, place_of_each, sort_rows
from contribution_bounding.spark.packed.graph import Graph
from contribution_bounding.spark.packed.jobs import Jobs, PerRecord, saved
from contribution_bounding.spark.packed.parts import Arrays, Part, Question

SortKeys = Callable[[Part], list[np.ndarray]]  # a block's integer columns, with the one that matters most first
SAMPLES_PER_SHARD = 256


def rank(jobs: Jobs, sort_keys: SortKeys, rows: int) -> PerRecord:
    """Return the position of each of about that many rows. Equal rows get neighbouring positions, in any order."""
    ordered, positions = jobs.new_file("ordered"), jobs.new_file("positions")
    borders = _sort_blocks(jobs, sort_keys, rows, ordered)
    jobs.run(partial(_send_ranges, ordered, borders, ()), _rank_range, partial(_save_positions, ordered, positions))
    jobs.discard(ordered)
    return saved(positions, "values")


def shuffle_records(graph: Graph) -> PerRecord | None:
    """Return each record's position by hash and then by id, or None if two records have the same id."""
    jobs, ordered = graph.jobs, graph.jobs.new_file("ordered")
    borders = _sort_blocks(jobs, _load_hashes, graph.records, ordered)
    # Equal hashes meet in one shard. Billions of ids share only a few, so just those shards are sent ids.
    shards_with_ties: list[int] = []
    for _ in range(2):
        positions = jobs.new_file("positions")
        send = partial(_send_ranges, ordered, borders, shards_with_ties)
        notes = jobs.run(send, _rank_range, partial(_save_positions, ordered, positions))
        if not (shards_with_ties := notes.joined("has_ties").tolist()):
            jobs.discard(ordered, "hash")
            return saved(positions, "values")
    return None


def _load_hashes(block: Part) -> list[np.ndarray]:
    return [block.load("hash")["values"]]


def _sort_blocks(jobs: Jobs, sort_keys: SortKeys, rows: int, ordered: str) -> list[np.ndarray]:
    """Have each block sort and save its rows. Return, column by column, the rows at which each next shard starts."""
    share = min(1.0, SAMPLES_PER_SHARD * jobs.shards / max(rows, 1))
    notes = jobs.run(partial(_sort_and_sample, sort_keys, share, ordered))
    samples = [notes.joined(str(index)) for index in range(notes.joined("width")[0])]
    if not (count := len(samples[0])):
        return [np.zeros(jobs.shards - 1, np.int64) for _ in samples]
    borders = sort_rows(samples)[np.arange(1, jobs.shards) * count // jobs.shards]
    return [column[borders] for column in samples]


def _sort_and_sample(sort_keys: SortKeys, share: float, ordered: str, block: Part, _: Arrays) -> None:
    columns = sort_keys(block)
    order = sort_rows(columns)
    block.save(ordered, order=order.astype(np.int32), **{str(index): each[order] for index, each in enumerate(columns)})
    sample = np.random.default_rng(block.number).integers(len(order) or 1, size=int(np.ceil(share * len(order))))
    block.note(width=len(columns), **{str(index): each[sample] for index, each in enumerate(columns)})


def _send_ranges(
    ordered: str, borders: Sequence[np.ndarray], shards_needing_ids: Collection[int], block: Part, _: Arrays
) -> Question:
    columns = block.load(ordered)
    order = columns.pop("order")
    cuts = np.full(block.shards + 1, len(order))
    cuts[0] = 0
    for shard in range(1, block.shards):
        low, high = 0, len(order)
        for values, border in zip(columns.values(), borders, strict=True):
            rest, value = values[low:high], border[shard - 1]
            low, high = low + rest.searchsorted(value), low + rest.searchsorted(value, "right")
        cuts[shard] = low
    if shards_needing_ids:
        is_needed = np.repeat(np.isin(np.arange(block.shards), list(shards_needing_ids)), np.diff(cuts))
        ids = pa.array(block.load("id")["values"])
        columns["id"] = ids.take(pa.array(order, mask=~is_needed)).cast(pa.large_string())
    return Question(columns, cuts)


def _rank_range(shard: Part, asked: Arrays) -> Arrays:
    ids, columns = asked.pop("id", None), list(asked.values())
    if ids is not None and ids.null_count < len(ids):
        columns.append(np.array(pc.rank(ids, tiebreaker="dense")))
    order = sort_rows(columns)
    if np.logical_and.reduce([np.diff(column[order]) == 0 for column in columns]).any():
        shard.note(has_ties=shard.number)
    return {"position": narrow(shard.rows_before + place_of_each(order))}


def _save_positions(ordered: str, positions: str, block: Part, answer: Arrays) -> None:
    values = np.empty_like(answer["position"])
    values[block.load(ordered)["order"]] = answer["position"]
    block.save(positions, values=values)
