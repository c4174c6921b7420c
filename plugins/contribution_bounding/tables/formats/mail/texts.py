"""The subject, the date and the plain text of a message. These are contents, so no fault in them is an error."""

from __future__ import annotations

import binascii
import email.utils
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from email.message import Message
from html.parser import HTMLParser

ENCODED_WORD = re.compile(r"=\?([\w*.:-]++)\?([bBqQ])\?([^?]*+)\?=")
RUN_OF_WORDS = re.compile(rf"{ENCODED_WORD.pattern}(?:\s*+{ENCODED_WORD.pattern})*+")
CHARSET = re.compile(r"""charset\*?\s*=\s*["']?([\w.:-]+)""")
FOLD = re.compile(r"\r?\n")
# Programs name a smaller character set than they use, and browsers allow for that in the same way.
WIDER_CHARSETS = {"iso-8859-1": "cp1252", "gb2312": "gb18030", "gbk": "gb18030", "ks_c_5601-1987": "cp949"}
NOT_CHARSETS = re.compile(r"us-ascii|.*(escape|idna|punycode)")


def decode(data: bytes, charset: str | None = None) -> str:
    """Decode by the declared character set. If that fails or is none, try UTF-8, and then replace what is left."""
    declared = [] if not charset or NOT_CHARSETS.match(charset) else [WIDER_CHARSETS.get(charset, charset)]
    for name in (*declared, "utf-8"):
        try:
            return data.decode(name)
        except (LookupError, ValueError):
            continue
    with suppress(LookupError, ValueError, IndexError):
        return data.decode(declared[0], "replace")
    return data.decode("cp1252", "replace")


def unfold(value: str) -> str:
    """Return a header's value on one line, with any bytes beyond ASCII decoded."""
    value = value if value.isascii() else decode(value.encode("ascii", "surrogateescape"))
    return (FOLD.sub("", value) if "\n" in value else value).strip()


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


def read_date(*candidates: str | None) -> datetime | None:
    """Return the first of the dates that can be read, in UTC. One without a zone is UTC."""
    for text in filter(None, candidates):
        for parse in (email.utils.parsedate_to_datetime, datetime.fromisoformat):
            try:
                time = parse(text)
                return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
            except (ValueError, OverflowError, IndexError, TypeError):
                continue
    return None


def read_text(message: Message) -> str | None:
    """Return the plain text of a message, or else its HTML without tags. Attachments are left out."""
    texts = list(_texts_of(message))
    return "\n".join(texts).replace("\r\n", "\n") if texts else None


def _texts_of(part: Message) -> Iterator[str]:
    kind = part.get_content_type()
    if kind.startswith("multipart/") and part.is_multipart():
        inner = [item for item in part.get_payload() if isinstance(item, Message) and not _is_attached(item)]
        if kind == "multipart/alternative":
            inner.sort(key=lambda item: item.get_content_type() != "text/plain")
            yield from next(filter(None, (list(_texts_of(item)) for item in inner)), ())
        else:
            yield from (text for item in inner for text in _texts_of(item))
    elif kind in ("text/plain", "text/html"):
        payload = part.get_payload(decode=True)
        charset = CHARSET.search(str(part["content-type"]).lower())  # `get_content_charset` takes ten times as long
        text = decode(payload, charset[1] if charset else None) if isinstance(payload, bytes) else ""
        yield text if kind == "text/plain" else _TextOfHtml.read(text)


def _is_attached(part: Message) -> bool:
    return part.get_content_disposition() == "attachment"


class _TextOfHtml(HTMLParser):
    """Gathers what a page shows, with a line for each block."""

    BLOCKS = frozenset(("br", "p", "div", "li", "tr", "blockquote", "h1", "h2", "h3", "h4", "h5", "h6", "hr"))
    UNSEEN = frozenset(("script", "style", "title"))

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
