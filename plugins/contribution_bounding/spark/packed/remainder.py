"""What is left of a contest, brought to the driver for the local engine's kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.spark.packed.arrays import find_runs
from contribution_bounding.spark.packed.contest import Contest, Order
from contribution_bounding.spark.packed.jobs import PerRecord
from contribution_bounding.spark.packed.lists import Lists
from contribution_bounding.spark.packed.parts import Arrays, Part, Question, Step

# A round on the cluster takes about a second however little is left, and a chain of records can take thousands.
HANDOVER_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Remainder:
    """The eligible records, block after block, with their contested owners."""

    contest: Contest
    graph: Hypergraph
    room: np.ndarray
    order: np.ndarray
    per_block: list[int]
    weights: np.ndarray | None
    keys: pa.Array | None  # of the users

    @classmethod
    def collect(
        cls, contest: Contest, order: Order, weights: PerRecord | None = None, *, with_keys: bool = False
    ) -> Remainder:
        """Bring the eligible records to the driver, on request with their weights and their users' keys."""
        steps: list[Step] = [partial(_note_records, contest.file, order, weights, with_keys), _note_keys]
        notes = contest.jobs.run(*steps[: 2 if with_keys else 1], entries=contest.entries)
        per_block = [len(positions) for positions in notes.each("positions")]
        before = np.cumsum([0, *per_block], dtype=np.int32)
        records = np.concatenate([own + before[block] for block, own in enumerate(notes.each("records"))])
        distinct, first, users = np.unique(notes.joined("users"), return_index=True, return_inverse=True)
        ranks = notes.joined("priorities").astype(np.int64) if order.own_priorities else None
        owners = np.repeat(users.astype(np.int32), notes.joined("counts"))
        return cls(
            contest,
            Hypergraph.from_links(records, owners, contest.eligible, len(distinct), ranks),
            notes.joined("room")[first].astype(np.int64),
            np.argsort(notes.joined("positions")).astype(np.int32),
            per_block,
            notes.joined("weights") if weights else None,
            pa.concat_arrays([pa.array(keys) for keys in notes.each("keys")]) if with_keys else None,
        )

    def kept_with(self, flags: np.ndarray) -> PerRecord:
        """Return the records that the contest has kept, together with those of the remainder that are flagged."""
        bits = [np.packbits(own) for own in np.split(flags, np.cumsum(self.per_block)[:-1])]
        return partial(_add_kept, self.contest.file, bits)


def _note_records(
    file: str, order: Order, weights: PerRecord | None, with_keys: bool, block: Part, _: Arrays
) -> Question | None:
    state = block.load(file)
    lists, eligible = Lists(state), state["eligible"]
    block.note(
        users=lists.users,
        counts=lists.counts,
        room=state["room"],
        records=(np.cumsum(eligible, dtype=np.int32) - 1)[lists.records],
        positions=order.positions(block)[eligible],
        **({"priorities": lists.priorities} if order.own_priorities else {}),
        **({"weights": weights(block)[eligible]} if weights else {}),
    )
    return lists.ask_about_users(block) if with_keys else None


def _note_keys(shard: Part, asked: Arrays) -> None:
    numbers = np.sort(asked["number"])
    shard.note(keys=pa.array(shard.load("users")["keys"]).take(numbers[find_runs(numbers)[0]]))


def _add_kept(file: str, bits: Sequence[np.ndarray], block: Part) -> np.ndarray:
    state = block.load(file)
    kept: np.ndarray = state["kept"].copy()
    kept[state["eligible"]] = np.unpackbits(bits[block.number], count=np.count_nonzero(state["eligible"]))
    return kept
