"""Requests about some users or records: reading whom they name, readmission, and access."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Reservation
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.aliases import read_user_column
from contribution_bounding.ownership.opening import open_lookup_table
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.ownership.record_columns import find_id_path, read_record_ids
from contribution_bounding.publishing.holdings import IdSet, find_holdings
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.rules import Changes, Rules
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.versions import require_latest
from contribution_bounding.results.commands import RecordHistory, UserRecords


@dataclass(frozen=True)
class Named:
    """Whom and what a request names."""

    users: set[str]  # as they were given, and without their aliases
    records: set[str]
    people: list[set[str]]  # for each row of users, all ids of that person
    record_rows: Sequence[str] = ()  # the record id in each row

    @property
    def all_ids(self) -> set[str]:
        """Every id of every person."""
        return set().union(*self.people)


@dataclass(frozen=True)
class Request:
    """The files that name the users and records of one request."""

    dataset: Dataset
    users: Location | None = None  # a table with the column user_id
    records: Location | None = None  # a table with the dataset's id column
    encoding: str | None = None

    def read_ids(self, rule_log: RuleLog, *, by_pattern: bool = True) -> Named:
        """Read the files, and match ids as the latest version did.

        :param by_pattern: a person's ids include what the owner pattern finds in theirs, which others may share
        """
        newest = require_latest(self.dataset, rule_log.manifests)
        if self.users is None and self.records is None:
            raise BoundingError("Give users or records: the location of a file that lists them.")
        options = replace(options_of_version(self.dataset, newest), encoding=self.encoding)
        for name, file in (("users", self.users), ("records", self.records)):
            if file is not None and not any(mark in file.path for mark in "*?[") and not file.exists():
                raise BoundingError(
                    f"{name} names no file that exists. Ids go in a file, with a header and one in each row. The "
                    f"command also reads them from standard input, with --{name} -."
                )
        users = []
        if self.users is not None:
            source = open_lookup_table("users", self.users, ["user_id"], options)
            users = read_user_column(source, "user_id", rule_log.id_rules, "Users", ("user_id",)).to_pylist()
        records = []
        if self.records is not None:
            source = open_lookup_table("records to withdraw", self.records, [options.id_column], options)
            column = find_id_path(source, options.id_column) or source.require(options.id_column)
            records = list(map(str, read_record_ids(source, column).to_pylist()))
        if not users and not records:
            raise BoundingError(f"{self.users or self.records} lists no id. Put one in each row, below the header.")
        people = _find_all_ids(users, rule_log.rules)
        given = set(users)
        parts_of = defaultdict[str, set[str]](set)
        pattern = options.owner_pattern if by_pattern else None
        for key, part in read_by_pattern(set().union(*people), pattern, rule_log.id_rules):
            parts_of[key].add(part)
            given.add(part)
        return Named(given, set(records), [ids.union(*(parts_of[key] for key in ids)) for ids in people], records)


def _find_all_ids(keys: Sequence[str], rules: Rules) -> list[set[str]]:
    """Return, for each id, all ids of the user whom it stands for."""
    ids_of = {user: {user} for user in map(rules.user_of, keys)}
    for alias, user in rules.aliases.items():
        if user in ids_of:
            ids_of[user].add(alias)
    return [ids_of[rules.user_of(key)] for key in keys]


def readmit(request: Request) -> int:
    """Lift the opt-outs of some users and records, and return how many. Nothing withdrawn or spent comes back."""
    while True:
        rule_log = RuleLog.read(request.dataset)
        named, rules = request.read_ids(rule_log, by_pattern=False), rule_log.rules
        lifted = Changes("readmit", users=named.all_ids & rules.listed_as_out, records=named.records & rules.records)
        if not lifted or rule_log.commit(lifted):
            return sum(bool(ids & lifted.users) for ids in named.people) + len(lifted.records)


def lookup(request: Request) -> list[UserRecords]:
    """List each user's records, with the versions that hold them and the training runs on those versions."""
    rule_log = RuleLog.read(request.dataset)
    named = request.read_ids(rule_log)
    ids = IdSet(named.all_ids, named.records, rule_log.id_rules)
    holdings = find_holdings(request.dataset, rule_log.manifests, ids)
    training_runs, opted_out = request.dataset.read_all(Reservation), rule_log.rules.out
    stored = {item.version for item in rule_log.manifests if request.dataset.has_folder_of(item)}

    def trace(record: str) -> RecordHistory:
        versions = holdings.versions_of_record[record]
        runs = tuple(run.run for run in training_runs if run.version in versions)
        return RecordHistory(record, tuple(sorted(versions)), runs)

    def answer(row: int, ids: set[str]) -> UserRecords:
        records = tuple(map(trace, sorted({record for key in ids for record in holdings.records_of_user[key]})))
        versions = set(holdings.versions_unknown).union(*(record.versions for record in records))
        return UserRecords(
            row=row,
            opted_out=bool(ids & opted_out),
            records=records,
            versions_unknown=tuple(holdings.versions_unknown),
            versions_stored=tuple(sorted(versions & stored)),
        )

    return [answer(row, ids) for row, ids in enumerate(named.people, 1)]
