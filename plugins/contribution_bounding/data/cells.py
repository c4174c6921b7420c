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

from contribution_bounding.data.ids import SCIENTIFIC, Place
from contribution_bounding.errors import BoundingError

DEFAULT_SEPARATOR = ";"
QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
LIST_ITEM = re.compile(rf"\s*(?:(?:np\.\w+\()?({QUOTED})\)?|np\.\w+\(([^()]*)\)|([^,]+))\s*,?", re.DOTALL)
NULL_ITEMS = {"null", "NULL", "None", "nan", "NaN", "<NA>"}
CLOSERS = {"[": "]", "{": "}", "(": ")"}
AMBIGUOUS = (
    "this may be a list of owners or one id. Set owner_separator (--owner-separator) to the character "
    "between owners, or to one that no id holds."
)
DAMAGED_LIST = "a list of owners that is cut short or nested. For objects, give a path such as authors[].id."


def split_cells(cells: pa.Array, separator: str | None, place: Place) -> tuple[np.ndarray, pa.Array]:
    """The cell and the text of each owner. A null stands for an owner who is listed but unknown."""
    mark = separator or DEFAULT_SEPARATOR
    needs_care = r"""^\s*[\[{(]|[<"]|:\s*;|@[^@""" + (re.escape(mark) if len(mark) == 1 else "") + "]*@"
    if separator is None:
        needs_care += r"|[,|\t\n]"
    careful = pc.match_substring_regex(cells, needs_care).fill_null(False)

    lists = pc.split_pattern(pc.if_else(careful, None, cells) if careful.true_count else cells, mark)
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
                parsed.append(_parse(cell.strip(), separator))
            except BoundingError as error:
                raise BoundingError(f"{place(int(index))}: {error}") from None
        lists = pa.array(parsed, pa.list_(pa.string()))
        rows = np.concatenate([rows, indices[pc.list_parent_indices(lists).to_numpy()].astype(np.int64)])
        owners = pa.concat_arrays([owners, lists.flatten()])
    return rows, owners


def _parse(cell: str, separator: str | None) -> list[str | None]:
    if cell[:1] in CLOSERS and cell.endswith(CLOSERS[cell[0]]) and CLOSERS[cell[0]] not in _unquoted(cell)[:-1]:
        return _saved_list(cell[1:-1], separator)
    if re.match(r"""[\[{]\s*(['"\[{]|[^\]}]*,[^\]}]*$)""", cell):
        raise BoundingError(DAMAGED_LIST)
    if re.fullmatch(r"[^@:;]+:\s*;", cell):
        return [None]  # "undisclosed-recipients:;"
    mark = re.escape(separator or DEFAULT_SEPARATOR)
    pieces = re.findall(rf'(?:"[^"]*"|(?!{mark}).)+', cell, re.DOTALL)
    if separator is not None and len(separator) > 1:
        pieces = cell.split(separator)
    return [owner for piece in pieces if piece.strip() for owner in _piece(piece, separator)]


def _unquoted(text: str) -> str:
    return re.sub(rf"{QUOTED}|np\.\w+\([^()]*\)", "", text)


def _piece(piece: str, separator: str | None) -> list[str]:
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "", piece)
    if "@" in bare:
        one_named = re.fullmatch(r"[^<>]*<([^<>]+@[^<>]+)>[\s,]*", bare)
        if one_named and not re.search(r"@.*[,|].*<", bare, re.DOTALL):
            return [one_named[1]]  # its name may hold a bare comma, as Outlook writes it
        if "<" not in bare and ":" not in bare:
            addresses = re.findall(r"[^\s,|;]+", bare)
        else:
            addresses = [address for _, address in email.utils.getaddresses([piece]) if address]
        if addresses and all(address.count("@") == 1 for address in addresses):
            return addresses
        if "<" in bare:
            raise BoundingError("a mail header in which some name has no address, or has an unquoted comma.")
    if re.fullmatch(r'\s*"[^"]*"\s*', piece):
        return [piece.strip()[1:-1]]
    if separator is None and re.search(r"[,|\t\n]", piece.strip()) and not re.match(SCIENTIFIC, piece):
        raise BoundingError(AMBIGUOUS)
    return [piece.strip()]


def _saved_list(inner: str, separator: str | None) -> list[str | None]:
    """The inside of a list as JSON, Python, NumPy, Spark or PostgreSQL prints it."""
    if re.search(r"[\[{]|\.\.\.|^\s*:", _unquoted(inner)):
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
            owners.extend(piece.strip() for piece in item.split(separator or DEFAULT_SEPARATOR) if piece.strip())
    return owners


def _unescape(quoted: str) -> str:
    if "\\" not in quoted:
        return quoted[1:-1]
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return str(parse(quoted)).encode().decode()
    raise BoundingError(DAMAGED_LIST)
