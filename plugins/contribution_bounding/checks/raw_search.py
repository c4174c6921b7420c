"""The last defence for opt-outs: search the owner cells of kept records for each opted-out id, as plain text.

The recount reads cells as the engine does, so both miss an owner in a form that we do not know. This parses nothing.
A cell may hold contents too, so `cell_hits` tells where in it each hit lies.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.checks.word_filter import WordFilter
from contribution_bounding.ownership.escapes import ESCAPE_MARKS, undo_escapes
from contribution_bounding.tables.conversion import is_list, is_text, utf8_and_offsets

ADDRESS, ID, PART, VOUCHED = "address", "id", "part", "vouched"
FEWEST_BYTES = 5  # of letters and digits. A shorter id is a word of too many other things
MOST_SURROUNDINGS = 3  # a part such as `no-reply` that stands in more ids than this is not rare
WHOLE_ADDRESS = re.compile(r"([^\s@]+)@[^\s@]+\.[^\s@]+")
NUMERIC = re.compile(r"[+-]?[\d. ]+")
TAIL = re.compile(r"[/:|@]([^/:|@]+)/?$")
NO_WORD = re.compile(r"[^\w\x00-\x7f]")
ODD_BYTES = rf"[^\x00-\x7f]|{ESCAPE_MARKS}"
# What shows that an id goes on: diana@x.org, b.ana@x.org and ana@x.org.uk are not ana@x.org.
GOES_ON_BEFORE = re.compile(r"\w[.@+-]{0,2}$|(\w\w|[^\Wub])'$")  # but u'ana@x.org' is
GOES_ON_AFTER = {ADDRESS: r"[.-]?[^\W_]", ID: r"[.@+'-]?\w", PART: r"[.'-]?\w", VOUCHED: r"[.@+'-]?\w"}
# Many people are `smith` or `jsmith` at some host, and few are `john.smith` or `jsmith1984`.
RARE_AT_ANY_HOST = re.compile(r"\w[._-]\w|\d{3}")
SURROUNDING = re.compile(r"[\w.@+/:-]*")


class Needle(NamedTuple):
    """A text to search for."""

    text: str
    kind: str


class Hit(NamedTuple):
    """A needle that stands whole in a row."""

    row: int
    needle: int
    surrounding: str  # what follows it in its word, such as the domain after a local part
    part_of_cell: str = ""  # which `cell_hits` adds


class RawSearch:
    """Searches cells for the ids of users who have opted out, and for the rare part of each."""

    def __init__(self, opted_out: Iterable[str], vouched_for: Iterable[str] = ()) -> None:
        """:param vouched_for: ids that are known to be somebody else, however much they look like an opted-out one"""
        by_id = [_choose_needles(normalise(key)) for key in opted_out]
        self.searched, self.skipped = sum(map(bool, by_id)), sum(not needles for needles in by_id)
        self.needles = sorted({needle for needles in by_id for needle in needles})
        if self.needles:
            others = (Needle(text, VOUCHED) for text in map(normalise, vouched_for) if any(map(str.isalnum, text)))
            self.needles += others
            self._filter = WordFilter([needle.text for needle in self.needles])

    @property
    def has_addresses(self) -> bool:
        """Whether it can find a whole address, which fails the check."""
        return any(needle.kind == ADDRESS for needle in self.needles)

    def find_hits(self, columns: Iterable[pa.Array]) -> list[Hit]:
        """Search all text that these columns of one batch hold, however deeply it is nested."""
        hits: set[Hit] = set()
        for rows, texts in (leaf for column in columns for leaf in find_texts(np.arange(len(column)), column)):
            texts = _without_escapes(texts)
            candidates = defaultdict[int, set[int]](set)
            for index, needle in self._filter.find_candidates(texts):
                candidates[index].add(needle)
            found = texts.take(np.fromiter(candidates, np.int64)).to_pylist()
            for (index, needles), text in zip(candidates.items(), found, strict=True):
                hits.update(
                    Hit(int(rows[index]), *hit)
                    for hit in self._confirm(" ".join(text.lower().replace("\0", " ").split()), needles)
                )
        return sorted(hits)

    def _confirm(self, text: str, candidates: set[int]) -> Iterator[tuple[int, str]]:
        for needle in (self.needles[number] for number in candidates if self.needles[number].kind == VOUCHED):
            for end in list(_find_whole(needle, text)):
                text = text[: end - len(needle.text)] + "\0" * len(needle.text) + text[end:]
        # A name beside such an id is settled with it. An address is not.
        unsettled = ";".join(piece for piece in re.split("[;,]", text) if "\0" not in piece) if "\0" in text else text
        for number in candidates:
            needle = self.needles[number]
            searched = text if needle.kind == ADDRESS else unsettled
            for end in _find_whole(needle, searched) if needle.kind != VOUCHED else ():
                following = SURROUNDING.findall(searched[end : end + 100])[0] if needle.kind == PART else ""
                if not following.startswith("@") or RARE_AT_ANY_HOST.search(needle.text):
                    yield number, following

    def find_suspect_needles(self, surroundings: Iterable[tuple[int, str]]) -> set[int]:
        """From all pairs of a needle and its surrounding, return the needles of other ids than addresses, if rare."""
        seen = defaultdict[int, set[str]](set)
        for needle, surrounding in surroundings:
            seen[needle].add(surrounding)
        return {
            number for number in seen if self.needles[number].kind != ADDRESS and len(seen[number]) <= MOST_SURROUNDINGS
        }


def _choose_needles(key: str) -> list[Needle]:
    address, tail = WHOLE_ADDRESS.fullmatch(key), TAIL.search(key)
    part = address[1].partition("+")[0] if address else tail[1] if tail and key.find("@") < 1 else ""
    needles = [Needle(key, ADDRESS)] if address and any(map(str.isalnum, key)) else []
    return needles + [
        needle for needle in (Needle("" if address else key, ID), Needle(part, PART)) if _is_telling(needle.text)
    ]


def _is_telling(text: str) -> bool:
    return len(re.sub(r"[\W_]", "", text).encode()) >= FEWEST_BYTES and not NUMERIC.fullmatch(text)


def _find_whole(needle: Needle, text: str) -> Iterator[int]:
    """Yield the end of each place where the needle stands, and is no piece of a longer id."""
    start = -1
    while (start := text.find(needle.text, start + 1)) >= 0:
        end = start + len(needle.text)
        goes_on_before = GOES_ON_BEFORE.search(text[max(0, start - 3) : start])
        if not goes_on_before and not re.match(GOES_ON_AFTER[needle.kind], text[end : end + 2]):
            yield end


def normalise(text: str) -> str:
    """Undo the escapes of URLs, HTML, JSON and workbooks, and fold case, Unicode's forms and space."""
    if re.search(ODD_BYTES, text):
        text = re.sub(r"\\[nrt]", " ", undo_escapes(text))
        visible = "".join(char for char in text if unicodedata.category(char) not in ("Cf", "Cs"))
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKD", visible).casefold())
        text = NO_WORD.sub(" ", text.replace("\u2019", "'"))
    return " ".join(text.lower().split())


def _without_escapes(texts: pa.Array) -> pa.Array:
    """Normalise the few texts in which the bytes of an id may differ by more than their case."""
    utf8, offsets = utf8_and_offsets(texts)
    stored = utf8[offsets[0] : offsets[-1]].tobytes()
    if (
        stored.isascii()
        and not any(mark in stored for mark in (b"\\", b"%", b"&"))
        and not (b"_" in stored and b"_x00" in stored)
    ):
        return texts
    is_odd = pc.match_substring_regex(texts, ODD_BYTES).fill_null(False)
    odd = texts.filter(is_odd).dictionary_encode()
    plain = pa.array(map(normalise, odd.dictionary.to_pylist()), texts.type)
    return pc.replace_with_mask(texts, is_odd, plain.take(odd.indices))


def find_texts(rows: np.ndarray, values: pa.Array) -> Iterator[tuple[np.ndarray, pa.Array]]:
    """Yield each array of text in a column, with the row of each value."""
    kind = values.type
    if not holds_text(kind) or values.null_count == len(values):
        return
    if pa.types.is_dictionary(kind):
        yield from find_texts(rows, values.dictionary_decode())
    elif isinstance(kind, pa.BaseExtensionType):
        yield from find_texts(rows, values.storage)
    elif pa.types.is_struct(kind):
        for inner in values.flatten():
            yield from find_texts(rows, inner)
    elif pa.types.is_map(kind):
        yield from find_texts(
            np.repeat(rows, np.diff(values.offsets)),
            values.values[values.offsets[0].as_py() : values.offsets[-1].as_py()],
        )
    elif is_list(kind):
        yield from find_texts(
            np.repeat(rows, pc.list_value_length(values).fill_null(0).to_numpy()), pc.list_flatten(values)
        )
    elif is_text(kind):
        yield rows, values.cast(pa.large_string())
    else:
        yield (
            rows,
            pa.array([(value or b"").decode(errors="replace") for value in values.to_pylist()], pa.large_string()),
        )


def holds_text(kind: pa.DataType) -> bool:
    """Tell whether values of this type can hold text or bytes."""
    if pa.types.is_dictionary(kind) or isinstance(kind, pa.BaseExtensionType):
        return holds_text(kind.value_type if pa.types.is_dictionary(kind) else kind.storage_type)
    inner = [kind.field(number).type for number in range(kind.num_fields)]
    return any(map(holds_text, inner)) if inner else is_text(kind) or "binary" in str(kind)
