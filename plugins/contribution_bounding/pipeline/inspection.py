"""Read the owners as a run would, and say what was found. Nothing is selected."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.storage import Location
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import capacities_of
from contribution_bounding.ownership.known_users import flag_unknown_users
from contribution_bounding.ownership.links import link_id_column, link_owner_columns, read_links
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.owner_columns import read_owners, resolve_owner_paths
from contribution_bounding.ownership.record_columns import find_id_column, read_record_ids
from contribution_bounding.ownership.suspects import find_suspect_ids
from contribution_bounding.results.commands import Inspection, OwnersBucket
from contribution_bounding.selection.busiest import find_busiest
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.summary import buckets, frequencies
from contribution_bounding.tables.writing import write_file

BUSIEST_SHOWN, SUSPECTS_SHOWN, UNKNOWN_WRITTEN = 10, 1000, 1000


def inspect(
    inputs: Inputs,
    options: Options,
    show_ids: bool,
    busiest_file: Location | None = None,
    unknown_file: Location | None = None,
) -> Inspection:
    """Count users and owners, and find suspect ids. Only `show_ids` and the two files let an id out."""
    for file in (busiest_file, unknown_file):
        if file is not None and file.exists():
            raise BoundingError(f"{file} exists, and may be a list that somebody has trimmed. Give another name.")
    if unknown_file is not None:
        _write_unknown_owners(unknown_file, inputs, options)
        options = replace(options, on_missing_owner="drop")  # or the very owners that it has listed would stop it
    problem, per_user = Problem.read(inputs, options), inputs.capacities
    keys, degrees = problem.keys, problem.graph.degrees
    doubts = find_suspect_ids(keys, degrees, options, per_user)
    suspects = doubts.describe(problem.first_place)

    def busiest(users: np.ndarray, count: int) -> dict[str, int]:
        users = users[np.argsort(-degrees[users], kind="stable")[:count]]
        return dict(sorted(zip(keys.take(users).to_pylist(), degrees[users].tolist(), strict=True)))

    if busiest_file is not None:
        capacities = capacities_of(keys, options.capacity, per_user)[0]
        top = find_busiest(degrees, keys, capacities, capacities)
        _write_users(busiest_file, keys.take(top), degrees[top])
    ids = None
    if show_ids:
        ids = {"busiest": busiest(np.arange(len(keys)), BUSIEST_SHOWN)}
        ids |= {kind: busiest(users, SUSPECTS_SHOWN) for kind, users in doubts.users.items()}
    return Inspection(
        records=problem.graph.record_count,
        users=len(keys),
        max_contribution=int(degrees.max(initial=0)),
        owners_per_record=tuple(OwnersBucket(*row[:3]) for row in buckets(frequencies(problem.graph.sizes), {})),
        empty_cells=_empty_cells(inputs, options),
        records_missing_owner=int(problem.owner_missing.sum()),
        merged_spellings=int(problem.spellings.sum()) - len(keys),
        unmatched_capacities=0 if per_user is None else pc.is_in(per_user.keys, keys).false_count,
        suspect_ids=sum(item.count for item in suspects),
        suspects=suspects,
        unknown_owners=problem.unknown and problem.unknown.owners,
        records_with_unknown_owner=problem.unknown and problem.unknown.records,
        ids=ids,
    )


def _write_unknown_owners(file: Location, inputs: Inputs, options: Options) -> None:
    if not options.uses_known_users:
        raise BoundingError("--write-unknown needs --known-users.")
    ids = read_record_ids(inputs.records, find_id_column(inputs.records, options.id_column))
    links = read_links(inputs.records, inputs.ownership, ids, options)
    records = Hypergraph.from_lists(links.counts, links.users, len(links.keys)).degrees
    unknown = np.flatnonzero(flag_unknown_users(links.keys, options, inputs.capacities))
    top = unknown[np.argsort(-records[unknown], kind="stable")[:UNKNOWN_WRITTEN]]
    _write_users(file, links.keys.take(top), records[top])


def _write_users(file: Location, keys: pa.Array, records: np.ndarray) -> None:
    rows = pa.table({"user_id": keys, "records": records})
    write_file(file, rows.schema, rows.to_batches())
    if file.is_local:
        Path(file.path).chmod(0o600)


def _empty_cells(inputs: Inputs, options: Options) -> dict[str, int]:
    source, names = inputs.ownership or inputs.records, options.owner_columns
    if not source.row_count:
        return {}
    if inputs.ownership is not None:
        names = link_owner_columns(source, link_id_column(source, options), options)
    empty = {}
    for path in resolve_owner_paths(source, names):
        found = (
            read_owners(batch, [path], options, lambda column, row: source.place(row, column))
            for batch in source.batches([path.column])
        )
        empty[".".join(filter(None, [path.column, path.inner]))] = source.row_count - sum(
            len(np.unique(owners.by_path[0][0])) for owners in found
        )
    return empty
