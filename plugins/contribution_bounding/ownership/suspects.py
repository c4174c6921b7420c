"""A second look at the distinct user ids. It merges nothing. Add no form to it: `known_users` is the cure for those.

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
from contribution_bounding.ownership.held_ids import find_held_ids
from contribution_bounding.ownership.id_sets import TEXT, IdSet, find_rows
from contribution_bounding.ownership.limits import MAX_ID_BYTES
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.number_forms import join_phone_numbers, join_rounded_numbers
from contribution_bounding.ownership.outlines import (
    ACCENTS,
    AT,
    DIGIT,
    FOREIGN,
    JOINER,
    LETTER,
    ODD,
    SPACE,
    compute_outlines,
    replace_where,
)
from contribution_bounding.results.summary import HOW_TO_SETTLE, KINDS, USE_KNOWN_USERS, Suspects
from contribution_bounding.tables.conversion import utf8_and_offsets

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
OTHER_SIGN = "\x01"  # stands for all signs beyond ASCII
MARKS = [chr(code) for code in range(1, 128) if not chr(code).isalnum() and chr(code) not in "._-@'"]
NEVER_RARE, RARE_SHARE = " +", 0.01
SALESFORCE_SHORT, SALESFORCE_LONG = 15, 18


@dataclass(frozen=True)
class SuspectUsers:
    """The numbers of the suspect users, for each kind that was found. A user is listed under the gravest kind only."""

    users: dict[str, np.ndarray]
    are_known: bool  # the run has a list of known users

    def describe(self, first_place: Callable[[np.ndarray], str]) -> tuple[Suspects, ...]:
        """Return a finding for each kind, with its count and the place that `first_place` gives for its users."""
        more = "" if self.are_known else f" {USE_KNOWN_USERS}"
        return tuple(
            Suspects(kind, len(some), first_place(some), KINDS[kind][1] + more) for kind, some in self.users.items()
        )


def report_suspects(suspects: Sequence[Suspects], policy: str) -> None:
    """Log a warning for each kind of suspect id, or raise an error for them all if `policy` is "error".

    An opt-out that is garbled is no doubt but a certainty, and is always refused.
    """
    if suspects and (policy == "error" or suspects[0].kind == "garbled_opt_out"):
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
    people = _People.of(keys, records, per_user, earlier)
    is_open = np.ones(len(people.keys), np.bool_)
    if options.aliases is not None:
        is_open = ~np.array(pc.is_in(people.keys, options.aliases.vouched_for))
    alike, like_opt_out = _flag_lookalikes(people, is_open, options.capacity)
    plain, ids_with = _count_marks(people)
    several, holds_opt_out = _flag_combined_ids(people, plain, ids_with)
    fragments = _flag_fragments(people)
    found = {
        "garbled_opt_out": _flag_garbled_opt_outs(people, fragments, options),
        "opt_out": (like_opt_out | holds_opt_out) & (people.capacity != 0),
        "placeholder": people.matching(PLACEHOLDER, _may_be_placeholder(people)),
        "spelling": alike,
        "several": several,
        "fragment": fragments,
        "name": _flag_names_among_addresses(people),
        "rare": _flag_rare_marks(people, plain, ids_with),
    }
    is_open[len(keys) :] = False
    users = {}
    for kind, flags in found.items():
        users[kind] = np.flatnonzero(flags & is_open)
        is_open = is_open & ~flags
    return SuspectUsers(
        {kind: users[kind] for kind in KINDS if len(users.get(kind, ()))}, bool(options.uses_known_users)
    )


@dataclass(frozen=True)
class _People:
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
    ) -> _People:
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


def _add_users(keys: pa.Array, others: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the keys followed by those of `others` that they lack, and where each of `others` then stands."""
    rows = find_rows(others, keys)
    is_new = rows < 0
    everybody = pa.concat_arrays([keys, others.filter(pa.array(is_new))])
    return everybody, np.where(is_new, len(keys) + is_new.cumsum() - 1, rows)


def _flag_lookalikes(people: _People, is_open: np.ndarray, default: int) -> tuple[np.ndarray, np.ndarray]:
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


def _count_marks(people: _People) -> tuple[pa.Array, dict[str, int]]:
    """Return the ids with `OTHER_SIGN` for all but letters beyond ASCII, and how many owners' ids have each mark."""
    plain = people.keys
    for classes, pattern, replacement in (
        (FOREIGN, r"[\x{2018}\x{2019}]", "'"),
        (FOREIGN, r"[^\pL\pN\pM\x00-\x7f]", OTHER_SIGN),
        (SPACE | DIGIT, r"(\pL)(\d+)$", r"\1 \2"),  # as a title page numbers its authors
    ):
        plain = replace_where(plain, pa.array(people.classes & classes == classes), pattern, replacement)
    marked = plain.take(np.flatnonzero(people.having(ODD | FOREIGN | SPACE) & (people.records > 0)))
    present = np.bincount(utf8_and_offsets(marked)[0], minlength=128) if len(marked) else np.zeros(128)
    return plain, {mark: pc.match_substring(marked, mark).true_count for mark in MARKS if present[ord(mark)]}


def _flag_rare_marks(people: _People, plain: pa.Array, ids_with: dict[str, int]) -> np.ndarray:
    """Flag the ids with a mark that nearly no other owner's id has."""
    flags, owners = np.zeros(len(plain), np.bool_), np.count_nonzero(people.records)
    for mark, count in ids_with.items() if owners > 2 else ():
        if count <= max(1, RARE_SHARE * owners) and mark not in NEVER_RARE:
            rows = np.flatnonzero(people.having(ODD | FOREIGN))
            flags[rows] |= np.array(pc.match_substring(plain.take(rows), mark), np.bool_)
    return flags


def _flag_combined_ids(people: _People, plain: pa.Array, ids_with: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Flag the ids that hold another user's, or a sign of several. Also flag those that are so tied to an opt-out."""
    several, is_out = people.matching(CERTAIN_GAP, people.having(SPACE | ODD | FOREIGN)), people.capacity == 0
    if not len(plain):
        return several, is_out
    is_long_form = (people.lengths == SALESFORCE_LONG) & (people.classes == LETTER | DIGIT)
    plain = replace_where(plain, pa.array(is_long_form), f"^.{{{SALESFORCE_SHORT}}}", r"\0;")
    plain = replace_where(plain, pa.array(people.having(SPACE) & people.having(DIGIT)), r"(\d) ", r"\1;")
    if (is_foreign := pa.array(people.having(FOREIGN))).true_count:
        bare = pc.replace_substring_regex(pc.utf8_normalize(plain.filter(is_foreign), "NFD"), ACCENTS, "")
        plain = pc.replace_with_mask(plain, is_foreign, bare)
    owners = np.count_nonzero(people.records)
    usual_marks = "".join(mark for mark, count in ids_with.items() if 2 * count > owners > 2)
    holders, held, hashes = find_held_ids(plain, usual_marks, is_out)
    several[holders] = True
    near_opt_out = np.isin(hashes, held[is_out[holders]])
    near_opt_out[holders[np.isin(held, hashes[is_out])]] = True
    return several, near_opt_out


def _flag_garbled_opt_outs(people: _People, fragments: np.ndarray, options: Options) -> np.ndarray:
    """Flag the ids that are what an opt-out becomes if its UTF-8 is read as a Western encoding."""
    if not (fragments & people.having(FOREIGN)).any():
        return np.zeros_like(fragments)
    opt_outs = people.keys.take(np.flatnonzero((people.capacity == 0) & people.having(FOREIGN))).to_pylist()
    spellings = (spelling.encode() for key in opt_outs for spelling in (key, key.title(), key.upper()))
    garbled = [
        data.decode(codec, "ignore")[: MAX_ID_BYTES // 4] for data in spellings for codec in ("latin-1", "cp1252")
    ]
    keys = IdSet.of(user_keys(pa.array(garbled, TEXT), options.id_rules, lambda index: "the opt-outs"))
    flags: np.ndarray = fragments & keys.holds(people.keys) & (people.capacity != 0)
    return flags


def _may_be_placeholder(people: _People) -> np.ndarray:
    """Flag the ids whose length and bytes allow a placeholder, so that the slow pattern sees only those."""
    has_no_digit = ~people.having(DIGIT) | people.having(ODD) | (people.classes == DIGIT | JOINER)
    flags: np.ndarray = has_no_digit & ~people.having(AT) & (people.lengths <= LONGEST_PLACEHOLDER)
    return flags


def _flag_fragments(people: _People) -> np.ndarray:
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


def _flag_names_among_addresses(people: _People) -> np.ndarray:
    """Flag the ids that look like names, if more than a tenth of the ids are mail addresses.

    Outlook writes a colleague by name or by directory entry, and a stranger by address.
    """
    has_addresses = 10 * people.having(AT)[: people.in_data].sum() > people.in_data
    flags: np.ndarray = ~people.having(AT) & people.having(SPACE | ODD) & has_addresses
    return flags
