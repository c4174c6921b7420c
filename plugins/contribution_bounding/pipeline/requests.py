"""Requests about some users or records: reading whom they name, readmission, and access."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Reservation
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import read_user_column
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.opening import open_lookup_table
from contribution_bounding.ownership.record_columns import read_record_ids
from contribution_bounding.publishing.holdings import (
    Holdings,
    IdSet,
    find_holdings,
    options_of_version,
    read_by_pattern,
)
from contribution_bounding.publishing.opt_outs import OptOuts
from contribution_bounding.publishing.versions import require_latest
from contribution_bounding.results.commands import RecordHistory, UserRecords


@dataclass(frozen=True)
class Request:
    """The files that name the users and records of one request."""

    dataset: Dataset
    users: Location | None = None  # a table with the column user_id
    records: Location | None = None  # a table with the dataset's id column
    encoding: str | None = None

    def read_ids(self, opt_outs: OptOuts, *, by_pattern: bool = True) -> tuple[IdSet, list[set[str]]]:
        """Match ids as the latest version did. Return all of them, and for each row of users that person's ids.

        :param by_pattern: a person's ids include what the owner pattern finds in theirs, which others may share
        """
        newest = require_latest(self.dataset, opt_outs.manifests)
        if self.users is None and self.records is None:
            raise BoundingError("Give users or records: the location of a file that lists them.")
        options = replace(options_of_version(self.dataset, newest), encoding=self.encoding)
        options = options if by_pattern else replace(options, owner_pattern=None)
        people = [] if self.users is None else _read_people(self.users, options)
        records = set()
        if self.records is not None:
            source = open_lookup_table("records to withdraw", self.records, [options.id_column], options)
            records = set(map(str, read_record_ids(source, source.require(options.id_column)).to_pylist()))
        if not people and not records:
            raise BoundingError(f"{self.users or self.records} lists no id. Put one in each row, below the header.")
        return IdSet(set().union(*people), records, options.id_rules), people


def _read_people(file: Location, options: Options) -> list[set[str]]:
    source = open_lookup_table("users", file, ["user_id"], options)
    keys = current_keys(read_user_column(source, "user_id", options.id_rules, "Users", ("user_id",)), options)
    aliases_of = defaultdict[str, set[str]](set)
    for alias, user in options.aliases.pairs() if options.aliases else ():
        aliases_of[user].add(alias)
    for user, part in read_by_pattern(keys.to_pylist(), options.owner_pattern, options.id_rules):
        aliases_of[user].add(part)
    return [{key} | aliases_of[key] for key in keys.to_pylist()]


def readmit(request: Request) -> int:
    """Lift the opt-outs of some users and records, and return how many. Nothing withdrawn or spent comes back."""
    while True:
        opt_outs = OptOuts.read(request.dataset)
        named, people = request.read_ids(opt_outs, by_pattern=False)
        lifted = IdSet(named.users & opt_outs.users, named.records & opt_outs.records, named.rules)
        if not lifted or opt_outs.commit_entry("readmit", lifted, Holdings()):
            return sum(bool(ids & lifted.users) for ids in people) + len(lifted.records)


def lookup(request: Request) -> list[UserRecords]:
    """List each user's records, with the versions that hold them and the training runs on those versions."""
    opt_outs = OptOuts.read(request.dataset)
    named, people = request.read_ids(opt_outs)
    holdings = find_holdings(request.dataset, opt_outs.manifests, named)
    training_runs, opted_out = request.dataset.read_all(Reservation), opt_outs.users

    def trace(record: str) -> RecordHistory:
        versions = holdings.versions_of_record[record]
        runs = tuple(run.run for run in training_runs if run.version in versions)
        return RecordHistory(record, tuple(sorted(versions)), runs)

    return [
        UserRecords(
            row=row,
            opted_out=bool(ids & opted_out),
            records=tuple(map(trace, sorted({record for key in ids for record in holdings.records_of_user[key]}))),
            versions_unknown=tuple(holdings.versions_unknown),
        )
        for row, ids in enumerate(people, 1)
    ]
