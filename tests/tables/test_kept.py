"""Nothing of a dropped record reaches an output."""

import json
import pickle
import random
import sqlite3
from contextlib import closing

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.tables import row_groups
from contribution_bounding.tables.formats import json_records, parquet
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import Attempt

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=300),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "b", MARKER]), inner),
    max_leaves=5,
)
CONTENTS = st.dictionaries(st.sampled_from(["text", "label", "files", "cc_note", MARKER]), VALUES)


def save(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def published(folder, source, output="out.parquet", *flags):
    (folder / "out.csv").write_text("user_id,capacity\nout,0\n")
    arguments = [
        str(source),
        "--output",
        str(folder / "kept" / output),
        "--capacity=99",
        f"--capacities={folder}/out.csv",
    ]
    assert main(["bound", *arguments, *flags]) == 0
    return (folder / "kept" / output).read_bytes()


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.booleans(), CONTENTS, CONTENTS), min_size=1, max_size=6),
    st.sampled_from(["parquet", "jsonl", "csv"]),
)
def test_the_contents_of_dropped_json_records_never_change_a_byte(tmp_path, monkeypatch, rows, suffix):
    monkeypatch.setattr(json_records, "READ_CHARACTERS", 200)
    monkeypatch.setattr(row_groups, "GROUP_BYTES", 100)
    outputs = set()
    for side in (1, 2):
        records = [
            (row[1] if row[0] else row[side]) | {"record_id": n, "owners": "in" if row[0] else "out"}
            for n, row in enumerate(rows)
        ]
        outputs.add(published(tmp_path, save(tmp_path / "in.jsonl", records), f"out.{suffix}"))
    assert len(outputs) == 1
    if suffix == "jsonl":
        assert list(map(json.loads, outputs.pop().splitlines())) == [item for item in records if item["owners"] == "in"]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("seed", range(4))
def test_nor_do_those_of_a_table(tmp_path, monkeypatch, seed, suffix):
    monkeypatch.setattr(parquet, "BATCH_BYTES", 3000)
    monkeypatch.setattr(row_groups, "GROUP_BYTES", 500)
    owners, outputs = random.Random(seed).choices(["in", "out"], k=200), set()
    for chance in (random.Random(1), random.Random(2)):
        texts = [
            f"t{n % 5}" if owner == "in" else f"t{chance.randrange(9)}" * chance.choice([1, 90])
            for n, owner in enumerate(owners)
        ]
        records = table(owners, text=texts, kind=pa.array(texts).dictionary_encode(), parts=[[text] for text in texts])
        source = write(tmp_path / "in.parquet", records)
        if suffix == "csv":
            records.to_pandas().to_csv(source := tmp_path / "in.csv", index=False)
        outputs.add(published(tmp_path, source))
    assert len(outputs) == 1


def test_objects_whose_keys_are_data_stay_json_text(tmp_path, caplog):
    rows = [
        {
            "words": {"bees": 1},
            "files": {"a.pdf": 1},
            "from": {"id": 1, "name": "x"},
            "place": {},
            "n": 3,
            "edited": False,
        },
        {
            "words": {"ants": 2},
            "files": {"a.pdf": 2},
            "from": {"id": 2},
            "place": {},
            "n": 2.5,
            "edited": 15,
            "cut": "\ud83d",
        },
    ]
    kept = bound(save(tmp_path / "in.jsonl", rows), 1, owner_columns="from.id").records.to_pydict()
    assert kept == {
        "words": ['{"bees": 1}', '{"ants": 2}'],
        "files": ['{"a.pdf": 1}', '{"a.pdf": 2}'],
        "from": [{"id": 1, "name": "x"}, {"id": 2, "name": None}],
        "place": ["{}", "{}"],
        "n": [3, 2.5],
        "edited": ["false", "15"],
        "cut": [None, "\ufffd"],
    }
    assert "several types, and become text: 1. The first is column 6" in caplog.text


def test_a_declared_schema_types_each_record_on_its_own(tmp_path):
    rows = [
        {"owners": "a", "label": 1, "n": "2", "tags": [1], "at": "2026-01-02", "x": "y"},
        {"owners": "out", "label": "n/a"},
    ]
    schema = {"label": "int64", "n": "float", "tags": "list<string>", "at": "date", "x": "json", "more": "bool"}
    pd.DataFrame(rows, dtype=object).assign(more=None, x=['"y"', None]).to_csv(tmp_path / "in.csv", index=False)
    for source in (save(tmp_path / "in.jsonl", rows), tmp_path / "in.csv"):
        (kept,) = bound(source, 1, capacities={"out": 0}, schema=schema).records.to_pylist()
        assert kept == {
            "owners": "a",
            "label": 1,
            "n": 2.0,
            "tags": ["1"],
            "at": pd.Timestamp("2026-01-02").date(),
            "x": '"y"',
            "more": None,
        }
        with pytest.raises(BoundingError, match="column 'label': a kept record's value is not int64"):
            bound(source, 1, schema="label:int64, tags:list<string>")
    with pytest.raises(BoundingError, match="column 'n': not a type"):
        bound(source, 1, schema={"n": "number"})


def test_frames_and_tables_keep_no_category_of_a_dropped_row():
    frame = pd.DataFrame({"record_id": [1, 2], "owners": ["out", "in"], "kind": [MARKER, "x"]}).astype(
        {"kind": "category"}
    )
    for records in (frame, frame.set_index("kind"), frame.set_index(["kind", "record_id"]), pa.table(frame)):
        kept = bound(records, 1, capacities={"out": 0}).records
        assert type(kept) is type(records)
        assert MARKER.encode() not in pickle.dumps(kept)
    assert len(frame["kind"].cat.categories) == 2


def test_polars_frames_and_arrow_streams():
    frame = pl.DataFrame({"record_id": [1, 2, 3], "owners": [["out"], ["a"], ["b"]], "text": ["x", "y" * 20, "z"]})
    assert bound(frame, 1, capacities={"out": 0}).records.equals(frame[1:])
    for records in (pa.table(frame), pa.table(frame).to_reader()):
        assert bound(records, 1, capacities={"out": 0}).records.to_pylist() == frame[1:].to_dicts()


def test_a_file_of_which_nothing_is_kept_adds_no_column(tmp_path):
    write(tmp_path / "a.parquet", table(["in"], [1], label=[1]))
    write(tmp_path / "b.parquet", table(["out"], [2], label=["n/a"], secret=[1]))
    assert bound(tmp_path, 1, capacities={"out": 0}).records.to_pylist() == [
        {"record_id": 1, "owners": "in", "label": 1}
    ]


def test_a_withdrawn_record_takes_its_keys_with_it(tmp_path):
    rows = [
        {"record_id": 1, "owners": "a", "o": {"id": 1, "rare": 1}, "secret": 1},
        {"record_id": 2, "owners": "b", "o": {"id": 2}},
    ]
    for capacities in (None, {"a": 0}):
        attempt = Attempt(tmp_path, table([]), mode="append", capacity=1, capacities=capacities)
        attempt.extract = attempt.extract.at(str(save(tmp_path / "in.jsonl", rows)))
        manifest = attempt.complete()
    assert read_version(tmp_path / "dataset", manifest).to_pylist() == rows[1:]


@pytest.mark.slow
class TestThroughTheExtract:
    rows = (
        {"record_id": 1, "owners": "in", "label": 1, "weight": 2},
        {"record_id": 2, "owners": "out", "cc": "x", "label": "n/a", "weight": 1, "files": {MARKER: 1}},
    )
    expected = [{"record_id": 1, "owners": "in", "label": 1, "weight": 2, "cc": None}]  # noqa: RUF012

    @pytest.mark.parametrize("kind", ["json", "sqlite"])
    def test_in_the_group(self, airflow, tmp_path, monkeypatch, kind):
        source = {"source": save(tmp_path / "in.jsonl", self.rows)}
        if kind == "sqlite":
            with closing(sqlite3.connect(tmp_path / "in.db")) as database, database:
                database.execute("CREATE TABLE t (record_id, owners, label, weight, cc)")
                database.execute("INSERT INTO t VALUES (1, 'in', 1, 2, NULL), (2, 'out', 'n/a', 1, 'x')")
            monkeypatch.setenv("AIRFLOW_CONN_FILE", json.dumps({"conn_type": "sqlite", "host": f"{tmp_path}/in.db"}))
            source = {"conn_id": "file", "sql": "SELECT * FROM t"}
        options = {
            "owner_columns": ["owners", "cc"],
            "order": "weight",
            "weight_column": "weight",
            "capacities": {"out": 0},
        }
        assert airflow.run(airflow.group(**source, **options, destination=tmp_path / "set", capacity=1)).message == ""
        assert read_version(tmp_path / "set", manifests(tmp_path / "set")[0]).to_pylist() == self.expected

    def test_with_separate_operators_whose_extract_has_columns_and_may_be_changed(self, airflow, tmp_path):
        body = f"""
            @task
            def redact(result):
                import pandas
                pandas.read_parquet(result["uri"]).assign(label=0).to_parquet(result["uri"])
                return result

            for name in ("plain", "redacted"):
                source = "{save(tmp_path / "in.jsonl", self.rows)}"
                extract = ExtractRecordsOperator(task_id="x" + name, source=source, destination="{tmp_path}/" + name)
                ContributionBoundingOperator(
                    task_id=name, source=redact(extract.output) if name == "redacted" else extract.output, capacity=1,
                    destination="{tmp_path}/" + name, capacities={{"out": 0}}, owner_columns=["owners", "cc"],
                )
        """
        assert airflow.run(airflow.dag(body)).message == ""
        assert pq.read_table(tmp_path / "plain/records.parquet")["label"].to_pylist() == ["1", "n/a"]
        assert pq.read_table(tmp_path / "plain/bounded.parquet").to_pylist() == self.expected
        assert pq.read_table(tmp_path / "redacted/bounded.parquet")["label"].to_pylist() == [0]
