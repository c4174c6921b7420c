"""The table of formats. To add one, write its module and list its `Format` here."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats import avro, columnar, parquet, text, workbook
from contribution_bounding.tables.formats.input_file import Format, InputFile, suffix_of
from contribution_bounding.tables.formats.mail import mailboxes
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Spool


def _refused(start: str, what: str) -> Format:
    """Return a format that is only recognised, so that it is refused for what it is."""

    def refuse(file: InputFile) -> NoReturn:
        raise BoundingError(f"{file.name} is {what}.")

    return Format((), lambda file: re.match(start, file.head[:600].decode("latin-1").replace("\0", "")), refuse)


def _refuse_mail_among_others(file: InputFile) -> NoReturn:
    raise BoundingError("Some files of the source are mail, and others are not. Choose one kind with a glob.")


# One record may lie in several files of mail, so those are read together: see `holds_mail`.
MAIL = Format(mailboxes.SUFFIXES, mailboxes.is_mail, _refuse_mail_among_others)
APPLE_MAIL = "a message in Apple Mail's own form, .emlx. Export its mailbox from Mail, which writes an mbox"
# The first that recognises a file reads it. A workbook is a zip archive, so it comes before all that unpack one.
FORMATS = (
    workbook.WORKBOOK,
    parquet.PARQUET,
    columnar.ARROW,
    columnar.ORC,
    avro.AVRO,
    _refused("\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook, or an Outlook message. Save it as .xlsx or .eml"),
    _refused("!BDN", "an Outlook data file. Convert it to mbox, for example with readpst"),
    _refused("SQLite format 3", "a SQLite database. Read it with a query, or export a table as CSV"),
    _refused(r"(?i)[\s\xef\xbb\xbf\xfe\xff]*<(\?xml|!doctype|html)", "XML or HTML. Convert it to JSON Lines or CSV"),
    _refused("version https://git-lfs", "a pointer of Git LFS, and not the data. Fetch that with `git lfs pull`"),
    _refused(r"\d+ *\n[A-Za-z][\w-]*: (?s:.*)\n(?i:from|received|message-id|date): ", APPLE_MAIL),
    MAIL,
    text.JSON,
    text.DELIMITED,
)
DATA_SUFFIXES = frozenset(suffix for kind in FORMATS for suffix in kind.suffixes)
# A file of such a name is not opened to see whether it is mail. A message may end in .txt, or in nothing.
TELLING_SUFFIXES = DATA_SUFFIXES - {"txt", "", *MAIL.suffixes}
MOST_FILES_TRIED = 20


def find_format(file: InputFile) -> Format:
    """Return the format of a file, by its first bytes and its name."""
    return next(kind for kind in FORMATS if kind.recognises(file))


def holds_mail(files: Iterable[Location]) -> bool:
    """Tell whether one of the first of these files is mail."""
    doubtful = (file for file in files if suffix_of(file.name) not in TELLING_SUFFIXES)
    for location in itertools.islice(doubtful, MOST_FILES_TRIED):
        with suppress(BoundingError):  # a damaged file is refused when it is read, under a name that is safe
            if find_format(InputFile(location, "", Reading(), {}, Spool())) is MAIL:
                return True
    return False
