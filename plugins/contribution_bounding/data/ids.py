"""What makes two ids the same.

Record ids are exact text. User ids are matched generously: one person under two spellings would get two
caps, while two people who are merged only share one.
"""

from __future__ import annotations

import re
import unicodedata
import uuid
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.data.limits import MAX_ID_BYTES
from contribution_bounding.data.values import is_text
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options

Place = Callable[[int], str]  # from an index in the array at hand to its file, row and column

LOST_DIGITS = "a number that has lost digits as a float. Export ids as text or integers."
SCIENTIFIC = r"^\s*-?\d([.,]\d+)?[eE]\+\d+\s*$"
WHOLE_FLOAT = r"^(-?(?:0|[1-9]\d*))\.0+$"
NAMED_ADDRESS = r"^[^<>]*<\s*(?:mailto:)?([^<>\s]+@[^<>\s]+)\s*>\s*$"
COMMENTED_ADDRESS = r"^(\S+@\S+)\s+\([^()]*\)\s*$"
BRACKETED = r"^(?:\[([^\[\],]+)\]|\{([^{},]+)\})$"
ORNAMENT = r"""[\s\[\]:;,|/'"@]"""
ADORNED_ADDRESS = rf"{ORNAMENT}.*@|@.*{ORNAMENT}"
ADDRESS = re.compile(r"""(?![/'])[^\s@<>()\[\],;:|"]+@[^\s@<>()\[\],;:|"/']+""")
SEVERAL_ADDRESSES = "one owner holds several addresses. Make them separate list items, or set owner_separator."


def refuse_first(bad: pa.Array, place: Place, cause: str) -> None:
    """Raise for the first true value of `bad`, if there is one."""
    if pc.any(bad).as_py():
        raise BoundingError(f"{place(pc.index(bad, True).as_py())}: {cause}")


def as_ids(values: pa.Array, place: Place) -> pa.Array:
    """Ids as int64 where they are whole numbers, which is faster and means the same as their text."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return as_ids(values.dictionary_decode(), place)
    if kind == pa.uuid() or kind == pa.binary(16):
        raw = (values.storage if kind == pa.uuid() else values).to_pylist()
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in raw], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return as_ids(values.storage, place)
    if pa.types.is_null(kind) or (pa.types.is_integer(kind) and kind != pa.uint64()):
        return values.cast(pa.int64())
    if is_text(kind) or kind == pa.uint64():
        return values.cast(pa.string())
    if pa.types.is_floating(kind):
        exact_below = 2.0 ** (np.finfo(kind.to_pandas_dtype()).nmant + 1)
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
        refuse_first(pc.greater_equal(pc.abs(values), exact_below), place, LOST_DIGITS)
        refuse_first(pc.not_equal(pc.floor(values), values), place, "a float with a fraction is not an id.")
        return values.cast(pa.int64())
    if pa.types.is_decimal(kind):
        refuse_first(pc.not_equal(pc.floor(values), values), place, "a number with a fraction is not an id.")
        return values.cast(pa.decimal256(76, 0)).cast(pa.string())
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.array([_bytes_as_text(value) for value in values.to_pylist()], pa.string())
    refuse_first(values.is_valid(), place, "ids must be text or whole numbers.")
    return pa.nulls(len(values), pa.int64())


def _bytes_as_text(value: bytes | None) -> str | None:
    try:
        return None if value is None else value.decode()
    except UnicodeDecodeError:
        return None if value is None else value.hex()


def refuse_long(ids: pa.Array, place: Place) -> None:
    if is_text(ids.type):
        too_long = pc.greater(pc.binary_length(ids), MAX_ID_BYTES)
        refuse_first(too_long, place, f"an id is longer than {MAX_ID_BYTES:,} bytes.")


def user_keys(spellings: pa.Array, exact: bool, place: Place) -> pa.Array:
    """For each id from `as_ids`, the text by which its user is known; null where it is blank."""
    keys = spellings.cast(pa.large_string())
    if not is_text(spellings.type):
        return keys
    refuse_long(keys, place)
    if not exact:
        keys = pc.utf8_trim_whitespace(keys)
        keys = _rewrite(keys, pc.invert(pc.string_is_ascii(keys)), _fold_unicode)
    unusual = pc.match_substring_regex(keys, r"^\s*[\[{\d-].*[\]}\d]\s*$|[>)]\s*$|^\s*$")
    keys = _rewrite(keys, unusual, lambda some: _unwrap(some, lambda at: place(_nth_true(unusual, at))))
    if exact:
        return keys
    keys = pc.ascii_lower(pc.utf8_trim_whitespace(keys))
    adorned = pc.match_substring_regex(keys, ADORNED_ADDRESS)
    return _rewrite(keys, adorned, lambda some: _bare_addresses(some, lambda at: place(_nth_true(adorned, at))))


def without_placeholders(keys: pa.Array, options: Options) -> pa.Array:
    """Null in place of the keys that stand for an unknown owner."""
    if not options.missing_values:
        return keys
    given = pa.array(options.missing_values)
    placeholders = user_keys(given, options.exact_ids, lambda index: f"missing_values, item {index + 1}")
    return pc.if_else(pc.is_in(keys, placeholders), None, keys)


def _unwrap(keys: pa.Array, place: Place) -> pa.Array:
    """`Ana <ana@x.org>` is that address, `[7]` and `{7}` are 7, and so is `7.0` as pandas writes it."""
    refuse_first(pc.match_substring_regex(keys, '@.*>.*<.*@|@[^"]*[,;][^"]*<.*@'), place, SEVERAL_ADDRESSES)
    keys = pc.replace_substring_regex(keys, NAMED_ADDRESS, r"\1")
    keys = pc.replace_substring_regex(keys, COMMENTED_ADDRESS, r"\1")
    keys = pc.replace_substring_regex(keys, BRACKETED, r"\1\2")
    refuse_first(pc.match_substring_regex(keys, SCIENTIFIC + r"|^-?(9\d{15}|\d{17,})\.0+$"), place, LOST_DIGITS)
    keys = pc.replace_substring_regex(keys, WHOLE_FLOAT, r"\1")
    return pc.if_else(pc.equal(pc.utf8_trim_whitespace(keys), ""), None, keys)


def _bare_addresses(keys: pa.Array, place: Place) -> pa.Array:
    """Mail programs also write `'ana@x.org'`, `Ana [mailto:ana@x.org]` and `Team: ana@x.org`."""
    bare = []
    for index, key in enumerate(keys.to_pylist()):
        addresses = set(ADDRESS.findall(key)) or {key}
        if len(addresses) > 1:
            raise BoundingError(f"{place(index)}: {SEVERAL_ADDRESSES}")
        bare.append(addresses.pop())
    return pa.array(bare, keys.type)


def _fold_unicode(keys: pa.Array) -> pa.Array:
    # Unicode's canonical caseless match. Arrow only has simple lower-casing, which parts the two small sigmas.
    folded = (unicodedata.normalize("NFD", key.strip("\ufeff\u200b")).casefold() for key in keys.to_pylist())
    return pa.array([unicodedata.normalize("NFC", key).strip() for key in folded], keys.type)


def _rewrite(keys: pa.Array, chosen: pa.Array, rule: Callable[[pa.Array], pa.Array]) -> pa.Array:
    chosen = chosen.fill_null(False)
    return pc.replace_with_mask(keys, chosen, rule(keys.filter(chosen))) if chosen.true_count else keys


def _nth_true(mask: pa.Array, index: int) -> int:
    return int(pc.indices_nonzero(mask)[index].as_py())
