"""Select, and stream the kept records to a file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.data.inputs import Inputs
from contribution_bounding.data.records import find_id_column, positions_in, read_record_ids
from contribution_bounding.data.source import Source
from contribution_bounding.data.storage import Location
from contribution_bounding.data.writing import refuse_overwriting, write_file, writer_for
from contribution_bounding.errors import NothingToPublish
from contribution_bounding.options import Options
from contribution_bounding.publishing.dataset import Dataset
from contribution_bounding.publishing.ledger import Ledger, open_version, require_same_matching
from contribution_bounding.selection.appending import select_addition
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select


@dataclass(frozen=True)
class BoundRequest:
    records: Location
    options: Options
    destination: Location
    capacities: Any = None
    ownership: Location | None = None
    dataset: Dataset | None = None  # in append mode
    ids_needed_for: str | None = None
    add_positions: bool = True  # so that a check can trace records that have no ids


def bound_records(request: BoundRequest) -> dict[str, Any]:
    options, destination, base = request.options, request.destination, None
    writer_for(destination)
    refuse_overwriting(destination, request.records, request.ownership, request.capacities)
    inputs = Inputs.open(request.records, request.ownership, request.capacities, options)
    if request.dataset is None:
        summary = _bound_snapshot(inputs, request)
    else:
        summary, base = _bound_addition(inputs, options, destination, request.dataset)
    return describe_bounded(request, summary, base, inputs.capacities.digest() if inputs.capacities else None)


def describe_bounded(
    request: BoundRequest, summary: dict[str, Any], base: str | None, capacities_digest: str | None
) -> dict[str, Any]:
    return {
        "uri": str(request.destination),
        "summary": summary,
        "options": request.options.describe(),
        "capacities_sha256": capacities_digest,
        "extract_uri": str(request.records),
        "ownership_uri": request.ownership and str(request.ownership),
        "mode": "replace" if request.dataset is None else "append",
        "dataset": request.dataset and str(request.dataset.root),
        "base": base,
    }


def _bound_snapshot(inputs: Inputs, request: BoundRequest) -> dict[str, Any]:
    options = request.options
    records = inputs.records
    selection = select(Problem.read(inputs, options, ids_needed_for=request.ids_needed_for), options, inputs.capacities)
    schema, batches = records.schema, records.where(selection.kept)
    if request.add_positions and records.find(options.id_column) is None:
        schema = schema.append(pa.field(options.id_column, pa.int64()))
        batches = _with_positions(batches, np.flatnonzero(selection.kept), options.id_column)
    write_file(request.destination, schema, batches, selection.summary["records_kept"])
    return selection.summary


def _bound_addition(
    inputs: Inputs, options: Options, destination: Location, dataset: Dataset
) -> tuple[dict[str, Any], str | None]:
    """Write the dataset's next version whole. Return the summary, and the folder of the version before."""
    ledger = Ledger.read(dataset)
    require_same_matching(ledger.head, options, inputs.ownership is not None, dataset.root)
    addition = select_addition(inputs, options, ledger)
    summary = addition.summary
    require_change(summary)

    whole, chosen = inputs.records, addition.added
    if ledger.head is not None:
        earlier = open_version(dataset, ledger.head)
        ids = read_record_ids(earlier, find_id_column(earlier, options.id_column))
        whole, chosen = earlier, np.append(addition.staying, False)[positions_in(ids, ledger.ids)]
        if summary["records_kept"]:  # an extract that adds nothing must not change the columns either
            whole = Source(str(destination), [*earlier.parts, *inputs.records.parts])
            chosen = np.concatenate([chosen, addition.added])
    write_file(destination, whole.schema, whole.where(chosen), int(chosen.sum()))
    return summary, ledger.head["path"] if ledger.head else None


def require_change(summary: dict[str, Any]) -> None:
    if summary["records_kept"] or summary["records_withdrawn"]:
        return
    why = (
        f"Of {summary['records_in']:,} extracted records, {summary['records_seen_before']:,} had been released before, "
        "and the rest have an owner who is missing or has no room"
    )
    why = why if summary["records_in"] else "The extract is empty"
    raise NothingToPublish(f"{why}. Nothing has to be withdrawn, so no version is published.")


def _with_positions(batches: Iterator[pa.RecordBatch], positions: np.ndarray, name: str) -> Iterator[pa.RecordBatch]:
    start = 0
    for batch in batches:
        yield batch.append_column(name, pa.array(positions[start : start + len(batch)]))
        start += len(batch)
