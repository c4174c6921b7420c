"""Seeded inputs, and the runs that make and continue the stored datasets."""

import random
import subprocess
import uuid
from datetime import UTC, datetime, timedelta
from functools import partial

import pyarrow as pa

from tests.release.releases import TRAINING_PYTHON
from tests.support.helpers import manifests, read_version, table, write

# The last run of each is not stored: the tests make it.
RUNS = {
    "replace": [{"last": 40}, {"last": 60}, {"last": 90}],
    "append": [
        {"last": 30},
        {"first": 20, "last": 50, "opt_outs": {"user3": 0}},
        {"first": 10, "last": 120, "opt_outs": {"user3": 0, "user5": 1}},
    ],
    "spent": [{"last": 60}, {"last": 90}],
}
# It imports only what every release has.
GROUP = """
try:
    from airflow.sdk import DAG
except ImportError:
    from airflow.models.dag import DAG
from contribution_bounding.operators import contribution_bounding_group

with DAG("{dag_id}", schedule=None):
    contribution_bounding_group(source="{source}", destination="{dataset}", **{arguments!r})
"""


def owner_numbers(record, users, seed=0):
    chance = random.Random(f"{seed}-{record}")  # `random()` is the one method that Python promises not to change
    return [int(users * chance.random() ** 2) for _ in range(1 + int(3 * chance.random()))]


def mail(first, last):
    ids = list(range(first, last))
    owners = [[f"{'User' if n % 5 else 'user'}{user}" for user in owner_numbers(n, 40)] for n in ids]
    return table(owners, ids, text=[f"word{n % 7}" for n in ids], label=[n % 2 for n in ids])


def run_group(airflow, dataset, records, day=1, **arguments):
    source = write(dataset.with_suffix(".parquet"), records)
    dag = airflow.load(GROUP.format(dag_id=uuid.uuid4().hex, source=source, dataset=dataset, arguments=arguments))
    run = airflow.run(dag, logical_date=datetime(2026, 1, day, tzinfo=UTC))
    assert run.state == "success", run.message
    return run


def publish(airflow, dataset, *, mode, day, last, first=0, opt_outs=None):
    return run_group(airflow, dataset, mail(first, last), day, capacity=3, mode=mode, capacities=opt_outs, seed=day)


def make_run(airflow, dataset, number):
    """What the dataset's run of this number publishes."""
    mode = "append" if dataset.name == "append" else "replace"
    publish(airflow, dataset, mode=mode, day=number, **RUNS[dataset.name][number - 1])
    manifest = manifests(dataset)[-1]
    keys = ("version", "records", "max_contribution", "records_withdrawn", "withdrawn_since_version", "summary")
    ids = sorted(read_version(dataset, manifest)["record_id"].to_pylist())
    return {key: manifest[key] for key in (*keys, "capacities_sha256", "data_time")} | {"ids": ids}


SPELT = ["Roy A; Li B.", "Ek D; Roy A.", "[u'Wu C']", "Oz  E"]


def publish_spellings(airflow, dataset):
    """Ids that the release took for several users, or for one where there is none."""
    records = table(SPELT, cc=["\\N"] * 4)
    run_group(airflow, dataset, records, capacity=4, mode="append", owner_columns=["owners", "cc"])


# Format 1 stored the first two as 32 digits, and the last as text of control characters.
BINARY_USERS = [uuid.UUID(int=number) for number in (2**127 + 0xABC, 2**127 + 0xDEF, 7)]
BINARY_OWNERS = [[BINARY_USERS[user].bytes for user in users] for users in ([0], [0, 1], [1, 2], [2])]
NULL_OWNERS = ["ana", "\\N", "bo; \\N", "cy"]


def publish_erasure(airflow, dataset):
    """Aliases, groups, an opt-out by a run and two by command, a readmission, and a pruned version."""
    from contribution_bounding.cli import main

    options = {"capacity": 3, "mode": "append", "aliases": {"old-user4": "user4"}}
    options |= {"group_column": "label", "group_capacity": 2}
    run_group(airflow, dataset, mail(0, 30), 1, **options)
    run_group(airflow, dataset, mail(20, 60), 2, capacities={"user1": 0}, **options)
    for command, users in (("withdraw", "user0\nuser2"), ("readmit", "user2")):
        dataset.with_suffix(".csv").write_text(f"user_id\n{users}\n")
        assert main([command, str(dataset), "--users", str(dataset.with_suffix(".csv"))]) == 0
    assert main(["prune", str(dataset), "--keep", "2", "--yes"]) == 0


def publish_every_rule(airflow, dataset):
    """Aliases, a limit, an exempt owner, a ceiling, retention, an update with a late alias, and an erasure."""
    from contribution_bounding.cli import main

    def with_times(records):
        start = datetime(2025, 12, 31, tzinfo=UTC)
        return records.append_column("at", [[start + timedelta(hours=n) for n in records["record_id"].to_pylist()]])

    options = {"capacity": 3, "mode": "append", "exempt": ["user0"], "time_column": "at", "on_changed": "update"}
    rules = {"capacities": {"user1": 0, "user6": 1}, "max_epsilon": 5, "retain_for": "60h"}
    window = {"window_start": "2025-12-31", "window_end": "2026-01-02"}
    run_group(airflow, dataset, with_times(mail(0, 48)), 1, aliases={"old-user4": "user4"}, **options | rules | window)
    window = {"window_start": "2026-01-01", "window_end": "2026-01-03"}
    aliases = {"old-user4": "user4", "user9": "user3"}
    run_group(airflow, dataset, with_times(mail(27, 72)), 2, aliases=aliases, **options | window)
    dataset.with_suffix(".csv").write_text("user_id\nuser2\n")
    assert main(["withdraw", str(dataset), "--users", str(dataset.with_suffix(".csv")), "--delete"]) == 0


def publish_and_score(airflow, folder):
    """A dataset with a ceiling, beside a model. It has a named training run, its score, and another mechanism."""
    run_group(airflow, folder / "dataset", mail(0, 90), capacity=3, max_epsilon=4)
    (folder / "dataset.parquet").unlink()
    counts = (
        "import bounded_training as b; b.reserve_run(b.open_version('dataset'), epsilon=0.25, delta=0, name='counts')"
    )
    train = "train dataset --output models --epsilon 1 --score-epsilon 0.5 --name first --sample-rate 0.1 --steps 5"
    for arguments in (["-m", "bounded_training", *train.split()], ["-c", counts]):
        subprocess.run([TRAINING_PYTHON, *arguments], cwd=folder, check=True)


ODD_DATASETS = {
    "d51de4b": {
        "spelt": publish_spellings,
        **{
            f"{kind}-{mode}": partial(run_group, records=table(owners), capacity=2, mode=mode, exact_ids=is_exact)
            for kind, owners, is_exact in (("binary", BINARY_OWNERS, True), ("null", NULL_OWNERS, False))
            for mode in ("append", "replace")
        },
    },
    "c05e9bb": {"erased": publish_erasure},
    "2d15830": {"ruled": publish_every_rule, "scored": publish_and_score},
}


def selection_inputs():
    numbers = [owner_numbers(n, 60, seed=1) for n in range(200)]
    dense = [[(7 * n + step * step * (n % 11 + 1)) % 45 for step in range(3)] for n in range(200)]
    texts = ["; ".join(f"Jos\u00e9.{user}@Example.org" for user in owner_numbers(n, 50, seed=2)) for n in range(200)]
    return {
        "numbers": (table(numbers), {"capacity": 2}),
        "dense": (table(dense), {"capacity": 3, "seed": -7}),
        "addresses": (
            table(texts, [f"m{n}" for n in range(200)]),
            {"capacity": 2, "seed": 5, "capacities": {"jos\u00e9.0@example.org": 0, "JOS\u00c9.1@example.org": 6}},
        ),
        "one round": (table(numbers), {"capacity": 4, "max_rounds": 1}),
    }


def select(name, order):
    from contribution_bounding import bound

    records, options = selection_inputs()[name]
    if order == "weight":
        records = records.append_column("weight", [[n * 37 % 23 for n in range(len(records))]])
        options["weight_column"] = "weight"
    elif order == "preference":
        links = [
            {"record_id": row["record_id"], "owner": owner, "rank": (n * 31 + place * 17) % 13}
            for n, row in enumerate(records.to_pylist())
            for place, owner in enumerate(row["owners"].split("; ") if name == "addresses" else row["owners"])
        ]
        records, options["ownership"] = records.drop_columns("owners"), pa.Table.from_pylist(links)
    result = bound(records, order=order, **options)
    return {"ids": result.records["record_id"].to_pylist(), "summary": result.summary}
