"""Owners written as text in one cell: separated, saved as a list, or as a mail header.

A cell is read on its own, so the result cannot depend on the rows around it. It is split where that is
certain and refused where it is not; a list is never taken for one user.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.options.owner_reading import DEFAULT_SEPARATOR
from contribution_bounding.ownership.limits import MAX_ID_BYTES
from contribution_bounding.ownership.matching import ADDRESS, SCIENTIFIC, flag_unread_owners
from contribution_bounding.ownership.printed import PRINTED_SERIES, read_printed_list
from contribution_bounding.tables.formats.mail.addresses import HIDDEN, read_addresses
from contribution_bounding.tables.refusals import Place, refuse_first

LONG_CELL_BYTES = 2**15
FENCE = "\uffff"  # not a character, so no text holds it
UNREAD_ADDRESS = r"[\pL\pN_]@[\pL\pN]"
BEGINS_IN_ADDRESS = rf"^[^{FENCE}]*(?:{FENCE}[^{FENCE}]*{FENCE}[^{FENCE}]*)*[\pL\pN][._+-]?{FENCE}[\pL\pN._+-]+@"
TWO_IDS = (
    "owner_pattern begins inside a mail address, at a letter in another case, so one address would have two ids. "
    "Begin the pattern with (?i)."
)
Separators = tuple[str, ...]
AMBIGUOUS = (
    "this may be a list of owners or one id. Set {} to the character between owners, or to one that no id holds."
)


def match_cells(cells: pa.Array, pattern: str, are_items: bool, *, is_strict: bool) -> tuple[np.ndarray, pa.Array]:
    """Return the cell number and the text of each match of `pattern`.

    A cell has an unknown owner, which is returned as a null, if it holds something but no match, or if a mail address
    is left between the matches. With `is_strict`, the trace of one is enough.
    """
    try:
        if pc.match_substring_regex(pa.array([""]), pattern)[0].as_py():
            raise BoundingError("owner_pattern must not match an empty text. Use + in place of *, for example.")
    except pa.ArrowInvalid:
        raise BoundingError(
            "owner_pattern is not a regular expression in RE2's syntax. Check its brackets and escapes."
        ) from None
    # Arrow finds only a cell's first match, but it replaces all: so fence each in, and take every second piece.
    pieces = pc.split_pattern(_fence_matches(cells, pattern), FENCE)
    rows, counts = pc.list_parent_indices(pieces).to_numpy(), pc.list_value_length(pieces).fill_null(0).to_numpy()
    is_match = (np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) % 2 == 1
    is_blank = np.array(pc.match_substring_regex(cells, r"^\s*(\[\]|\{\})?\s*$").fill_null(True))
    has_unknown = (counts <= 1) & (are_items | ~is_blank)
    has_unknown[rows[~is_match & np.array(pc.match_substring_regex(pieces.flatten(), UNREAD_ADDRESS))]] = True
    if is_strict:
        has_unknown |= np.array(flag_unread_owners(cells), np.bool_)
    unknown = np.flatnonzero(has_unknown)
    owners = pa.concat_arrays([pieces.flatten().filter(pa.array(is_match)), pa.nulls(len(unknown), cells.type)])
    return np.concatenate([rows[is_match], unknown]), owners


def flag_cut_addresses(cells: pa.Array, pattern: str, place: Place | None) -> np.ndarray:
    """Flag the cells in which a match begins inside a mail address, so that several people may share it.

    With a `place`, refuse one that does so only for the case of a letter: that address has two ids.
    """

    def flag(cells: pa.Array, pattern: str) -> pa.Array:
        return pc.match_substring_regex(_fence_matches(cells, pattern), BEGINS_IN_ADDRESS).fill_null(False)

    is_cut = flag(cells, pattern)
    if place and is_cut.true_count:
        rows = np.flatnonzero(is_cut)
        refuse_first(pc.invert(flag(cells.take(rows), f"(?i){pattern}")), lambda at: place(int(rows[at])), TWO_IDS)
    return np.array(is_cut, np.bool_)


def _fence_matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.replace_substring_regex(pc.replace_substring(cells, FENCE, ""), pattern, rf"{FENCE}\0{FENCE}")


def refuse_long_words(cells: pa.Array, place: Place) -> None:
    """Refuse a word that is too long for an id. A pattern could take quadratic time over it."""
    is_long = pc.greater(pc.binary_length(cells), LONG_CELL_BYTES).fill_null(False)
    for index in pc.indices_nonzero(is_long).to_pylist():
        if max(map(len, re.findall(r"\w+", cells[index].as_py())), default=0) > MAX_ID_BYTES:
            raise BoundingError(
                f"{place(index)}: a word is longer than {MAX_ID_BYTES:,} bytes. Is this the right column?"
            )


def add_addresses_in_names(rows: np.ndarray, owners: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Add an owner for each address in another's name or comment, since `ana@x.org for <bo@x.org>` is matched as Bo."""
    stored = np.frombuffer(owners.buffers()[2] or b"", np.uint8)
    if not ((stored == ord("<")).any() or (stored == ord("(")).any()):
        return rows, owners
    doubtful = pc.indices_nonzero(pc.match_substring_regex(owners, r"(?s)@.*[<(].*@").fill_null(False)).to_numpy()
    found = pa.array([ADDRESS.findall(text) for text in owners.take(doubtful).to_pylist()], pa.list_(owners.type))
    more_rows = rows[doubtful[pc.list_parent_indices(found).to_numpy()]]
    return np.concatenate([rows, more_rows]), pa.concat_arrays([owners, found.flatten()])


def split_cells(
    cells: pa.Array, separators: Separators, place: Place, *, is_strict: bool = False
) -> tuple[np.ndarray, pa.Array]:
    """Return the cell number and the text of each owner. A null stands for an owner who is listed but unknown.

    :param is_strict: the trace of an address in what is dropped as a name counts as such an owner
    """
    marks = separators or (DEFAULT_SEPARATOR,)
    single = "".join(re.escape(mark) for mark in marks if len(mark) == 1 and mark.isascii())
    needs_care = rf"""^\s*(?:[\[{{(]|[\w.]+[(\[])|[<"]|:\s*;|;#|@[^@{single}]*@|{PRINTED_SERIES}"""
    needs_care += "" if separators else r"|[,|\t\n]"
    careful = pc.match_substring_regex(cells, needs_care).fill_null(False)

    plain = pc.if_else(careful, None, cells) if careful.true_count else cells
    for mark in marks[:-1]:
        plain = pc.replace_substring(plain, mark, marks[-1])
    lists = pc.split_pattern(plain, marks[-1])
    owners = pc.list_flatten(lists)
    trimmed, parents = pc.utf8_trim_whitespace(owners), pc.list_parent_indices(lists)
    # Space around a separator belongs to no id, however exactly ids are matched.
    owners = pc.if_else(pc.greater(pc.list_value_length(lists), 1).take(parents), trimmed, owners)
    present = pc.not_equal(trimmed, "")
    rows, owners = parents.filter(present).to_numpy(), owners.filter(present)
    if careful.true_count:
        indices, parsed = pc.indices_nonzero(careful).to_numpy(), []
        for index, cell in zip(indices, cells.filter(careful).to_pylist(), strict=True):
            try:
                parsed.append(_parse_cell(cell.strip(), separators))
            except BoundingError as error:
                raise BoundingError(f"{place(int(index))}: {error}") from None
        for at in np.flatnonzero(flag_unread_owners(cells.filter(careful))) if is_strict else ():
            parsed[at].append(None)
        lists = pa.array(parsed, pa.list_(pa.string()))
        rows = np.concatenate([rows, indices[pc.list_parent_indices(lists).to_numpy()].astype(np.int64)])
        owners = pa.concat_arrays([owners, lists.flatten()])
    return rows, owners


def _parse_cell(cell: str, separators: Separators) -> list[str | None]:
    """Return the owners in a cell that a plain split could misread, such as a printed list or a mail header."""
    mark = "|".join(map(re.escape, separators or (DEFAULT_SEPARATOR,)))
    if (items := read_printed_list(cell, mark)) is not None:
        return items
    if people := _parse_sharepoint(cell):
        return people
    if re.fullmatch(r"[^@:;]+:\s*;", cell):
        return [None]  # "undisclosed-recipients:;"
    pieces = re.findall(rf'((?:"[^"]*"|(?!{mark}).)*)(?:{mark}|$)', cell, re.DOTALL)
    return [owner for piece in pieces if piece.strip() for owner in _parse_piece(piece, separators)]


def _parse_sharepoint(cell: str) -> list[str | None]:
    """Return the people in `Ana;#12;#Bo;#34` or `12;#Ana`, where each has the number of their entry beside them."""
    pieces = [piece.strip() for piece in cell.split(";#")]
    for numbers, people in ((pieces[1::2], pieces[::2]), (pieces[::2], pieces[1::2])):
        if len(numbers) == len(people) and all(map(str.isdigit, numbers)) and not any(map(str.isdigit, people)):
            return [owner for person in people for owner in _parse_piece(person, (";#",))]
    return []


def _parse_piece(piece: str, separators: Separators) -> Sequence[str | None]:
    """Return the owners in the text between two separators: its mail addresses, or else the text as one id."""
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "", piece)
    if "@" in bare:
        one_named = re.fullmatch(r"[^<>]*+<([^<>@]++@[^<>]++)>[\s,]*", bare)
        if one_named and not re.search(r"[,|]", bare.partition("<")[0].partition("@")[2]):
            found: list[str | None] = [one_named[1]]  # it stands alone, so any comma is part of its name
        elif "<" in bare or ":" in bare:
            found = [None if one == HIDDEN else one for one in read_addresses(piece)]
        else:
            found = re.findall(r"[^\s,|;]+", bare)
        if found and ("<" in bare or all(one and one.count("@") == 1 for one in found)):
            return [*found, *_other_addresses(piece, list(filter(None, found)))]
    if re.fullmatch(r'\s*"[^"]*"\s*', piece):
        return [piece.strip()[1:-1]]
    if not separators and re.search(r"[,|\t\n]", piece.strip()) and not re.match(SCIENTIFIC, piece):
        raise BoundingError(AMBIGUOUS.format(name_and_flag("owner_separator")))
    return [piece.strip()]


def _other_addresses(text: str, known: Sequence[str]) -> list[str]:
    """Return the addresses in a text, such as those in its names and comments, that are none of the `known` ones."""
    if text.count("@") <= len(known):
        return []
    seen = {address.lower() for each in known for address in ADDRESS.findall(each)}
    return [address for address in ADDRESS.findall(text) if address.lower() not in seen]
