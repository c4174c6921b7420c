"""One message, through the standard library's parser. Its headers are parsed first, and its body only on demand."""

from __future__ import annotations

import re
from datetime import datetime
from email.parser import BytesParser

from contribution_bounding.tables.formats.mail import texts
from contribution_bounding.tables.formats.mail.mailboxes import END_OF_HEADERS, RawMessage

MOST_HEADER_BYTES, MOST_ID_CHARACTERS = 2**22, 998
EXPUNGED_BY_THUNDERBIRD = 0x8
BRACKETED = re.compile(r"<([^<>]*)>")


class ParsedMessage:
    """The id, the headers and the contents of one copy of a message."""

    def __init__(self, raw: RawMessage) -> None:
        end = END_OF_HEADERS.search(raw.data, 0, MOST_HEADER_BYTES)
        self._raw, self._body_start = raw, end.end() if end else len(raw.data)
        self._head = BytesParser().parsebytes(raw.data[: min(self._body_start, MOST_HEADER_BYTES)], headersonly=True)
        self.headers: dict[str, list[str]] = {}
        for name, value in self._head.raw_items():
            self.headers.setdefault(name.lower(), []).append(value)
        given = self._first("message-id") or ""
        self.id = "".join((found[1] if (found := BRACKETED.search(given)) else given).split())[:MOST_ID_CHARACTERS]

    @property
    def fault(self) -> str | None:
        """Why some of its owners may be unknown. Only the headers decide this, and never the body."""
        if not self.headers:
            return "it has no headers"
        if self._body_start > MOST_HEADER_BYTES:
            return f"its headers are longer than {MOST_HEADER_BYTES:,} bytes"
        if self._head.defects or self._head.get_payload():
            return "a line among its headers is no header, so those after it are lost"
        return None if self.id else "it has no Message-ID, so its other copies cannot be found"

    @property
    def is_deleted(self) -> bool:
        """Whether its mailbox marks it as deleted. It stays in the file until the mailbox is compacted."""
        status = self._first("x-mozilla-status")
        is_expunged = status and re.fullmatch("[0-9a-fA-F]{4}", status) and int(status, 16) & EXPUNGED_BY_THUNDERBIRD
        return bool(
            self._raw.is_deleted or is_expunged or re.fullmatch("[AFT ]*D[AFT ]*", self._first("x-status") or "")
        )

    def read_contents(self) -> tuple[str | None, datetime | None, str | None]:
        """Return its subject, its date and its plain text. Without a date of its own it has that of its delivery."""
        subject, date = self._first("subject"), texts.read_date(self._first("date"))
        if date is None:
            delivered = " ".join(self._raw.separator.decode("latin-1").split()[2:])
            date = texts.read_date((self._first("received") or "").rpartition(";")[2], delivered)
        return subject and texts.decode_words(subject), date, self._read_text()

    def _read_text(self) -> str | None:
        try:
            if self._head.get_content_maintype() == "multipart" or self._head.get_payload():
                return texts.read_text(BytesParser().parsebytes(self._raw.data))
            self._head.set_payload(self._raw.data[self._body_start :])
            return texts.read_text(self._head)
        except MemoryError:
            raise
        except Exception:  # such as parts nested too deep. To drop the record for it would select by contents
            return None

    def _first(self, name: str) -> str | None:
        return texts.unfold(self.headers[name][0]) if name in self.headers else None
