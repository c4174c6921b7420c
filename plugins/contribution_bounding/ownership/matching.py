"""What makes two ids the same user.

Record ids are exact text. User ids are matched generously: one person under two spellings would get two
caps, while two people who are merged only share one.

Ledgers hold keys, and are read through today's rules. So a new rule may only merge keys, and must take an older
key to the same result as the id that it came from. Raise `MATCHING_VERSION` in `core.documents` with it.
"""

from __future__ import annotations

import re
import unicodedata
import uuid
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.escapes import ESCAPE_MARKS, undo_escapes
from contribution_bounding.ownership.id_sets import as_texts, keep_last
from contribution_bounding.ownership.id_types import LOST_DIGITS, refuse_long
from contribution_bounding.tables.conversion import is_text, texts_to_arrow
from contribution_bounding.tables.refusals import Place, refuse_first

SQL_NULL = "\\N"
INVISIBLE = re.compile("[\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
PRINTED_VALUE = r"""(?i)^\s*(?:[ub]['"](.*)['"]|[a-z][\w.]*\(['"](.*)['"]\)?)\s*$"""
QUOTED = r"""^'([^']*)'$|^"([^"]*)"\)?$"""
UUID_DIGITS = "^" + "".join(f"([0-9a-f]{{{count}}})" for count in (8, 4, 4, 4, 12)) + "$"
UUID_FORM = r"\1-\2-\3-\4-\5"
SCIENTIFIC = r"^\s*-?\d([.,]\d+)?[eE]\+\d+\s*$"
WHOLE_FLOAT = r"^(-?(?:0|[1-9]\d*))\.0+$"
NAMED_ADDRESS = r"^[^<>]*<\s*(?:mailto:)?([^<>\s]+@[^<>\s]+)\s*>\s*$"
COMMENTED_ADDRESS = r"^(\S+@\S+)\s+\([^()]*\)\s*$"
BRACKETED = r"^(?:\[([^\[\],]+)\]|\{([^{},]+)\})$"
MADE_INVALID = r"(@[^@.]+\.[^@]+?)(\.invalid)+$"  # as lists mark an author's address. No real one ends so
EXCHANGE_GROUP = r"^(/o=[^()]*)\([^()]*\)"  # in a mail header the brackets are a comment, so they count nowhere
ORNAMENT = r"""[\s\[\]:;,|/'"@]"""
ADORNED_ADDRESS = rf"{ORNAMENT}.*@|@.*{ORNAMENT}"
ADDRESS = re.compile(r"""(?<![^\s@<>()\[\],;:|"/'])(?![/'])[^\s@<>()\[\],;:|"]{1,999}+@[^\s@<>()\[\],;:|"/']+""")
PLAIN_ADDRESS = r"[\pL\pN\pM_.+'-]*[\pL\pN\pM_]@[\pL\pN][\pL\pN\pM_.-]*"
TRACE_OF_ADDRESS = r"(?i)@|=40|[\W_]at[\W_].*\.\W*\w"
NO_FURTHER_ID = r"(?i)[<(\[]|^[^\pL\pN]*(?:mailto:|smtp:|[ub]')?[^\pL\pN]*$"  # brackets show which word is a name
SEVERAL_ADDRESSES = "one owner holds several addresses. Make them separate list items, or set owner_separator."


def user_keys(spellings: pa.Array, rules: IdRules, place: Place) -> pa.Array:
    """Return the key of each id from `as_ids`: the text by which its user is known, or null for a blank id."""
    keys = spellings.cast(pa.large_string())
    if not is_text(spellings.type):
        return keys
    refuse_long(keys, place)
    if not rules.is_exact:
        keys = _rewrite(keys, pc.invert(pc.string_is_ascii(keys)), _fold_unicode)
    # Nearly all ids are plain, and meet no other rule.
    odd = pc.match_substring_regex(
        keys, r"""[\s\[\]{}()<>:;,|/'"\\]|\.$|\.0+$|\.(?i:invalid)$|\d[eE]\+|@.*@|^$|^[0-9a-fA-F]{32}$|[^\x00-\x7f]"""
    )
    keys = _rewrite(keys, odd, lambda some: _tidy_ids(some, rules.is_exact, lambda at: place(_nth_true(odd, at))))
    keys = keys if rules.is_exact else pc.ascii_lower(keys)
    return join_binary_forms(keys) if rules.joins_binary_forms else keys


def join_binary_forms(keys: pa.Array) -> pa.Array:
    """Write as a UUID, as sixteen bytes are read today, the keys that format 1 made of sixteen bytes.

    It made 32 digits of them, or unprintable text if they happened to be UTF-8, and did not note that they were bytes.
    """

    def as_uuids(texts: pa.Array) -> pa.Array:
        forms = [text if text.isprintable() else str(uuid.UUID(bytes=text.encode())) for text in texts.to_pylist()]
        return pa.array(forms, texts.type)

    may_be_bytes = pc.and_(pc.equal(pc.binary_length(keys), 16), pc.invert(pc.ascii_is_printable(keys)))
    return pc.replace_substring_regex(_rewrite(keys, may_be_bytes, as_uuids), UUID_DIGITS, UUID_FORM)


def _tidy_ids(keys: pa.Array, exact: bool, place: Place) -> pa.Array:
    """Unwrap these ids. Unless matching is `exact`, also normalise their case, spacing, addresses and UUIDs."""

    def unwrapped(keys: pa.Array) -> pa.Array:
        wrapped = pc.match_substring_regex(keys, r"""^\s*[\[{\d-].*[\]}\d]\s*$|[>)'"]\s*$|^\s*$|^\\[nN]$""")
        return _rewrite(keys, wrapped, lambda some: _unwrap(some, lambda at: place(_nth_true(wrapped, at))))

    if exact:
        return unwrapped(keys)
    keys = pc.ascii_lower(unwrapped(_trim_ids(keys)))
    adorned = pc.match_substring_regex(keys, ADORNED_ADDRESS)
    keys = _rewrite(keys, adorned, lambda some: _extract_addresses(some, lambda at: place(_nth_true(adorned, at))))
    keys = pc.replace_substring_regex(_trim_ids(keys), MADE_INVALID, r"\1")
    keys = pc.replace_substring_regex(keys, EXCHANGE_GROUP, r"\1")
    return pc.replace_substring_regex(keys, UUID_DIGITS, UUID_FORM)


def _trim_ids(keys: pa.Array) -> pa.Array:
    """Remove quotes around each id and the full stop that ends a list of authors, and collapse runs of space."""

    def rule(some: pa.Array) -> pa.Array:
        some = pc.replace_substring_regex(some, QUOTED, r"\1\2")
        some = pc.replace_substring_regex(some, r"([^.\s])\s*\.\s*$", r"\1")
        return pc.utf8_trim_whitespace(pc.replace_substring_regex(some, r"\s+", " "))

    keys = pc.utf8_trim_whitespace(keys)
    return _rewrite(keys, pc.match_substring_regex(keys, r"""\s\s|[\t\n\r\f]|\.$|^['"]"""), rule)


def flag_unread_owners(texts: pa.Array, *, are_single_ids: bool = False) -> pa.Array:
    """Flag the texts that hold an address, and beside it a trace of another one, or in a single id any bare word.

    All but the address is taken for a name, and dropped. With `known_users`, no owner may get lost in that way.
    """

    def unescape(some: pa.Array) -> pa.Array:
        plain = texts_to_arrow([undo_escapes(undo_escapes(text)) for text in some.to_pylist()])
        return pc.utf8_normalize(plain.cast(some.type), "NFKD")

    rest = pc.replace_substring_regex(texts, PLAIN_ADDRESS, " ")
    has_address = pc.not_equal(rest, texts)
    rest = _rewrite(rest, pc.match_substring_regex(rest, rf"{ESCAPE_MARKS}|[^\x00-\x7f]"), unescape)
    is_unread = pc.match_substring_regex(rest, TRACE_OF_ADDRESS)
    if are_single_ids:
        is_unread = pc.or_(is_unread, pc.invert(pc.match_substring_regex(rest, NO_FURTHER_ID)))
    return pc.and_(has_address, is_unread).fill_null(False)


def resolve_owners(spellings: pa.Array, keys: pa.Array, options: Options) -> pa.Array:
    """Replace each key that stands for an unknown owner by null, and each alias by its user."""
    if options.uses_known_users and is_text(spellings.type):
        is_cut = pc.less(pc.binary_length(keys), pc.binary_length(spellings))
        is_unread = _rewrite(
            is_cut, is_cut, lambda _: flag_unread_owners(spellings.filter(is_cut), are_single_ids=True)
        )
        keys = pc.if_else(is_unread, None, keys) if is_unread.true_count else keys
    if options.missing_values:
        given = pa.array(options.missing_values)
        placeholders = user_keys(given, options.id_rules, lambda index: f"missing_values, item {index + 1}")
        keys = pc.if_else(pc.is_in(keys, placeholders), None, keys)
    return keys if options.aliases is None else options.aliases.resolve(keys)


def match_again(stored: pa.Array | pa.ChunkedArray, rules: IdRules, place: str = "the log") -> pa.Array:
    """Return stored keys as these rules make them today. A key that never was a user becomes null."""
    keys = as_texts(stored)
    return user_keys(keys, rules, lambda index: place) if len(keys) else keys


def match_rows_again(rows: pa.Table, rules: IdRules) -> pa.Table:
    """Return a table with its column `id` matched again. Where ids meet, the last row counts."""
    keys = match_again(rows["id"], rules)
    if keys.equals(as_texts(rows["id"])):
        return rows
    return keep_last(rows.set_column(0, "id", keys).filter(keys.is_valid()))


def current_keys(stored: pa.Array, options: Options) -> pa.Array:
    """Translate keys that an earlier run stored into this run's keys, with its aliases."""
    keys = match_again(stored, options.id_rules, "the ledger")
    return keys if options.aliases is None else options.aliases.resolve(keys)


def _unwrap(keys: pa.Array, place: Place) -> pa.Array:
    """Take each id out of its wrapping, and turn a blank into null.

    `Ana <ana@x.org>` is that address. `[7]` and `Decimal('7')` are 7, and so is `7.0` as pandas writes it.
    """
    refuse_first(pc.match_substring_regex(keys, '@.*>.*<.*@|@[^"]*[,;][^"]*<.*@'), place, SEVERAL_ADDRESSES)
    keys = pc.replace_substring_regex(keys, PRINTED_VALUE, r"\1\2")
    keys = pc.replace_substring_regex(keys, NAMED_ADDRESS, r"\1")
    keys = pc.replace_substring_regex(keys, COMMENTED_ADDRESS, r"\1")
    keys = pc.replace_substring_regex(keys, BRACKETED, r"\1\2")
    refuse_first(pc.match_substring_regex(keys, SCIENTIFIC + r"|^-?(9\d{15}|\d{17,})\.0+$"), place, LOST_DIGITS)
    keys = pc.replace_substring_regex(keys, WHOLE_FLOAT, r"\1")
    return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(keys), pa.array(["", SQL_NULL, SQL_NULL.lower()])), None, keys)


def _extract_addresses(keys: pa.Array, place: Place) -> pa.Array:
    """Reduce each id to the mail address in it, and refuse an id that holds several.

    Mail programs also write `'ana@x.org'`, `Ana [mailto:ana@x.org]` and `Team: ana@x.org`.
    """
    bare = []
    for index, key in enumerate(keys.to_pylist()):
        addresses = set(ADDRESS.findall(key)) or {key}
        if len(addresses) > 1:
            raise BoundingError(f"{place(index)}: {SEVERAL_ADDRESSES}")
        bare.append(addresses.pop())
    return pa.array(bare, keys.type)


def _fold_unicode(keys: pa.Array) -> pa.Array:
    """Fold the case and the Unicode form of each id, drop invisible characters and collapse runs of space."""
    # Unicode's canonical caseless match. Arrow only has simple lower-casing, which parts the two small sigmas.
    folded = (unicodedata.normalize("NFD", INVISIBLE.sub("", key)).casefold() for key in keys.to_pylist())
    return pa.array([" ".join(unicodedata.normalize("NFC", key).split()) for key in folded], keys.type)


def _rewrite(keys: pa.Array, chosen: pa.Array, rule: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `rule` to the keys that are flagged in `chosen`, and leave the others as they are."""
    chosen = chosen.fill_null(False)
    return pc.replace_with_mask(keys, chosen, rule(keys.filter(chosen))) if chosen.true_count else keys


def _nth_true(mask: pa.Array, index: int) -> int:
    """Return the position in `mask` of its true value number `index`, counted from 0."""
    return int(pc.indices_nonzero(mask)[index].as_py())
