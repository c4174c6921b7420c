"""A state machine over a registry and two members. `RULES_EXAMPLES=500 pytest ...` searches for longer."""

import itertools
import os
import random
import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from contribution_bounding import BoundingError
from contribution_bounding.core.documents import LogEntry
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.registry import membership_in, runs_of
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline.registry_requests import readmit_everywhere
from contribution_bounding.pipeline.registry_withdrawal import withdraw_everywhere
from contribution_bounding.pipeline.requests import Request
from contribution_bounding.pipeline.withdraw import withdraw
from contribution_bounding.publishing.pruning import prune
from tests.pipeline.rules_model import SECOND_IDS, USERS
from tests.pipeline.test_rules import Crash
from tests.registry.company import Company
from tests.support.helpers import table
from tests.support.pipeline import on_day

EXAMPLES = int(os.environ.get("RULES_EXAMPLES", "12"))
MODES, IDS, RECORDS = {"mail": "append", "chat": "replace"}, [*USERS, *SECOND_IDS], 14
members, users = st.sampled_from(sorted(MODES)), st.sampled_from(USERS)
windows = st.sampled_from([(0, 6), (4, 10), (0, RECORDS)])
# At this write the process dies, or another does a whole step first.
mishaps = st.tuples(st.sampled_from([None, "crash", "erasure", "alias", "training"]), st.integers(0, 15), users)


class TwoMembers(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.company, chance = Company(Path(tempfile.mkdtemp())), random.Random(1)
        self.owners = {
            name: [set(chance.sample(IDS, chance.choice([1, 2, 2]))) for _ in range(RECORDS)] for name in MODES
        }
        self.contents, self.waiting, self.requests = {name: {} for name in MODES}, [], itertools.count()
        self.withdrawn, self.withdrawn_from = set(), {name: set() for name in MODES}
        self.aliases = {name: {} for name in MODES}  # that each has recorded
        self.is_settled, self.checks_of_counts, self.named_after = True, 0, {}

    def teardown(self):
        shutil.rmtree(self.company.folder)

    @initialize(joins_at_once=st.booleans())
    def first_runs(self, joins_at_once):
        self.start_run("chat", (0, 6), joins=True)
        self.start_run("mail", (0, 6), joins=joins_at_once)
        self.train()

    def has_joined(self, name):
        return membership_in(self.company.dataset(name).read_all(LogEntry)) is not None

    def person_of(self, name):
        """A registry may know an alias whose run has died, so it is asked. It must know all that a member recorded."""
        if not self.has_joined(name):
            return lambda user: self.aliases[name].get(user, user)
        people = dict(
            zip(
                IDS,
                self.company.shared.state.rules.aliases.resolve(pa.array(IDS, pa.large_string())).to_pylist(),
                strict=True,
            )
        )
        for member in filter(self.has_joined, MODES):
            assert all(people[alias] == people[user] for alias, user in self.aliases[member].items()), (
                "An alias is lost."
            )
        return people.get

    def count(self, name, records, user):
        person = self.person_of(name)
        return sum(person(user) in map(person, self.owners[name][record]) for record in records)

    @contextmanager
    def suffering(self, mishap):
        kind, number, user = mishap
        writes, create = itertools.count(), Location.create
        self.is_settled = self.is_settled and kind is None

        def create_later(place, **options):
            if kind and "/staging/" not in place.path and "_probe" not in place.path and next(writes) == number:
                self.take_in_new_versions()
                if kind == "crash":
                    raise Crash
                with mock.patch.object(Location, "create", create):
                    self.overtake(kind, user)
            return create(place, **options)

        with mock.patch.object(Location, "create", create_later), suppress(Crash):
            yield

    def overtake(self, kind, user):
        if kind == "erasure":
            self.erase(user, is_alone=False)
        elif kind == "alias":
            self.start_run("chat", (0, RECORDS), aliases={SECOND_IDS[0]: user})
        else:
            self.train()

    def start_run(self, name, window, joins=False, waits=False, **options):
        """Return whether the run has recorded its rules."""
        ids = list(range(*window))
        times = pa.array([on_day(record) for record in ids], pa.timestamp("us", "UTC"))
        rows = table([sorted(self.owners[name][record]) for record in ids], pa.array(ids, pa.int64()), at=times)
        if not self.has_joined(name):  # such a dataset's aliases are a table that each run replaces
            options["aliases"] = self.aliases[name] | options.get("aliases", {})
        attempt = self.company.attempt(name, rows, mode=MODES[name], time_column="at", **options)
        attempt.registry = attempt.registry if joins else None
        try:
            attempt.bound(as_folder=True)
        except NothingToDo:
            attempt = None
        except BoundingError:
            self.is_settled = False
            return False
        self.aliases[name] |= options.get("aliases", {})
        self.is_settled = self.is_settled and not waits
        try:
            if attempt and waits:
                self.waiting.append(attempt.check())
            elif attempt:
                attempt.check().publish()
        except BoundingError:
            self.is_settled = False
            return False
        return True

    @rule(name=members, window=windows, joins=st.booleans(), waits=st.booleans(), mishap=mishaps)
    def run(self, name, window, mishap, **run):
        with self.suffering(mishap):
            self.start_run(name, window, **run)

    @precondition(lambda machine: machine.waiting)
    @rule(mishap=mishaps)
    def publish_late(self, mishap):
        with self.suffering(mishap), suppress(BoundingError):
            self.waiting.pop(0).publish()

    @rule(name=members, window=windows, alias=st.sampled_from(SECOND_IDS), user=users, mishap=mishaps)
    def run_with_alias(self, name, window, alias, user, mishap):
        if not self.has_joined(name):
            mishap, self.waiting = (None, 0, None), []
        with self.suffering(mishap):
            self.start_run(name, window, aliases={alias: user})

    @rule(alias=st.sampled_from(SECOND_IDS), mishap=mishaps)
    def end_alias(self, alias, mishap):
        self.waiting.clear()  # they would give it again
        for name in filter(self.has_joined, MODES):
            self.aliases[name] = {}
        with self.suffering(mishap):
            readmit_everywhere(
                self.company.shared.registry, Request(self.company.dataset("registry")), self.write("alias", alias)
            )

    @rule(data=st.data(), user=users, mishap=mishaps)
    def run_with_late_owner(self, data, user, mishap):
        if not (held := self.company.held_by("mail")):
            return
        record, self.waiting = data.draw(st.sampled_from(sorted(held))), []
        self.owners["mail"][record].add(user)
        self.teach(mishap, lambda: self.update_mail(on_changed="update", window=(0, RECORDS)))

    def teach(self, mishap, run):
        """As in Airflow, a run that dies is tried again. An owner counts once the registry has heard of them."""
        entries = len(self.company.shared.registry.entries)
        with self.suffering(("crash" if mishap[0] else None, *mishap[1:])):
            run()
        if any(entry.gains for entry in self.company.shared.registry.entries[entries:]):
            self.every_promise_holds()
        self.take_in_new_versions()
        run()

    @rule(data=st.data(), user=users, mishap=mishaps)
    def snapshot_names_another_owner(self, data, user, mishap):
        """The record may have grown. So the owner is charged for it in every run, but raises no b."""
        if not (held := self.company.held_by("chat")):
            return
        record, self.waiting = data.draw(st.sampled_from(sorted(held))), []
        if user not in self.owners["chat"][record]:
            self.owners["chat"][record].add(user)
            self.named_after[record, user] = self.company.dataset("chat").manifests()[-1].version
        self.teach(mishap, lambda: self.start_run("chat", (0, RECORDS)))

    def update_mail(self, **options):
        times = pa.array([on_day(record) for record in range(RECORDS)], pa.timestamp("us", "UTC"))
        rows = table([sorted(owners) for owners in self.owners["mail"]], pa.array(range(RECORDS), pa.int64()), at=times)
        with suppress(NothingToDo):
            self.company.attempt("mail", rows, mode="append", registry=None, time_column="at", **options).bound(
                as_folder=True
            ).check().publish()

    def write(self, column, value):
        (file := self.company.folder / f"request-{next(self.requests)}.csv").write_text(f"{column}\n{value}\n")
        return locate(file)

    def erase(self, user, is_alone=True):
        company, joined = self.company, list(filter(self.has_joined, MODES))
        request = Request(company.dataset("registry"), self.write("user_id", user))
        self.take_in_new_versions()
        done = withdraw_everywhere(company.shared.registry, request, 1, locate(company.folder / "none"))
        self.withdrawn.add(user)
        listed = {Path(receipt.dataset).name: receipt for receipt in done.receipt.members}
        assert all(name in listed or name in str(done.members_unfinished) for name in joined), "A member is left out."
        for name, receipt in listed.items() if is_alone else ():
            for file in (company.folder / name).glob("versions/*/*.parquet") if not receipt.folders_left else ():
                assert not self.count(name, pq.read_table(file)["record_id"].to_pylist(), user), "A file holds them."
            saw = {
                run.run
                for run in runs_of(company.dataset(name))
                if self.count(name, self.contents[name][run.version], user)
            }
            assert saw <= {run.run for run in receipt.training_runs}, "A model that saw them is not listed."
        return done

    @rule(user=users, mishap=mishaps)
    def erase_everywhere(self, user, mishap):
        with self.suffering(mishap):
            self.erase(user, is_alone=mishap[0] in (None, "crash"))

    @rule(name=members, user=users, repeats=st.booleans())
    def erase_while_a_member_is_away(self, name, user, repeats):
        if not self.has_joined(name):
            return
        here, away = self.company.folder / name, self.company.folder / "away"
        request = Request(self.company.dataset("registry"), self.write("user_id", user))
        here.rename(away)
        done = withdraw_everywhere(self.company.shared.registry, request, 1, locate(self.company.folder / "none"))
        away.rename(here)
        self.withdrawn.add(user)
        assert any(str(here) in problem for problem in done.receipt.members_unfinished)
        self.every_promise_holds()
        if repeats:
            assert all(str(here) not in problem for problem in self.erase(user).members_unfinished)

    @rule(name=members, user=users, mishap=mishaps)
    def withdraw_from_one(self, name, user, mishap):
        with self.suffering(mishap), suppress(TransientError):
            withdraw(Request(self.company.dataset(name), self.write("user_id", user)), max_share_withdrawn=1)
            self.withdrawn_from[name].add(user)

    @rule(user=users, mishap=mishaps)
    def readmit(self, user, mishap):
        person = self.person_of("chat")
        self.withdrawn = {other for other in self.withdrawn if person(other) != person(user)}
        with self.suffering(("crash" if mishap[0] else None, *mishap[1:])):
            readmit_everywhere(
                self.company.shared.registry,
                Request(self.company.dataset("registry"), self.write("user_id", user)),
                None,
            )

    @rule(name=members)
    def prune_versions(self, name):
        prune(self.company.dataset(name), withdrawn=True, keep=1, delete=True)

    @rule()
    def train(self):
        self.take_in_new_versions()
        for name in MODES:
            with suppress(BoundingError):
                self.company.train(name)

    @rule()
    def every_member_runs(self):
        """Whatever went wrong before, that opens them again and makes all counts exact."""
        self.waiting.clear()
        self.is_settled = True
        for name in MODES:
            self.start_run(name, (0, RECORDS))
            assert self.company.opens(name) or not self.is_settled, f"{name} stays closed."

    def take_in_new_versions(self):
        for name, contents in self.contents.items():
            dataset = self.company.dataset(name)
            for manifest in dataset.manifests():
                if manifest.version not in contents and dataset.has_folder_of(manifest):
                    contents[manifest.version] = self.company.held_by(name, manifest.version)

    @invariant()
    def every_promise_holds(self):
        self.take_in_new_versions()
        for name, contents in self.contents.items():
            person, out = (
                self.person_of(name),
                self.withdrawn_from[name] | (self.withdrawn if self.has_joined(name) else set()),
            )
            for manifest in self.company.dataset(name).manifests():
                if manifest.version in contents and self.company.opens(name, manifest.version):
                    held = [set(map(person, self.owners[name][record])) for record in contents[manifest.version]]
                    assert not set().union(*held) & set(map(person, out)), (
                        f"Version {manifest.version} of {name} opens."
                    )
                    later = {
                        pair for pair, last in self.named_after.items() if name == "chat" and manifest.version <= last
                    }
                    held = [
                        {person(user) for user in self.owners[name][record] if (record, user) not in later}
                        for record in contents[manifest.version]
                    ]
                    most = max(sum(person(user) in people for people in held) for user in IDS)
                    assert most <= manifest.max_contribution, f"Version {manifest.version} of {name} understates b."
        registry, person = self.company.shared.registry, self.person_of("chat")
        charged = dict(zip(IDS, self.company.charged(*IDS), strict=True))
        for index, run in enumerate(registry.runs()):
            name = Path(registry.members[run.member].dataset).name
            held = [set(map(person, self.owners[name][record])) for record in self.contents[name][run.version]]
            true = {user: sum(person(user) in people for people in held) for user in IDS}
            assert all(charged[user][index] >= true[user] for user in IDS), f"Run {run.run} is understated."
            assert not self.is_settled or all(charged[user][index] == true[user] for user in IDS), "It is overstated."
            self.checks_of_counts += self.is_settled


@pytest.mark.slow
def test_no_order_of_joins_crashes_and_races_breaks_a_promise():
    machines = []

    def new_machine():
        machines.append(TwoMembers())
        return machines[-1]

    search = settings(max_examples=EXAMPLES, stateful_step_count=14, phases=[Phase.generate])
    run_state_machine_as_test(new_machine, settings=search)
    versions = sum(len(contents) for machine in machines for contents in machine.contents.values())
    assert versions > 4 * len(machines), "The model allows refusals, so a product that did nothing would pass it."
    assert sum(machine.checks_of_counts for machine in machines) > 3 * len(machines)
