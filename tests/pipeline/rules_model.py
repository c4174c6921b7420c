"""What a privacy engineer has said about people, and what must then hold. It knows nothing of the product."""

import math
import random
from collections import Counter

CAPACITY = 2
USERS = [f"user{number}@example.org" for number in range(6)]
SECOND_IDS = [f"other{number}@example.org" for number in range(3)]  # a run may declare these to be aliases
_chance = random.Random(0)
OWNERS = {record: _chance.sample([*USERS, *SECOND_IDS], _chance.choice([1, 1, 2])) for record in range(24)}
HIDDEN_OWNERS = {record: USERS[record % 3] for record in (0, 1, 3, 4, 6, 9, 13)}  # whom only a later release reads


class Model:
    """Where a crash or a race leaves a doubt, a rule is among those that may hold, but not those that must."""

    def __init__(self):
        self.owners = {record: set(ids) for record, ids in OWNERS.items()}
        self.named_after = {}  # for a record and an owner whom a snapshot has added: the last version before it
        self.withdrawn, self.opted_out, self.maybe_out = set(), set(), set()
        self.maybe_out_for_good = set()  # whom only `readmit` brings back
        self.barred, self.maybe_barred = set(), set()  # records
        self.limited, self.maybe_limited = set(), set()  # to one record
        self.aliases, self.expired, self.deleted = {}, set(), set()
        self.ceiling = self.lowest_ceiling = math.inf  # max_epsilon lies between the two

    def people(self, ids):
        return {self.aliases.get(name, name) for name in ids}

    def all_ids_of(self, ids):
        return {name for name in [*USERS, *SECOND_IDS] if self.people([name]) <= self.people(ids)}

    def records_of(self, user):
        return {record for record, owners in self.owners.items() if self.people([user]) & self.people(owners)}

    def counts(self, records, exempt=(), named_later=()):
        owners = (
            self.people(self.owners[record] - {user for each, user in named_later if each == record})
            - self.people(exempt)
            for record in records
        )
        return Counter(person for people in owners for person in people)

    def true_b(self, records, exempt, version):
        named_later = [pair for pair, last_before in self.named_after.items() if version <= last_before]
        return max(self.counts(records, exempt, named_later).values(), default=0)

    def out_in(self, records):
        """The people and the records in a version that must not be there."""
        return (self.counts(records).keys() & self.people(self.withdrawn | self.opted_out)) | (records & self.barred)

    def over_their_limit(self, records, exempt):
        limited, counts = self.people(self.limited), self.counts(records, exempt)
        return {person for person, count in counts.items() if count > (1 if person in limited else CAPACITY)}

    def lost_without_cause(self, offered, kept, exempt, maybe_out):
        """`kept` is all that counts against its owners."""
        limited, counts = self.people(self.maybe_limited), self.counts(kept, exempt)
        full = {person for person, count in counts.items() if count >= (1 if person in limited else CAPACITY)}
        blocked = full | self.people(maybe_out)
        return {
            record for record in offered - kept - self.maybe_barred if not self.people(self.owners[record]) & blocked
        }
