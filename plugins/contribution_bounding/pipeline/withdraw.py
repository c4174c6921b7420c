"""Take users or records out of a dataset at once, with no source."""

from __future__ import annotations

import dataclasses
import logging
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.matching import MATCHING_VERSION, current_keys
from contribution_bounding.ownership.opening import open_ownership
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.local import LocalBackend, staying_rows
from contribution_bounding.pipeline.requests import Request, read_wanted
from contribution_bounding.pipeline.target import Target
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.commit import RaceLostError, commit, parcel_of
from contribution_bounding.publishing.dataset import Dataset, latest
from contribution_bounding.publishing.holdings import Wanted
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, History, as_released
from contribution_bounding.publishing.manifest import Manifest, PrunedError
from contribution_bounding.publishing.opt_outs import OptOuts, as_array, with_aliases_of
from contribution_bounding.results.requests import Withdrawal
from contribution_bounding.results.settings import Run
from contribution_bounding.results.steps import Handoff, Published
from contribution_bounding.selection.appending import staying_records
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.storage import Location
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)

LINK_SCHEMA = pa.schema({"record_id": pa.large_string(), DEFAULT_OWNER_COLUMN: pa.large_list(pa.large_string())})


@dataclass(frozen=True)
class Hints:
    """What a version of format 1 has not stored."""

    ownership: Location | None = None
    missing_values: tuple[str, ...] = ()


NO_HINTS = Hints()


def withdraw(request: Request, hints: Hints = NO_HINTS) -> Withdrawal:
    dataset = Dataset(request.dataset)
    state = OptOuts.read(dataset)
    asked = read_wanted(request, state)
    while True:
        users, records = asked.users - state.by_command, asked.records - state.records
        new = Wanted(as_array(users), as_array(records), asked.exact_ids)
        # First, so that the versions which hold them are closed even if this process goes no further.
        if (found := state.record("withdraw", new) if new else holdings.Holdings()) is not None:
            break
        state = OptOuts.read(dataset)
    newly = [ids for ids in asked.each_user if ids & users]
    unmatched = sum(not ids & found.records.keys() for ids in newly) + len(records - found.versions.keys())
    manifest = reopen(dataset, hints)
    return Withdrawal(
        users=len(newly),
        records=len(records),
        unmatched=0 if found.unknown else unmatched,
        version=manifest.version if manifest else None,
        records_withdrawn=manifest.records_withdrawn if manifest else 0,
        versions_closed=tuple(sorted(OptOuts.read(dataset).closed())),
    )


def latest_version(root: Location) -> Published:
    newest = latest((dataset := Dataset(root)).manifests())
    assert newest is not None
    return dataset.describe_with_history(newest)


def reopen(dataset: Dataset, hints: Hints = NO_HINTS) -> Manifest | None:
    """Publish the latest version again without what has opted out, for as long as it is closed."""
    published = None
    while (newest := latest((state := OptOuts.read(dataset)).manifests)) and newest.version in state.closed():
        work = dataset.root / "_ledger" / f"withdrawal-{secrets.token_hex(8)}-for-{state.manifests[-1].version + 1}"
        try:
            work.parent.make_private_folder()
            published = _publish_without(state, newest, hints, work)
        except (RaceLostError, PrunedError):
            log.info("Another run came first, so the withdrawal is made again.")
        except (BoundingError, FileNotFoundError):
            if len(dataset.manifests()) == len(state.manifests):  # otherwise its files may have been pruned
                raise
        finally:
            work.remove()
    return published


def _publish_without(state: OptOuts, newest: Manifest, hints: Hints, work: Location) -> Manifest:
    dataset, backend, data_time = state.dataset, LocalBackend(), datetime.fromisoformat(newest.data_time)
    options = holdings.stored_options(dataset, newest, missing_values=hints.missing_values)
    if options.missing_values_sha256 != newest.options.get("missing_values_sha256") and newest.records_missing_owner:
        raise BoundingError(
            "The latest version keeps records with placeholder owners. List those with --missing-value."
        )
    # Taking records out breaks no cap, so each user is held to the most that anybody was allowed.
    most = max(options.capacity, newest.max_contribution) if newest.capacities_sha256 else options.capacity
    options = dataclasses.replace(options, capacity=most, on_suspect_ids="warn")
    users = current_keys(as_array(state.users), options).drop_null().unique()
    zeros = Capacities(users, np.zeros(len(users), np.int64))

    leaving = _leaving(state, newest, options, hints, zeros)
    rows = staying_rows(dataset, newest, leaving, options)
    write_file(file := work / "records.parquet", rows.schema, rows.batches(), rows.row_count)

    links = None
    if newest.link_table:
        # The check takes the owners of an append dataset from its ledger.
        stored = () if newest.mode == "append" else _rows(dataset, newest, options, hints)
        write_file(work / "links.parquet", LINK_SCHEMA, _links(stored, leaving))
        links = Source("the ledger", [parquet_part(work / "links.parquet", "the ledger")])
        options = dataclasses.replace(options, owner_columns=(DEFAULT_OWNER_COLUMN,), owner_pattern=None)
    before = Handoff(uri=str(file), mode=newest.mode, dataset=str(dataset.root), base=state.manifests[-1].path)
    capacities = pa.table({"user_id": zeros.keys, "capacity": zeros.values}) if len(users) else None
    target = Target(dataset.root, newest.mode, data_time)
    checked = check(
        CheckRequest(file, options, before, capacities, links, target=target, side=work, is_withdrawal=True), backend
    )
    inherited = ("options", "capacities_sha256", "has_own_limits", "window", "snapshot", "types_inferred")
    checked = replace(checked, **{name: getattr(newest, name) for name in inherited}, records_withdrawn=len(leaving))
    parcel = parcel_of(checked, lambda uri: work / uri.rpartition("/")[2])
    run = Run.of("", work.name, "withdraw")
    return commit(dataset, parcel, run, data_time, backend.copy_while_hashing, is_run=False)


def _leaving(state: OptOuts, newest: Manifest, options: Options, hints: Hints, zeros: Capacities) -> pa.ChunkedArray:
    """The ids of the records that must go."""
    dataset, records = state.dataset, as_array(state.records)
    if newest.ledger and newest.matching_version == MATCHING_VERSION:
        wanted = Wanted(as_array(with_aliases_of(state.users, options)), records, options.exact_ids)
        found = holdings.find(dataset, state.manifests if newest.mode == "append" else [newest], wanted)
        return pa.chunked_array(
            [as_array([record for record, held in found.versions.items() if newest.version in held])]
        )
    # Today's matching may merge two spellings into one user who is over the cap, so everybody is counted.
    if newest.mode == "append":
        released = History.read(dataset, newest.version).read_ledger(options)
    else:
        rows = pa.Table.from_batches(_rows(dataset, newest, options, hints), LEDGER_SCHEMA)
        released = as_released(rows, np.full(len(rows), newest.version), options)
    return released.leaving(staying_records(released, options, zeros, records))


def _rows(dataset: Dataset, newest: Manifest, options: Options, hints: Hints) -> Iterable[pa.RecordBatch]:
    """The ledger of a snapshot, or the one that it would have had."""
    if newest.ledger:
        return holdings.ledger_batches(dataset, newest) or ()
    if newest.link_table and hints.ownership is None:
        raise BoundingError("The latest version's owners came from a link table. Withdraw again, with --ownership.")
    rows = holdings.rows_of_data(dataset.open_version(newest), options, open_ownership(hints.ownership, options))
    return list(rows.to_batches())


def _links(ledger: Iterable[pa.RecordBatch], leaving: pa.ChunkedArray) -> Iterator[pa.RecordBatch]:
    """The staying records' owners as they are stored, with a null for one who is unknown."""
    for batch in ledger:
        staying = batch.filter(pc.invert(pc.is_in(batch["record_id"], leaving)))
        yield pa.record_batch([staying["record_id"], staying["owners"]], schema=LINK_SCHEMA)
        unknown = staying["record_id"].filter(staying["owner_missing"])
        yield pa.record_batch([unknown, pa.nulls(len(unknown), staying["owners"].type)], schema=LINK_SCHEMA)
