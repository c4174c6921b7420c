"""Publish the latest version again, without the records that newer rules have taken from it. No source is needed."""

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
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.matching import MATCHING_VERSION
from contribution_bounding.ownership.opening import open_ownership
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.pipeline.next_version import NextVersion
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.checked_files import CheckedFiles
from contribution_bounding.publishing.holdings import IdSet, find_holdings
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import FULL_ROW, build_ledger
from contribution_bounding.publishing.private_files import as_array, key_digest
from contribution_bounding.publishing.publication import publish_withdrawal
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.stored_options import has_same_placeholders, options_of_version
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
    "capacities_sha256",
    "has_own_limits",
    "window",
    "time_column",
    "retain_for",
    "expired_before",
    "missing_columns",
    "added_columns",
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
    """While the latest version is closed, publish it again under the rules in force. Return the last such version."""
    published = None
    while True:
        rule_log = RuleLog.read(dataset)
        newest = latest(rule_log.manifests)
        if newest is None or newest.version not in rule_log.closed_versions():
            return published
        work = dataset.root / "_ledger" / f"withdrawal-{secrets.token_hex(8)}-for-{rule_log.manifests[-1].version + 1}"
        try:
            work.parent.make_private_folder()
            published = _republish(rule_log, newest, format_1 or Format1Inputs(), work)
        except (RaceLostError, PrunedError):
            log.info("Another run came first, so the withdrawal is made again.")
        except (BoundingError, FileNotFoundError):
            if len(dataset.manifests()) == len(rule_log.manifests):  # otherwise its files may have been pruned
                raise
        finally:
            work.remove()


def _republish(rule_log: RuleLog, newest: Manifest, format_1: Format1Inputs, work: Location) -> Manifest:
    dataset = rule_log.dataset
    options = _options_for_recount(rule_log, newest, format_1)
    # A run that dropped a limit meant its own capacity, which may not be this version's. So that user loses nothing.
    dropped = dict.fromkeys(rule_log.rules.limits, max(options.capacity, newest.max_contribution))
    capacities = Capacities.of(dropped | rule_log.rules.capacities()).merge_aliases(options.aliases)
    history = AppendHistory.read(dataset, newest.version) if newest.mode == "append" else None

    leaving = _find_leaving_records(rule_log, newest, history, options, format_1, capacities)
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
        StepResult(uri=records.uri, mode=newest.mode, dataset=dataset.root.uri, base=rule_log.manifests[-1].path),
        capacities=capacities if len(capacities.keys) else None,
        ownership=links,
        history=history,
        may_be_empty=True,
        side_folder=work,
    )
    inherited = {name: getattr(newest, name) for name in INHERITED_FIELDS}
    inherited["options"] = newest.options | {"aliases_sha256": key_digest(dataset, options.aliases_sha256)}
    checked = check(request, LocalBackend())
    warnings = newest.warnings or checked.warnings  # taking records out settles no doubt about the others
    checked = replace(checked, **inherited, warnings=warnings, records_withdrawn=len(leaving))
    files = CheckedFiles.find(checked, lambda uri: work / uri.rpartition("/")[2])
    return publish_withdrawal(rule_log, files, work.name, datetime.fromisoformat(newest.data_time))


def _options_for_recount(rule_log: RuleLog, newest: Manifest, format_1: Format1Inputs) -> Options:
    dataset, rules = rule_log.dataset, rule_log.rules
    options = options_of_version(dataset, newest, missing_values=format_1.missing_values)
    if newest.records_missing_owner and not has_same_placeholders(dataset, newest, options):
        raise BoundingError(
            "The latest version keeps records with placeholder owners. List those with --missing-value."
        )
    # Releases before 0.3.0 recorded no limits. Then each user is held to the most that anybody was allowed.
    has_unknown_limits = newest.capacities_sha256 and (rule_log.has_unrecorded_limits or not rules.limits)
    capacity = max(options.capacity, newest.max_contribution) if has_unknown_limits else options.capacity
    aliases = Aliases.of(rules.aliases) if rules.aliases else None
    return dataclasses.replace(options, capacity=capacity, aliases=aliases, on_suspect_ids="warn")


def _find_leaving_records(
    rule_log: RuleLog,
    newest: Manifest,
    history: AppendHistory | None,
    options: Options,
    format_1: Format1Inputs,
    capacities: Capacities,
) -> pa.ChunkedArray:
    have_caps_changed = any(entry.aliases or entry.limits for entry in rule_log.entries[newest.opt_outs_read :])
    if newest.ledger and newest.matching_version == MATCHING_VERSION and not have_caps_changed:
        out = IdSet(rule_log.rules.out, rule_log.rules.records, rule_log.id_rules)
        versions_of = find_holdings(
            rule_log.dataset, history.manifests if history else [newest], out
        ).versions_of_record
        return pa.chunked_array([as_array(record for record in versions_of if newest.version in versions_of[record])])
    # A new limit, an alias or today's matching may put anybody over their cap, so everybody is counted.
    if history is not None:
        ledger = history.read_ledger(options)
    else:
        rows = pa.Table.from_batches(_snapshot_ledger_rows(rule_log.dataset, newest, options, format_1), FULL_ROW)
        ledger = build_ledger(rows, np.full(len(rows), newest.version), options)
    return ledger.ids_leaving(flag_staying_records(ledger, options, capacities, as_array(rule_log.rules.records)))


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
