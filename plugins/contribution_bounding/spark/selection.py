"""From tables to the kept ids and the summary that the local engine would give."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructField, StructType

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import LowerRoom
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.known_users import UnknownOwners
from contribution_bounding.ownership.limits import MAX_OWNERS_PER_RECORD, MAX_WEIGHT
from contribution_bounding.ownership.patterns import find_cut_ids, refuse_cut_ids
from contribution_bounding.ownership.record_columns import BAD_WEIGHT
from contribution_bounding.ownership.suspects import report_suspects
from contribution_bounding.results.summary import Summary, Suspects
from contribution_bounding.runtime.progress import progress
from contribution_bounding.selection.problem import REPEATED_ID, log_matching, log_missing_owners
from contribution_bounding.selection.summary import Matching
from contribution_bounding.spark.exchange import SparkJobs, pack_frame
from contribution_bounding.spark.files import Table
from contribution_bounding.spark.kept import apply_types
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.packed.graph import Graph, Limits, build_graph, list_ids
from contribution_bounding.spark.packed.jobs import Notes, PerRecord
from contribution_bounding.spark.packed.orders import run_order
from contribution_bounding.spark.packed.packing import Packer
from contribution_bounding.spark.packed.ranking import shuffle_records
from contribution_bounding.spark.packed.rounds import Outcome
from contribution_bounding.spark.packed.summary import summarise
from contribution_bounding.spark.reading import ID, ID_RULE, OwnedRecords, is_bad_id, with_ids
from contribution_bounding.spark.releases import try_cast
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.suspects import find_suspects
from contribution_bounding.spark.users import degrees, read_users, send_limits, with_less_room, with_room

IDS_PER_JOIN_TASK, LEAST_JOIN_TASKS = 500_000, 8


@dataclass(frozen=True)
class PackedRecords:
    """The records' ids and owners as a graph on the cluster, with their shared random order."""

    jobs: SparkJobs
    graph: Graph
    shuffled: PerRecord
    id_field: StructField
    notes: Notes  # of the packing

    @classmethod
    def pack(
        cls,
        scratch: Scratch,
        owned: OwnedRecords,
        source: Table,
        options: Options,
        exempt: list[str],
        known_users: pa.Array | None = None,
    ) -> PackedRecords:
        """Pack the records without their `exempt` owners. Refuse invalid ids and weights, in the name of `source`."""
        flaws = _list_flaws(owned.frame, source, options)
        first_flaw = f.coalesce(*(f.when(holds, number) for number, (holds, _) in enumerate(flaws)))
        frame = owned.frame.withColumns({"hash": id_hash(options.seed), "flaw": first_flaw})
        folder = scratch.new_folder()
        with progress("Reading owners"):
            notes = pack_frame(frame, Packer(folder, owned.read_entries, options, exempt, known_users))
        if len(found := notes.joined("flaws")):
            raise BoundingError(flaws[found.min()][1])
        jobs = SparkJobs(scratch.spark, folder, notes)
        with progress("Matching users"):
            graph = build_graph(jobs, bool(options.group_capacity))
        if max(graph.owners_in, default=0) > MAX_OWNERS_PER_RECORD:
            raise BoundingError(
                f"{source.name}: a record has more than {MAX_OWNERS_PER_RECORD:,} owners. Correct or remove it."
            )
        if (unknown := _count_unknown_owners(notes)).owners:
            unknown.report(source.name, options)
        if missing := notes.total("missing"):
            log_missing_owners(f"in {source.name}", missing, options)
        with progress("Shuffling records"):
            shuffled = shuffle_records(graph)
        if shuffled is None:
            raise BoundingError(f"{source.name}: two rows have the same record id. {REPEATED_ID}")
        return cls(jobs, graph, shuffled, frame.schema["id"], notes)

    def ids_of(self, outcome: Outcome) -> DataFrame:
        """Return the `id` of each kept record."""
        read, count = partial(list_ids, outcome.kept), sum(outcome.kept_per_round)
        return self.jobs.read_parts(self.jobs.blocks, read, StructType([self.id_field]), count)


def _count_unknown_owners(packed: Notes) -> UnknownOwners:
    return UnknownOwners(len(np.unique(packed.joined("unknown_hashes"))), packed.total("unknown_records"))


def id_hash(seed: int) -> Column:
    """Return the seeded hash of the column `id`, which is the same as on the local engine."""
    return f.xxhash64(f.lit(seed).cast("long"), f.col("id").cast("string"))


def select(
    scratch: Scratch,
    owned: OwnedRecords,
    inputs: SparkInputs,
    options: Options,
    ledger: DataFrame | None = None,
    left_out: DataFrame | None = None,
    lower: LowerRoom | None = None,
) -> tuple[DataFrame, Summary]:
    """Select records within every user's capacity. Return the kept records' ids, and the summary.

    What `ledger` has released is spent. `left_out` has the ids, as text, of records that must not be kept.
    """
    if left_out is not None:
        marks = left_out.toDF("text").distinct().withColumn("left_out", f.lit(True))
        frame = owned.frame.join(marks, f.col("id").cast("string") == f.col("text"), "left").drop("text")
        owned = owned._replace(frame=frame.withColumn("left_out", f.col("left_out").isNotNull()))
    exempt, known_users = inputs.find_exempt_users(options), inputs.list_known_users(options)
    packed = PackedRecords.pack(scratch, owned, inputs.records, options, exempt, known_users)

    per_user, spent = inputs.capacities, None if ledger is None else degrees(ledger, "count")
    users, limits = read_users(packed.jobs, options), Limits(options.capacity, options.group_capacity)
    users = with_room(users, options.capacity, per_user, spent)
    if per_user is not None or ledger is not None or lower is not None:
        users = scratch.store(users if lower is None else with_less_room(scratch, users, lower))
        limits = send_limits(packed.jobs, users, options, ledger)
    if options.reading.pattern:
        _refuse_pattern_that_cuts(scratch, users, options, per_user)
    matching = _examine_matching(scratch, packed, owned.are_numbers, users, inputs, options, spent)
    with progress("Selecting records"):
        outcome, bound = run_order(packed.graph, limits, packed.shuffled, options)
    return packed.ids_of(outcome), summarise(packed.graph, limits, outcome, bound, matching, options)


def select_again(
    scratch: Scratch, records: DataFrame, options: Options, per_user: DataFrame | None, ledger: DataFrame | None = None
) -> DataFrame:
    """Return the ids that fit, among records of the ledger, which have `id`, `owners` and `group`."""
    packed = PackedRecords.pack(scratch, OwnedRecords.of_lists(records), Table("the ledger", records), options, [])
    spent = None if ledger is None else degrees(ledger, "count")
    users = with_room(read_users(packed.jobs, options), options.capacity, per_user, spent)
    limits = send_limits(packed.jobs, users, options, ledger)
    return scratch.store(packed.ids_of(run_order(packed.graph, limits, packed.shuffled, options)[0]))


def kept_rows(scratch: Scratch, inputs: SparkInputs, options: Options, kept: DataFrame) -> DataFrame:
    """Return the kept records with their contents, in their final types.

    This is the one join that contents take part in. Where the ids can be broadcast, contents are never shuffled.
    """
    rows = with_ids(inputs.records, options.id_column)
    ids = scratch.store(kept.select(try_cast(f.col("id"), rows.schema[ID].dataType.simpleString()).alias(ID)))
    if scratch.can_broadcast(ids):
        ids = ids.hint("broadcast")
    else:  # each task holds its share of the ids, and contents stream past them
        tasks = max(LEAST_JOIN_TASKS, math.ceil(ids.count() / IDS_PER_JOIN_TASK))
        rows, ids = rows.repartition(tasks, ID), ids.repartition(tasks, ID).hint("shuffle_hash")
    rows = rows.join(ids, ID, "semi").drop(ID)
    return apply_types(scratch, rows, inputs.records.name, options.schema, options.columns)


def _list_flaws(owned: DataFrame, source: Table, options: Options) -> list[tuple[Column, str]]:
    """Return each condition under which a record is refused, with the error."""
    bad_id = f"{source.place(options.id_column)}: a record id is empty or too long. {ID_RULE}"
    flaws = [(is_bad_id(f.col("id"), owned.schema["id"].dataType), bad_id)]
    if options.weight_column:
        place = source.place(options.weight_column)
        flaws.append((f.col("weight").isNull(), f"{place}: a value is missing. Fill it in."))
        if options.order == "optimal":
            flaws.append((~f.col("weight").between(0, MAX_WEIGHT), f"{place}: {BAD_WEIGHT}"))
    return flaws


def _refuse_pattern_that_cuts(scratch: Scratch, users: DataFrame, options: Options, per_user: DataFrame | None) -> None:
    listed = pa.array([]) if per_user is None else scratch.download(per_user.select("user"))["user"]
    if len(cut_ids := find_cut_ids(listed, options)):
        refuse_cut_ids(users.join(scratch.from_texts("user", cut_ids), "user", "semi").count())


def _examine_matching(
    scratch: Scratch,
    packed: PackedRecords,
    are_numbers: bool,
    users: DataFrame,
    inputs: SparkInputs,
    options: Options,
    spent: DataFrame | None,
) -> Matching:
    """Count unmatched capacities and merged spellings, and report them and any suspect ids."""
    per_user, unmatched, merged_listed = inputs.capacities, 0, 0
    if per_user is not None:
        unmatched = _count_unmatched(per_user, users, options, spent)
        if packed.graph.merged_spellings:
            merged_listed = users.where("listed AND spellings > 1").count()
    suspects: tuple[Suspects, ...] = ()
    if not are_numbers or unmatched:
        count = sum(packed.graph.per_user_in.values())
        counted, name = users.select("user", "degree"), inputs.records.name
        suspects = find_suspects(scratch, counted, count, name, options, per_user, spent)
    report_suspects(suspects, options.on_suspect_ids)
    log_matching(unmatched, merged_listed)
    exempt_owners = None if options.exempt is None else len(np.unique(packed.notes.joined("exempt")))
    unknown = _count_unknown_owners(packed.notes) if options.uses_known_users else None
    missing, merged = packed.notes.total("missing"), packed.graph.merged_spellings
    return Matching(missing, unmatched, merged, suspects, exempt_owners, unknown=unknown)


def _count_unmatched(per_user: DataFrame, users: DataFrame, options: Options, spent: DataFrame | None) -> int:
    """Count the capacities of ids that own no record, now or in the ledger, and that no exemption explains."""
    if per_user.count() == users.where("listed").count():  # which spares a join of two large tables
        return 0
    strangers = per_user.join(users, "user", "anti")
    if exempt := find_exempt_users(options, None).to_pylist():
        strangers = strangers.where((f.col("capacity") == 0) | ~f.col("user").isin(exempt))
    return (strangers if spent is None else strangers.join(spent, "user", "anti")).count()
