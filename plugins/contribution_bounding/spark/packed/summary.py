"""Count what the rounds have kept, by record and by user."""

from __future__ import annotations

from functools import partial

from contribution_bounding.engine.optimal.weights import Weighed
from contribution_bounding.options import Options
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.summary import Matching, build_summary, with_weights
from contribution_bounding.spark.packed.arrays import add_by_index
from contribution_bounding.spark.packed.graph import Graph, Limits
from contribution_bounding.spark.packed.jobs import PerRecord, note_frequencies
from contribution_bounding.spark.packed.lists import Lists
from contribution_bounding.spark.packed.orders import SIZES, find_weights
from contribution_bounding.spark.packed.parts import Arrays, Part, Question
from contribution_bounding.spark.packed.rounds import Outcome
from contribution_bounding.spark.packed.weights import describe_weights, total


def summarise(
    graph: Graph, limits: Limits, outcome: Outcome, bound: float | None, matching: Matching, options: Options
) -> Summary:
    """Return the summary that the local engine would give. `bound` is that of the order `optimal`."""
    notes = graph.jobs.run(partial(_report_kept, outcome.kept), partial(_count_by_user, limits))
    weights = find_weights(options)
    summary = build_summary(
        kept_per_round=outcome.kept_per_round,
        hit_limit=outcome.hit_limit,
        deadlock_round=outcome.deadlock_round,
        upper_bound=None if bound is None or weights else int(bound),
        owners_in=graph.owners_in,
        owners_kept=notes.frequencies("sizes"),
        per_user_in=graph.per_user_in,
        per_user_kept=notes.frequencies("kept"),
        users_full=notes.total("full"),
        users_opted_out=notes.total("opted_out"),
        matching=matching,
    )
    if bound is None or weights is None:
        return summary
    kept = total(graph.jobs, weights, outcome.kept)
    return with_weights(summary, Weighed.of(kept, bound, graph.records, *describe_weights(graph.jobs, weights)))


def _report_kept(kept: PerRecord, block: Part, _: Arrays) -> Question:
    flags, lists = kept(block), Lists(block.load("lists"))
    note_frequencies(block, "sizes", SIZES(block)[flags])
    lists = lists.where(flags[lists.records])[0]
    return lists.ask_about_users(block, count=lists.counts)


def _count_by_user(limits: Limits, shard: Part, asked: Arrays) -> None:
    is_person = shard.load("degrees")["is_person"]
    kept = add_by_index(asked["number"], asked["count"], len(is_person))[is_person]
    room, opted_out = limits.load(shard)[is_person], limits.load(shard, "capacity")[is_person] == 0
    note_frequencies(shard, "kept", kept)
    shard.note(full=int((~opted_out & (kept == room)).sum()), opted_out=int(opted_out.sum()))
