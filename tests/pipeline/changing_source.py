"""Seeded histories of a source that changes, and a plain model of what an append dataset must then hold."""

import random
from collections import Counter
from dataclasses import dataclass, replace

import pyarrow as pa

from contribution_bounding.errors import NothingToDo
from tests.support.helpers import read_version
from tests.support.pipeline import LOCAL, Attempt, on_day

CAPACITY, GROUP_CAPACITY, USERS = 3, 2, [f"user{number}" for number in range(12)]


@dataclass(frozen=True)
class Row:
    owners: frozenset
    day: float
    text: str
    group: str


def as_table(rows):
    return pa.table(
        {
            "record_id": pa.array(rows, pa.int64()),
            "owners": pa.array([sorted(row.owners) for row in rows.values()], pa.list_(pa.string())),
            "at": pa.array([on_day(row.day) for row in rows.values()], pa.timestamp("us", "UTC")),
            "text": pa.array([row.text for row in rows.values()], pa.string()),
            "kind": pa.array([row.group for row in rows.values()], pa.string()),
        }
    )


class History:
    """Each step changes the source, and then runs on one window. Odd seeds have a link table, and some have groups."""

    def __init__(self, folder, seed):
        self.folder, self.chance, self.seed = folder, random.Random(seed), seed
        self.retain_days = None if seed % 4 == 3 else 4
        self.source, self.day, self.next_id, self.newest_data = {}, 0, 0, 0
        self.held, self.charged, self.withdrawn, self.versions = {}, {}, set(), {}
        self.ever_owned = {}

    def change_source(self):
        chance = self.chance
        self.day += 1
        for _ in range(4):
            owners = frozenset(chance.sample(USERS, chance.choice([1, 1, 2])))
            self.source[self.next_id] = Row(owners, self.day - 0.5, "new", chance.choice("ab"))
            self.next_id += 1
        for record in chance.sample(sorted(self.source)[-12:], 4):
            row, change = (
                self.source[record],
                chance.choice(["text", "owner", "owner", "fewer", "time", "hide", "hide"]),
            )
            self.source[record] = {
                "text": replace(row, text=f"day {self.day}"),
                "owner": replace(row, owners=row.owners | {chance.choice(USERS)}),
                "fewer": replace(row, owners=frozenset(sorted(row.owners)[:1])),
                "time": replace(row, day=max(0.5, abs(row.day) - 1)),
                "hide": replace(row, day=-row.day),  # deleted, or restored
            }[change]

    def step(self, backend=LOCAL):
        """Return the manifest, or None for a run that skips."""
        self.change_source()
        end = self.day - self.chance.choice([0, 0, 0, 1]) or 1
        start = max(0, end - self.chance.choice([1, 2, 5]))
        records, options = as_table(self.source), {"retain_for": self.retain_days and f"{self.retain_days}d"}
        delivered = {record: row for record, row in self.source.items() if start <= row.day < end}
        if self.seed % 2:
            options["links"] = as_table(delivered).select(["record_id", "owners"])
            records = records.drop_columns("owners")
        if self.seed % 3 == 0:
            options |= {"group_column": "kind", "group_capacity": GROUP_CAPACITY}
        options |= {"capacity": CAPACITY, "day": self.day, "window": (start, end), "on_changed": "update"}
        try:
            manifest = Attempt(self.folder, records, mode="append", **options).complete(backend)
        except NothingToDo:
            return None
        rows = read_version(self.folder / "dataset", manifest).to_pylist()
        self.newest_data = max(self.newest_data, end)
        self.judge({row["record_id"]: row["text"] for row in rows}, delivered, start, end)
        self.versions[manifest["version"]] = set(self.held)
        return manifest

    def slots(self, owners, group):
        return [*owners, *((owner, group) for owner in owners if self.seed % 3 == 0)]

    def judge(self, now, delivered, start, end):
        before, gains = dict(self.charged), {}
        for record in (delivered.keys() & before.keys()) - self.withdrawn:
            gains[record] = self.slots(delivered[record].owners - before[record].owners, before[record].group)
            owners = before[record].owners | delivered[record].owners
            self.charged[record] = replace(before[record], owners=owners, day=delivered[record].day)
            self.ever_owned[record] |= owners
        oldest = self.newest_data - (self.retain_days or 999)
        expired = {record for record, row in self.charged.items() if row.day < oldest} - self.withdrawn
        spent = Counter(
            slot
            for record, row in before.items()
            if record not in expired
            for slot in self.slots(row.owners, row.group)
        )

        def is_over(slot, more=0):
            return spent[slot] + more > (CAPACITY if isinstance(slot, str) else GROUP_CAPACITY)

        assert not now.keys() & (expired | self.withdrawn)
        for record in self.held.keys() - delivered.keys() - expired:
            assert now.get(record) == (None if start <= before[record].day < end else self.held[record])
        assert all(now[record] == row.text for record, row in delivered.items() if record in now)
        assert now.keys() <= self.held.keys() | delivered.keys()

        spent.update(slot for record, slots in gains.items() if record in now for slot in slots)
        assert not any(is_over(slot) for record, slots in gains.items() if record in now for slot in slots)
        losers = gains.keys() - now.keys() - expired
        assert all(any(is_over(slot, 1) for slot in gains[record]) for record in losers)
        spent.update(slot for record in losers for slot in gains[record])

        fresh = {record: row for record, row in delivered.items() if record not in before and row.day >= oldest}
        assert now.keys() - before.keys() <= fresh.keys()
        slots_of = {record: self.slots(row.owners, row.group) for record, row in fresh.items()}
        spent.update(slot for record in fresh.keys() & now.keys() for slot in slots_of[record])
        for record, slots in slots_of.items():
            assert any(is_over(slot, record not in now) for slot in slots) == (record not in now)

        self.withdrawn |= losers
        self.charged = {record: row for record, row in self.charged.items() if record not in expired}
        for record in fresh.keys() & now.keys():
            self.charged[record] = fresh[record]
            self.ever_owned[record] = self.ever_owned.get(record, frozenset()) | fresh[record].owners
        self.held = now

    def true_b(self, version):
        return max(
            Counter(owner for record in self.versions[version] for owner in self.ever_owned[record]).values(), default=0
        )
