"""Lines to rows. A row that is not standard CSV is tried in other dialects on its own, so it changes no other row."""

from __future__ import annotations

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from contribution_bounding.errors import BoundingError

log = logging.getLogger(__name__)

MOST_ESCAPED_LINES = 10_000
DUMP_ESCAPE = re.compile(r"(?:^|\t)\\N(?:\t|\r?$)|\\\\")
NOTES = {
    "backslashes": "rows were read with backslash escapes, as Spark writes them",
    "quotes": "rows have quotes inside a quoted cell that were not doubled",
    "dump": "rows may have a database dump's backslash escapes, which stay as they are",
}


class QuotingError(BoundingError):
    """A quote that is never closed, or is followed by text. In a TSV file, quotes are then ordinary characters."""

    def __init__(self, message: str, delimiter: str = ",") -> None:
        super().__init__(message)
        self.delimiter = delimiter


class Rows:
    """The rows of a delimited file as lists of cells, starting with the header."""

    def __init__(
        self, lines: Iterator[str], name: str, delimiter: str, spaced: bool, quoted: bool, skipped: int
    ) -> None:
        self._lines, self._name, self._delimiter, self._spaced, self._quoted = lines, name, delimiter, spaced, quoted
        self._taken: list[str] = []  # the lines of the row at hand
        self._put_back: list[str] = []  # last first
        self._notes: Counter[str] = Counter()
        self.line = skipped + 1  # on which the row at hand starts
        self.width = self.titles = 0  # set once the header is read: its columns, and its cells

    def __iter__(self) -> Iterator[list[str]]:
        while True:
            quoting: Any = csv.QUOTE_MINIMAL if self._quoted else csv.QUOTE_NONE
            feed, row = self._feed(), None
            reader = csv.reader(
                feed, delimiter=self._delimiter, skipinitialspace=self._spaced, quoting=quoting, strict=True
            )
            try:
                for row in reader:
                    if len(row) != self.width and not self._is_usable(row):
                        break
                    if self._delimiter == "\t" and "\\" in self._taken[0] and DUMP_ESCAPE.search(self._taken[0]):
                        self._notes["dump"] += 1
                    yield row
                    self.line += len(self._taken)
                    self._taken.clear()
                else:
                    break
            except csv.Error as error:
                if "field limit" in str(error):
                    raise BoundingError(
                        f"{self._name}, line {self.line}: a cell is longer than {csv.field_size_limit():,} characters. "
                        "Shorten it, or close its quote."
                    ) from None
                row = None
            yield self._read_in_another_dialect(row)
            self.line += len(self._taken)
            self._taken.clear()
        for note, count in self._notes.items():
            log.warning("%s: %d %s.", self._name, count, NOTES[note])

    def _feed(self) -> Iterator[str]:
        while line := (self._put_back.pop() if self._put_back else next(self._lines, "")):
            self._taken.append(line)
            yield line

    def _is_usable(self, row: list[str]) -> bool:
        """Tell whether a row of another width is harmless: it is blank, or its extra cells are, or it is the header."""
        return not self.width or not "".join(row[self.width if len(row) > self.width else 0 :]).strip()

    def _read_in_another_dialect(self, standard: list[str] | None) -> list[str]:
        """Read the row at hand with other rules for quotes, or refuse it. `standard` is its reading as standard CSV."""
        first = self._taken[0]
        for note, read in (("backslashes", self._read_with_backslashes), ("quotes", self._read_with_undoubled_quotes)):
            self._put_back += reversed(self._taken)
            self._taken.clear()
            if self._quoted and self.width and len(row := read()) == self.titles:
                self._notes[note] += 1
                return row
        place = f"{self._name}, line {self.line}"
        if standard is None:
            cause = "a quote is never closed, or text follows a closing quote. Double each quote inside a quoted cell."
            raise QuotingError(f"{place}: {cause}", self._delimiter)
        advice = "Give the row one cell for each column, and quote any cell that holds the delimiter."
        if re.search(rf"\\({re.escape(self._delimiter)}|\r?$)", first):
            advice = "It has backslash escapes, as a database dump does. Export it as CSV with quotes."
        raise BoundingError(f"{place}: {len(standard)} fields, but there are {self.titles} columns. {advice}")

    def _read_with_backslashes(self) -> list[str]:
        """Read the next row as one whose quotes are escaped with backslashes, or return no cells."""
        mark, text, quotes = re.escape(self._delimiter), "", 0
        cell = rf'"((?:[^"\\]++|\\.)*+)"|([^"{mark}\r\n]*+)'
        for line in self._feed():
            text += line
            quotes += re.sub(r"\\.", "", line).count('"')
            if quotes % 2 == 0 or len(self._taken) > MOST_ESCAPED_LINES:
                break
        text = text.rstrip("\r\n") + self._delimiter
        if '\\"' not in text or not re.fullmatch(rf"(?:(?:{cell}){mark})++", text, re.DOTALL):
            return []
        found = re.findall(rf"(?:{cell}){mark}", text, re.DOTALL)
        return [bare or re.sub(r'\\(["\\])', r"\1", quoted) for quoted, bare in found]

    def _read_with_undoubled_quotes(self) -> list[str]:
        """Read the next line as a row whose inner quotes were not doubled, or return no cells.

        There is no doubt only where every cell is quoted, and the row is on one line.
        """
        line = next(self._feed()).rstrip("\r\n")
        return line[1:-1].split(f'"{self._delimiter}"') if re.fullmatch('".*"', line) else []
