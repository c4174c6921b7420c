"""Requests about some users or records: reading whom they name, readmission, and access."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import dataclass, replace

from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.aliases import read_user_column
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.opening import as_list
from contribution_bounding.ownership.record_columns import read_record_ids
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.dataset import Dataset, latest
from contribution_bounding.publishing.holdings import Wanted
from contribution_bounding.publishing.manifest import MANIFEST_NAME, AlteredError
from contribution_bounding.publishing.opt_outs import OptOuts, as_array
from contribution_bounding.results.requests import Answer, Held
from contribution_bounding.tables.storage import Location


@dataclass(frozen=True)
class Request:
    dataset: Location
    users: Location | None = None  # a table with the column user_id
    records: Location | None = None  # one with the dataset's id column
    encoding: str | None = None


@dataclass(frozen=True)
class Asked:
    each_user: list[set[str]]  # for each row: the user's key and their aliases
    records: set[str]
    exact_ids: bool

    @property
    def users(self) -> set[str]:
        return set().union(*self.each_user)


def read_wanted(request: Request, state: OptOuts) -> Asked:
    """Ids are matched as the dataset's latest run matched them."""
    if (newest := latest(state.manifests)) is None:
        raise BoundingError(f"{request.dataset} has no published version.")
    if request.users is None and request.records is None:
        raise BoundingError("Give users or records: the location of a file that lists them.")
    options = replace(holdings.stored_options(state.dataset, newest), encoding=request.encoding)
    each_user, records = [], set()
    if request.users is not None:
        source = as_list("users", request.users, ["user_id"], options)
        keys = current_keys(read_user_column(source, "user_id", options.exact_ids, "Users", ("user_id",)), options)
        aliases = defaultdict[str, set[str]](set)
        if options.aliases is not None:
            for alias, user in zip(options.aliases.keys.to_pylist(), options.aliases.users.to_pylist(), strict=True):
                aliases[user].add(alias)
        each_user = [{key} | aliases[key] for key in keys.to_pylist()]
    if request.records is not None:
        source = as_list("records to withdraw", request.records, [options.id_column], options)
        records = set(map(str, read_record_ids(source, source.require(options.id_column)).to_pylist()))
    if not each_user and not records:
        raise BoundingError(f"{(request.users or request.records or request.dataset).display_name} lists no id.")
    return Asked(each_user, records, options.exact_ids)


def readmit(request: Request) -> int:
    """How many of these had opted out. Nothing that was withdrawn or spent comes back."""
    while True:
        state = OptOuts.read(Dataset(request.dataset))
        asked = read_wanted(request, state)
        users, records = asked.users & state.users, asked.records & state.records
        wanted = Wanted(as_array(users), as_array(records), asked.exact_ids)
        if not wanted or state.record("readmit", wanted) is not None:
            return sum(bool(ids & users) for ids in asked.each_user) + len(records)


def lookup(request: Request) -> list[Answer]:
    state = OptOuts.read(dataset := Dataset(request.dataset))
    asked, trained, opted_out = read_wanted(request, state), _training_runs(dataset), state.users
    found = holdings.find(dataset, state.manifests, Wanted(as_array(asked.users), exact_ids=asked.exact_ids))

    def held(record: str) -> Held:
        versions = found.versions[record]
        return Held(record, tuple(sorted(versions)), tuple(run for run, version in trained if version in versions))

    return [
        Answer(
            row=row,
            opted_out=bool(ids & opted_out),
            records=tuple(map(held, sorted(set().union(*(found.records[user] for user in ids))))),
            versions_unknown=tuple(found.unknown),
        )
        for row, ids in enumerate(asked.each_user, 1)
    ]


def _training_runs(dataset: Dataset) -> list[tuple[int, int]]:
    """Each one's number and version."""
    runs = []
    for file in (dataset.root / "privacy").children():
        try:
            if MANIFEST_NAME.fullmatch(file.name):
                runs.append((int(file.name[:8]), int(json.loads(file.fs.cat_file(file.path))["version"])))
        except (ValueError, KeyError, TypeError):
            raise AlteredError(f"{file} is damaged.") from None
    return runs
