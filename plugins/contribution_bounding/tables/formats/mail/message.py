"""The headers of one message."""

from __future__ import annotations

import re
from email.parser import BytesParser

from contribution_bounding.tables.formats.mail import texts
from contribution_bounding.tables.formats.mail.addresses import BRACKETED
from contribution_bounding.tables.formats.mail.mbox import END_OF_HEADERS, RawMessage

MOST_HEADER_BYTES, MOST_ID_CHARACTERS = 2**22, 998
DELETED = {
    "x-status": re.compile("[AFT ]*D[AFT ]*"),
    "x-mozilla-status": re.compile(r"(?i)\w{3}[89a-f]"),  # the bit 0x8: expunged
    "x-mozilla-status2": re.compile(r"(?i)\w{2}[2367abef]\w{5}"),  # the bit 0x200000: deleted on the IMAP server
}
UNFOLDED_HEADER = re.compile(r"([^:\n]++):([^\n]*+)\n")
PLAIN_HEADERS = re.compile(r"(?:[!-9;-~]++:[^\r\n]*+\r?\n(?:[ \t][^\r\n]*+\r?\n)*+)++(?:\r?\n)?")
BODY_HEADERS = ("content-type", "content-transfer-encoding")


def parse_headers(head: bytes) -> tuple[dict[str, list[str]], bool]:
    """Return the values of each header, on one line and under its name in lower case, and whether some line is none.

    Where every line is plainly a header, a pattern gives what the library would, in a fifth of the time.
    """
    text, has_stray_line = head.decode("ascii", "surrogateescape"), False
    if PLAIN_HEADERS.fullmatch(text):
        fields = UNFOLDED_HEADER.findall(_unfold(text))
    else:
        parsed = BytesParser().parsebytes(head, headersonly=True)
        fields = [(name, _unfold(value)) for name, value in parsed.raw_items()]
        has_stray_line = bool(parsed.defects or parsed.get_payload())
    if not head.isascii():
        fields = [(name, texts.decode(value.encode("ascii", "surrogateescape"))) for name, value in fields]
    headers: dict[str, list[str]] = {}
    for name, value in fields:
        headers.setdefault(name.lower(), []).append(value.strip())
    return headers, has_stray_line


def _unfold(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\n ", " ").replace("\n\t", "\t")


class ParsedMessage:
    """The id, the headers and the contents of one copy of a message."""

    def __init__(self, raw: RawMessage) -> None:
        end = END_OF_HEADERS.search(raw.data, 0, MOST_HEADER_BYTES)
        self._raw, self._body_start = raw, end.end() if end else len(raw.data)
        self.headers, self._has_stray_line = parse_headers(raw.data[: min(self._body_start, MOST_HEADER_BYTES)])
        given = self.first("message-id") or ""
        self.id = "".join((found[1] if (found := BRACKETED.search(given)) else given).split())[:MOST_ID_CHARACTERS]

    @property
    def fault(self) -> str | None:
        """Why some of its owners may be unknown. Only the headers decide this, and never the body."""
        if not self.headers:
            return "it has no headers"
        if self._body_start > MOST_HEADER_BYTES:
            return f"its headers are longer than {MOST_HEADER_BYTES:,} bytes"
        if self._raw.is_cut:
            return "its headers are cut off"
        if self._has_stray_line:
            return "a line among its headers is no header, so those after it are lost"
        if not (self.first("from") or self.first("sender")):
            return "it names no sender"
        return None if self.id else "it has no Message-ID, so its other copies cannot be found"

    @property
    def is_deleted(self) -> bool:
        """Whether its mailbox marks it as deleted. It stays in the file until the mailbox is compacted."""
        if self.headers.keys().isdisjoint(DELETED):
            return self._raw.is_deleted
        return self._raw.is_deleted or any(mark.fullmatch(self.first(name) or "") for name, mark in DELETED.items())

    def list_dates(self) -> str:
        """Return its own date and then those of its delivery, as lines for `texts.read_date`."""
        delivered = b"".join(self._raw.separator.split(None, 2)[2:]).decode("latin-1")
        return f"{self.first('date') or ''}\n{(self.first('received') or '').rpartition(';')[2]}\n{delivered}"

    def cut_out_body(self) -> bytes:
        """Return its body, with just the headers that `texts.read_text` needs."""
        if self._has_stray_line:  # the body may begin among the headers
            return self._raw.data
        head = "".join(f"{name}: {self.headers[name][0]}\n" for name in BODY_HEADERS if name in self.headers)
        return head.encode(errors="replace") + b"\n" + self._raw.data[self._body_start :]

    def first(self, name: str) -> str | None:
        """Return the value of the first header of this name."""
        return self.headers[name][0] if name in self.headers else None
