"""What the parts in `reading.py` run in processes of their own."""

from __future__ import annotations

import json
import mailbox
import random
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

WORDS = ["the", "of", "meeting", "draft", "caf=C3=A9", "report", "and", "please", "see", "attached", "figures"]
PLAIN_PART = "Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\n{0}\n"
BOTH_PARTS = (
    f'Content-Type: multipart/alternative; boundary="cut"\n\n--cut\n{PLAIN_PART}'
    "--cut\nContent-Type: text/html; charset=utf-8\n\n<p>{0}</p>\n--cut--\n"
)


def _invent_messages(count: int) -> Iterator[bytes]:
    """Yield messages of about 1 KB with one sender and up to five recipients. A fifth have HTML beside their text."""
    chance = random.Random(0)

    def people(number: int) -> str:
        users = (int(count // 5 * chance.random() ** 3) for _ in range(number))
        return ",\n ".join(f'"Name, {user}" <user{user}@example.org>' for user in users)

    for number in range(count):
        text = "\n".join(" ".join(chance.choices(WORDS, k=9)) for _ in range(10))
        date = f"Mon, 2 Mar 2026 {number % 24:02}:{number % 60:02}:00 +0100"
        headers = (
            f"Received: from a.example.org by b.example.org;\n {date}\nDate: {date}\nFrom: {people(1)}\n"
            f"To: {people(chance.randint(1, 3))}\nCc: {people(chance.randint(0, 2))}\nMIME-Version: 1.0\n"
            f"Message-ID: <{chance.getrandbits(96):x}@example.org>\nSubject: =?utf-8?q?{chance.choice(WORDS)}?= again\n"
        )
        yield (headers + (PLAIN_PART if number % 5 else BOTH_PARTS).format(text)).encode()


def write_mailbox(path: str, kind: str, count: int) -> None:
    """Write an mbox or a Maildir."""
    draft = Path(f"{path}.tmp")
    if kind == "mbox":
        with draft.open("wb") as file:
            file.writelines(b"From - Mon Mar  2 09:00:00 2026\n%b\n" % message for message in _invent_messages(count))
    else:
        mailbox.Maildir(draft)
        for number, message in enumerate(_invent_messages(count)):
            (draft / "cur" / f"{number}.host:2,S").write_bytes(message)
    draft.rename(path)


def parse_all(path: str, kind: str) -> int:
    """Parse each message with the standard library, and do nothing with it."""
    return sum(1 for _ in getattr(mailbox, kind)(path))


def write_addresses(path: str, records: int, users: int) -> None:
    """Write records with addresses made of people's names, half as first.last, so that many share a local part."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq
    from faker import Faker

    Faker.seed(0)
    maker = Faker()
    dotted = {f"{maker.first_name()}.{maker.last_name()}@{maker.domain_name()}".lower() for _ in range(users // 2)}
    addresses = pa.array(sorted(dotted | {maker.company_email() for _ in range(users // 2)}))
    owners = addresses.take(np.random.default_rng(0).integers(0, len(addresses), 2 * records))
    lists = pa.ListArray.from_arrays(np.arange(0, 2 * records + 1, 2), owners)
    pq.write_table(pa.table({"record_id": np.arange(records), "owners": lists}), path)


def write_known_users(source: str, path: str, count: int) -> None:
    """Write, in random order, all but a hundredth of an input's owners, and as many others as make up the count."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    chance = np.random.default_rng(0)
    owners = pq.read_table(source, columns=["owners"])["owners"].combine_chunks().flatten().unique()
    owners = owners.filter(pa.array(chance.random(len(owners)) > 0.01))
    others = pa.array(chance.integers(2**62, size=count - len(owners)))
    if owners.type != others.type:
        others = pc.binary_join_element_wise(
            "other", pa.array(np.arange(len(others))).cast("string"), "@example.org", ""
        )
    users = pa.concat_arrays([owners, others.cast(owners.type)])
    pq.write_table(pa.table({"user_id": users.take(chance.permutation(count))}), path)


def run_with_opt_outs(source: str, folder: str, most: int, capacity: int) -> list[float]:
    """Run the four tasks in this process, and return the cells of one row of the part `raw_search`."""
    import pyarrow.parquet as pq

    from benchmarks.jobs import run_step
    from contribution_bounding.checks import recount
    from contribution_bounding.checks.raw_search import RawSearch
    from contribution_bounding.options import Options

    users = pq.read_table(source, columns=["owners"])["owners"].combine_chunks().flatten().unique()
    opted_out = users.take(random.Random(0).sample(range(len(users)), min(most, len(users) // 10))).to_pylist()
    search, spent = recount.search_cells, []  # type: ignore[attr-defined]

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        figures = search(*arguments)
        spent.append((time.perf_counter() - started, figures))
        return figures

    recount.search_cells = timed  # type: ignore[attr-defined,assignment]
    options, result, started = Options.parse(capacity=capacity, order="optimal"), None, time.perf_counter()
    for step in ("extract", "bound", "check", "publish"):
        result = run_step(step, result, source, folder, "dataset", options, capacities=dict.fromkeys(opted_out, 0))
    ((seconds, figures),) = spent
    share, skipped = seconds / (time.perf_counter() - started), RawSearch(map(str, opted_out)).skipped
    alarms = figures.cells_with_opted_out_address or 0, figures.suspect_cells
    return [len(opted_out), skipped, figures.records, share, *alarms]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
