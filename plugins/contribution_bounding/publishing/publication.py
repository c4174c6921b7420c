"""Publish checked records as a version that keeps the rules. `core.commit` makes that atomic.

A version keeps the rules in the entries that it has read. They are read after the copy, so that little time passes
between that last look and the commit. An entry that lands in between closes the version: see `core.access`.
"""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator
from datetime import datetime
from itertools import takewhile

from msgspec.structs import replace

from contribution_bounding.core.columns import fold
from contribution_bounding.core.commit import BuildsOn, HasMode, RaceLostError, commit_version
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import (
    RULES_FORMAT,
    LogEntry,
    Manifest,
    Publisher,
    Recount,
    StatedCeiling,
)
from contribution_bounding.core.storage import copy_while_hashing
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.capacities import Capacities, capacities_of
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.publishing.checked_files import CheckedFiles, copy_version
from contribution_bounding.publishing.holdings import IdSet, count_by_user, find_holdings, read_gained_rows
from contribution_bounding.publishing.ledger import since_last_snapshot
from contribution_bounding.publishing.private_files import key_digest, store_table, tabulate_ids
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.rules import Rules, Stated
from contribution_bounding.publishing.run_rules import Plan, RunRules
from contribution_bounding.publishing.sharing import Copier
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.results.steps import Checked, LogPosition

log = logging.getLogger(__name__)


def publish_run(
    dataset: Dataset,
    files: CheckedFiles,
    run: Publisher,
    data_time: datetime,
    copy: Copier,
    ceiling: StatedCeiling | None = None,
) -> Manifest:
    """Publish a run's records, and record what it changes in the rules."""
    checked = files.checked

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = copy_version(dataset, files, run, data_time, copy, number, folder_name)
        options = options_of_version(dataset, manifest)
        stated = files.read_stated(data_time, options, ceiling)
        position = checked.log_position or _find_position_by_clock(dataset, checked, run)
        plan = RunRules(dataset, manifest.mode, position, stated, options, checked.dataset is not None).record()
        if _holds_somebody_out(plan.log, plan.rules, manifest) or _breaks_a_cap(plan, manifest, options):
            raise _refusal(dataset, checked)
        warnings = _warn_of_rules(manifest, plan, stated)
        limits = {key: limit for key, limit in plan.rules.capacities().items() if limit}
        inherited_digest = Capacities.of(limits).digest() if limits and stated.capacities is None else None
        has_full_rows = manifest.on_changed == "update" or manifest.expired_before
        needs_rules_format = manifest.exempt or has_full_rows or any((stated.capacities or {}).values())
        digests = {name: digest for name, digest in manifest.options.items() if name.endswith("_sha256")}
        return replace(
            manifest,
            format_version=RULES_FORMAT if needs_rules_format else plan.log.format_version,
            options=manifest.options | {name: key_digest(dataset, digest) for name, digest in digests.items()},
            capacities_sha256=key_digest(dataset, manifest.capacities_sha256 or inherited_digest),
            has_own_limits=manifest.has_own_limits or inherited_digest is not None,
            opt_outs_read=len(plan.log.entries),
            opt_outs_known=True,
            opt_outs_lifted=len(plan.lifted),
            lifted=store_table(dataset, f"_ledger/{folder_name}/lifted.parquet", tabulate_ids(plan.lifted)),
            recounts=tuple(_recount_for_gained_owners(plan, manifest)),
            warnings=(*manifest.warnings, *warnings),
        )

    builds_on = [BuildsOn(checked.base)] if checked.mode == "append" else []
    return commit_version(dataset, run, [HasMode(checked.mode), *builds_on], write_files)


def publish_withdrawal(rule_log: RuleLog, files: CheckedFiles, name: str, data_time: datetime) -> Manifest:
    """Publish the latest version again, cut down to the rules in this log. That changes no rule."""
    dataset, publisher = rule_log.dataset, Publisher.of(dag_id="", run_id=name, task_id="withdraw")

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = copy_version(dataset, files, publisher, data_time, copy_while_hashing, number, folder_name)
        if _holds_somebody_out(rule_log, rule_log.rules, manifest):
            raise BoundingError(f"The opted-out records of {dataset.root} could not all be told, so none is published.")
        if dataset.last_number(LogEntry) != len(rule_log.entries):
            raise RaceLostError(dataset)
        return replace(
            manifest,
            format_version=rule_log.format_version,
            opt_outs_read=len(rule_log.entries),
            opt_outs_known=not rule_log.manifests[-1].has_unrecorded_opt_outs,
        )

    return commit_version(dataset, publisher, [BuildsOn(files.checked.base)], write_files)


def _find_position_by_clock(dataset: Dataset, checked: Checked, run: Publisher) -> LogPosition:
    """Count the entries from before the check, which could not note their number as it knew no dataset."""
    if checked.began_at is None:  # the check was made by an earlier release
        return LogPosition(0, run.key)
    began_at = datetime.fromisoformat(checked.began_at)
    times = (datetime.fromisoformat(entry.recorded_at) for entry in dataset.read_all(LogEntry))
    return LogPosition(len(list(takewhile(lambda time: time < began_at, times))), run.key)


def _chain_of(rule_log: RuleLog, manifest: Manifest) -> list[Manifest]:
    """Return the versions whose ledgers tell who is in this one."""
    earlier = [item for item in rule_log.manifests if item.version < manifest.version]
    return list(since_last_snapshot([*earlier, manifest])) if manifest.mode == "append" else [manifest]


def _recount_for_gained_owners(plan: Plan, manifest: Manifest) -> Iterator[Recount]:
    """Yield the b of each earlier version in which an owner whom this one adds to a record has more than it states."""
    rule_log = plan.log
    if (gains := read_gained_rows(rule_log.dataset, [manifest])) is None:
        return
    owners = user_keys(gains["owners"].combine_chunks().flatten(), rule_log.id_rules, lambda index: "the ledger")
    ids = IdSet(plan.rules.all_ids_of(owners.drop_null().to_pylist()), set(), rule_log.id_rules)
    for earlier, counts in count_by_user(rule_log.dataset, [*rule_log.manifests, manifest], ids, plan.rules):
        if counts is not None and counts.most > earlier.max_contribution:
            yield Recount(earlier.version, counts.most)


def _holds_somebody_out(rule_log: RuleLog, rules: Rules, manifest: Manifest) -> bool:
    out = IdSet(rules.out, rules.records, rule_log.id_rules)
    return manifest.version in find_holdings(rule_log.dataset, _chain_of(rule_log, manifest), out).versions_holding


def _breaks_a_cap(plan: Plan, manifest: Manifest, options: Options) -> bool:
    """Tell whether an alias or a limit that the check did not know puts a user over their capacity, or over the b."""
    rules, own_aliases = plan.rules, dict(options.aliases.pairs()) if options.aliases else {}
    if options.group_capacity and own_aliases != rules.aliases:
        return True
    # An id whose limit was dropped has no say in the pattern, which may cut it to somebody else's.
    named = {
        *(key for key, limit in rules.limits.items() if limit is not None or not options.owner_pattern),
        *(key for aliases in (rules.aliases, own_aliases) for pair in aliases.items() for key in pair),
    }
    if not named:
        return False
    ids = IdSet(named, set(), plan.log.id_rules)
    _, counts = deque(count_by_user(plan.log.dataset, _chain_of(plan.log, manifest), ids, rules), maxlen=1).pop()
    if counts is None:
        return True
    per_user = Capacities.of(rules.capacities()).merge_aliases(Aliases.of(rules.aliases))
    capacities, _ = capacities_of(counts.users, options.capacity, per_user)
    return counts.most > manifest.max_contribution or bool((counts.records > capacities).any())


def _refusal(dataset: Dataset, checked: Checked) -> BoundingError:
    if checked.dataset is not None:  # bounding kept the rules that it saw, so this one is newer
        return RaceLostError(dataset)
    return BoundingError(
        f"These records include some that were opted out of {dataset.root}, or break an alias or a limit that it "
        "has, or their owners cannot be told. So they are not published. Set dataset= on the bounding task, so that "
        "it keeps the dataset's rules."
    )


def _warn_of_rules(now: Manifest, plan: Plan, stated: Stated) -> list[str]:
    """Log and return what this version no longer protects, and what its run asked for in vain."""
    earlier = [item for item in plan.log.manifests if item.version < now.version]
    before, unreported = latest(earlier), plan.log.entries[earlier[-1].opt_outs_read if earlier else 0 :]
    warnings = [warning for entry in unreported for warning in entry.warnings]
    if plan.lifted:
        warnings.append(f"Opt-outs that this run's capacities no longer hold, and so lift: {len(plan.lifted):,}.")
    if held := sum(limit > (plan.rules.limits.get(key) or 0) for key, limit in (stated.capacities or {}).items()):
        warnings.append(f"Personal limits that were not raised, as only a run for the newest data can do so: {held:,}.")
    if stated.ceiling and stated.ceiling.after(plan.rules.ceiling) != plan.rules.ceiling:
        warnings.append(f"max_epsilon stays {plan.rules.ceiling}, as only a run for the newest data can raise it.")
    if before is not None:
        unlike = f"Unlike version {before.version}, this one does not read"
        still_read = set(map(fold, now.options["owner_columns"]))
        if gone := [name for name in before.options["owner_columns"] if fold(name) not in still_read]:
            warnings.append(
                f"{unlike} the owners in {', '.join(gone)}: those people now have no cap and no privacy guarantee."
            )
        if before.options["capacity"] == 0 and now.options["capacity"] > 0:
            warnings.append(f"{unlike} a consent list: users who were never on it are now published.")
        if plan.log.has_unrecorded_limits and before.capacities_sha256 and not now.capacities_sha256:
            warnings.append(f"{unlike} per-user capacities: opt-outs go on, but other limits do not.")
    for warning in warnings:
        log.warning("%s", warning)
    return warnings
