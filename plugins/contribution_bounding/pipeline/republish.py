"""Publish the latest version again, without the records that an opt-out has taken from it. No source is needed."""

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

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import PrunedError
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.matching import MATCHING_VERSION, current_keys
from contribution_bounding.ownership.opening import open_ownership
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.pipeline.next_version import NextVersion
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.holdings import IdSet, as_array, find_holdings
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, AppendHistory, build_ledger
from contribution_bounding.publishing.opt_outs import OptOuts, add_aliases
from contribution_bounding.publishing.publication import CheckedFiles, publish_withdrawal
from contribution_bounding.publishing.versions import open_version
from contribution_bounding.results.steps import StepResult
from contribution_bounding.selection.appending import flag_staying_records
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)

LINK_SCHEMA = pa.schema({"record_id": pa.large_string(), DEFAULT_OWNER_COLUMN: pa.large_list(pa.large_string())})
# The new version differs from the old one only in its records, so its manifest takes these over.
INHERITED_FIELDS = (
    "options",
    "capacities_sha256",
    "has_own_limits",
    "window",
    "snapshot",
    "types_inferred",
    "ids_are_positions",
)


@dataclass(frozen=True)
class Format1Inputs:
    """What a version of format 1 has not stored, so that the user must give it again."""

    ownership: Location | None = None
    missing_values: tuple[str, ...] = ()


def republish_if_closed(dataset: Dataset, format_1: Format1Inputs | None = None) -> Manifest | None:
    """While the latest version is closed, publish it again without what has opted out. Return the last such version."""
    published = None
    while True:
        opt_outs = OptOuts.read(dataset)
        newest = latest(opt_outs.manifests)
        if newest is None or newest.version not in opt_outs.closed_versions():
            return published
        work = dataset.root / "_ledger" / f"withdrawal-{secrets.token_hex(8)}-for-{opt_outs.manifests[-1].version + 1}"
        try:
            work.parent.make_private_folder()
            published = _republish(opt_outs, newest, format_1 or Format1Inputs(), work)
        except (RaceLostError, PrunedError):
            log.info("Another run came first, so the withdrawal is made again.")
        except (BoundingError, FileNotFoundError):
            if len(dataset.manifests()) == len(opt_outs.manifests):  # otherwise its files may have been pruned
                raise
        finally:
            work.remove()


def _republish(opt_outs: OptOuts, newest: Manifest, format_1: Format1Inputs, work: Location) -> Manifest:
    dataset = opt_outs.dataset
    options = _options_for_recount(dataset, newest, format_1)
    users = current_keys(as_array(opt_outs.users), options).drop_null().unique()
    capacities = Capacities(users, np.zeros(len(users), np.int64))
    history = AppendHistory.read(dataset, newest.version) if newest.mode == "append" else None

    leaving = _find_leaving_records(opt_outs, newest, history, options, format_1, capacities)
    version, records = NextVersion(dataset, newest, leaving, options), work / "records.parquet"
    (version.write_folder if history else version.write_file)(records)

    links = None
    if newest.link_table:
        # The check takes the owners of an append dataset from its ledger.
        ledger_rows = () if history else _snapshot_ledger_rows(dataset, newest, options, format_1)
        write_file(work / "links.parquet", LINK_SCHEMA, _links_of_staying_records(ledger_rows, leaving))
        links = Source("the ledger", [parquet_part(work / "links.parquet", "the ledger")])
        options = dataclasses.replace(options, owner_columns=(DEFAULT_OWNER_COLUMN,), owner_pattern=None)
    request = CheckRequest(
        records,
        options,
        StepResult(uri=records.uri, mode=newest.mode, dataset=dataset.root.uri, base=opt_outs.manifests[-1].path),
        capacities=pa.table({"user_id": users, "capacity": capacities.values}) if len(users) else None,
        ownership=links,
        history=history,
        may_be_empty=True,
        side_folder=work,
    )
    inherited = {name: getattr(newest, name) for name in INHERITED_FIELDS}
    checked = check(request, LocalBackend())
    warnings = newest.warnings or checked.warnings  # taking records out settles no doubt about the others
    checked = replace(checked, **inherited, warnings=warnings, records_withdrawn=len(leaving))
    files = CheckedFiles.find(checked, lambda uri: work / uri.rpartition("/")[2])
    return publish_withdrawal(dataset, files, work.name, datetime.fromisoformat(newest.data_time))


def _options_for_recount(dataset: Dataset, newest: Manifest, format_1: Format1Inputs) -> Options:
    options = holdings.options_of_version(dataset, newest, missing_values=format_1.missing_values)
    if newest.records_missing_owner and options.missing_values_sha256 != newest.options.get("missing_values_sha256"):
        raise BoundingError(
            "The latest version keeps records with placeholder owners. List those with --missing-value."
        )
    # Taking records out breaks no cap, so each user is held to the most that anybody was allowed.
    capacity = max(options.capacity, newest.max_contribution) if newest.capacities_sha256 else options.capacity
    return dataclasses.replace(options, capacity=capacity, on_suspect_ids="warn")


def _find_leaving_records(
    opt_outs: OptOuts,
    newest: Manifest,
    history: AppendHistory | None,
    options: Options,
    format_1: Format1Inputs,
    capacities: Capacities,
) -> pa.ChunkedArray:
    if newest.ledger and newest.matching_version == MATCHING_VERSION:
        out = IdSet(add_aliases(opt_outs.users, options), opt_outs.records, options.id_rules)
        versions_of = find_holdings(
            opt_outs.dataset, history.manifests if history else [newest], out
        ).versions_of_record
        return pa.chunked_array([as_array(record for record in versions_of if newest.version in versions_of[record])])
    # Today's matching may merge two spellings into one user who is over the cap, so everybody is counted.
    if history is not None:
        ledger = history.read_ledger(options)
    else:
        rows = pa.Table.from_batches(_snapshot_ledger_rows(opt_outs.dataset, newest, options, format_1), LEDGER_SCHEMA)
        ledger = build_ledger(rows, np.full(len(rows), newest.version), options)
    return ledger.ids_leaving(flag_staying_records(ledger, options, capacities, as_array(opt_outs.records)))


def _snapshot_ledger_rows(
    dataset: Dataset, newest: Manifest, options: Options, format_1: Format1Inputs
) -> Iterable[pa.RecordBatch]:
    if newest.ledger:
        return holdings.read_ledger_rows(dataset, newest) or ()
    if newest.link_table and format_1.ownership is None:
        raise BoundingError("The latest version's owners came from a link table. Withdraw again, with --ownership.")
    ownership = open_ownership(format_1.ownership, options)
    return holdings.derive_ledger_rows(open_version(dataset, newest), options, ownership)


def _links_of_staying_records(ledger: Iterable[pa.RecordBatch], leaving: pa.ChunkedArray) -> Iterator[pa.RecordBatch]:
    """Yield the staying records' owners as they are stored, with a null for an owner who is unknown."""
    for batch in ledger:
        staying = batch.filter(pc.invert(pc.is_in(batch["record_id"], leaving)))
        yield pa.record_batch([staying["record_id"], staying["owners"]], schema=LINK_SCHEMA)
        unknown = staying["record_id"].filter(staying["owner_missing"])
        yield pa.record_batch([unknown, pa.nulls(len(unknown), staying["owners"].type)], schema=LINK_SCHEMA)
