"""A database's errors, without the values and logins that it quotes."""

from __future__ import annotations

import re

from contribution_bounding.core.errors import TransientError
from contribution_bounding.errors import BoundingError

ABOUT_THE_QUERY = re.compile(
    r'no such (table|column|function): [\w.]+|near "\w+": syntax error|syntax error at or near "\w+"'
    r'|(relation|column) "?[\w.]+"? does not exist|permission denied for \w+ \w+'
    r"|operator does not exist: [\w ]+ \S+ [\w ]+|Unknown column '[\w.]+'|Table '[\w.]+' doesn't exist"
)
MYSQL_MISTAKES = (1052, 1054, 1064, 1142, 1143, 1146, 1305, 1630)


def redact_error(error: Exception, what: str) -> Exception:
    """Return an error that is safe to log: a `BoundingError` if a retry cannot help, or else a `TransientError`."""
    state = str(getattr(error, "sqlstate", None) or "")
    about_query = ABOUT_THE_QUERY.search(str(error)) if state[:2] in ("", "42") else None
    if about_query:
        return BoundingError(f"{what}: {about_query[0]}.")
    code = f", SQLSTATE {state}" if re.fullmatch(r"\w{5}", state) else ""
    message = f"{what} ({type(error).__name__}{code}). The database's message is withheld, as it may quote data."
    is_final = (
        state[:2] in ("22", "42")
        or type(error).__name__ in ("ProgrammingError", "DataError")
        or getattr(error, "sqlite_errorcode", 0) == 1
        or next(iter(error.args), None) in MYSQL_MISTAKES
    )
    return BoundingError(message) if is_final else TransientError(message)
