"""A state machine over all that can happen to a dataset. `RULES_EXAMPLES=500 pytest ...` searches for longer."""

import itertools
import os
import shutil
import tempfile
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from contribution_bounding import BoundingError
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline.requests import Request, readmit
from contribution_bounding.pipeline.withdraw import withdraw
from contribution_bounding.publishing.pruning import prune
from contribution_bounding.publishing.versions import list_versions
from tests.pipeline.rules_model import CAPACITY, OWNERS, SECOND_IDS, USERS, Model
from tests.support.helpers import table
from tests.support.pipeline import Attempt

EXAMPLES = int(os.environ.get("RULES_EXAMPLES", "12"))
LINKS = pa.schema({"record_id": pa.int64(), "owner": pa.string()})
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


# Rules that the dataset does not remember yet. For these the search leaves out the steps that would only slow it down.
FORGOTTEN = [
    ("replace", "aliases"),
    ("append", "aliases"),
    ("append", "limits"),
    ("replace", "consent"),
    ("append", "links"),
]
in_full_search = precondition(lambda machine: (machine.mode, machine.feature) not in FORGOTTEN)


def needs(feature):
    return precondition(lambda machine: machine.feature == feature)


class Datasets(RuleBasedStateMachine):
    def __init__(self, mode, feature):
        super().__init__()
        self.mode, self.feature, self.model = mode, feature, Model()
        self.folder = Path(tempfile.mkdtemp())
        self.root = self.folder / "dataset"
        self.dataset = Dataset(locate(self.root))
        self.days, self.waiting, self.attempts = itertools.count(10, 2), [], {}
        self.contents, self.trained_on, self.left_by_crash = {}, [], set()
        self.start_run((0, 4), is_backfill=False, waits=False)

    def teardown(self):
        shutil.rmtree(self.folder)

    def stored_files(self):
        return sorted(
            path for pattern in ("manifests/*", "opt_outs/*", "_ledger/*/*.parquet") for path in self.root.glob(pattern)
        )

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
        """The file comes back from a backup afterwards. Nothing shows the loss of one whose writer died."""
        files = [file for file in self.stored_files() if file not in self.left_by_crash]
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

    def start_run(self, window, is_backfill, waits, capacities=None, **options):
        """Return whether the run has taken up its rules: it did not refuse them."""
        model, day, ids = self.model, next(self.days), list(range(*window))
        rows = table(
            pa.array([sorted(model.owners[record]) for record in ids], pa.list_(pa.string())), pa.array(ids, pa.int64())
        )
        if self.feature == "links":
            added = options.pop("added", [])
            pairs = [(record, owner) for record, owners in model.owners.items() for owner in owners if record in ids]
            options["links"] = pa.Table.from_pylist(
                [dict(zip(LINKS.names, pair, strict=True)) for pair in pairs + added], LINKS
            )
            rows = rows.drop_columns("owners")
        options = {"capacity": CAPACITY, "day": day - 9 if is_backfill else day} | options
        attempt = Attempt(self.folder, rows, mode=self.mode, capacities=capacities, **options)
        zeros = {user for user, capacity in (capacities or {}).items() if capacity == 0}
        model.maybe_out |= zeros
        attempt.offered, attempt.maybe_out = set(ids), set(model.maybe_out)
        attempt.may_lift = model.opted_out - zeros if capacities is not None else set()
        self.attempts[attempt.run.key] = attempt
        try:
            attempt.bound(as_folder=True)
        except NothingToDo:
            attempt = None
        except BoundingError:
            return False
        model.opted_out |= zeros
        if attempt and waits:
            self.waiting.append(attempt.check())
        elif attempt:
            self.finish(attempt.check())
        return True

    def finish(self, attempt):
        with suppress(BoundingError):
            attempt.publish()

    @in_full_search
    @rule(**RUN, zeros=st.none() | st.sets(users, max_size=1), mishap=mishaps)
    def run(self, zeros, mishap, **run):
        with self.suffering(mishap):
            self.start_run(**run, capacities=None if zeros is None else dict.fromkeys(zeros, 0))

    @precondition(lambda machine: machine.feature)
    @rule(window=RUN["window"])
    def run_without_rules(self, window):
        self.start_run(window, is_backfill=False, waits=False)

    @precondition(lambda machine: machine.waiting)
    @rule(mishap=mishaps)
    def publish_late(self, mishap):
        with self.suffering(mishap):
            self.finish(self.waiting.pop(0))

    @in_full_search
    @rule(**RUN, user=users)
    def run_is_overtaken(self, user, window, is_backfill, waits):
        """Two steps that the search would seldom put side by side."""
        self.start_run(window, is_backfill=False, waits=True, capacities={})
        self.start_run((0, 8) if self.mode == "replace" else (0, 0), is_backfill, waits, capacities={user: 0})

    def request(self, column, value):
        (file := self.folder / "request.csv").write_text(f"{column}\n{value}\n")
        return Request(self.dataset, **{"users" if column == "user_id" else "records": locate(file)})

    @in_full_search
    @rule(user=users, erases=st.booleans(), mishap=mishaps)
    def withdraw_user(self, user, erases, mishap):
        self.model.maybe_out.add(user)
        with self.suffering(mishap):
            withdraw(
                self.request("user_id", user), erase_with_staging=locate(self.folder / "staging") if erases else None
            )
            self.model.withdrawn.add(user)

    @in_full_search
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
        readmit(self.request("user_id", user))
        for group in (self.model.withdrawn, self.model.opted_out, self.model.maybe_out):
            group.discard(user)

    @in_full_search
    @rule(keep=st.none() | st.just(1), mishap=mishaps)
    def prune_versions(self, keep, mishap):
        with self.suffering(mishap):
            prune(self.dataset, withdrawn=True, keep=keep, delete=True)

    @rule()
    def train(self):
        """`spent` composes each run at the b that its version stated."""
        self.trained_on += [(row.version, row.max_contribution) for row in list_versions(self.dataset) if row.opens]

    @needs("patterns")
    @rule(**RUN, pattern=st.sampled_from([r"[a-z]+\d+", r"\w+@\w+", r"[\w.]+@[\w.]+"]))
    def run_with_pattern(self, pattern, **run):
        self.start_run(**run, owner_pattern=pattern)

    @needs("aliases")
    @rule(**RUN, alias=st.sampled_from(sorted(SECOND_IDS)))
    def run_with_alias(self, alias, **run):
        aliases = self.model.aliases | {alias: SECOND_IDS[alias]}
        if self.start_run(**run | {"waits": False}, aliases=aliases):
            self.model.aliases = aliases

    @needs("limits")
    @rule(**RUN | {"window": st.sampled_from([(0, 0), (4, 8)])}, user=users)  # a limit matters only while there is room
    def run_with_limit(self, user, **run):
        limits = self.model.limits | {user: 1}
        if self.start_run(**run | {"waits": False}, capacities=limits):
            self.model.limits = limits

    @needs("consent")
    @rule(**RUN, user=users)
    def run_with_consent_list(self, user, **run):
        agreed = dict.fromkeys(sorted({*USERS, *SECOND_IDS} - {user}), CAPACITY)
        self.model.maybe_out.add(user)
        if self.start_run(**run | {"waits": False}, capacity=0, capacities=agreed):
            self.model.opted_out.add(user)

    @needs("links")
    @rule(**RUN, record=records, user=users)
    def run_with_new_link(self, record, user, **run):
        if self.start_run(**run | {"waits": False}, added=[(record, user)]):
            self.model.owners[record].add(user)

    def take_in_new_versions(self):
        manifests = self.dataset.manifests()
        for manifest in manifests[len(self.contents) :]:
            files = [self.root / file.path for file in manifest.files]
            kept = {record for file in files for record in pq.read_table(file)["record_id"].to_pylist()}
            attempt, before = self.attempts.get(manifest.run.key), latest(manifests[: manifest.version - 1])
            offered = (
                attempt.offered
                if attempt and self.mode == "replace"
                else self.contents.get(before and before.version, set())
            )
            maybe_out = self.model.maybe_out | (attempt.maybe_out if attempt else set())
            assert not self.model.lost_without_cause(offered, kept, maybe_out)
            self.contents[manifest.version] = kept
            if attempt and all(other.data_time < manifest.data_time for other in manifests[: manifest.version - 1]):
                self.model.opted_out -= attempt.may_lift

    @invariant()
    def every_rule_holds(self):
        self.take_in_new_versions()
        for row in list_versions(self.dataset):
            held = self.contents[row.version]
            if row.opens:
                assert not self.model.out_in(held), f"Version {row.version} opens."
                assert self.model.true_b(held) <= row.max_contribution, f"Version {row.version} understates b."
                assert not (row.latest and self.model.over_their_limit(held))
        for version, stated_b in self.trained_on:
            assert self.model.true_b(self.contents[version]) <= stated_b, "What was spent is understated."


def search(mode, feature, examples=EXAMPLES, **more):
    run_state_machine_as_test(
        lambda: Datasets(mode, feature),
        settings=settings(max_examples=examples, stateful_step_count=15, report_multiple_bugs=False, **more),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "feature"), [("replace", None), ("append", None), ("replace", "patterns")])
def test_no_order_of_steps_breaks_a_rule(mode, feature):
    search(mode, feature)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the dataset does not remember these rules yet")
@pytest.mark.parametrize(("mode", "feature"), FORGOTTEN)
def test_rules_that_are_known_to_be_forgotten(mode, feature):
    search(mode, feature, 100, phases=[Phase.generate])
