"""The subject, the date and the plain text of a message. These are contents, so no fault in them is an error."""

from __future__ import annotations

import binascii
import codecs
import email.utils
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from email.message import Message
from email.parser import BytesParser
from email.policy import Compat32
from html.parser import HTMLParser
from typing import Any

from contribution_bounding.tables.refusals import MAX_NESTING

ENCODED_WORD = re.compile(r"=\?([\w*.:-]++)\?([bBqQ])\?([^?]*+)\?=")
RUN_OF_WORDS = re.compile(rf"{ENCODED_WORD.pattern}(?:\s*+{ENCODED_WORD.pattern})*+")
# Programs name a smaller character set than they use, and browsers allow for that in the same way.
WIDER_CHARSETS = {"ascii": "utf-8", "iso8859-1": "cp1252", "iso8859-9": "cp1254", "tis-620": "cp874"}
WIDER_CHARSETS |= {"gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950", "euc_kr": "cp949", "shift_jis": "cp932"}
OTHER_LABELS = ((r"^x-|(?<=8859-\d)-[ie]$", ""), (r"^(windows|cp)-31j$", "cp932"), (r"^(windows|cp)-(?=\d)", "cp"))
NOT_CHARSETS = re.compile("escape|idna|punycode")  # Python has codecs of these names too
MOST_HEADER_CHARACTERS = 2000  # within a body. The library takes quadratic time over the parameters of one
WITH_TAGS = ("text/html", "text/enriched", "text/richtext")


def decode(data: bytes, charset: str | None = None) -> str:
    """Decode by the declared character set, or else as UTF-8. What is valid in neither is taken for Windows-1252."""
    label = (charset or "utf-8").strip().lower()
    for other, usual in OTHER_LABELS if label not in ("utf-8", "us-ascii") else ():
        label = re.sub(other, usual, label)
    try:
        codec = codecs.lookup("ascii" if NOT_CHARSETS.search(label) else label).name
        b"a".decode(codec, "ignore")  # which refuses a codec that is not for text
    except (LookupError, ValueError):
        codec = "ascii"
    wider = WIDER_CHARSETS.get(codec, codec)
    for name in (wider, "utf-8"):
        with suppress(ValueError):
            return data.decode(name)
    return data.decode("cp1252" if codec == "ascii" or not charset else wider, "replace")


def decode_words(value: str) -> str:
    """Decode the encoded words in a header. `email.header` would garble the text beside them, unless that is ASCII."""
    return RUN_OF_WORDS.sub(_decode_run, value) if "=?" in value else value


def _decode_run(run: re.Match[str]) -> str:
    pieces: list[tuple[str, bytearray]] = []  # one character may be spread over two words
    for charset, encoding, text in ENCODED_WORD.findall(run[0]):
        charset = charset.lower().partition("*")[0]
        try:
            data = binascii.a2b_qp(text, header=True) if encoding in "qQ" else binascii.a2b_base64(text + "==")
        except ValueError:
            return run[0]
        if not pieces or pieces[-1][0] != charset:
            pieces.append((charset, bytearray()))
        pieces[-1][1].extend(data)
    return "".join(decode(bytes(data), charset) for charset, data in pieces)


def read_date(lines: str) -> datetime | None:
    """Return the first line that can be read as a date, in UTC. One without a zone is UTC."""
    for text in filter(None, map(str.strip, lines.split("\n"))):
        for parse in (email.utils.parsedate_to_datetime, datetime.fromisoformat):
            try:
                time = parse(text)
                return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
            except (ValueError, OverflowError, IndexError, TypeError):
                continue
    return None


def read_text(body: bytes) -> str | None:
    """Return the plain text of a message, or else its HTML without tags. Attachments are left out."""
    try:
        texts = list(_texts_of(BytesParser(_Part, policy=_Lenient()).parsebytes(body)))
    except MemoryError:
        raise
    except Exception:  # such as parts nested too deep. To drop the record for it would select by contents
        return None
    return "\n".join(texts).replace("\r\n", "\n") if texts else None


def without_attachments(body: bytes) -> bytes | None:
    """Return a message that has the same text as this one, and nothing else."""
    text = read_text(body)
    return None if text is None else b"\n" + text.encode(errors="replace")


class _Lenient(Compat32):
    """The library's quick policy, without the space after a value, which would hide an encoding from it."""

    def header_fetch_parse(self, name: str, value: str) -> str:
        return value.strip()[:MOST_HEADER_CHARACTERS]


class _Part(Message):
    depth = 0

    def attach(self, payload: Any) -> None:
        payload.depth = self.depth + 1
        if payload.depth > MAX_NESTING:  # the library holds each line against the boundaries of all parts around it
            raise RecursionError
        super().attach(payload)

    def get_boundary(self, failobj: Any = None) -> Any:
        given = self.get_param("boundary")  # the library would also strip angle brackets inside the quotes
        return given.rstrip() if isinstance(given, str) else super().get_boundary(failobj)


def _texts_of(part: Message) -> Iterator[str]:
    kind = part.get_content_type()
    if kind.startswith("multipart/") and part.is_multipart():
        inner = [item for item in part.get_payload() if isinstance(item, Message) and not _is_attached(item)]
        if kind == "multipart/alternative":
            inner.sort(key=lambda item: item.get_content_type() != "text/plain")
            yield from next(filter(None, (list(_texts_of(item)) for item in inner)), ())
        else:
            yield from (text for item in inner for text in _texts_of(item))
    elif kind in ("text/plain", *WITH_TAGS):
        payload = part.get_payload(decode=True)
        text = decode(payload, part.get_content_charset()) if isinstance(payload, bytes) else ""
        yield text if kind == "text/plain" else _TextOfHtml.read(text)


def _is_attached(part: Message) -> bool:
    return part.get_content_disposition() == "attachment" or (bool(part.get_filename()) and not part.is_multipart())


class _TextOfHtml(HTMLParser):
    """Gathers what a page shows, with a line for each block."""

    BLOCKS = frozenset(("br", "p", "div", "li", "tr", "blockquote", "h1", "h2", "h3", "h4", "h5", "h6", "hr"))
    UNSEEN = frozenset(("script", "style", "title", "param"))

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self.is_seen = True

    @classmethod
    def read(cls, page: str) -> str:
        parser = cls()
        parser.feed(page + "<br>")  # not `close`, which takes quadratic time over unclosed tags
        return "\n".join(filter(None, (" ".join(line.split()) for line in "".join(parser.pieces).split("\0"))))

    def handle_starttag(self, tag: str, attrs: object) -> None:
        self.is_seen = tag not in self.UNSEEN
        self.pieces.append("\0" if tag in self.BLOCKS else " " if tag == "td" else "")

    def handle_endtag(self, tag: str) -> None:
        self.is_seen = True
        self.pieces.append("\0" if tag in self.BLOCKS else "")

    def handle_data(self, data: str) -> None:
        self.pieces.append(data if self.is_seen else "")
