"""Seeded inputs, and the runs that make and continue the stored datasets."""

import random
from datetime import UTC, datetime

import pyarrow as pa

from tests.support.helpers import manifests, read_version, table, write

ORDERS = ("random", "weight", "preference", "fewest_owners", "least_contested", "optimal")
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


def owner_numbers(record, users, seed=0):
    chance = random.Random(f"{seed}-{record}")  # `random()` is the one method that Python promises not to change
    return [int(users * chance.random() ** 2) for _ in range(1 + int(3 * chance.random()))]


def mail(first, last):
    ids = list(range(first, last))
    owners = [[f"{'User' if n % 5 else 'user'}{user}" for user in owner_numbers(n, 40)] for n in ids]
    return table(owners, ids, text=[f"word{n % 7}" for n in ids], label=[n % 2 for n in ids])


def publish(airflow, dataset, *, mode, day, last, first=0, opt_outs=None):
    source = write(dataset.with_suffix(".parquet"), mail(first, last))
    dag = airflow.group(source=source, destination=dataset, capacity=3, mode=mode, capacities=opt_outs, seed=day)
    run = airflow.run(dag, logical_date=datetime(2026, 1, day, tzinfo=UTC))
    assert run.state == "success", run.message
    return run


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
    source = write(dataset.with_suffix(".parquet"), records)
    group = airflow.group(source=source, destination=dataset, capacity=4, mode="append", owner_columns=["owners", "cc"])
    assert airflow.run(group, logical_date=datetime(2026, 1, 1, tzinfo=UTC)).state == "success"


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
