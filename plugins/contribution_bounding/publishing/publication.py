"""Publish checked records as a version that keeps the rules. `core.commit` makes that atomic.

A version keeps the rules in the entries that it has read. They are read after the copy, so that little time passes
between that last look and the commit. An entry that lands in between closes the version: see `core.access`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

from msgspec.structs import replace

from contribution_bounding.core.commit import BuildsOn, HasMode, RaceLostError, commit_version
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import (
    RULES_FORMAT,
    USES_KNOWN_USERS,
    LogEntry,
    Manifest,
    Publisher,
    StatedCeiling,
)
from contribution_bounding.core.storage import copy_while_hashing
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.aliases import NO_ALIASES
from contribution_bounding.ownership.capacities import capacities_of
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.publishing.checked_files import CheckedFiles, copy_version
from contribution_bounding.publishing.holdings import count_by_user, search_versions
from contribution_bounding.publishing.ledger import since_last_snapshot
from contribution_bounding.publishing.ledger_scan import read_gained_owners
from contribution_bounding.publishing.plan import Plan, Run, has_entry_of, plan_run, record_plan
from contribution_bounding.publishing.private_files import key_digest, store_table, tabulate_ids
from contribution_bounding.publishing.rule_log import apply_shared_rules
from contribution_bounding.publishing.rule_tables import RuleTables
from contribution_bounding.publishing.sharing import Copier
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.version_warnings import refuse_forgotten_known_users, warn_of_rules
from contribution_bounding.results.steps import Checked, LogPosition, PlanSummary
from contribution_bounding.rules.by_run import RunInputs
from contribution_bounding.rules.in_force import Changes, Rules
from contribution_bounding.rules.learnt_owners import LearntOwners


@dataclass(frozen=True)
class Publication:
    """One run's checked records, and what it takes to publish them."""

    dataset: Dataset
    files: CheckedFiles
    publisher: Publisher
    data_time: datetime
    ceiling: StatedCeiling | None
    copy: Copier
    open_tables: Callable[[], AbstractContextManager[RuleTables]]  # starts the engine, if the run must plan again


def publish_run(run: Publication) -> Manifest:
    """Publish a run's records, and record what it changes in the rules."""
    dataset, checked = run.dataset, run.files.checked

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = copy_version(dataset, run.files, run.publisher, run.data_time, run.copy, number, folder_name)
        state = apply_shared_rules(DatasetState.load(dataset, OwnerReading.of(manifest.options).is_exact))
        refuse_forgotten_known_users(state, manifest.options.get(USES_KNOWN_USERS))
        state, plan, lifted = _settle_rules(run, state, manifest)
        if _holds_somebody_out(state, state.rules.after(Changes("lift", users=lifted)), manifest):
            raise _refusal(dataset, checked)
        warnings = warn_of_rules(manifest, state, plan, len(lifted), run.ceiling)
        return replace(_with_rules(manifest, state, plan, lifted), warnings=(*manifest.warnings, *warnings))

    builds_on = [BuildsOn(checked.base)] if checked.mode == "append" else []
    return commit_version(dataset, run.publisher, [HasMode(checked.mode), *builds_on], write_files)


def publish_withdrawal(state: DatasetState, files: CheckedFiles, name: str, data_time: datetime) -> Manifest:
    """Publish the latest version again, cut down to the rules of this state. That changes no rule."""
    dataset, publisher = state.dataset, Publisher.of(dag_id="", run_id=name, task_id="withdraw")

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = copy_version(dataset, files, publisher, data_time, copy_while_hashing, number, folder_name)
        if _holds_somebody_out(state, state.rules, manifest):
            raise BoundingError(
                f"Could not confirm that every opted-out record of {dataset.root} was removed. "
                "No version was published."
            )
        if dataset.last_number(LogEntry) != len(state.entries):
            raise RaceLostError(dataset)
        return replace(
            manifest,
            format_version=state.lowest_format,
            opt_outs_read=len(state.entries),
            opt_outs_known=not state.unrecorded.opt_outs,
            has_incomplete_owners=state.newest is not None and state.newest.version in state.incomplete,
        )

    return commit_version(dataset, publisher, [BuildsOn(files.checked.base)], write_files)


def _settle_rules(run: Publication, state: DatasetState, manifest: Manifest) -> tuple[DatasetState, PlanSummary, IdSet]:
    """Record the run's rules, and refuse a version that breaks a cap which the check did not know.

    Return the state afterwards, the run's plan under it, and whom that plan lifts.
    """
    checked = run.files.checked
    _refuse_unseen_owners(run, state)
    checks_plan = _find_plan_that_holds(run, state)
    if (
        checks_plan
        and checks_plan.is_recorded
        and not manifest.records_gaining_owners
        and _is_ceiling_recorded(run, state)
    ):
        return state, checks_plan, run.files.read_lifted()
    options = options_of_version(run.dataset, manifest)
    with run.open_tables() as tables:
        first = plan_run(_describe_run(run, state, manifest, options, tables), state, tables)
        plan = record_plan(first, tables)
        _refuse_unseen_owners(run, plan.state)
        has_planned_again = plan.limits is not first.limits  # as something arrived before its entry
        if (checks_plan is None or has_planned_again) and _breaks_a_cap(plan, manifest, options):
            raise _refusal(run.dataset, checked)
        return plan.state, plan.summarise(), plan.lifted


def _refuse_unseen_owners(run: Publication, state: DatasetState) -> None:
    """Refuse an append version whose check did not know an owner of the records that it carries over."""
    checked = run.files.checked
    if checked.mode != "append" or checked.log_position is None:
        return
    seen = max(checked.entries_applied, checked.log_position.entries_seen)
    if any(entry.late_owners and entry.run_token != checked.log_position.run_token for entry in state.entries[seen:]):
        raise RaceLostError(run.dataset)


def _find_plan_that_holds(run: Publication, state: DatasetState) -> PlanSummary | None:
    """Return the check's plan, if nothing that it rests on has changed."""
    checked = run.files.checked
    if checked.plan is None or OwnerReading.of(checked.options).pattern:  # only the ledger shows whose id it has cut
        return None
    is_same_state = checked.plan.state_stamp == state.stamp
    return checked.plan if is_same_state and datetime.fromisoformat(checked.plan.data_time) == run.data_time else None


def _is_ceiling_recorded(run: Publication, state: DatasetState) -> bool:
    """Tell whether the log needs nothing of `max_epsilon`, which the check is not given."""
    if run.ceiling is None:
        return True
    is_in_force = run.ceiling.after(state.rules.ceiling) == state.rules.ceiling
    return is_in_force and has_entry_of(state, run.files.checked.log_position)


def _describe_run(
    run: Publication, state: DatasetState, manifest: Manifest, options: Options, tables: RuleTables
) -> Run:
    """Describe the run again, from the files that its check has left."""
    files, checked = run.files, run.files.checked
    given = RunInputs(
        run.data_time,
        options.capacity,
        capacities=tables.load_capacities(files.capacities) if files.capacities else None,
        aliases=files.read_given_aliases(),
        exempt=IdSet(options.exempt.keys) if options.exempt else NO_IDS,
        ceiling=run.ceiling,
    )
    position = checked.log_position or LogPosition(_count_entries_before(state, checked), run.publisher.key)
    learnt = LearntOwners(late=read_gained_owners(run.dataset, manifest))
    return Run(manifest.mode, position, given, options, checked.dataset is not None, learnt)


def _count_entries_before(state: DatasetState, checked: Checked) -> int:
    """Count the entries from before the check by the clock. It could not note their number, as it knew no dataset."""
    if checked.began_at is None:  # the check was made by an earlier release
        return 0
    began_at = datetime.fromisoformat(checked.began_at)
    times = (datetime.fromisoformat(entry.recorded_at) for entry in state.entries)
    return len(list(takewhile(lambda time: time < began_at, times)))


def _with_rules(manifest: Manifest, state: DatasetState, plan: PlanSummary, lifted: IdSet) -> Manifest:
    """Add to a manifest which rules it keeps."""
    dataset = state.dataset
    has_full_rows = manifest.on_changed == "update" or manifest.expired_before
    needs_rules_format = manifest.exempt or has_full_rows or plan.states_limits
    digests = {name: key_digest(dataset, value) for name, value in manifest.options.items() if name.endswith("_sha256")}
    return replace(
        manifest,
        format_version=max(state.lowest_format, RULES_FORMAT if needs_rules_format else 0),
        options=manifest.options | digests,
        capacities_sha256=key_digest(dataset, manifest.capacities_sha256) or plan.inherited_limits_sha256,
        has_own_limits=manifest.has_own_limits or plan.inherited_limits_sha256 is not None,
        opt_outs_read=len(state.entries),
        opt_outs_known=True,
        opt_outs_lifted=len(lifted),
        lifted=store_table(dataset, f"_ledger/{manifest.folder_name}/lifted.parquet", tabulate_ids(lifted)),
        has_incomplete_owners=manifest.mode == "append" and manifest.version - 1 in state.incomplete,
    )


def _chain_of(state: DatasetState, manifest: Manifest) -> list[Manifest]:
    """Return the versions whose ledgers tell who is in this one."""
    earlier = [item for item in state.manifests if item.version < manifest.version]
    return list(since_last_snapshot([*earlier, manifest])) if manifest.mode == "append" else [manifest]


def _holds_somebody_out(state: DatasetState, rules: Rules, manifest: Manifest) -> bool:
    found = search_versions(state, _chain_of(state, manifest), rules.out, state.withdrawn_records)
    return manifest.version in found.versions_holding


def _breaks_a_cap(plan: Plan, manifest: Manifest, options: Options) -> bool:
    """Tell whether an alias or a limit that the check did not know puts a user over their capacity, or over the b."""
    aliases, own_aliases = plan.rules.aliases, options.aliases or NO_ALIASES
    if options.group_capacity and own_aliases.sha256 != aliases.sha256:
        return True
    # Under a pattern, skip ended limits: it might shorten that id to another user's.
    limited = plan.limits.collect_ids("is_limited" if options.reading.pattern else "is_known")
    named = IdSet.of(limited.array, aliases.keys, aliases.users, own_aliases.keys, own_aliases.users)
    if not named:
        return False
    _, counts = deque(count_by_user(plan.state, _chain_of(plan.state, manifest), named, aliases), maxlen=1).pop()
    if counts is None:
        return True
    per_user = plan.limits.in_force().collect().with_opt_outs(plan.rules.listed_as_out).merge_aliases(aliases)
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
