"""Read the owners as a run would, and say what was found. Nothing is selected."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import capacities_of
from contribution_bounding.ownership.links import link_id_column, link_owner_columns
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.owner_columns import read_owners, resolve_owner_paths
from contribution_bounding.ownership.suspects import find_suspect_ids
from contribution_bounding.results.commands import Inspection, OwnersBucket
from contribution_bounding.selection.busiest import find_busiest
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.summary import buckets, frequencies
from contribution_bounding.tables.writing import write_file

BUSIEST_SHOWN, SUSPECTS_SHOWN = 10, 1000


def inspect(inputs: Inputs, options: Options, show_ids: bool, busiest_file: Location | None = None) -> Inspection:
    """Count users and owners, and find suspect ids. Only `show_ids` and `busiest_file` let an id out."""
    if busiest_file is not None and busiest_file.exists():
        raise BoundingError(f"{busiest_file} exists, and may be a list that somebody has trimmed. Give another name.")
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
        rows = pa.table({"user_id": keys.take(top), "records": degrees[top]})
        write_file(busiest_file, rows.schema, rows.to_batches())
        if busiest_file.is_local:
            Path(busiest_file.path).chmod(0o600)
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
        ids=ids,
    )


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
