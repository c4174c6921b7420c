"""A second look at the distinct user ids. It merges nothing, and shares no rule with matching.

The recount reads ids as the engine does, so it cannot see a misreading. This can.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.id_sets import find_rows
from contribution_bounding.ownership.number_forms import join_phone_numbers, join_rounded_numbers
from contribution_bounding.ownership.outlines import AT, DIGIT, FOREIGN, JOINER, LETTER, ODD, SPACE, compute_outlines
from contribution_bounding.results.summary import HOW_TO_SETTLE, KINDS, Suspects

log = logging.getLogger(__name__)

PLACEHOLDER = (
    r"(?i)^[^\pL\pN]*(null|nil|none|n/?a|n\.a|nan|nat|undefined|unknown|missing|blank|empty|anonymous|anon|deleted"
    r"|deleted user|former user|unassigned|nobody|redacted|tbd|others|et al|not available|no authors? \w+|value|ref"
    r"|(character|integer)\(0|undisclosed.recipients|0{8}(-0{4}){3}-0{12}|object object|system\.object)?[^\pL\pN]*$"
)
LONGEST_PLACEHOLDER = 36
FRAGMENT = (
    r"""[\x00-\x1f\x7f-\x9f\x{fffd}\x{2026}]|^(u?'|=)|^\d+:\d+$|\.\.\.|\\[xu][0-9a-f]{2}|\?"""
    r"|(?i:[\x{e2}\x{e3}][\x{a1}-\x{bf}\x{3bc}\x{20ac}])|(?i:\set al$|\d more$)"
)
CERTAIN_GAP = r"(?i)[\x00-\x1f;\x{ff1b}\x{ff0c}\x{ff5c}\x{3001}\x{60c}\x{61b}\x{2022}]|(^|\s)(and|und|&)(\s|$)"
POSSIBLE_GAP = (
    r"(?i)[^\pL\pN\pM\s.,_@'\x{2019}+-]+|\s[+-]\s|\s(et|with|via|on behalf of)\s|^(dr|prof|mr|mrs|ms)\.?\s|[\d,]+$"
)
SALESFORCE_SHORT, SALESFORCE_LONG = 15, 18


@dataclass(frozen=True)
class SuspectUsers:
    """The numbers of the suspect users, for each kind that was found. A user is listed under the gravest kind only."""

    users: dict[str, np.ndarray]

    def describe(self, first_place: Callable[[np.ndarray], str]) -> tuple[Suspects, ...]:
        """Return a finding for each kind, with its count and the place that `first_place` gives for its users."""
        return tuple(Suspects(kind, len(some), first_place(some), KINDS[kind][1]) for kind, some in self.users.items())


def report_suspects(suspects: Sequence[Suspects], policy: str) -> None:
    """Log a warning for each kind of suspect id, or raise an error for them all if `policy` is "error"."""
    if suspects and policy == "error":
        raise BoundingError(f"{' '.join(map(str, suspects))} {HOW_TO_SETTLE}")
    for item in suspects:
        log.warning("%s", item)
    if suspects:
        log.warning(HOW_TO_SETTLE)


def find_suspect_ids(
    keys: pa.Array,
    records: np.ndarray,
    options: Options,
    per_user: Capacities | None,
    earlier: tuple[pa.Array, np.ndarray] | None = None,
) -> SuspectUsers:
    """Find the user ids that look misread, such as placeholders, fragments or two spellings of one user.

    `keys` are the users in the data, and `records` counts the records of each. `earlier` holds the same two arrays for
    past releases.
    """
    people = _KnownUsers.of(keys, records, per_user, earlier)
    is_open = np.ones(len(people.keys), np.bool_)
    if options.aliases is not None:
        is_open = ~np.array(pc.is_in(people.keys, options.aliases.vouched_for))
    alike, like_opt_out = _flag_lookalikes(people, is_open, options.capacity)
    several, holds_opt_out = _flag_combined_ids(people)
    found = {
        "opt_out": (like_opt_out | holds_opt_out) & (people.capacity != 0),
        "placeholder": people.matching(PLACEHOLDER, _may_be_placeholder(people)),
        "spelling": alike,
        "several": several,
        "fragment": _flag_fragments(people),
        "name": _flag_names_among_addresses(people),
    }
    is_open[len(keys) :] = False
    users = {}
    for kind, flags in found.items():
        users[kind] = np.flatnonzero(flags & is_open)
        is_open = is_open & ~flags
    return SuspectUsers({kind: users[kind] for kind in KINDS if len(users.get(kind, ()))})


@dataclass(frozen=True)
class _KnownUsers:
    """The users in the data, and after them those that only earlier releases or the capacities know."""

    keys: pa.Array
    in_data: int
    records: np.ndarray
    capacity: np.ndarray  # -1 without one of their own
    hashes: np.ndarray
    classes: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(
        cls,
        keys: pa.Array,
        records: np.ndarray,
        per_user: Capacities | None,
        earlier: tuple[pa.Array, np.ndarray] | None,
    ) -> _KnownUsers:
        """Gather the users of the data, of earlier releases and of the capacities, and compute their outlines."""
        in_data, counts = len(keys), records.astype(np.int64)
        if earlier is not None:
            keys, rows = _add_users(keys, earlier[0])
            counts = np.pad(counts, (0, len(keys) - in_data))
            counts[rows] += earlier[1]
        capacity = np.full(len(keys), -1, np.int64)
        if per_user is not None:
            keys, rows = _add_users(keys, per_user.keys)
            counts = np.pad(counts, (0, len(keys) - len(counts)))
            capacity = np.full(len(keys), -1, np.int64)
            capacity[rows] = per_user.values
        hashes, classes = compute_outlines(keys)
        join_phone_numbers(keys, hashes, classes)
        join_rounded_numbers(keys, hashes, classes, is_unmatched=(capacity >= 0) & (counts == 0))
        return cls(keys, in_data, counts, capacity, hashes, classes, pc.binary_length(keys).to_numpy())

    def having(self, classes: int) -> np.ndarray:
        """Flag the ids that hold a byte of any of these classes."""
        flags: np.ndarray = self.classes & classes > 0
        return flags

    def matching(self, pattern: str, among: np.ndarray) -> np.ndarray:
        """Flag the ids that match `pattern`, trying only those flagged in `among`."""
        flags = np.zeros(len(self.keys), np.bool_)
        flags[among] = pc.match_substring_regex(self.keys.take(np.flatnonzero(among)), pattern)
        return flags

    def most_have(self, classes: int) -> bool:
        """Tell whether more than half of the ids in the data hold a byte of any of these classes."""
        return bool(2 * self.having(classes)[: self.in_data].sum() > self.in_data)


def _add_users(keys: pa.Array, others: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the keys followed by those of `others` that they lack, and where each of `others` then stands."""
    rows = find_rows(others, keys)
    is_new = rows < 0
    everybody = pa.concat_arrays([keys, others.filter(pa.array(is_new))])
    return everybody, np.where(is_new, len(keys) + is_new.cumsum() - 1, rows)


def _flag_lookalikes(people: _KnownUsers, is_open: np.ndarray, default: int) -> tuple[np.ndarray, np.ndarray]:
    """Flag the users who share an outline where that matters to a cap, and those who share one with an opt-out."""
    alike, like_opt_out = np.zeros((2, len(is_open)), np.bool_)
    ordered = np.sort(people.hashes[is_open])
    shared = np.unique(ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] != 0)])
    if len(shared):
        members = np.flatnonzero(is_open & np.array(pc.is_in(pa.array(people.hashes), pa.array(shared))))
        group, own = np.searchsorted(shared, people.hashes[members]), people.capacity[members]

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(group, values)[group]

        alike[members] = ((total(people.records[members]) > default) | (total(own > 0) > 0)) & (own != 0)
        like_opt_out[members] = total(own == 0) > 0
    return alike, like_opt_out


def _flag_combined_ids(people: _KnownUsers) -> tuple[np.ndarray, np.ndarray]:
    """Flag ids that consist of other users' ids or have something stuck to one, and ids so related to an opt-out."""
    spaced, punctuated = people.having(SPACE), people.having(ODD | FOREIGN)
    several = people.matching(CERTAIN_GAP, spaced | punctuated)
    holds_opt_out = np.zeros_like(several)

    def try_pieces(among: np.ndarray, cut: Callable[[pa.Array], pa.Array], *, all_known: bool = False) -> None:
        if not len(rows := np.flatnonzero(among)):
            return
        lists = cut(people.keys.take(rows))
        wholes, hashes = rows[pc.list_parent_indices(lists).to_numpy()], compute_outlines(lists.flatten())[0]
        is_part = (hashes != 0) & (hashes != people.hashes[wholes])
        wholes, pieces = wholes[is_part], pa.array(hashes[is_part])
        users = pa.array(people.hashes)
        is_known = np.array(pc.is_in(pieces, users.filter(pc.is_in(users, pieces))))
        counts = np.ones_like(is_known) if not all_known else ~np.isin(wholes, wholes[~is_known])
        several[wholes[is_known & counts]] = True
        holds_opt_out[wholes[counts & np.isin(pieces, people.hashes[people.capacity == 0])]] = True
        of_missed_opt_outs = hashes[is_part][is_known & (wholes >= people.in_data) & (people.capacity[wholes] == 0)]
        holds_opt_out[np.isin(people.hashes, of_missed_opt_outs)] = True

    def at(pattern: str) -> Callable[[pa.Array], pa.Array]:
        return lambda ids: pc.split_pattern_regex(pc.replace_substring_regex(ids, pattern, "\0"), r"\x00")

    try_pieces(several.copy(), at(CERTAIN_GAP + "|,"))
    try_pieces(people.matching(POSSIBLE_GAP, spaced | (punctuated & ~people.having(DIGIT))), at(POSSIBLE_GAP))
    try_pieces(punctuated & people.having(DIGIT) & ~spaced, at(r"[|/:()\[\]#*]"), all_known=people.most_have(ODD))
    try_pieces(people.matching(",", punctuated), at(","), all_known=people.most_have(SPACE))
    if people.most_have(SPACE):  # names, of which one may well begin with another
        try_pieces(people.matching(r"^(\S+\s){3}", spaced), _split_after_second_word, all_known=True)
        try_pieces(spaced & ~people.having(LETTER | FOREIGN), at(" "))
    else:
        try_pieces(spaced, at(" "))
    is_long_form = (people.lengths == SALESFORCE_LONG) & (people.classes == LETTER | DIGIT)
    try_pieces(is_long_form, at(f".{{{SALESFORCE_LONG - SALESFORCE_SHORT}}}$"))
    return several, holds_opt_out


def _split_after_second_word(ids: pa.Array) -> pa.Array:
    """Split each id in two after its second word."""
    return pc.split_pattern(pc.replace_substring_regex(ids, r"^(\S+\s\S+)\s", "\\1\0"), "\0")


def _may_be_placeholder(people: _KnownUsers) -> np.ndarray:
    """Flag the ids whose length and bytes allow a placeholder, so that the slow pattern sees only those."""
    has_no_digit = ~people.having(DIGIT) | people.having(ODD) | (people.classes == DIGIT | JOINER)
    flags: np.ndarray = has_no_digit & ~people.having(AT) & (people.lengths <= LONGEST_PLACEHOLDER)
    return flags


def _flag_fragments(people: _KnownUsers) -> np.ndarray:
    """Flag the ids that look cut short or garbled, such as those with an unpaired quote or bracket."""
    flags = people.matching(FRAGMENT, people.having(ODD | FOREIGN | SPACE))
    rows = np.flatnonzero(people.having(ODD))
    ids = people.keys.take(rows)

    def count(mark: str) -> np.ndarray:
        return np.array(pc.count_substring(ids, mark))

    flags[rows] |= count('"') % 2 == 1
    for opening, closing in ("()", "[]", "{}", "<>"):
        flags[rows] |= count(opening) != count(closing)
    return flags


def _flag_names_among_addresses(people: _KnownUsers) -> np.ndarray:
    """Flag the ids that look like names, if more than a tenth of the ids are mail addresses.

    Outlook writes a colleague by name or by directory entry, and a stranger by address.
    """
    has_addresses = 10 * people.having(AT)[: people.in_data].sum() > people.in_data
    flags: np.ndarray = ~people.having(AT) & people.having(SPACE | ODD) & has_addresses
    return flags
