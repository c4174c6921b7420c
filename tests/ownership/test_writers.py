"""Owner lists that real programs write, in their usual ways, come back whole or are refused. None loses an owner."""

import csv
import json
import random
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import BoundingError, bound
from tests.ownership.test_owners import owners_of
from tests.support.helpers import table

USERS = [
    ["ana", "bo", "cy_1", "di-e", "007"],
    ["ana@x.org", "o'neil@x.org", "bo+a@y.org", "c.y@x.org", "zo\u00eb@x.org"],
    ["ana roy", "eve o'neil", "li, bo", "d'arcy jones", "\u674e\u660e", 'al "big" ek', "bo (sales)"],
    [1, 22, 100_000_001, 200_000_002, 2**53 + 1],
]
NESTED = "owners[].id"


def invent_lists(seed):
    chance = random.Random(seed)
    users = chance.choice(USERS)
    return [chance.sample(users, chance.randint(1, len(users))) for _ in range(6)]


def as_objects(lists):
    return [[{"id": user, "role": "author, first"} for user in users] for users in lists]


def assert_whole_or_refused(source, lists, **options):
    """Tell whether it was read. A record that is misread must at least be flagged as having suspect ids."""
    with suppress(BoundingError):
        if owners_of(source, **options) != [set(map(str, users)) for users in lists]:
            assert bound(source, 1, **options).summary["suspect_ids"], lists
        return True
    return False


def pandas_frame(cells):
    return pd.DataFrame({"record_id": range(len(cells)), "owners": pd.Series(cells, dtype=object)})


def grouped(lists, how):
    pairs = pd.DataFrame([(row, user) for row, users in enumerate(lists) for user in users], columns=["row", "owners"])
    return how(pairs.groupby("row")["owners"]).reset_index()


def duckdb_copy(lists, path, expression="owners"):
    duckdb = pytest.importorskip("duckdb")
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.register("records", table(lists))
        database.execute(f"COPY (SELECT record_id, {expression} AS owners FROM records) TO '{path}'")


def csv_rows(cells, path):
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows([("record_id", "owners"), *enumerate(cells)])


def workbook_rows(cells, path):
    book = openpyxl.Workbook()
    for row in [("record_id", "owners"), *enumerate(cells)]:
        book.active.append(row)
    book.save(path)


def joined(lists, mark):
    return [mark.join(map(str, users)) for users in lists]


WRITERS = {
    **{
        f"pandas-{kind.__name__}.csv": lambda lists, path, kind=kind: pandas_frame(list(map(kind, lists))).to_csv(path)
        for kind in (list, tuple, set, frozenset, np.array, pd.array, pd.Index)
    },
    "pandas-unique.csv": lambda lists, path: grouped(lists, lambda users: users.unique()).to_csv(path),
    "pandas-from-parquet.csv": lambda lists, path: table(lists).to_pandas().to_csv(path, sep="\t"),
    "pandas-objects.csv": lambda lists, path: table(as_objects(lists)).to_pandas().to_csv(path),
    "pandas.parquet": lambda lists, path: pandas_frame(lists).to_parquet(path),
    "pandas.json": lambda lists, path: pandas_frame(lists).to_json(path, orient="records"),
    "pandas.xlsx": lambda lists, path: pandas_frame(lists).to_excel(path, engine="openpyxl"),
    "polars.parquet": lambda lists, path: pl.from_arrow(table(lists)).write_parquet(path),
    "polars.ndjson": lambda lists, path: pl.from_arrow(table(lists)).write_ndjson(path),
    "polars.arrow": lambda lists, path: pl.from_arrow(table(lists)).write_ipc(path),
    "polars.avro": lambda lists, path: pl.from_arrow(table(lists)).write_avro(path, name="row"),
    "duckdb.csv": duckdb_copy,
    "duckdb.json": duckdb_copy,
    "duckdb.parquet": duckdb_copy,
    "duckdb-json.csv": lambda lists, path: duckdb_copy(lists, path, "to_json(owners)"),
    "duckdb-objects.csv": lambda lists, path: duckdb_copy(as_objects(lists), path),
    "csv-list.csv": csv_rows,
    "csv-joined.csv": lambda lists, path: csv_rows(joined(lists, "; "), path),
    "csv-objects.csv": lambda lists, path: csv_rows(as_objects(lists), path),
    "json-in.csv": lambda lists, path: csv_rows([json.dumps(users, indent=1) for users in lists], path),
    "json.json": lambda lists, path: path.write_text(json.dumps(table(lists).to_pylist(), indent=2)),
    "openpyxl.xlsx": lambda lists, path: workbook_rows(joined(lists, ";\r\n"), path),
}


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_a_file(tmp_path_factory, name, seed):
    lists, path = invent_lists(seed), tmp_path_factory.mktemp("written") / name
    WRITERS[name](lists, path)
    was_read = assert_whole_or_refused(path, lists, owner_columns=NESTED if "objects" in name else "owners")
    assert was_read or lists[0][0] in USERS[2]  # only names with commas and quotes leave room for doubt


@pytest.mark.parametrize("kind", [set, np.array, pd.array, pd.Series, pd.Index, pl.Series, pa.array, dict.fromkeys])
@pytest.mark.parametrize("seed", range(5))
def test_a_cell_of_a_frame(kind, seed):
    lists = invent_lists(seed)
    cells = np.empty(len(lists), object)
    for row, users in enumerate(lists):
        cells[row] = kind(users).keys() if kind == dict.fromkeys else kind(users)
    assert owners_of(pandas_frame(cells)) == [set(map(str, users)) for users in lists]
