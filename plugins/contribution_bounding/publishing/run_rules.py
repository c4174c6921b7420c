"""One run and the log of rules: which rules it works under, and what it records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from itertools import takewhile

import pyarrow.compute as pc

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import RULES_FORMAT, Manifest, Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.publishing.holdings import read_ledger_rows
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.rules import Changes, Rules, Stated, changes_by_run, lifts_by_run
from contribution_bounding.results.steps import LogPosition


@dataclass(frozen=True)
class Plan:
    """What a run means for the rules of its dataset, as the log stands."""

    log: RuleLog
    changes: Changes  # that are not in the log yet
    lifted: set[str]  # who comes back, if the run publishes
    rules: Rules  # that the run must keep


@dataclass(frozen=True)
class RunRules:
    """What a run states about people, and where it stands in the log."""

    dataset: Dataset
    mode: Mode
    position: LogPosition
    stated: Stated
    options: Options

    def plan(self) -> Plan:
        """Read the log, and work out what the run changes and must keep. Nothing is written."""
        log, stated = RuleLog.read(self.dataset, self.options.id_rules), self.stated
        self._require_comparable(log)
        may_loosen = self._may_loosen(log)
        changes = changes_by_run(log.rules, stated, may_loosen)
        changes = replace(changes, aliases={**log.unlogged_aliases, **changes.aliases})
        if stated.capacities is not None and stated.capacity == 0:
            changes = replace(changes, users=changes.users | self._find_users_without_consent(log, changes))
        rules, lifts = log.rules.after(changes), Changes("lift")
        if may_loosen and all(datetime.fromisoformat(item.data_time) < stated.data_time for item in log.manifests):
            lifts = lifts_by_run(rules, stated)  # so never by a run that only repeats the latest version's window
            rules = rules.after(lifts) if lifts else rules
        if stated.capacities is None and self.mode == "replace" and stated.capacity:
            # Each snapshot has its own b, which a limit that the run was not given must not raise.
            limits = {key: limit and min(limit, stated.capacity) for key, limit in rules.limits.items()}
            rules = replace(rules, limits=limits)
        _refuse_pattern_that_cuts(rules.out, self.options)
        return Plan(log, changes, lifts.users, rules)

    def record(self) -> Plan:
        """Commit the run's changes, and return the plan under the log as it then is.

        A run that only repeats the rules commits an empty entry, so that no run which began before it loosens them.
        """
        while True:
            plan = self.plan()
            rules, token = plan.log.rules, self.position.run_token
            repeats_capacities = self.stated.capacities is not None and bool(rules.opted_out or rules.limits)
            repeats_aliases = self.stated.aliases is not None and bool(rules.aliases)
            has_entry = any(entry.run_token == token for entry in plan.log.entries)
            if not plan.changes and (has_entry or not (repeats_capacities or repeats_aliases)):
                return plan
            if plan.log.commit(plan.changes, run_token=token):
                return self.plan()

    def _may_loosen(self, log: RuleLog) -> bool:
        """Tell whether the run is for the newest data, and no other run has stated rules since it began."""
        since = log.entries[self.position.entries_seen :]
        if any(entry.by == "run" and entry.run_token != self.position.run_token for entry in since):
            return False
        times = [*(item.data_time for item in log.manifests), *(item.data_time for item in log.entries)]
        return all(datetime.fromisoformat(time) <= self.stated.data_time for time in times if time)

    def _find_users_without_consent(self, log: RuleLog, changes: Changes) -> set[str]:
        """Return the users who are not on the consent list, among those of the versions since the last that had one."""

        def had_no_list(manifest: Manifest) -> bool:
            return manifest.format_version < RULES_FORMAT or manifest.options.get("capacity") != 0

        rules, users = log.rules.after(changes), set[str]()
        for manifest in takewhile(had_no_list, reversed(log.manifests)):
            for batch in read_ledger_rows(self.dataset, manifest) or ():
                owners = pc.unique(batch["owners"].flatten())
                users.update(user_keys(owners, log.id_rules, lambda index: "the ledger").drop_null().to_pylist())
        exempt = self.options.exempt.keys.to_pylist() if self.options.exempt else ()
        return users - rules.all_ids_of([*(self.stated.capacities or ()), *rules.listed_as_out, *exempt])

    def _require_comparable(self, log: RuleLog) -> None:
        """Refuse a run that could not keep the rules, since they were stored in a form that it cannot match."""
        root, rules, stated = self.dataset.root, log.rules, self.stated
        inherits = (rules.aliases and stated.aliases is None) or (rules.limits and stated.capacities is None)
        were_folded = any(not entry.exact_ids for entry in log.entries if entry.users or entry.aliases or entry.limits)
        if self.options.exact_ids and were_folded and (rules.listed_as_out or inherits):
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
        has_unrecorded_limits = last.capacities_sha256 and last.has_own_limits and not rules.limits
        if self.mode == "append" and has_unrecorded_limits and stated.capacities is None:
            raise BoundingError(
                f"{root} was last published with per-user capacities, by a release that recorded only the opt-outs, so "
                "this run would end every other limit. Give them again; to lift them all, give an empty table."
            )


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
