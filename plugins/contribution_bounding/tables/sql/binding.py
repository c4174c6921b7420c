"""From `:name` to the placeholders of a driver."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from contribution_bounding.errors import BoundingError

PLACEHOLDERS = {"qmark": "?", "numeric": ":{}", "named": ":p{}", "format": "%s", "pyformat": "%(p{})s"}


@dataclass(frozen=True)
class Statement:
    """A query split at its parameters, with the value of each."""

    pieces: list[str]  # the text before, between and after its parameters
    values: list[Any]

    def text(self, placeholder: Callable[[int], str], *, doubles_percent: bool = False) -> str:
        """Join the query with `placeholder(n)` for its nth parameter, counting from 1."""
        first, *others = (
            piece.replace("%", "%%") if doubles_percent and self.values else piece for piece in self.pieces
        )
        return first + "".join(placeholder(number) + piece for number, piece in enumerate(others, 1))

    def arguments(self, style: str, *, doubles_percent: bool) -> tuple[Any, ...]:
        """Return the arguments for `cursor.execute`, in one of DB-API's parameter styles."""
        text = self.text(PLACEHOLDERS[style].format, doubles_percent=doubles_percent and style.endswith("format"))
        named = {f"p{number}": value for number, value in enumerate(self.values, 1)}
        values = named if style in ("named", "pyformat") else self.values
        return (text, values) if values else (text,)


def parse(sql: str, parameters: Mapping[str, Any], dialect: str | None, role: str) -> Statement:
    """Split a query at each `:name` outside quotes and comments, and refuse a name that `parameters` lacks."""
    import sqlglot

    sql = f"({sql}"  # after a command such as CALL, the tokenizer would take all the rest for one text
    try:
        tokens = sqlglot.tokenize(sql, dialect)
    except sqlglot.errors.TokenError:
        raise BoundingError(f"{role} has a quote or a comment that is never closed. Close it.") from None
    while len(tokens) > 1 and sql[tokens[-1].start : tokens[-1].end + 1] == ";":
        sql = sql[: tokens.pop().start]
    pieces, values, start = [], [], 1
    for before, colon in itertools.pairwise(tokens):
        name = re.compile(r":([A-Za-z_]\w*)").match(sql, colon.start)
        # Right after a value, a colon takes a field or a slice of it.
        follows_value = before.end + 1 == colon.start and re.match(r"""[\w\])"'`]""", sql[before.end])
        if name and colon.text == ":" and not follows_value:
            if name[1] not in parameters:
                raise BoundingError(f"{role} uses :{name[1]}, which is not among the parameters. Add it to them.")
            pieces.append(sql[start : colon.start])
            values.append(parameters[name[1]])
            start = name.end()
    return Statement([*pieces, sql[start:].rstrip()], values)
