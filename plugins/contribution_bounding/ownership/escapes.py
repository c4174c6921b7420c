"""The escapes with which URLs, HTML, JSON and workbooks write a character."""

from __future__ import annotations

import html
import re
from urllib.parse import unquote

ESCAPE_MARKS = r"[\\%&]|_x00"
BY_NUMBER = re.compile(r"\\u([0-9a-f]{4})|\\x([0-9a-f]{2})|_x(00[0-9a-f]{2})_", re.IGNORECASE)
LONG_ENTITY = re.compile(r"(?<=&#)0*(\d{1,8})\d*")  # Python refuses to read a number of thousands of digits


def undo_escapes(text: str) -> str:
    """Return the text with each escape as its character."""
    text = html.unescape(LONG_ENTITY.sub(r"\1", unquote(text)))
    return BY_NUMBER.sub(lambda found: chr(int("".join(found.groups("")), 16)), text)
