"""One run and the log of rules: which rules it works under, and what it records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from itertools import takewhile

import pyarrow.compute as pc

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import RULES_FORMAT, Manifest, Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.publishing.holdings import read_ledger_rows
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.rules import (
    Changes,
    Rules,
    StaleTablesError,
    Standing,
    Stated,
    changes_by_run,
    lifts_by_run,
)
from contribution_bounding.results.steps import LogPosition


@dataclass(frozen=True)
class Plan:
    """What a run means for the rules of its dataset, as the log stands."""

    log: RuleLog
    changes: Changes  # that are not in the log yet
    lifted: set[str]  # who comes back, if the run publishes
    rules: Rules  # that the run must keep
    has_all_limits: bool  # its capacities replace all personal limits


@dataclass(frozen=True)
class RunRules:
    """What a run states about people, and where it stands in the log."""

    dataset: Dataset
    mode: Mode
    position: LogPosition
    stated: Stated
    options: Options
    was_bounded: bool = False  # under this dataset's rules, so that a contradiction now comes from a race

    def plan(self) -> Plan:
        """Read the log, and work out what the run changes and must keep. Nothing is written."""
        log, stated = RuleLog.read(self.dataset, self.options.id_rules), self.stated
        self._require_comparable(log)
        newest = latest(log.manifests)
        standing = Standing(
            self._may_loosen(log),
            newest.options["capacity"] if newest else stated.capacity,
            _read_users_since_last_list(log) if stated.is_consent_list else (),
        )
        try:
            own_changes = changes_by_run(log.rules, stated, standing)
        except StaleTablesError:
            if self.was_bounded:
                raise RaceLostError(self.dataset) from None
            raise
        changes = replace(own_changes, aliases={**log.unlogged_aliases, **own_changes.aliases})
        recorded = log.rules.after(changes)
        is_newer = all(datetime.fromisoformat(item.data_time) < stated.data_time for item in log.manifests)
        lifts = lifts_by_run(recorded, stated) if standing.may_loosen and is_newer else Changes("lift")
        rules = recorded.after(lifts, Changes("run", limits=self._limits_for_this_run(log, recorded, standing)))
        _refuse_pattern_that_cuts(rules.out, self.options)
        return Plan(log, changes, lifts.users, rules, standing.may_loosen and stated.capacities is not None)

    def record(self) -> Plan:
        """Commit the run's changes, and return the plan under the log as it then is.

        A run that only repeats the rules commits an empty entry, so that no run which began before it loosens them.
        """
        while True:
            plan = self.plan()
            log, token = plan.log, self.position.run_token
            has_capacities = bool(log.rules.opted_out or log.rules.limits) or log.has_unrecorded_limits
            repeats_capacities = self.stated.capacities is not None and has_capacities
            repeats_aliases = self.stated.aliases is not None and bool(log.rules.aliases)
            repeats_rules = repeats_capacities or repeats_aliases or self.stated.ceiling is not None
            has_entry = any(entry.run_token == token for entry in log.entries)
            if not plan.changes and (has_entry or not repeats_rules):
                return plan
            if log.commit(plan.changes, run_token=token, has_all_limits=plan.has_all_limits):
                return self.plan()

    def _may_loosen(self, log: RuleLog) -> bool:
        """Tell whether the run is for the newest data, and no other run has stated rules since it began."""
        since = log.entries[self.position.entries_seen :]
        if any(entry.by == "run" and entry.run_token != self.position.run_token for entry in since):
            return False
        times = [(item.data_time, item.published_at) for item in log.manifests]
        times += [(item.data_time, item.recorded_at) for item in log.entries if item.data_time]
        # Data counts as no newer than its run, or one window that ends in the future would freeze the rules until then.
        return all(min(map(datetime.fromisoformat, pair)) <= self.stated.data_time for pair in times)

    def _limits_for_this_run(self, log: RuleLog, rules: Rules, standing: Standing) -> dict[str, int]:
        """Return the limits that hold in this run alone, in place of those in the log."""
        given, capacity, limits = self.stated.capacities or {}, self.stated.capacity, {}
        if self.mode == "replace" and capacity:
            # Each snapshot has its own b, which a limit that the run was not given must not raise.
            limits = {
                key: capacity for key, limit in rules.limits.items() if (limit or 0) > capacity and key not in given
            }
        # A limit that the log did not take, being above the usual capacity, holds no higher than a capacity does.
        most = INT64_MAX if log.has_unrecorded_limits else max(capacity, standing.usual_capacity)
        return limits | {key: min(limit, most) for key, limit in given.items() if limit and not rules.limits.get(key)}

    def _require_comparable(self, log: RuleLog) -> None:
        """Refuse a run that could not keep the rules, since they were stored in a form that it cannot match."""
        root, rules, stated = self.dataset.root, log.rules, self.stated
        inherits = (rules.aliases and stated.aliases is None) or (rules.limits and stated.capacities is None)
        were_folded = any(not entry.exact_ids for entry in log.entries if entry.aliases or entry.limits)
        if self.options.exact_ids and (log.has_loose_opt_outs or (were_folded and inherits)):
            raise BoundingError(
                f"The rules of {root} were recorded without exact_ids, so they could miss with it. Turn it off."
            )
        if not log.manifests:
            return
        last = log.manifests[-1]
        newest = max(datetime.fromisoformat(manifest.data_time) for manifest in log.manifests)
        if last.has_unrecorded_opt_outs and (stated.capacities is None or stated.data_time < newest):
            raise BoundingError(
                f"{root} was last published with per-user capacities, by a release that did not record them, so "
                "this run would end every opt-out. Give them again, in a run for the newest data."
            )
        if self.mode == "append" and log.has_unrecorded_limits and stated.capacities is None:
            raise BoundingError(
                f"{root} was last published with per-user capacities, by a release that recorded only the opt-outs, so "
                "this run would end every other limit. Give them again, in a run for the newest data. To end "
                "them all, give an empty table."
            )


def _read_users_since_last_list(log: RuleLog) -> set[str]:
    """Return the users of the versions since the last that had a consent list. The log knows those of earlier ones."""

    def had_no_list(manifest: Manifest) -> bool:
        return manifest.format_version < RULES_FORMAT or manifest.options.get("capacity") != 0

    users: set[str] = set()
    for manifest in takewhile(had_no_list, reversed(log.manifests)):
        for batch in read_ledger_rows(log.dataset, manifest) or ():
            owners = pc.unique(batch["owners"].flatten())
            users.update(user_keys(owners, log.id_rules, lambda index: "the ledger").drop_null().to_pylist())
    return users


def _refuse_pattern_that_cuts(out: set[str], options: Options) -> None:
    """Refuse an owner pattern that reads the id of a user who is out as another id, which is not out."""
    if missed := {
        user for user, key in read_by_pattern(out, options.owner_pattern, options.id_rules) if key not in out
    }:
        raise BoundingError(
            f"owner_pattern matches only a part of the id of {len(missed):,} of the users who have opted out, so their "
            "records would be published under other ids. Make the pattern match the whole id. Or opt out, as well, "
            "the ids that the pattern finds."
        )
