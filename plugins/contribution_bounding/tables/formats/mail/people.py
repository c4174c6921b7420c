"""Whom the headers of a message name as its author or as a recipient."""

from __future__ import annotations

import email.utils
import re
from collections.abc import Iterator, Mapping, Sequence

from contribution_bounding.tables.formats.mail.addresses import HIDDEN, read_addresses
from contribution_bounding.tables.formats.mail.texts import decode_words
from contribution_bounding.tables.refusals import MAX_NESTING

Headers = Mapping[str, Sequence[str]]  # by name in lower case
Named = list[str | None]

USUAL_HEADERS = ("from", "sender", "to", "cc", "bcc")
BLIND_COPIES = ("bcc", "x-libpst-forensic-bcc")
# Servers and lists invent headers of their own, so those that name somebody are told by the last word of their name.
NAMES_SOMEBODY = re.compile(r"(?<!^in-reply-)(from|sender|author|to|cc|rcpt|recipients?|user|for|loop|path|received)$")
# Of those, these say where answers and errors should go, or hold an address that a server has made up for that.
NAMES_NO_OWNER = re.compile(r"reply|followup|errors|notif|receipt|confirm|report|complain|abuse|envelope-?from|path$")
IS_WHOLE_LIST = re.compile(r"resent-|x-libpst-forensic-bcc")  # so somebody without an address is an unknown owner
NAMES_MAILBOX = ("delivered-to", "x-original-to")  # which on its own machine needs no host
OF_SERVERS = ("received", "for")  # which also hold the IP addresses of people
OF_LISTS = ("list-id", "list-post", "mailing-list", "x-beenthere")
VIA = re.compile(r"[ (]via ")
OF_ORIGINAL = re.compile("original-?(from|sender)|mailfrom")
RECEIVED_FOR = re.compile(r"\bfor\s++<?([^\s<>;@]++@[^\s<>;]++)")
HAS_HOST = re.compile(r"@[^@.]++\.")
NO_ADDRESS = "MAILER-DAEMON"  # as readpst writes for a sender of whom Outlook kept none


def read_header(headers: Headers, name: str) -> Named:
    """Return whom all headers of one name hold."""
    values = headers.get(name, ())
    if len(values) == 1:
        return read_addresses(values[0])
    return list(dict.fromkeys(one for value in values for one in read_addresses(value)))


def as_owners(named: Named) -> Named:
    """Take a sender who stands in for one without an address as an unknown owner."""
    return [None if one == NO_ADDRESS else one for one in named] if NO_ADDRESS in named else named


def find_further_owners(headers: Headers, naming: Sequence[str]) -> Iterator[str | None]:
    """Yield the owners beyond the usual headers. `naming` are those of the message's that match `NAMES_SOMEBODY`."""
    for name in naming:
        if name in USUAL_HEADERS:
            continue
        if name == "received":
            received = " ".join(headers[name])
            yield from filter(HAS_HOST.search, RECEIVED_FOR.findall(received)) if "@" in received else ()
        elif NAMES_NO_OWNER.search(name):
            continue
        elif IS_WHOLE_LIST.match(name):
            yield from as_owners(read_header(headers, name))
        else:
            yield from _read_whole_addresses(headers, name)
            if name in NAMES_MAILBOX:
                yield from (value for value in headers[name] if re.fullmatch(r"[\w.+-]+", value))
    yield from _find_author_behind_list(headers, naming)


def list_unparsed(headers: Headers, naming: Sequence[str]) -> Iterator[str]:
    """Yield the headers that name somebody, for the check's search. Of a server's notes, only the words with an @."""
    for name in naming:
        for value in headers[name]:
            if name.endswith(OF_SERVERS):
                value = " ".join(word for word in value.split() if "@" in word) if "@" in value else ""
            if value:
                yield f"{name}: {value}"


def _read_whole_addresses(headers: Headers, name: str) -> list[str]:
    return [one for one in read_header(headers, name) if one and one != HIDDEN and HAS_HOST.search(one)]


def _find_author_behind_list(headers: Headers, naming: Sequence[str]) -> Iterator[str | None]:
    """Yield the `Reply-To` of a list's mail, and an unknown owner if no header has the author of `Ana Roy via bees`."""
    sender = decode_words(headers["from"][0]) if "from" in headers else ""
    via = VIA.search(sender) if "via " in sender else None
    if not via and headers.keys().isdisjoint(OF_LISTS):
        if "reply-to" in headers and (name := _bare(sender.rpartition("<")[0])):  # as a helpdesk sends for somebody
            yield from _find_namesakes(name, headers["reply-to"])
        return
    yield from (reply_to := _read_whole_addresses(headers, "reply-to"))
    own = {str(one).lower() for one in read_header(headers, "from")}
    is_from_list = any(one.lower() in own for one in _read_whole_addresses(headers, "list-post"))
    author = sender[: via.start()] if via else sender.rpartition("<")[0] if is_from_list else ""
    if not (name := _bare(author.rpartition("(")[2])) or "@" in author:
        return
    # The author is whom a header of the list's own names, or a `Reply-To` on another host, or a `Cc` of that name.
    originals = [one for header in filter(OF_ORIGINAL.search, naming) for one in _read_whole_addresses(headers, header)]
    hosts = {one.rpartition("@")[2] for one in own}
    recipients = {str(one).lower() for one in read_header(headers, "to")}
    elsewhere = [one for one in reply_to if one.rpartition("@")[2].lower() not in hosts]
    namesakes = _find_namesakes(name, [*headers.get("reply-to", ()), *headers.get("cc", ())])
    if not {one.lower() for one in (*originals, *elsewhere, *namesakes)} - own - recipients:
        yield None


def _find_namesakes(name: str, values: Sequence[str]) -> list[str]:
    """Return the addresses in these headers that bear this name."""
    named = email.utils.getaddresses(values) if _are_flat(values) else []
    return [one for shown, one in named if "@" in one and name in (_bare(decode_words(shown)), one.partition("@")[0])]


def _are_flat(values: Sequence[str]) -> bool:
    """The library recurses into comments and groups, and a header must not be able to stop a run."""
    return all(value.count("(") + value.count(":") <= MAX_NESTING for value in values)


def _bare(name: str) -> str:
    return name.strip("\"'\\ -")
