"""Publish the latest version again, without the records that newer rules have taken from it. No source is needed."""

from __future__ import annotations

import dataclasses
import logging
import secrets
from collections.abc import Iterable, Iterator
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import PrunedError
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.opening import open_ownership
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.late_owners import history_up_to, try_to_read_owners_again
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.pipeline.next_version import NextVersion
from contribution_bounding.pipeline.stored_cells import find_owners_in_cells
from contribution_bounding.publishing.checked_files import CheckedFiles
from contribution_bounding.publishing.holdings import find_holdings
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import FULL_ROW, add_late_owners, build_ledger
from contribution_bounding.publishing.ledger_scan import read_ledger_rows
from contribution_bounding.publishing.old_formats import UnstoredInputs, derive_ledger_rows, has_older_keys
from contribution_bounding.publishing.private_files import key_digest
from contribution_bounding.publishing.publication import publish_withdrawal
from contribution_bounding.publishing.rule_log import apply_shared_rules, commit_entry
from contribution_bounding.publishing.rule_tables import load_limits
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import has_same_placeholders, options_of_version
from contribution_bounding.publishing.versions import open_version
from contribution_bounding.results.steps import ChecksFailedError, StepResult, provenance_of
from contribution_bounding.rules.in_force import Changes
from contribution_bounding.selection.appending import flag_staying_records
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)

LINK_SCHEMA = pa.schema({"record_id": pa.large_string(), DEFAULT_OWNER_COLUMN: pa.large_list(pa.large_string())})


def catch_up(dataset: Dataset) -> None:
    """Read an older dataset's owners again, and try to replace a closed latest version."""
    try_to_read_owners_again(dataset)
    try:
        if manifest := republish_if_closed(dataset):
            log.warning("The latest version was closed, so version %d is published in its place.", manifest.version)
    except BoundingError as error:
        log.warning("The latest version breaks a newer rule, and is refused for training. %s", error)


def republish_if_closed(dataset: Dataset, unstored: UnstoredInputs | None = None) -> Manifest | None:
    """While the latest version is closed, publish it again under the rules in force. Return the last such version."""
    published = None
    while True:
        state = DatasetState.load(dataset)
        state = apply_shared_rules(state) if state.newest else state
        if state.newest is None or state.newest.version not in state.closed:
            return published
        work = dataset.root / "_ledger" / f"withdrawal-{secrets.token_hex(8)}-for-{state.last_version + 1}"
        try:
            work.parent.make_private_folder()
            published = _republish(state, state.newest, unstored or UnstoredInputs(), work)
        except (RaceLostError, PrunedError):
            log.info("Another run came first, so the withdrawal is made again.")
        except ChecksFailedError:
            if not _record_owners_in_cells(state):
                raise
        except (BoundingError, FileNotFoundError):
            if len(dataset.manifests()) == len(state.manifests):  # otherwise its files may have been pruned
                raise
        finally:
            work.remove()


def _record_owners_in_cells(state: DatasetState) -> bool:
    """Give users who are out the records among whose owners the check has found them. Return whether any were."""
    found = find_holdings(state, state.rules.out, despite_damage=True)
    if learnt := find_owners_in_cells(state, found):
        commit_entry(state, Changes("withdraw", learnt=learnt))
    return bool(learnt)


def _republish(state: DatasetState, newest: Manifest, unstored: UnstoredInputs, work: Location) -> Manifest:
    dataset = state.dataset
    options = _options_for_recount(state, newest, unstored)
    capacities = _find_capacities(state, newest, options)
    history = history_up_to(state, newest) if newest.mode == "append" else None

    leaving = _find_leaving_records(state, newest, history, options, unstored, capacities)
    version, records = NextVersion(dataset, newest, leaving, options), work / "records.parquet"
    (version.write_folder if history else version.write_file)(records)

    links = None
    if newest.link_table:
        # The check takes the owners of an append dataset from its ledger.
        ledger_rows = () if history else _snapshot_ledger_rows(state, newest, options, unstored)
        write_file(work / "links.parquet", LINK_SCHEMA, _links_of_staying_records(ledger_rows, leaving))
        links = Source("the ledger", [parquet_part(work / "links.parquet", "the ledger")])
        options = options.with_reading(options.reading._replace(columns=(DEFAULT_OWNER_COLUMN,), pattern=None))
    request = CheckRequest(
        records.called(f"what remains of version {newest.version}"),  # its file is gone when anybody reads of it
        options,
        _describe_records(state, newest, records),
        capacities=capacities if capacities.count else None,
        ownership=links,
        history=history,
        only_removes=True,
        side_folder=work,
    )
    checked = check(request, LocalBackend())
    checked = replace(
        checked,
        options=newest.options | {"aliases_sha256": key_digest(dataset, options.aliases_sha256)},
        capacities_sha256=newest.capacities_sha256,
        has_own_limits=newest.has_own_limits,
        warnings=newest.warnings or checked.warnings,  # taking records out settles no warning about the others
        records_withdrawn=len(leaving),
    )
    files = CheckedFiles.find(checked, lambda uri: work / uri.rpartition("/")[2])
    return publish_withdrawal(state, files, work.name, datetime.fromisoformat(newest.data_time))


def _describe_records(state: DatasetState, newest: Manifest, records: Location) -> StepResult:
    """Describe the next version's records. They come from where those of the latest did, and correct none of them."""
    result = StepResult(
        **provenance_of(newest),
        uri=records.uri,
        mode=newest.mode,
        dataset=state.dataset.root.uri,
        base=state.manifests[-1].path,
    )
    return replace(result, on_changed="keep")


def _options_for_recount(state: DatasetState, newest: Manifest, unstored: UnstoredInputs) -> Options:
    options = options_of_version(state.dataset, newest, missing_values=unstored.missing_values)
    if newest.records_missing_owner and not has_same_placeholders(state.dataset, newest, options):
        raise BoundingError(
            "The latest version keeps records with placeholder owners. List those with --missing-value."
        )
    capacity = state.capacity_without_limit(newest)
    aliases = state.rules.aliases if state.rules.aliases.count else None
    return dataclasses.replace(options, capacity=capacity, aliases=aliases, on_suspect_ids="warn")


def _find_capacities(state: DatasetState, newest: Manifest, options: Options) -> Capacities:
    # A run that ended a limit meant its own capacity, which may not be this version's. So that user loses nothing.
    limits, most = load_limits(state), max(options.capacity, newest.max_contribution)
    capacities = Capacities.of_rows(limits.set_column(1, "value", limits["value"].fill_null(most)))
    return capacities.with_opt_outs(state.rules.listed_as_out).merge_aliases(options.aliases)


def _find_leaving_records(
    state: DatasetState,
    newest: Manifest,
    history: AppendHistory | None,
    options: Options,
    unstored: UnstoredInputs,
    capacities: Capacities,
) -> pa.ChunkedArray:
    rules = state.rules
    found = find_holdings(state, rules.out, state.withdrawn_records, despite_damage=True).records_in(newest.version)
    unread = state.entries[newest.opt_outs_read :]
    have_caps_changed = any(entry.aliases or entry.limits or entry.late_owners for entry in unread)
    if newest.ledger and not has_older_keys(newest) and not have_caps_changed:
        return pa.chunked_array([found.array])

    # A new limit, an alias, a late owner or today's matching may put anybody over their cap, so everybody is counted.
    if history is not None:
        ledger = history.read_ledger(options)
    else:
        rows = pa.Table.from_batches(_snapshot_ledger_rows(state, newest, options, unstored), FULL_ROW)
        ledger = build_ledger(rows, np.full(len(rows), newest.version), options)
    return ledger.ids_leaving(flag_staying_records(ledger, options, capacities, (found | rules.records).array))


def _snapshot_ledger_rows(
    state: DatasetState, newest: Manifest, options: Options, unstored: UnstoredInputs
) -> Iterable[pa.RecordBatch]:
    if newest.ledger:
        rows = read_ledger_rows(state.dataset, newest) or ()
    elif newest.link_table and unstored.ownership is None:
        raise BoundingError("The latest version's owners came from a link table. Withdraw again, with --ownership.")
    else:
        ownership = open_ownership(unstored.ownership, options)
        rows = derive_ledger_rows(open_version(state.dataset, newest), options, ownership)
    late = state.late_owners_in([newest])
    return (add_late_owners(batch, newest.version, late) for batch in rows)


def _links_of_staying_records(ledger: Iterable[pa.RecordBatch], leaving: pa.ChunkedArray) -> Iterator[pa.RecordBatch]:
    """Yield the staying records' owners as they are stored, with a null for an owner who is unknown."""
    for batch in ledger:
        staying = batch.filter(pc.invert(pc.is_in(batch["record_id"], leaving)))
        yield pa.record_batch([staying["record_id"], staying["owners"]], schema=LINK_SCHEMA)
        unknown = staying["record_id"].filter(staying["owner_missing"])
        yield pa.record_batch([unknown, pa.nulls(len(unknown), staying["owners"].type)], schema=LINK_SCHEMA)
