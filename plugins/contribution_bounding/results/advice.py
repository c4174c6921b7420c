"""What a failed check means, and the warnings on how owners were read. Code asks for a kind, and never for words."""

from __future__ import annotations

from typing import Literal, NamedTuple

from contribution_bounding.core.documents import Check
from contribution_bounding.options import RecordedOptions
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.results.summary import Summary

WarningKind = Literal["bad_pattern", "bad_separator", "suspect_ids", "unknown_owners"]
SETTLE_SUSPECT_CELLS = (
    "If that is the same person, add an alias or mend owner_pattern. If not, give the other user's id as an alias of "
    "itself."
)
# What a failed check has found, and what to do about it.
FAILED_CHECKS = {
    "within_capacity": "Some users are over their capacity. Bound the records with the capacities as they are now.",
    "within_group_capacity": "Bound the records with this group_column and group_capacity.",
    "not_empty": "No record was kept: the source or its window has none, none of their owners has room, or each "
    "has a missing owner, as a mail without a Message-ID does, or one who is not in known_users.",
    "min_share_kept": "Raise the capacity, choose the order optimal, or lower min_share_kept.",
    "owners_known": "Give these records their owners, or bound them first.",
    "owners_listed": "Bound the records with known_users as it is now.",
    "no_opted_out_address": "Make it a known owner, with owner_pattern, or a further path or mail header in "
    "owner_columns. Or remove those records from the source, and withdraw any that are published. If it only ends "
    "another address, give that as an alias of itself.",
    "no_suspect_ids": "Settle them as the warning says.",
    "own": "Look at the source's contents, or at that expectation.",
}


def advise_on(check: Check) -> str:
    """Say why a check has failed, or what to do about it."""
    name = "own" if check.name.startswith("own_") else check.name
    return FAILED_CHECKS.get(name, "The checked file or its owners changed after bounding. Bound the records again.")


class ReadingWarning(NamedTuple):
    """A sign that the owners were misread."""

    kind: WarningKind
    text: str

    def __str__(self) -> str:
        return self.text


def warn_of_reading(summary: Summary | None, options: RecordedOptions) -> list[ReadingWarning]:
    """Return a warning for a separator, a pattern or a list of users that the counts show to be a mistake."""
    if summary is None or not summary.records_in:
        return []
    if 2 * (lost := summary.records_with_unknown_owner or 0) > summary.records_in:
        text = (
            f"{lost:,} of {summary.records_in:,} records have an owner who is not in known_users. Check that the list "
            "has ids of the same kind as the owners."
        )
        return [ReadingWarning("unknown_owners", text)]
    reading = OwnerReading.of(options)
    if reading.pattern and not summary.users and not summary.exempt_owners:
        text = "owner_pattern matches nothing in any owner cell, so every record lacks its owners. Correct it."
        return [ReadingWarning("bad_pattern", text)]
    if reading.pattern and summary.records_missing_owner >= 0.9 * summary.records_in:
        text = (
            f"owner_pattern leaves {summary.records_missing_owner:,} of {summary.records_in:,} records with a missing "
            "owner. It has to match every address in a cell."
        )
        return [ReadingWarning("bad_pattern", text)]
    inside_addresses = [mark for mark in reading.separators if mark in (".", "@")]
    if inside_addresses and summary.max_contribution_before > max(4, summary.records_in // 10):
        text = (
            f"The owner_separator '{inside_addresses[0]}' seems to cut mail addresses apart: one \"user\" owns "
            f"{summary.max_contribution_before:,} of {summary.records_in:,} records. Give the text that stands "
            "between two owners."
        )
        return [ReadingWarning("bad_separator", text)]
    return []
