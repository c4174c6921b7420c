"""A state machine over all that can happen to a dataset. `RULES_EXAMPLES=500 pytest ...` searches for longer."""

import itertools
import math
import os
import re
import shutil
import tempfile
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime, timedelta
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
from contribution_bounding.core.access import ceiling_in_force, read_true_max_contributions
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import LogEntry, Manifest, to_json
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline.requests import Request, lookup, readmit
from contribution_bounding.pipeline.withdraw import withdraw
from contribution_bounding.publishing.listing import list_versions
from contribution_bounding.publishing.pruning import prune
from tests.pipeline.rules_model import CAPACITY, HIDDEN_OWNERS, OWNERS, SECOND_IDS, USERS, Model
from tests.pipeline.test_erasure import reserve
from tests.pipeline.upgrading import Releases, hide
from tests.support.helpers import table
from tests.support.pipeline import Attempt, on_day

EXAMPLES = int(os.environ.get("RULES_EXAMPLES", "14"))
LINKS = pa.schema({"record_id": pa.int64(), "owner": pa.string()})
SHORTENING_PATTERNS = [r"[a-z]+\d+", r"\w+@\w+"]
PATTERNS = [*SHORTENING_PATTERNS, r"[\w.]+@[\w.]+"]
users, records = st.sampled_from(USERS), st.sampled_from(sorted(OWNERS))
RUN = {
    "window": st.sampled_from([(0, 0), (0, 8), (4, 16), (12, 24), (0, 24)]),
    "is_backfill": st.booleans(),
    "waits": st.booleans(),
}
# The write at which the process dies, or the file that is absent while the step runs.
mishaps = st.sampled_from([None, None, "crash", "loss"]).flatmap(
    lambda kind: st.tuples(st.just(kind), st.integers(0, 11))
)


class Crash(BaseException):
    pass


class Datasets(RuleBasedStateMachine):
    def __init__(self, mode, has_links):
        super().__init__()
        self.mode, self.has_links, self.model, self.exempt = mode, has_links, Model(), None
        self.folder = Path(tempfile.mkdtemp())
        self.root = self.folder / "dataset"
        self.dataset = Dataset(locate(self.root))
        self.days, self.waiting, self.attempts = itertools.count(10, 2), [], {}
        self.contents, self.exempt_in, self.trained_on, self.left_by_crash = {}, {}, set(), set()
        self.releases = Releases()

    @initialize(hides_owners=st.booleans())
    def first_run(self, hides_owners):
        """Nothing of a link table is stored to be read again, so an upgrade is tried on owner columns alone."""
        self.hidden = HIDDEN_OWNERS if hides_owners and not self.has_links else {}
        self.start_run((0, 8))

    def teardown(self):
        self.releases.close()
        shutil.rmtree(self.folder)

    def stored_files(self):
        """The ledger's folders have random names, so they come in the order in which the documents name them."""
        documents = [*sorted(self.root.glob("manifests/0*")), *sorted(self.root.glob("opt_outs/*"))]
        text = "".join(file.read_text() for file in documents)
        tables = self.root.glob("_ledger/*/*.parquet")
        return [*sorted(tables, key=lambda file: (text.find(file.parent.name), file.name)), *documents]

    @contextmanager
    def crashing_at(self, number):
        writes, create, before = itertools.count(), Location.create, self.stored_files()

        def create_or_die(place, **options):
            if place.path.startswith(str(self.root)) and next(writes) == number:
                raise Crash
            return create(place, **options)

        with mock.patch.object(Location, "create", create_or_die):
            try:
                yield
            except Crash:
                self.left_by_crash |= set(self.stored_files()) - set(before)

    @contextmanager
    def losing(self, number):
        """The file comes back from a backup afterwards.

        Nothing shows the loss of one whose writer died, or of an entry that changes no rule.
        """
        entries = self.dataset.log_entries([])
        unmarked = {Path(self.dataset.file_of(LogEntry, item.number).path) for item in entries if not item.folder_name}
        files = [file for file in self.stored_files() if file not in self.left_by_crash | unmarked]
        file = files[-1 - number % len(files)]
        saved = file.read_bytes()
        file.unlink()
        with suppress(BoundingError):
            yield
        assert not file.exists(), "A number was used again."
        assert file.parent.exists(), "Files were deleted as leftovers."
        file.write_bytes(saved)

    def suffering(self, mishap):
        kind, number = mishap
        return {"crash": self.crashing_at, "loss": self.losing, None: nullcontext}[kind](number)

    def write_owners(self, record):
        hidden = [self.hidden[record]] if record in self.hidden and self.hidden[record] not in OWNERS[record] else []
        shown = self.model.owners[record].difference(hidden if self.releases.is_upgraded else ())
        return [*sorted(shown), *map(hide, hidden)]

    def start_run(
        self, window, is_backfill=False, waits=False, capacities=None, added=(), deleted=(), copies=1, **options
    ):
        """Return whether the run has taken up its rules: it did not refuse them."""
        model, day, ids = self.model, next(self.days), [record for record in range(*window) if record not in deleted]
        owners = pa.array(map(self.write_owners, ids), pa.list_(pa.string()))
        times = pa.array([on_day(record / 3) for record in ids], pa.timestamp("us", "UTC"))
        rows = pa.concat_tables([table(owners, pa.array(ids, pa.int64()), at=times)] * copies)
        if self.has_links:
            pairs = [*((record, owner) for record in ids for owner in sorted(model.owners[record])), *added]
            options["links"] = pa.Table.from_pylist(
                [dict(zip(LINKS.names, pair, strict=True)) for pair in pairs], LINKS
            )
            rows = rows.drop_columns("owners")
        options = {"capacity": CAPACITY, "day": day % 9 if is_backfill else day, "exempt": self.exempt} | options
        if options.get("on_changed"):
            options["window"] = (window[0] / 3, window[1] / 3)
        options["time_column"] = "at"
        attempt = Attempt(self.folder, rows, mode=self.mode, capacities=capacities, **options)
        given = capacities or {}
        if options["capacity"] == 0:  # whoever is off the list is out, once a version holds them, unless exempt
            # After a pattern, the dataset also knows people by shortened ids, and those are on no list.
            patterns = {manifest.options["owner_pattern"] for manifest in self.dataset.manifests()}
            has_short_ids = bool(patterns.intersection(SHORTENING_PATTERNS))
            off_the_list = {*USERS, *SECOND_IDS}.difference(() if has_short_ids else given)
            model.maybe_out |= off_the_list
            model.maybe_out_for_good |= off_the_list
            held = model.counts(self.contents[max(self.contents)], self.exempt or ())
            given = dict.fromkeys(held.keys() - model.people(given), 0) | given
        zeros, ones = ({user for user, capacity in given.items() if capacity == limit} for limit in (0, 1))
        model.maybe_out |= zeros
        model.maybe_limited |= ones
        if capacities is not None and not is_backfill:
            model.limited &= ones
        attempt.offered, attempt.maybe_out, attempt.exempt = set(ids), set(model.maybe_out), options["exempt"] or ()
        attempt.may_lift = model.opted_out - zeros if capacities is not None else set()
        self.attempts[attempt.run.key] = attempt
        try:
            attempt.bound(as_folder=True)
        except NothingToDo:
            attempt = None
        except BoundingError:
            return False
        model.opted_out |= zeros
        model.limited |= ones
        with suppress(BoundingError):
            if attempt and waits:
                self.waiting.append(attempt.check())
            elif attempt:
                attempt.check().publish()
                if capacities is not None and not is_backfill and not self.waiting:  # it has lifted all others
                    model.maybe_out &= model.all_ids_of(zeros | model.maybe_out_for_good)
        return True

    def start_run_with_retry(self, mishap, aliases_in_force=None, **run):
        """For rules of which the model keeps no "maybe": as in Airflow, a run that was stopped is tried again."""
        with self.suffering(mishap):
            if self.start_run(**run):
                return True
        if aliases_in_force is not None and len(self.dataset.manifests()) > len(self.contents):
            self.model.aliases = aliases_in_force  # it has died after its commit
        self.take_in_new_versions()
        return self.start_run(**run)

    @rule(**RUN, capacities=st.none() | st.dictionaries(users, st.integers(0, 1), max_size=2), mishap=mishaps)
    def run(self, mishap, **run):
        with self.suffering(mishap):
            self.start_run(**run)

    @rule(window=RUN["window"], is_backfill=st.booleans())
    def run_without_rules(self, window, is_backfill):
        """A backfill may have empty tables, from before there were any rules."""
        self.start_run(window, is_backfill, **({"capacities": {}, "aliases": {}} if is_backfill else {}))

    @precondition(lambda machine: machine.waiting)
    @rule(mishap=mishaps)
    def publish_late(self, mishap):
        with self.suffering(mishap), suppress(BoundingError):
            self.waiting.pop(0).publish()

    @rule(**RUN, user=users)
    def run_is_overtaken(self, user, window, is_backfill, waits):
        """Two steps that the search would seldom put side by side."""
        self.start_run(window, is_backfill=False, waits=True, capacities={})
        self.start_run((0, 8) if self.mode == "replace" else (0, 0), is_backfill, waits, capacities={user: 0})

    def request(self, column, *values):
        (file := self.folder / "request.csv").write_text("\n".join(map(str, [column, *values])))
        return Request(self.dataset, **{"users" if column == "user_id" else "records": locate(file)})

    @rule(user=users, erases=st.booleans(), mishap=mishaps)
    def withdraw_user(self, user, erases, mishap):
        self.model.maybe_out.add(user)
        self.model.maybe_out_for_good.add(user)
        staging = locate(self.folder / "staging") if erases else None
        with self.suffering(mishap):
            done = withdraw(self.request("user_id", user.upper()), erase_with_staging=staging)
            self.model.withdrawn.add(user)
            if erases and mishap[0] != "loss":
                self.judge_receipt(user, to_json(done.receipt))

    def judge_receipt(self, user, receipt):
        """Against the stored bytes: no file holds a record of the person, and all that remains elsewhere is listed."""
        theirs, named = self.model.records_of(user), {manifest.path for manifest in self.dataset.manifests()}
        for file in self.root.glob("versions/*/*.parquet"):
            is_listed = f"versions/{file.parent.name}" not in named and receipt["folders_left"]
            assert is_listed or not theirs & set(pq.read_table(file)["record_id"].to_pylist()), "A file holds them."
        listed = {run["version"]: run for run in receipt["training_runs"]}
        for version in self.trained_on:
            if theirs & self.contents[version]:
                assert version in listed, "A model that saw them is not listed."
                was_exempt = self.model.people([user]) <= self.model.people(self.exempt_in[version])
                assert listed[version].get("people_exempt") or not was_exempt, "Their exemption is not told."

    @rule(record=records, mishap=mishaps)
    def withdraw_record(self, record, mishap):
        self.model.maybe_barred.add(record)
        with self.suffering(mishap):
            withdraw(self.request("record_id", record))
            self.model.barred.add(record)

    @precondition(lambda machine: machine.model.maybe_out)
    @rule(data=st.data())
    def readmit_user(self, data):
        user = data.draw(st.sampled_from(sorted(self.model.maybe_out)))
        ids = self.model.all_ids_of([user])
        readmit(self.request("user_id", *{re.match(pattern, name)[0] for name in ids for pattern in PATTERNS}))
        for group in (self.model.withdrawn, self.model.opted_out):
            group -= ids
        if not self.waiting:  # a run that waits gives its capacities again
            self.model.maybe_out -= ids
            self.model.maybe_out_for_good -= ids

    @rule(keep=st.none() | st.integers(1, 2), mishap=mishaps)
    def prune_versions(self, keep, mishap):
        with self.suffering(mishap):
            prune(self.dataset, withdrawn=True, keep=keep, delete=True)

    @rule()
    def train(self):
        for version in sorted({row.version for row in list_versions(self.dataset) if row.opens} - self.trained_on):
            self.trained_on.add(version)
            reserve(self.root, len(self.trained_on), version)

    @precondition(lambda machine: machine.hidden and not machine.releases.is_upgraded and machine.is_all_stored)
    @rule(user=st.none() | users, window=RUN["window"], mishap=mishaps)
    def upgrade(self, user, window, mishap):
        """The new release reads more owners. Its first write is an erasure or a run, which is repeated if it dies."""
        self.waiting.clear()
        self.releases.upgrade()
        for record, owner in self.hidden.items():
            self.model.owners[record].add(owner)
            self.model.named_after.pop((record, owner), None)
        self.require_true_lookups()
        if user is None:
            self.start_run_with_retry(("crash", mishap[1]), window=window)
        else:
            self.withdraw_user(user, erases=True, mishap=("crash", mishap[1]))
            self.withdraw_user(user, erases=True, mishap=(None, 0))

    @property
    def is_all_stored(self):
        return all(map(self.dataset.has_folder_of, self.dataset.manifests()))

    @precondition(lambda machine: machine.mode == "replace" and machine.contents[machine.latest_version])
    @rule(data=st.data(), user=users, erases=st.booleans())
    def snapshot_names_another_owner(self, data, user, erases):
        """The new snapshot keeps that record, or drops it as its new owner is out or full."""
        self.waiting.clear()  # they would publish the record as they have read it
        record = data.draw(st.sampled_from(sorted(self.contents[self.latest_version])))
        if user in self.model.owners[record] or user == self.hidden.get(record):
            return
        self.model.owners[record].add(user)
        self.model.named_after[record, user] = max(self.contents)
        if not self.start_run((0, 24)):
            self.model.owners[record].remove(user)
        elif erases:
            self.take_in_new_versions()
            self.withdraw_user(user, erases, mishap=(None, 0))

    @property
    def latest_version(self):
        return latest(self.dataset.manifests()).version

    @rule(user=users)
    def exemption_ends(self, user):
        """A model is trained while an owner is exempt, who is then capped, and erased."""
        self.run_with_exempt_owners([user], window=(0, 24))
        self.take_in_new_versions()
        self.train()
        self.run_with_exempt_owners([], window=(0, 24))
        self.take_in_new_versions()
        self.withdraw_user(user, erases=True, mishap=(None, 0))

    @rule(user=users, window=RUN["window"])
    def opt_outs_change_while_a_run_waits(self, user, window):
        """The run's own table gives somebody 0 before the approval comes."""
        others = list(self.waiting)
        self.start_run(window, waits=True, capacities=(table := {}))
        if self.waiting == others:
            return
        attempt, table[user] = self.waiting.pop(), 0
        approved = set(pq.read_table(attempt.bounded_path)["record_id"].to_pylist())
        attempt.offered &= approved
        attempt.may_lift -= {user}
        self.model.maybe_out.add(user)
        with suppress(BoundingError, NothingToDo):
            kept = self.records_in(self.dataset.read(Manifest, attempt.publish_after_approval()["version"]))
            self.model.opted_out.add(user)
            assert kept <= approved, "A record is published that nobody has approved."
            assert not kept & self.model.records_of(user), "Somebody is published who has opted out."

    @precondition(lambda machine: machine.mode == "replace" and not machine.hidden)
    @rule(**RUN, pattern=st.sampled_from(PATTERNS))
    def run_with_pattern(self, pattern, **run):
        self.start_run(**run, owner_pattern=pattern)

    @rule(**RUN, alias=st.sampled_from(SECOND_IDS), user=users, mishap=mishaps)
    def run_with_alias(self, alias, user, mishap, **run):
        """It adds an alias, or corrects one."""
        aliases = self.model.aliases | {alias: user}
        self.change_aliases(aliases, aliases, mishap, **run)

    @precondition(lambda machine: machine.model.aliases and machine.model.withdrawn == machine.model.maybe_out)
    @rule(window=RUN["window"])
    def run_with_empty_aliases(self, window):
        """Those of users who are out must stay."""
        out = self.model.people(self.model.withdrawn)
        staying = {alias: user for alias, user in self.model.aliases.items() if user in out}
        self.change_aliases({}, staying, (None, 0), window=window)

    def change_aliases(self, given, in_force, mishap, **run):
        if self.model.aliases.items() - in_force.items():
            self.waiting.clear()  # they would state the old aliases again
        if self.start_run_with_retry(mishap, in_force, aliases=given, **run):
            self.model.aliases = in_force

    @rule(**RUN, user=users, mishap=mishaps)
    def run_with_consent_list(self, user, mishap, **run):
        agreed = [name for name in [*USERS, *SECOND_IDS] if self.model.people([name]) != {user}]
        self.start_run_with_retry(mishap, **run, capacity=0, capacities=dict.fromkeys(agreed, CAPACITY))

    @rule(**RUN, exempt=st.lists(users, max_size=1))
    def run_with_exempt_owners(self, exempt, **run):
        self.exempt = exempt
        self.start_run(**run)

    @rule(**RUN, max_epsilon=st.integers(1, 3), mishap=mishaps)
    def run_with_ceiling(self, max_epsilon, mishap, **run):
        """A run that waits gives its ceiling again when it publishes, and may then lower a later one."""
        self.model.lowest_ceiling = min(max_epsilon, self.model.lowest_ceiling)
        if not run["is_backfill"]:
            self.model.ceiling = max(max_epsilon, self.model.ceiling)
        if self.start_run_with_retry(mishap, **run, ceiling=[max_epsilon]):
            self.model.ceiling = min(max_epsilon, self.model.ceiling)

    @rule(**RUN)
    def run_with_a_delivery_that_came_twice(self, **run):
        self.start_run(**run, copies=2, on_duplicate="first", must_exist=True)

    @precondition(lambda machine: machine.mode == "append" and machine.latest_records)
    @rule(data=st.data(), user=users, mishap=mishaps)
    def run_with_corrections(self, data, user, mishap):
        """The source has deleted one published record, and has given another a further owner."""
        gaining, deleted = (data.draw(st.sampled_from(sorted(self.latest_records))) for _ in range(2))
        model, owners = self.model, set(self.model.owners[gaining])
        self.take_in_new_versions()
        model.owners[gaining].add(user)
        model.maybe_barred |= {gaining, deleted}
        model.deleted.add(deleted)
        if self.start_run_with_retry(mishap, window=(0, 24), deleted={deleted} - {gaining}, on_changed="update"):
            self.take_in_new_versions()
            assert deleted == gaining or deleted not in self.latest_records
        else:
            model.owners[gaining] = owners

    @precondition(lambda machine: machine.mode == "append")
    @rule(**RUN, days=st.sampled_from([12, 20, 28]), mishap=mishaps)
    def run_with_retention(self, days, mishap, **run):
        with self.suffering(mishap):
            self.start_run(**run, retain_for=f"{days}d")

    @property
    def latest_records(self):
        return self.contents[max(self.contents)] if self.contents else set()

    @precondition(lambda machine: machine.mode == "append" and machine.has_links and not machine.waiting)
    @rule(window=RUN["window"], record=records, user=users)
    def run_with_new_link(self, window, record, user):
        if record in self.contents[max(self.contents)] and self.start_run(window, added=[(record, user)]):
            self.take_in_new_versions()
            if record in self.contents[max(self.contents)]:
                self.model.owners[record].add(user)

    def records_in(self, manifest):
        files = [self.root / file.path for file in manifest.files]
        return {record for file in files for record in pq.read_table(file)["record_id"].to_pylist()}

    def take_in_new_versions(self):
        manifests = self.dataset.manifests()
        for manifest in manifests[len(self.contents) :]:
            kept = self.records_in(manifest)
            attempt, before = self.attempts.get(manifest.run.key), latest(manifests[: manifest.version - 1])
            offered = (
                attempt.offered
                if attempt and self.mode == "replace"
                else self.contents.get(before and before.version, set())
            )
            maybe_out = self.model.maybe_out | (attempt.maybe_out if attempt else set())
            exempt = attempt.exempt if attempt else self.exempt_in[before.version]
            if manifest.expired_before:
                limit = datetime.fromisoformat(manifest.expired_before)
                assert limit <= datetime.fromisoformat(max(item.data_time for item in manifests)) - timedelta(days=12)
                self.model.expired |= {record for record in OWNERS if on_day(record / 3) < limit}
            assert not kept & self.model.expired, f"Version {manifest.version} holds an expired record."
            assert not self.model.lost_without_cause(offered - self.model.expired, kept, exempt, maybe_out)
            assert not self.model.over_their_limit(kept, exempt), f"Version {manifest.version} breaks a cap."
            if attempt and self.mode == "append":
                self.judge_new_records(attempt, kept - offered, maybe_out)
            self.contents[manifest.version], self.exempt_in[manifest.version] = kept, exempt
            if attempt and all(other.data_time < manifest.data_time for other in manifests[: manifest.version - 1]):
                self.model.opted_out -= attempt.may_lift

    def judge_new_records(self, attempt, new, maybe_out):
        """In append mode a capacity holds for all that was ever released, and not only for the latest version."""
        model, released = self.model, set().union(*self.contents.values())
        assert not new & (released - model.deleted), "A withdrawn record has come back."
        over = model.over_their_limit((released | new) - model.expired, attempt.exempt)
        assert not over & model.counts(new - released).keys(), "A new record breaks a lifetime cap."
        assert not model.lost_without_cause(attempt.offered - model.expired, released | new, attempt.exempt, maybe_out)

    @invariant()
    def every_rule_holds(self):
        self.take_in_new_versions()
        self.require_true_lookups()
        newest = latest(self.dataset.manifests())
        assert self.records_in(newest) == self.contents[newest.version]
        for row in list_versions(self.dataset):
            held, exempt = self.contents[row.version], self.exempt_in[row.version]
            if row.opens:
                true_b = self.model.true_b(held, exempt, row.version)
                assert not self.model.out_in(held), f"Version {row.version} opens."
                assert not held & self.model.expired, f"Version {row.version} takes new runs."
                assert true_b <= row.max_contribution, f"Version {row.version} understates b."
        ceiling = ceiling_in_force(self.dataset.log_entries([]))
        assert self.model.lowest_ceiling <= (ceiling.epsilon if ceiling else math.inf) <= self.model.ceiling
        charged_b = read_true_max_contributions(self.dataset)  # at which `spent` composes each run
        for version in self.trained_on:
            true_b = self.model.true_b(self.contents[version], self.exempt_in[version], version)
            assert true_b <= charged_b[version], "What was spent is understated."

    def require_true_lookups(self):
        model = self.model
        for user, answer in zip(USERS, lookup(self.request("user_id", *USERS)), strict=True):
            found = {(int(item.record_id), version) for item in answer.records for version in item.versions}
            owned = model.records_of(user)
            assert found == {(record, version) for version, held in self.contents.items() for record in held & owned}
            assert answer.opted_out or user not in model.people(model.withdrawn | model.opted_out)
            assert not answer.opted_out or user in model.people(model.maybe_out)


@pytest.mark.slow
@pytest.mark.parametrize("has_links", [False, True])
@pytest.mark.parametrize("mode", ["replace", "append"])
def test_no_order_of_steps_breaks_a_rule(mode, has_links):
    machines = []

    def new_machine():
        machines.append(Datasets(mode, has_links))
        return machines[-1]

    search = settings(max_examples=EXAMPLES, stateful_step_count=15, phases=[Phase.generate])  # shrinking takes minutes
    run_state_machine_as_test(new_machine, settings=search)
    versions = [len(machine.contents) for machine in machines]
    assert sum(versions) > 3 * len(versions), "The model allows refusals, so a product that did nothing would pass it."
