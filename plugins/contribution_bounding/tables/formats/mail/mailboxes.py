"""Which files hold mail, and the messages in each, as bytes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

from contribution_bounding.core.storage import BLOCK_BYTES
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats.compression import PACKED_SUFFIX
from contribution_bounding.tables.formats.input_file import HEAD_BYTES, InputFile
from contribution_bounding.tables.refusals import MAX_MESSAGE_BYTES

SUFFIXES = ("mbox", "mbx", "eml")
BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# Not every program escapes a line of text that starts with "From ". So a separator needs a date, or headers below it.
HEADER_LINE = rb"\n[A-Za-z][\w.-]{0,80}+:"
SEPARATOR = b"From (?=%b)" % b"|".join(
    (
        rb"\S{0,300}+(?: at \S{1,99}+)? +(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun) +\w{3} +\d\d? +\d\d?:\d\d",
        rb"(?=[^\n]{0,300}?(?:@|\d:\d\d))[^\n]{0,400}+" + HEADER_LINE,
        rb"[^\n]{0,400}+" + HEADER_LINE + rb"[^\n]{0,400}+(?:\n[ \t]|" + HEADER_LINE + rb")",
        rb"[^\n]{0,400}+\n(?i:from|to|message-id|received|return-path):",
    )
)
STARTS_AS_MBOX = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?=" + SEPARATOR + rb")")
NEXT_MESSAGE, LOOK_AHEAD = re.compile(rb"\n" + SEPARATOR), 1024
ESCAPED_FROM = re.compile(rb"\n>(>*From )")
END_OF_HEADERS = re.compile(rb"\n\r?\n")
STARTS_WITH_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?[A-Za-z][\w.-]*:")
TELLING_HEADER = re.compile(rb"^(?:message-id|received|return-path):", re.IGNORECASE | re.MULTILINE)
SENDER = re.compile(rb"^from:.*@", re.IGNORECASE | re.MULTILINE)
IN_MAILDIR = re.compile(r"/(cur|new)/[^/]+$")
TRASHED_IN_MAILDIR = re.compile(r"[:;!]2,[A-Z]*T[A-Za-z]*$")
HOLDS_OLD_COPIES = re.compile(r"/\.(git|hg|svn|zfs|snapshots?|Trash-\d+)/")
MAY_BE_BOOKKEEPING = re.compile(
    r"/([._]|dovecot|courier)|/(maildirfolder|maildirsize|subscriptions|table_of_contents|info\.plist"
    r"|msgfilterrules\.dat|popstate\.dat|filterlog\.html|[^/]*\.(msf|cmeta|ev-summary|ibex\.index(\.data)?))$",
    re.IGNORECASE,
)


class RawMessage(NamedTuple):
    """One message as it is stored."""

    data: bytes
    number: int | None = None  # in its mbox, from 1
    separator: bytes = b""  # the line that starts it there
    is_deleted: bool = False
    is_cut: bool = False  # its mbox goes on, or ends, in the middle of its headers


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


def read_messages(file: InputFile) -> Iterator[RawMessage]:
    """Yield the messages of an mbox, or the one message that any other file is."""
    with file.open() as stream:
        start = stream.read(HEAD_BYTES)
        if b"\r" in start and b"\n" not in start:
            raise BoundingError(f"{file.name} ends its lines with a carriage return alone. Convert them to line feeds.")
        is_trashed = bool(TRASHED_IN_MAILDIR.search(PACKED_SUFFIX.sub("", file.location.name)))
        if found := STARTS_AS_MBOX.match(start):
            messages = _split_mbox(start[found.end() :], stream, file.name)
            yield from (message._replace(is_deleted=True) for message in messages) if is_trashed else messages
        elif file.suffix in ("mbox", "mbx") and start.strip():
            raise BoundingError(f"{file.name} is no mbox: it does not start with a line 'From ...'. Export it again.")
        elif (
            start.strip() or file.suffix == "eml" or IN_MAILDIR.search(file.location.path)
        ):  # an empty mailbox is an empty file
            data = start + stream.read(MAX_MESSAGE_BYTES) if len(start) == HEAD_BYTES else start
            _refuse_long(len(data), file.name)
            yield RawMessage(data.removeprefix(BYTE_ORDER_MARK).lstrip(), is_deleted=is_trashed)


def _split_mbox(start: bytes, stream: IO[bytes], name: str) -> Iterator[RawMessage]:
    buffer, searched, number = bytearray(start), 0, 1
    while True:
        buffer += (more := stream.read(BLOCK_BYTES))
        # A separator near the end of what was read cannot be judged yet.
        begin, judged = 0, len(buffer) - LOOK_AHEAD if more else len(buffer)
        ends = [found.start() + 1 for found in NEXT_MESSAGE.finditer(buffer, searched) if found.start() < judged]
        for end in ends if more else [*ends, len(buffer)]:
            _refuse_long(end - begin, name, number)
            separator, _, data = bytes(buffer[begin:end]).partition(b"\n")
            is_cut = not END_OF_HEADERS.search(data)
            data = data[:-2] if data.endswith(b"\n\r\n") else data[:-1] if data.endswith(b"\n\n") else data
            data = ESCAPED_FROM.sub(rb"\n\1", data) if b">From " in data else data
            yield RawMessage(data, number, separator, is_cut=is_cut)
            begin, number = end, number + 1
        if not more:
            return
        del buffer[:begin]
        searched = max(0, judged - begin)
        _refuse_long(searched, name, number)


def describe_place(name: str, number: int | None) -> str:
    """Say where a message stands, for an error."""
    return name if number is None else f"{name}, message {number}"


def _refuse_long(size: int, name: str, number: int | None = None) -> None:
    if size > MAX_MESSAGE_BYTES:
        cause = f"a message is longer than {MAX_MESSAGE_BYTES:,} bytes. Remove it, or its attachments."
        raise BoundingError(f"{describe_place(name, number)}: {cause}")
