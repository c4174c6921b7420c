"""What a privacy engineer has said about people, and what must then hold. It knows nothing of the product."""

import random
from collections import Counter

CAPACITY = 2
USERS = [f"user{number}@example.org" for number in range(6)]
SECOND_IDS = {user.replace("user", "other"): user for user in USERS[:3]}  # a run may declare these to be aliases
_chance = random.Random(0)
OWNERS = {record: _chance.sample([*USERS, *SECOND_IDS], _chance.choice([1, 1, 2])) for record in range(24)}


class Model:
    """Where a crash leaves a doubt, a person is in `maybe_out` but in neither set of those who are surely out."""

    def __init__(self):
        self.owners = {record: set(ids) for record, ids in OWNERS.items()}
        self.withdrawn, self.opted_out, self.maybe_out = set(), set(), set()
        self.barred, self.maybe_barred = set(), set()  # records
        self.aliases, self.limits = {}, {}

    def people(self, ids):
        return {self.aliases.get(name, name) for name in ids}

    def counts(self, records):
        return Counter(person for record in records for person in self.people(self.owners[record]))

    def true_b(self, records):
        return max(self.counts(records).values(), default=0)

    def out_in(self, records):
        """The people and the records in a version that must not be there."""
        return (self.counts(records).keys() & self.people(self.withdrawn | self.opted_out)) | (records & self.barred)

    def over_their_limit(self, records):
        return {person for person, count in self.counts(records).items() if count > self.limits.get(person, CAPACITY)}

    def lost_without_cause(self, offered, kept, maybe_out):
        counts, out = self.counts(kept), self.people(maybe_out)
        return {
            record
            for record in offered - kept - self.maybe_barred
            if not any(
                person in out or counts[person] >= self.limits.get(person, CAPACITY)
                for person in self.people(self.owners[record])
            )
        }
