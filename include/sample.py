"""Generated messages, with a few very busy users and a label that can be learnt from the text."""

from __future__ import annotations

import csv
import itertools
import random
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from pathlib import Path
from typing import Any

MESSAGES, USERS = 20_000, 3_000
FIRST_DAY, DAYS = datetime(2026, 1, 1, tzinfo=UTC), 90
URGENT = "outage deadline failing blocked escalate today incident broken overdue alert"
CALM = "lunch newsletter thanks holiday draft someday photos welcome recap idea"
PLAIN = "the a for about our team project report meeting please update review plan data with next week notes"
TABLES = (
    "CREATE TABLE messages (record_id BIGINT PRIMARY KEY, sender TEXT, recipients TEXT,"
    " sent_at TIMESTAMP, text TEXT, label INTEGER)",
    "CREATE TABLE capacities (user_id TEXT PRIMARY KEY, capacity INTEGER)",
)


def address(number: int) -> str:
    """Return the mail address of a made-up user."""
    return f"user{number}@example.org"


def messages(count: int = MESSAGES, seed: int = 0) -> Iterator[tuple[Any, ...]]:
    """Generate messages among users of whom a few are very busy."""
    chance = random.Random(seed)
    busyness = list(itertools.accumulate(1 / (rank + 1) ** 0.7 for rank in range(USERS)))
    for record_id in range(1, count + 1):
        people = chance.choices(range(USERS), cum_weights=busyness, k=chance.choice((1, 2, 2, 2, 3, 3, 4, 6)))
        urgent = chance.random() < 0.4
        telling = [chance.choice((URGENT if (chance.random() < 0.8) == urgent else CALM).split()) for _ in range(3)]
        words = telling + chance.choices(PLAIN.split(), k=6)
        chance.shuffle(words)
        sent_at = FIRST_DAY + timedelta(seconds=chance.randrange(DAYS * 86_400))
        recipients = "; ".join(map(address, people[1:])) or None
        yield (
            record_id,
            address(people[0]),
            recipients,
            f"{sent_at:%Y-%m-%d %H:%M:%S}",
            " ".join(words),
            int(urgent),
        )


def capacities() -> list[tuple[str, int]]:
    """Return the sample's capacities: ten users have opted out, and twenty have asked for less than the default."""
    return [(address(number), 0 if number % 30 == 3 else 1) for number in range(3, 303, 10)]


def load(connection: Any, placeholder: str) -> None:
    """Create and fill the tables of the sample in a database."""
    cursor = connection.cursor()
    for statement in TABLES:
        cursor.execute(statement)
    cursor.executemany(f"INSERT INTO messages VALUES ({', '.join([placeholder] * 6)})", list(messages()))
    cursor.executemany(f"INSERT INTO capacities VALUES ({placeholder}, {placeholder})", capacities())
    connection.commit()


def ensure_sqlite(path: Path) -> Path:
    """Return the sample as an SQLite file, and write it if it is absent."""
    if not path.exists():
        draft = path.with_suffix(".tmp")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as connection:
            load(connection, "?")
        draft.rename(path)
    return path


def ensure_public_test(path: Path) -> Path:
    """Write other generated messages, which stand in for test data that is public."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not path.exists():
        rows = [{"text": text, "label": label} for *_, text, label in messages(2000, seed=1)]
        pq.write_table(pa.Table.from_pylist(rows), path)
    return path


def write_files(folder: Path) -> None:
    """Write the same messages and capacities as files, for the examples in the docs."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = [
        {
            "record_id": record_id,
            "owners": [sender, *(recipients.split("; ") if recipients else [])],
            "sent_at": datetime.fromisoformat(sent_at).replace(tzinfo=UTC),
            "text": text,
            "label": label,
        }
        for record_id, sender, recipients, sent_at, text, label in messages()
    ]
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.Table.from_pylist(rows), folder / "messages.parquet")
    with (folder / "capacities.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("user_id", "capacity"), *capacities()])
    (folder / "people.csv").write_text("\n".join(["user_id", *map(address, range(USERS)), ""]))
    write_mailbox(folder / "inbox.mbox")


def write_mailbox(path: Path) -> None:
    """Write the same messages as an mbox file. The subject is the label: urgent or routine."""
    with path.open("w") as file:
        for record_id, sender, recipients, sent_at, text, label in messages():
            date = format_datetime(datetime.fromisoformat(sent_at).replace(tzinfo=UTC))
            to = f"To: {recipients.replace(';', ',')}\n" if recipients else ""
            file.write(
                f"From {sender} {datetime.fromisoformat(sent_at).ctime()}\nMessage-ID: <{record_id}@example.org>\n"
                f"From: {sender}\n{to}Date: {date}\nSubject: {'urgent' if label else 'routine'}\n\n{text}\n\n"
            )


if __name__ == "__main__":
    write_files(Path("output"))
    print("Wrote messages.parquet, capacities.csv, people.csv and inbox.mbox into output/.")
