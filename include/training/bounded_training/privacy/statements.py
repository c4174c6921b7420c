"""The privacy statement of a run: what it guarantees, and what it does not.

A statement travels with its model. So it names its data by version number, and never by a checksum, which would tell
neighbouring datasets apart with certainty.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from bounded_training.core.access import trainers_total
from bounded_training.core.documents import (
    DEFAULT_DELTA,
    FAILED_EXPECTATION,
    USES_KNOWN_USERS,
    ReaderManifest,
    Reservation,
    to_json,
)
from bounded_training.errors import RESERVED
from bounded_training.privacy import budget
from bounded_training.privacy.accounts import Account, MemberAccount
from bounded_training.privacy.requests import Request
from bounded_training.records.versions import Version

log = logging.getLogger(__name__)

Statement = dict[str, Any]
INFERRED_TYPES = (
    "The types of the columns were inferred from the records, so one record can change how the others are read. Unless "
    "training reads a value in the same way whatever its type, as the shipped trainers do, publish with schema."
)
RETENTION = (
    "Records of this dataset expire, and give their owners' room back. So the cap holds for each version, and not for "
    "all that was ever published. The budget covers the runs on all versions together."
)
COMPOSITION = (
    "The dataset is in a registry, so the epsilon of all runs is the highest of any person, over the runs of all "
    "members. It holds if no run's settings or version, nor whether it happened, depended on a result of any member."
)
ADJACENCY = (
    "Fixed-graph, zero-out: neighbouring datasets have the same records and owners, and in one of them the "
    "contents of one user's records are blanked, so that they add nothing to {}."
)
ACCOUNTING = {
    "training": "DP-SGD with Poisson sampling, as a mixture of Gaussians in dp-accounting's PLD accountant",
    "score": "A sum of clipped values with Gaussian noise, in dp-accounting's PLD accountant",
    "mechanism": "A mechanism that its caller ran, and vouches for, in dp-accounting's PLD accountant",
}
NOT_PROTECTED = (
    "The ownership graph: who exists, who shares records, and how many were kept. This is not add/remove-user DP.",
    "The bounded dataset itself, its checksums, and the outcome of any check on its contents.",
    "Anything else computed from the records, such as a training loss, a vocabulary or settings tuned on them.",
    "Anybody, if a record id, weight or rank was computed from contents.",
)


def reserve_on(
    version: Version, request: Request, *, once: bool = False, token: str | None = None
) -> tuple[Reservation, Statement]:
    """Charge the budget for a run, unless an opt-out has closed its version since that was opened."""
    version._require_not_closed()
    twins: Collection[int] = version.twins() if once else ()
    reservation = budget.reserve(version._dataset, request, once=once, twins=twins, token=token)
    RESERVED.append(describe_spent(reservation))
    return reservation, _build_statement(version, reservation, request.total_epsilon)


def describe_spent(reservation: Reservation) -> str:
    """Say what a run that did not finish has cost."""
    return f"Run {reservation.run} had reserved epsilon {reservation.epsilon:g}, which stays spent."


def describe_exemptions(counts: Mapping[str, Any]) -> str:
    """Say how many owners a statement counts as exempt, and how many records as having no protected owner."""
    return (
        f"Exempt owners, who have no cap and no guarantee: {counts['exempt_owners']:,}. "
        f"Records with no protected owner: {counts['records_without_protected_owner']:,}."
    )


def warn_of_raised_total(before: Reservation, run: Reservation) -> Iterator[str]:
    """Yield a warning if a run has replaced the total of the run before it with a higher one."""
    earlier, total = trainers_total([before]), run.total_epsilon
    if earlier is not None and total is not None and total > earlier:
        yield f"Run {run.run} raised the total epsilon of the dataset from {earlier:g} to {total:g}."


def _build_statement(version: Version, reservation: Reservation, asked_total: float | None) -> Statement:
    manifest, not_protected = version.manifest, [*NOT_PROTECTED, *_describe_misread_ids(version)]
    if missing := manifest["records_missing_owner"]:
        not_protected.append(f"The unknown owners of {missing:,} records, who have no cap.")
    if manifest.get("types_inferred"):
        not_protected.append(INFERRED_TYPES)
    exemptions = {name: manifest.get(name, 0) for name in ("exempt_owners", "records_without_protected_owner")}
    if exemptions["exempt_owners"]:
        not_protected.append(describe_exemptions(exemptions))
    if suspects := manifest.get("suspect_ids"):
        not_protected.append(f"Anybody who has several of the {suspects:,} suspect ids, as each has a cap of its own.")
    # The outcome of an expectation comes from contents, and a statement travels with its model.
    on_version = [text for text in manifest.get("warnings", []) if not text.startswith(FAILED_EXPECTATION)]
    account = Account.read(version._dataset)
    doubts = list(_find_doubts(version, account.runs, reservation, asked_total))
    for doubt in doubts:
        log.warning("%s", doubt)
    return {
        **{"name": None, "kind": "training", "part": None, "max_epsilon": None},  # which a reservation may omit
        **{
            key: value
            for key, value in to_json(reservation).items()
            if key not in ("token", "checkpoint", "member", "counts")
        },
        "dataset": version.dataset,
        "records": version.records,
        "records_missing_owner": missing,
        **exemptions,
        "unit": "user",
        "owner_columns": manifest.get("options", {}).get("owner_columns"),
        USES_KNOWN_USERS: bool(manifest.get("options", {}).get(USES_KNOWN_USERS)),
        "link_table": manifest.get("link_table", False),
        "types_inferred": manifest.get("types_inferred", False),
        "retention": RETENTION if manifest.get("expired_before") else None,
        "warnings": [*on_version, *doubts],
        "adjacency": ADJACENCY.format("training" if reservation.kind == "training" else "the result"),
        "accounting": ACCOUNTING[reservation.kind],
        "not_protected": not_protected,
        "not_covered": account.describe_uncovered(reservation.run),
        **(
            {"registry": account.registry.store.root.uri, "composition": COMPOSITION}
            if isinstance(account, MemberAccount)
            else {}
        ),
    }


def _describe_misread_ids(version: Version) -> Iterator[str]:
    """Yield a sentence unless every record of the version was held to a list of known users."""
    manifest, anybody = version.manifest, "Anybody whose id was misread, and so has a second cap"
    if not manifest.get("options", {}).get(USES_KNOWN_USERS):
        yield f"{anybody}. The owners were not held to a list of known users."
    elif manifest["mode"] == "append":
        earlier = version._dataset.read_all(ReaderManifest)[: manifest["version"]]
        if without := [item.version for item in earlier if not item.options.get(USES_KNOWN_USERS)]:
            yield f"{anybody}, in records that came up to version {without[-1]}, which had no list of known users."


def _find_doubts(
    version: Version, runs: Sequence[Reservation], run: Reservation, asked_total: float | None
) -> Iterator[str]:
    manifest = version.manifest
    users = manifest.get("users") or max(
        manifest.get("summary", {}).get("users", 0), manifest["records"] // run.capacity
    )
    if run.delta * users >= 1:
        yield f"delta is {run.delta:g}, not well below 1 / {users:,} users: that allows some to be exposed."
    if asked_total is not None and run.max_epsilon is not None and asked_total > run.max_epsilon:
        yield f"total_epsilon is {asked_total:g}, but the dataset's max_epsilon of {run.max_epsilon:g} holds."
    if run.noise_multiplier is None and run.composed_delta > DEFAULT_DELTA and run.total_epsilon is None:
        yield f"Its delta is used up for good, so any later budget needs a delta of at least {run.composed_delta:g}."
    if run.run > 1 and not run.run_before_joining:
        yield from warn_of_raised_total(runs[run.run - 2], run)
