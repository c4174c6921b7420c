"""Where the messages of an mbox begin and end.

Not every program escapes a line of text that starts with "From ". So such a line starts a message only if it has a
date in the usual form or headers below it, and lies beyond the `Content-Length` of the message before. A whole message
that was pasted into another cannot always be told from a real one, so any sign of that is noted as a doubt.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from contribution_bounding.core.storage import BLOCK_BYTES
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.refusals import MAX_MESSAGE_BYTES

HEADER_LINE = rb"\n(?:[A-Za-z][\w.-]{0,80}+:|[ \t]|>From )[^\n]*+"
AFTER_FROM = b"(?=%b)" % b"|".join(
    (
        rb"\S{0,300}+(?: at \S{1,99}+)? +(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun) +\w{3} +\d\d? +\d\d?:\d\d",
        rb"[^\s@]{0,300}+@[^\n]{0,400}+\n[A-Za-z][\w.-]{0,80}+:",
        rb"[^\n]{0,400}+(?:%b){0,200}?\n(?i:from|to|message-id|received|return-path):" % HEADER_LINE,
    )
)
OF_A_PATCH = rb"[0-9a-f]{40,64} Mon Sep 17 00:00:00 2001"  # as Git starts one, also within a body
STARTS_AS_MBOX = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?=From %b)" % AFTER_FROM)
NEXT_MESSAGE = re.compile(rb"\nFrom (?!%b)%b" % (OF_A_PATCH, AFTER_FROM))
NEXT_PATCH = re.compile(rb"\nFrom %b" % AFTER_FROM)
LOOK_AHEAD = 2**16
END_OF_HEADERS = re.compile(rb"\n\r?\n")
CONTENT_LENGTH = re.compile(rb"\n[Cc]ontent-[Ll]ength: *(\d{1,9})\s")
MESSAGE_ID = re.compile(rb"\n(?i:message-id):\s*+(\S+)")
ESCAPED_FROM = re.compile(rb"\n>(>*From )")

UNESCAPED = "a line that starts with 'From ' may or may not begin a message, so two people's texts may be mixed up"
TWO_TEXTS = "an earlier message of this mbox has its Message-ID and another text, and may have been pasted into a reply"


class RawMessage(NamedTuple):
    """One message as it is stored."""

    data: bytes
    place: str  # safe for messages
    separator: bytes = b""  # the line that starts it in an mbox
    is_deleted: bool = False
    is_cut: bool = False  # its mbox goes on, or ends, in the middle of its headers
    doubt: str | None = None  # about where it begins or ends. It may come from the body, so it only reaches the log


class Mbox:
    """The messages of a stream that starts with a separator. `start` has been read of it already."""

    def __init__(self, start: bytes, stream: IO[bytes], name: str) -> None:
        self._buffer, self._stream, self._name, self._has_more = bytearray(start), stream, name, True
        self._next = NEXT_PATCH if re.match(b"From " + OF_A_PATCH, start) else NEXT_MESSAGE
        self._body_sizes: dict[int, int] = {}  # by the hash of a Message-ID

    def __iter__(self) -> Iterator[RawMessage]:
        number = 0
        while self._buffer:
            place = f"{self._name}, message {(number := number + 1)}"
            end = self._find_separator(place)
            blank = END_OF_HEADERS.search(self._buffer, 0, end)
            body = blank.end() if blank else end
            length = CONTENT_LENGTH.search(self._buffer, 0, body)
            claimed = body + int(length[1]) if blank and length else 0
            if passes_separator := claimed > end:
                end = self._find_end_by_length(claimed) or end
            refuse_long(end, place)
            stored = bytes(self._buffer[:end])
            del self._buffer[:end]
            separator, _, data = stored.partition(b"\n")
            data = data.partition(b"\n")[2] if data.startswith(b">From ") else data  # Thunderbird keeps an earlier one
            data = data[:-2] if data.endswith(b"\n\r\n") else data[:-1] if data.endswith(b"\n\n") else data
            data = ESCAPED_FROM.sub(rb"\n\1", data) if b">From " in data else data
            doubt = UNESCAPED if passes_separator else self._find_doubt(stored, body, has_length=claimed > 0)
            yield RawMessage(data, place, separator, is_cut=not blank, doubt=doubt)

    def _find_separator(self, place: str) -> int:
        """Return where the next message begins, or else the end of the stream."""
        start = 0
        while True:
            found = self._next.search(self._buffer, start)
            judged = len(self._buffer) - LOOK_AHEAD * self._has_more  # a separator is told by what follows it
            if found and found.start() < judged:
                return found.start() + 1
            if not self._has_more:
                return len(self._buffer)
            refuse_long(start := max(start, judged), place)
            self._read_more()

    def _find_end_by_length(self, claimed: int) -> int | None:
        """Return the end of a message whose body is said to end here, if the next one or the stream's end follows."""
        while self._has_more and len(self._buffer) < min(claimed, MAX_MESSAGE_BYTES) + LOOK_AHEAD:
            self._read_more()
        if claimed > min(len(self._buffer), MAX_MESSAGE_BYTES):
            return None
        end = claimed + len(re.split(rb"[^\r\n]", self._buffer[claimed : claimed + 4])[0])
        return end if end == len(self._buffer) or self._next.match(self._buffer, end - 1) else None

    def _read_more(self) -> None:
        self._buffer += (more := self._stream.read(BLOCK_BYTES))
        self._has_more = bool(more)

    def _find_doubt(self, stored: bytes, body: int, *, has_length: bool) -> str | None:
        if stored.find(b"\nFrom ", body - 1) >= 0 and (not has_length or NEXT_PATCH.search(stored, body - 1)):
            return UNESCAPED
        if self._buffer and not has_length and not stored.endswith((b"\n\n", b"\n\r\n")):
            return UNESCAPED  # programs put an empty line before a separator
        size, given = len(stored.rstrip()) - body, MESSAGE_ID.search(stored, 0, body)
        return TWO_TEXTS if given and self._body_sizes.setdefault(hash(given[1]), size) != size else None


def refuse_long(size: int, place: str) -> None:
    """Refuse a message that is past the limit."""
    if size > MAX_MESSAGE_BYTES:
        raise BoundingError(
            f"{place}: a message is longer than {MAX_MESSAGE_BYTES:,} bytes. Remove it, or its attachments."
        )
