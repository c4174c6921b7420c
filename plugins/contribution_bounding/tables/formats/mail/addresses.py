"""The people whom an address header names.

Python's `getaddresses` drops or cuts addresses in a list that is not quite legal, and differently in each release.
Here every address anywhere in the header is an owner, and whoever is named without one is an unknown owner.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from contribution_bounding.tables.formats.mail.texts import ENCODED_WORD, decode_words

# No pattern starts inside a word or goes back, so a long header takes linear time.
ATOM = r"""[^\s@<>()\[\],;:"]"""
HOST = r"[\w.\u0300-\u036f\u0900-\u1dff-]++"  # many scripts write vowels as marks, which are no letters to `\w`
ADDRESS = re.compile(
    rf"""(?:(?<!{ATOM})'*+(?P<local>{ATOM}++)|"(?P<quoted>[^"<>@]++)")@(?P<host>\[[\w:.]++\]|{HOST})"""
)
JOINED_TO_NEXT = re.compile(rf"""(@{HOST})[^\w\s@<>()\[\],;:"]++(?=\w)""")  # as in bo@x.org/di@x.org
QUOTED, COMMENT = r'(?<!\\)"(?:[^"\\]|\\.)*+"', r"\([^()]*+\)"
TOKEN = re.compile(rf"{ENCODED_WORD.pattern}|{QUOTED}|{COMMENT}|<[^<>]*+>|@\[[\w:.]++\]|[^\"(<,;:=@]++|.", re.DOTALL)
PLAIN_ITEM = r"""(?:(?:"[^"@\\=]*+"|[^"@<>()\\=,;:]*+) *+<[\w.+-]++@[\w.-]++>|[\w.+-]++@[\w.-]++)"""
PLAIN_LIST = re.compile(rf"\s*+{PLAIN_ITEM}(?:,\s*+{PLAIN_ITEM})*+")
PLAIN_ADDRESS = re.compile(r"(?<![\w.+-])[\w.+-]++@[\w.-]++")
IN_AN_ARCHIVE = re.compile(rf"(?<!{ATOM})({ATOM}++) at ([\w-]++\.[\w.-]++)")  # as Mailman hides an address
BRACKETED = re.compile(r"<([^<>]*+)>")
SPACED_MARK = re.compile(r"(?:(?<!\s)\s++)?([.@])\s*+")  # old mail allows `ana . roy @ x.org`, and a fold there
UNDISCLOSED = re.compile(r"\W*(undisclosed|unlisted)[ _-]?recipients?\b", re.IGNORECASE)


HIDDEN = "<hidden>"  # stands for recipients whom the header hides on purpose, as `undisclosed-recipients:;` does


def read_addresses(header: str) -> list[str | None]:
    """Return the header's addresses, with None for somebody who is named without one."""
    if not header or PLAIN_LIST.fullmatch(header):
        return PLAIN_ADDRESS.findall(header)
    items = list(_split_items(header))
    found: list[str | None] = []
    for (item, end), (following, next_end) in zip(items, [*items[1:], ("", "")], strict=True):
        if addresses := _addresses_in(item):
            found += addresses
        elif UNDISCLOSED.match(item) or (end == ":" and next_end != "," and not following.strip()):  # an empty group
            found.append(HIDDEN)
        elif end != ":" and not _is_blank(item) and not (end == "," and _is_surname(item, following)):
            found.append(None)
    return found


def _split_items(header: str) -> Iterator[tuple[str, str]]:
    """Yield the text between the commas, colons and semicolons that stand outside quotes, each with what ends it."""
    item: list[str] = []
    for token in TOKEN.finditer(header):
        if token[0] in ",;:":
            yield "".join(item), token[0]
            item.clear()
        else:
            item.append(token[0])
    yield "".join(item), ""


def _addresses_in(item: str) -> list[str | None]:
    text = JOINED_TO_NEXT.sub(r"\1 ", decode_words(item))
    text = BRACKETED.sub(lambda inner: SPACED_MARK.sub(r"\1", inner[0]), text)
    outside_comments = re.sub(COMMENT, "", text)
    found = _find_all(text) + _find_all(outside_comments)  # a comment may stand inside an address
    unquoted = re.sub(QUOTED + "(?!@)", "", outside_comments)
    bracketed = BRACKETED.findall(unquoted)
    for inner in bracketed or [unquoted]:
        if hidden := IN_AN_ARCHIVE.findall(inner):
            found += map("@".join, hidden)
        elif joined := _find_all(SPACED_MARK.sub(r"\1", inner)):  # `A. bo@x.org` may be either, so both count
            found += joined
        elif bracketed and inner.strip() and not UNDISCLOSED.match(inner):  # such as Exchange's /O=.../CN=ANA
            found.append(inner.strip())
    # The check never sees the header itself, so an address that is left unread must show here.
    has_unread = found and re.search(r"\w@\w", ADDRESS.sub("x", outside_comments))
    return [*dict.fromkeys(found), *([None] if has_unread else [])]


def _find_all(text: str) -> list[str]:
    def spell(local: str, quoted: str, host: str) -> str:
        return f'"{quoted}"@{host}' if re.search(r"[\s,;:]", quoted) else f"{local or quoted}@{host.rstrip('.')}"

    return [spell(*parts) for parts in ADDRESS.findall(text)]


def _is_blank(item: str) -> bool:
    return not re.sub(COMMENT, "", item).strip()


def _is_surname(item: str, following: str) -> bool:
    """Tell whether a comma only parts one person's name, as in Outlook's `Roy, Ana <ana@x.org>`."""
    surname, (given, bracket, _) = decode_words(item).split(), decode_words(following).partition("<")
    is_named = bool(bracket and given.strip()) and not re.search('[@"]', item + given)
    is_one_name = len(surname) == 1 or (len(surname) > 1 and surname[0].islower())  # Roy, or van der Roy
    return is_named and is_one_name and not surname[-1].islower()
