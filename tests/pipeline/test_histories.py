"""Seeded histories of runs, backfills, withdrawals, readmissions and prunes, against a plain model."""

import contextlib
import random

import pyarrow as pa
import pytest

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.publishing.rule_log import RuleLog
from tests.pipeline.test_requests import command
from tests.support.helpers import contributions, manifests, read_version, table
from tests.support.pipeline import Attempt

USERS, LINKS = list("abcdefgh"), pa.schema({"record_id": pa.int64(), "owner": pa.string()})


class History:
    def __init__(self, folder, seed):
        self.folder, self.root, self.chance = folder, folder / "dataset", random.Random(seed)
        self.mode, self.has_links = ("append", "replace")[seed % 2], seed % 4 > 1
        self.world = {record: self.chance.sample(USERS, self.chance.randint(1, 2)) for record in range(40)}
        self.by_run, self.by_command, self.barred, self.limits = {}, set(), set(), {USERS[0]: 1 + seed % 3}
        self.contents, self.newest_day, self.day, self.late = {}, 0, 10, []

    @property
    def out(self):
        return self.by_run.keys() | self.by_command

    def is_clean(self, record):
        return record not in self.barred and not self.out & set(self.world[record])

    def run(self):
        chance, self.day = self.chance, self.day + 2
        day = self.day if chance.random() < 0.7 else chance.randrange(1, self.day, 2)
        zeros = None if self.contents and chance.random() < 0.3 else set(chance.sample(USERS[1:], chance.randint(0, 2)))
        given = None if zeros is None else self.limits | dict.fromkeys(zeros, 0)
        window = chance.sample(sorted(self.world), chance.choice([0, 4, 9] if self.mode == "append" else [20]))
        records, links = (
            table(pa.array(map(self.world.get, window), pa.list_(pa.string())), pa.array(window, pa.int64())),
            None,
        )
        if self.has_links:
            pairs = [{"record_id": record, "owner": user} for record in window for user in self.world[record]]
            records, links = records.drop_columns("owners"), pa.Table.from_pylist(pairs, LINKS)
        attempt = Attempt(self.folder, records, links=links, mode=self.mode, capacity=3, capacities=given, day=day)
        released = set().union(*self.contents.values()) if self.mode == "append" else set()
        try:
            attempt.bound()
        except NothingToDo:
            self.by_run |= dict.fromkeys(zeros or (), day)
            self.newest_day = max(self.newest_day, 0 if zeros is None else day)
            return
        new = {user: day for user in zeros or () if user not in self.by_run}
        self.by_run |= new
        if self.contents and chance.random() < 0.15:  # it dies here, and may come back later
            self.newest_day = max(self.newest_day, 0 if zeros is None else day)
            self.late.append(attempt.check())
            return
        manifest = attempt.check().publish()
        if zeros is not None and day > self.newest_day:
            self.by_run = {user: since for user, since in self.by_run.items() if user in zeros | self.by_command}
        self.newest_day = max(self.newest_day, day)
        self.judge(self.ids_in(manifest), set(window), released)

    def judge(self, kept, window, released):
        capacity = dict.fromkeys(USERS, 3) | self.limits
        before = self.contents[max(self.contents)] if self.contents and self.mode == "append" else set()
        spent = contributions(map(self.world.get, released | kept))
        assert not (kept - before) & released
        assert all(count <= capacity[user] for user, count in contributions(map(self.world.get, kept)).items())
        assert all(spent[user] <= capacity[user] for record in kept - before for user in self.world[record])
        for record in filter(self.is_clean, window - kept - released):
            assert any(spent[user] >= capacity[user] for user in self.world[record])
        held = contributions(map(self.world.get, before))
        for record in filter(self.is_clean, before - kept):
            assert any(held[user] > capacity[user] for user in self.world[record])

    def come_back(self):
        """Only where it can neither lift nor add an opt-out, which the model would have to follow."""
        attempt = self.late.pop() if self.late else None
        zeros = {user for user, value in ((attempt and attempt.capacities) or {}).items() if not value}
        if (
            attempt
            and attempt.times.of_run.isoformat() < max(item["data_time"] for item in manifests(self.root))
            and zeros <= self.by_run.keys()
        ):
            with contextlib.suppress(RaceLostError):
                attempt.publish()

    def withdraw(self):
        before = self.ids_in(self.latest())
        if self.chance.random() < 0.7:
            self.by_command.add(user := self.chance.choice(USERS))
            command("withdraw", self.root, users=[user.upper()])
        else:
            self.barred.add(record := self.chance.randrange(40))
            command("withdraw", self.root, records=[record])
        assert self.ids_in(self.latest()) == set(filter(self.is_clean, before))

    def readmit(self):
        command("readmit", self.root, users=[user := self.chance.choice(sorted(self.out) or USERS)])
        self.by_command.discard(user)
        self.by_run.pop(user, None)

    def prune(self):
        command("prune", self.root, self.chance.choice(["--withdrawn", "--keep=2"]), "--yes")

    def lookup(self):
        (answer,) = command("lookup", self.root, users=[user := self.chance.choice(USERS)])
        held = {(int(item["record_id"]), version) for item in answer["records"] for version in item["versions"]}
        expected = {
            (record, version) for version, ids in self.contents.items() for record in ids if user in self.world[record]
        }
        assert (held, answer["opted_out"]) == (expected, user in self.out)

    def latest(self):
        return manifests(self.root)[latest(Dataset(locate(self.root)).manifests()).version - 1]

    def ids_in(self, manifest):
        return set(read_version(self.root, manifest)["record_id"].to_pylist())

    def holds(self):
        state = RuleLog.read(Dataset(locate(self.root)))
        for manifest in manifests(self.root)[len(self.contents) :] if state.manifests else ():
            self.contents[manifest["version"]] = self.ids_in(manifest)
        assert (state.rules.out, state.rules.records) == (self.out, set(map(str, self.barred)))
        for version in self.contents.keys() - state.closed_versions().keys():
            assert all(map(self.is_clean, self.contents[version]))
        assert not self.contents or self.ids_in(self.latest()) == self.contents[self.latest()["version"]]


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))])
def test_no_history_publishes_a_user_who_is_out_or_over_their_cap(tmp_path, seed):
    history = History(tmp_path, seed)
    others = [history.withdraw, history.readmit, history.prune, history.lookup, history.come_back]
    for _ in range(22):
        history.chance.choice([history.run] * 5 + others * bool(history.contents))()
        history.holds()
    assert len(history.contents) > 2
