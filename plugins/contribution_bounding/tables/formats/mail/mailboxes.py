"""Which files hold mail, and the messages in each, as bytes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats.compression import PACKED_SUFFIX, open_unpacked
from contribution_bounding.tables.formats.input_file import HEAD_BYTES, InputFile, suffix_of
from contribution_bounding.tables.formats.mail.mbox import END_OF_HEADERS, STARTS_AS_MBOX, Mbox, RawMessage, refuse_long
from contribution_bounding.tables.refusals import MAX_MESSAGE_BYTES

SUFFIXES = ("mbox", "mbx", "eml")
BYTE_ORDER_MARK = b"\xef\xbb\xbf"
STARTS_WITH_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?[A-Za-z][\w.-]*:")
TELLING_HEADER = re.compile(rb"^(?:message-id|received|return-path):", re.IGNORECASE | re.MULTILINE)
SENDER = re.compile(rb"^from:.*@", re.IGNORECASE | re.MULTILINE)
IN_MAILDIR = re.compile(r"/(cur|new)/[^/]+$")
NAMED_BY_MAILDIR = re.compile(r"/(cur|new)/\d{9,}\.[^/]+$|:2,[A-Za-z]*$")
FURTHER_MESSAGES = "a file of one message seems to hold more, which are left out. If it is an mbox, name it .mbox"
TRASHED_IN_MAILDIR = re.compile(r"[:;!]2,[A-Z]*T[A-Za-z]*$")
HOLDS_OLD_COPIES = re.compile(r"/\.(git|hg|svn|zfs|snapshots?|Trash-\d+)/")
MAY_BE_BOOKKEEPING = re.compile(
    r"/([._]|dovecot|courier)|/(maildirfolder|maildirsize|subscriptions|table_of_contents|info\.plist"
    r"|msgfilterrules\.dat|popstate\.dat|filterlog\.html|[^/]*\.(msf|cmeta|ev-summary|ibex\.index(\.data)?))$",
    re.IGNORECASE,
)


def is_mail(file: InputFile) -> bool:
    """Tell whether a file is an mbox or one message. A report may start with `From:` too, so a CSV file never is."""
    if file.suffix in (*SUFFIXES, "csv", "tsv"):
        return file.suffix in SUFFIXES
    headers = END_OF_HEADERS.split(file.head, 1)[0]
    is_telling = TELLING_HEADER.search(headers) or (file.suffix != "txt" and SENDER.search(headers))
    return bool(STARTS_AS_MBOX.match(file.head) or (STARTS_WITH_HEADER.match(headers) and is_telling))


def choose_files(root: str, paths: Sequence[str], holds_mail: Callable[[str], object]) -> list[str]:
    """Return those of the files below a folder of mail that hold messages.

    A name such as `.Sent` or `_sent_mail` is no reason to skip a file, since only the sender's copy names those in Bcc.
    """
    maildirs = {path[: found.start()] for path in paths if (found := IN_MAILDIR.search(path))}

    def holds_messages(path: str) -> bool:
        folder, below = path.rpartition("/")[0], path[len(root) :]
        is_unfinished = folder.endswith("/tmp") and folder.removesuffix("/tmp") in maildirs
        if is_unfinished or path.endswith("/") or HOLDS_OLD_COPIES.search(below) or "/._" in below:
            return False
        return not MAY_BE_BOOKKEEPING.search(below) or bool(holds_mail(path))

    return list(filter(holds_messages, paths))


def read_messages(location: Location) -> Iterator[RawMessage]:
    """Yield the messages of an mbox, or the one message that any other file is."""
    name, suffix = str(location), suffix_of(location.name)
    is_trashed = bool(TRASHED_IN_MAILDIR.search(PACKED_SUFFIX.sub("", location.name)))
    with open_unpacked(location, name) as stream:
        start = stream.read(HEAD_BYTES)
        if b"\r" in start and b"\n" not in start:
            raise BoundingError(f"{name} ends its lines with a carriage return alone. Convert them to line feeds.")
        if found := STARTS_AS_MBOX.match(start):
            messages = (item._replace(is_deleted=is_trashed) for item in Mbox(start[found.end() :], stream, name))
            is_one_message = suffix == "eml" or NAMED_BY_MAILDIR.search(location.path)
            yield from _only_first(messages) if is_one_message else messages
        elif suffix in ("mbox", "mbx") and start.strip():
            raise BoundingError(f"{name} is no mbox: it does not start with a line 'From ...'. Export it again.")
        elif start.strip() or suffix == "eml" or IN_MAILDIR.search(location.path):  # an empty mailbox is an empty file
            data = start + stream.read(MAX_MESSAGE_BYTES) if len(start) == HEAD_BYTES else start
            refuse_long(len(data), name)
            yield RawMessage(data.removeprefix(BYTE_ORDER_MARK).lstrip(), name, is_deleted=is_trashed)


def _only_first(messages: Iterator[RawMessage]) -> Iterator[RawMessage]:
    """What follows a file's one message was pasted into it, or is somebody else's. So it is no record, nor text."""
    first = next(messages)
    yield first._replace(doubt=FURTHER_MESSAGES if next(messages, None) else None)
