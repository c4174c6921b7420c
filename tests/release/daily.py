"""Daily DAGs that keep a dataset going across an upgrade: two days on a release, and the third on today's code.

Every source tells the same story in its own form, so all must end with the same records.
"""

import csv
import json
import mailbox
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import format_datetime

from tests.release.releases import RELEASES
from tests.release.stories import GROUP

ANA, HUB, OUT = "ana@x.org", "hub@x.org", "out@x.org"
# With a capacity of 2, the first two days fill Hub's and Ana's. Each day's third record has an owner who is out.
KEPT_AFTER_DAY_3 = [10, 11, 13, 20, 21, 23, 31]
OVERLAPPING = {
    "window_start": "{{ logical_date - macros.timedelta(days=1) }}",
    "window_end": "{{ logical_date + macros.timedelta(days=1) }}",
}


def records_of(*days):
    """Each record's id, time, and first and second owner."""
    for day in days:
        for number, second in enumerate((HUB, f"guest{day}@x.org", OUT, ANA)):
            yield 10 * day + number, datetime(2026, 1, day, 9, tzinfo=UTC), f"writer{day}{number}@x.org", second


def as_json_lines(describe):
    def deliver(path, day):
        rows = ({"record_id": record, **describe(day, first, second)} for record, _, first, second in records_of(day))
        path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))

    return deliver


def paper(day, first, second):
    return {"authors": [{"id": first, "rank": 1}, {"id": second, "rank": 2}], "text": "a title"}


def thread(day, first, second):
    """Ana only replies to replies, which the first two releases did not read."""
    answer = {"user": second, "replies": []}
    if second == ANA:
        return {"replies": [{"user": first, "replies": [answer]}]}
    return {"replies": [{"user": first, "replies": []}, answer]}


def comments_that_mention_an_opt_out(day, first, second):
    return {"comments": [{"user": first, "text": f"ask {OUT}"}, {"user": second, "text": "thanks"}]}


def order_at(*prices):
    return lambda day, first, second: {"owners": [first, second], "price": prices[day - 1], "tags": ["new"] * day}


def as_mail_table(address_of_ana):
    def deliver(path, day):
        with path.open("w", newline="") as file:
            rows = csv.writer(file)
            rows.writerow(["record_id", "date", "from", "to", "text"])
            for record, time, first, second in records_of(*range(1, day + 1)):
                to = address_of_ana.format(record) if second == ANA else f'"Li, Bo" <{second}>'
                rows.writerow([record, time.isoformat(), f"A Writer <{first}>", to, "Hello,\nworld"])

    return deliver


def as_mailbox(path, day):
    path.unlink(missing_ok=True)
    box = mailbox.mbox(path)
    for record, time, first, second in records_of(*range(1, day + 1)):
        box.add(f"Message-ID: <{record}>\nDate: {format_datetime(time)}\nFrom: {first}\nCc: {second}\n\nHello\n")
    box.close()


@dataclass(frozen=True)
class Daily:
    file_name: str
    deliver: Callable
    arguments: dict
    releases: tuple = RELEASES
    kept: tuple = tuple(KEPT_AFTER_DAY_3)

    def run(self, airflow, folder, day):
        """Deliver the day's source into the folder, and run the DAG on the dataset there. It is the same each day."""
        folder.mkdir(parents=True, exist_ok=True)
        self.deliver(folder / self.file_name, day)
        arguments = {"capacity": 2, "capacities": {OUT: 0}, "mode": "append", **self.arguments}
        code = GROUP.format(
            dag_id="daily", source=folder / self.file_name, dataset=folder / "dataset", arguments=arguments
        )
        return airflow.run(airflow.load(code), logical_date=datetime(2026, 1, day, tzinfo=UTC))


MAIL_TABLE = {"owner_columns": ["from", "to"], "time_column": "date", **OVERLAPPING}
DAILY = {
    "nested-authors": Daily("in.jsonl", as_json_lines(paper), {"owner_columns": "authors[].id"}),
    "nested-replies": Daily("in.jsonl", as_json_lines(thread), {"owner_columns": "replies[].user"}),
    "nested-mention": Daily(
        "in.jsonl",
        as_json_lines(comments_that_mention_an_opt_out),
        {"owner_columns": "comments[].user"},
        releases=RELEASES[:2],  # 2d15830 refused even its first day
    ),
    "mail-table": Daily("in.csv", as_mail_table(f"Ana <{ANA}>"), MAIL_TABLE),
    "mail-helpdesk": Daily("in.csv", as_mail_table(f'"{ANA} via Helpdesk" <desk{{}}@x.org>'), MAIL_TABLE),
    "mailbox": Daily("in.mbox", as_mailbox, {"time_column": "date", **OVERLAPPING}, releases=RELEASES[2:]),
    "json": Daily("in.jsonl", as_json_lines(order_at(9.5, 10, 12.25)), {}),
    "json-whole-prices-at-first": Daily("in.jsonl", as_json_lines(order_at(10, 10, 9.5)), {}),
    "json-snapshots": Daily("in.jsonl", as_json_lines(order_at(10, 10, 9.5)), {"mode": "replace"}, kept=(30, 31, 33)),
}
