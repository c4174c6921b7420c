"""Owners written as text in one cell: separated, saved as a list, or as a mail header.

A cell is read on its own, so the result cannot depend on the rows around it. It is split where that is
certain and refused where it is not; a list is never taken for one user.
"""

from __future__ import annotations

import ast
import contextlib
import email.utils
import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.ownership.matching import ADDRESS, SCIENTIFIC
from contribution_bounding.tables.refusals import Place

DEFAULT_SEPARATOR = ";"
FENCE = "\uffff"  # not a character, so no text holds it
UNREAD_ADDRESS = r"[\pL\pN_]@[\pL\pN]"
Separators = tuple[str, ...]
QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# An item may be printed as u'ana', UUID('...') or np.int64(7).
LIST_ITEM = re.compile(rf"\s*(?:(?:[\w.]+\()?[ub]?({QUOTED})\)?|np\.\w+\(([^()]*)\)|([^,]+))\s*,?", re.DOTALL)
NULL_ITEMS = {"null", "NULL", "None", "nan", "NaN", "<NA>", "--"}
CLOSERS = {"[": "]", "{": "}", "(": ")"}
AMBIGUOUS = (
    "this may be a list of owners or one id. Set {} to the character between owners, or to one that no id holds."
)
DAMAGED_LIST = "a list of owners that is cut short or nested. For objects, give a path such as authors[].id."
DAMAGED_HEADER = (
    "a mail header in which some name has no address, or has an unquoted comma. Add the address, or quote the name."
)


def match_cells(cells: pa.Array, pattern: str, are_items: bool) -> tuple[np.ndarray, pa.Array]:
    """Return the cell number and the text of each match of `pattern`.

    A cell has an unknown owner, which is returned as a null, if it holds something but no match, or if a mail address
    is left between the matches.
    """
    try:
        if pc.match_substring_regex(pa.array([""]), pattern)[0].as_py():
            raise BoundingError("owner_pattern must not match an empty text. Use + in place of *, for example.")
    except pa.ArrowInvalid:
        raise BoundingError(
            "owner_pattern is not a regular expression in RE2's syntax. Check its brackets and escapes."
        ) from None
    # Arrow finds only a cell's first match, but it replaces all: so fence each in, and take every second piece.
    fenced = pc.replace_substring_regex(pc.replace_substring(cells, FENCE, ""), pattern, rf"{FENCE}\0{FENCE}")
    pieces = pc.split_pattern(fenced, FENCE)
    rows, counts = pc.list_parent_indices(pieces).to_numpy(), pc.list_value_length(pieces).fill_null(0).to_numpy()
    is_match = (np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) % 2 == 1
    is_blank = np.array(pc.match_substring_regex(cells, r"^\s*(\[\]|\{\})?\s*$").fill_null(True))
    has_unknown = (counts <= 1) & (are_items | ~is_blank)
    has_unknown[rows[~is_match & np.array(pc.match_substring_regex(pieces.flatten(), UNREAD_ADDRESS))]] = True
    unknown = np.flatnonzero(has_unknown)
    owners = pa.concat_arrays([pieces.flatten().filter(pa.array(is_match)), pa.nulls(len(unknown), cells.type)])
    return np.concatenate([rows[is_match], unknown]), owners


def split_cells(cells: pa.Array, separators: Separators, place: Place) -> tuple[np.ndarray, pa.Array]:
    """Return the cell number and the text of each owner. A null stands for an owner who is listed but unknown."""
    marks = separators or (DEFAULT_SEPARATOR,)
    single = "".join(re.escape(mark) for mark in marks if len(mark) == 1 and mark.isascii())
    needs_care = rf"""^\s*(?:[\[{{(]|c\()|[<"]|:\s*;|@[^@{single}]*@""" + ("" if separators else r"|[,|\t\n]")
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
        lists = pa.array(parsed, pa.list_(pa.string()))
        rows = np.concatenate([rows, indices[pc.list_parent_indices(lists).to_numpy()].astype(np.int64)])
        owners = pa.concat_arrays([owners, lists.flatten()])
    return rows, owners


def _parse_cell(cell: str, separators: Separators) -> list[str | None]:
    """Return the owners in a cell that a plain split could misread, such as a printed list or a mail header."""
    if re.fullmatch(r"c\(.*\)", cell, re.DOTALL):  # as R prints a vector
        return _parse_printed_list(re.sub(r"(?<=\d)L\b(?=,|$)", "", cell[2:-1]), separators)
    if cell[:1] in CLOSERS and cell.endswith(CLOSERS[cell[0]]) and CLOSERS[cell[0]] not in _drop_quoted(cell)[:-1]:
        return _parse_printed_list(cell[1:-1], separators)
    if re.match(r"""[\[{]\s*(['"\[{]|[^\]}]*,[^\]}]*$)""", cell):
        raise BoundingError(DAMAGED_LIST)
    if re.fullmatch(r"[^@:;]+:\s*;", cell):
        return [None]  # "undisclosed-recipients:;"
    mark = _separator_pattern(separators)
    pieces = re.findall(rf'((?:"[^"]*"|(?!{mark}).)*)(?:{mark}|$)', cell, re.DOTALL)
    return [owner for piece in pieces if piece.strip() for owner in _parse_piece(piece, separators)]


def _separator_pattern(separators: Separators) -> str:
    """Return a regular expression that matches any of the separators, or the default one if there are none."""
    return "|".join(map(re.escape, separators or (DEFAULT_SEPARATOR,)))


def _drop_quoted(text: str) -> str:
    """Remove quoted items and NumPy scalars from a printed list, so that their contents are not taken for syntax."""
    return re.sub(rf"[\w.]+\((?:{QUOTED})\)|{QUOTED}|np\.\w+\([^()]*\)", "", text)


def _parse_piece(piece: str, separators: Separators) -> list[str]:
    """Return the owners in the text between two separators: its mail addresses, or else the text as one id."""
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "", piece)
    if "@" in bare:
        one_named = re.fullmatch(r"[^<>]*<([^<>]+@[^<>]+)>[\s,]*", bare)
        if one_named and not re.search(r"@.*[,|].*<", bare, re.DOTALL):
            # Its name may hold a bare comma, as Outlook writes it. An address in the name is an owner too.
            return [*ADDRESS.findall(bare.partition("<")[0]), one_named[1]]
        if "<" not in bare and ":" not in bare:
            addresses = re.findall(r"[^\s,|;]+", bare)
        else:
            addresses = [address for _, address in email.utils.getaddresses([piece]) if address]
        if addresses and all(address.count("@") == 1 for address in addresses):
            return addresses
        if "<" in bare:
            raise BoundingError(DAMAGED_HEADER)
    if re.fullmatch(r'\s*"[^"]*"\s*', piece):
        return [piece.strip()[1:-1]]
    if not separators and re.search(r"[,|\t\n]", piece.strip()) and not re.match(SCIENTIFIC, piece):
        raise BoundingError(AMBIGUOUS.format(name_and_flag("owner_separator")))
    return [piece.strip()]


def _parse_printed_list(inner: str, separators: Separators) -> list[str | None]:
    """Return the owners inside the brackets of a list, as JSON, Python, NumPy, Spark or PostgreSQL prints it."""
    if re.search(r"[\[{]|\.\.\.|^\s*:", _drop_quoted(inner)):
        raise BoundingError(DAMAGED_LIST)
    if re.fullmatch(r"[-\d.\s]+", inner):
        return [number.removesuffix(".") for number in inner.split()]
    owners: list[str | None] = []
    for quoted, number, bare in LIST_ITEM.findall(inner.strip()):
        if quoted:
            owners.append(_unescape(quoted))
        elif (item := (number or bare).strip()) in NULL_ITEMS:
            owners.append(None)
        elif re.search(r"""\s['"]""", item):
            raise BoundingError(DAMAGED_LIST)
        else:
            owners.extend(piece.strip() for piece in re.split(_separator_pattern(separators), item) if piece.strip())
    return owners


def _unescape(quoted: str) -> str:
    """Return the text of a quoted JSON or Python string."""
    if "\\" not in quoted:
        return quoted[1:-1]
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return str(parse(quoted)).encode().decode()
    raise BoundingError(DAMAGED_LIST)
