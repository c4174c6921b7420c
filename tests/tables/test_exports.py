"""Folders and files as warehouses and training libraries write them. Contents come out as they went in."""

import gzip
import importlib.util
import json
import os
import random
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from backports import zstd
from pyarrow import feather

from contribution_bounding import bound
from contribution_bounding.cli import main
from contribution_bounding.core.storage import locate
from contribution_bounding.tables.files import open_files
from contribution_bounding.tables.formats import native, parquet
from contribution_bounding.tables.reading import Reading
from tests.ownership.test_owners import refusal
from tests.support.helpers import MARKER, kept_ids, read_version, table, write
from tests.support.pipeline import Attempt

NODE = {"type": "record", "name": "Node", "fields": [{"name": "next", "type": ["null", "Node"]}]}
AVRO_FIELDS = {
    "record_id": ("long", 1, pa.int64()),
    "owners": ({"type": "array", "items": "string"}, ["ana"], pa.list_(pa.string())),
    "note": (["null", "string"], None, pa.string()),
    "day": ({"type": "int", "logicalType": "date"}, date(9999, 12, 31), pa.date32()),
    "at": (
        {"type": "long", "logicalType": "timestamp-micros"},
        datetime(1, 1, 2, tzinfo=UTC),
        pa.timestamp("us", "UTC"),
    ),
    "price": (
        {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        Decimal("1.10"),
        pa.decimal128(9, 2),
    ),
    "wide": (
        {"type": "bytes", "logicalType": "decimal", "precision": 77, "scale": 38},
        Decimal("1.5"),
        pa.decimal256(76, 38),
    ),
    "kind": ({"type": "enum", "name": "Kind", "symbols": ["A"]}, "A", pa.string()),
    "again": ("Kind", "A", pa.string()),
}


def write_avro(path, fields, rows, codec="null"):
    schema = {"type": "record", "name": "Row", "fields": [{"name": name, "type": kind} for name, kind in fields]}
    with path.open("wb") as stream:
        fastavro.writer(stream, schema, rows, codec=codec)
    return path


class TestAvro:
    @pytest.mark.parametrize("codec", ["null", "deflate", "snappy"])
    def test_types_come_from_its_schema(self, tmp_path, codec):
        row = {name: value for name, (_, value, _) in AVRO_FIELDS.items()}
        file = write_avro(tmp_path / "a.avro", [(name, spec[0]) for name, spec in AVRO_FIELDS.items()], [row], codec)
        records = bound(file, 1).records
        assert records.to_pylist() == [row]
        assert records.schema.types == [kind for _, _, kind in AVRO_FIELDS.values()]

    def test_unions_and_recursive_records_become_text(self, tmp_path):
        fields = [
            ("owners", ["long", "string"]),
            ("tree", NODE),
            ("tags", {"type": "map", "values": ["int", "string"]}),
        ]
        fields.append(("key", {"type": "string", "logicalType": "uuid"}))
        row = {"owners": 7, "tree": {"next": {"next": None}}, "tags": {"a": 1}, "key": uuid.UUID(int=1)}
        assert bound(write_avro(tmp_path / "a.avro", fields, [row]), 1).records.to_pylist() == [
            {"owners": "7", "tree": {"next": '{"next": null}'}, "tags": [("a", "1")], "key": str(uuid.UUID(int=1))}
        ]

    def test_damage_and_a_missing_extra_are_named(self, tmp_path, monkeypatch):
        file = write_avro(tmp_path / "a.avro", [("owners", "string")], [{"owners": MARKER}] * 50)
        file.write_bytes(file.read_bytes()[:-40])
        assert "a.avro is an Avro file that is cut short" in refusal(file)
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
        assert "needs the extra 'avro'" in refusal(file)


def save_to_disk(folder, records):
    """As Hugging Face's `datasets` leaves a folder that was saved, loaded and then mapped."""
    folder.mkdir(parents=True)
    for name, rows in (
        ("data-00000-of-00001.arrow", records),
        ("cache-5d41402abc4b2a76.arrow", table([["gone"]], [99])),
    ):
        with pa.ipc.new_stream(str(folder / name), rows.schema) as writer:
            writer.write_table(rows)
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}))
    (folder / "dataset_info.json").write_text('{"features": {}}')


def test_a_saved_dataset_is_read_without_its_caches(tmp_path):
    save_to_disk(tmp_path / "test", table([["a"]], [1]))
    save_to_disk(tmp_path / "train", table([["b"]], [2]))
    (tmp_path / "dataset_dict.json").write_text('{"splits": ["train", "test"]}')
    assert kept_ids(bound(tmp_path / "train", 1)) == kept_ids(bound(tmp_path / "train/*.arrow", 1)) == [2]
    assert "several splits" in refusal(tmp_path)
    assert kept_ids(bound(tmp_path / "t*", 1)) == [1, 2]
    (tmp_path / "train/data-00000-of-00001.arrow").unlink()
    assert "state.json lists a file that is missing" in refusal(tmp_path / "train")


@pytest.mark.parametrize(
    ("name", "describe"),
    [
        ("manifest", lambda uris: json.dumps({"entries": [{"url": uri} for uri in uris]}, indent=2)),
        ("5f2c-manifest.csv", "\n".join),
    ],
)
def test_an_unload_must_agree_with_its_manifest(tmp_path, name, describe):
    for number in range(2):
        write(tmp_path / f"day={number}" / f"000{number}_part_00.parquet", table([[f"u{number}"]], [number]))
    (tmp_path / name).write_text(describe([f"s3://lake/out/day={n}/000{n}_part_00.parquet" for n in range(2)]))
    for side in ("README.txt", "LICENSE", "5f2c.metadata", "day=0/0000_part_00.parquet.md5"):
        (tmp_path / side).write_text("Some words, and\nmore")
    assert kept_ids(bound(tmp_path, 1)) == [0, 1]
    stale = write(tmp_path / "day=7" / "0000_part_00.parquet", table([["deleted"]], [7]))
    assert "0000_part_00.parquet, which its manifest does not list" in refusal(tmp_path)
    stale.unlink()
    (tmp_path / "day=1/0001_part_00.parquet").unlink()
    assert "lacks 0001_part_00.parquet" in refusal(tmp_path)


def test_records_in_a_file_that_is_only_named_like_a_side_file_are_read(tmp_path):
    (tmp_path / "manifest.csv").write_text("record_id,owners\n1,a\n")
    (tmp_path / "state.json").write_text('{"record_id": "2", "owners": "b"}')
    assert kept_ids(bound(tmp_path, 1)) == ["1", "2"]


def test_no_list_of_opt_outs_is_taken_for_notes(tmp_path):
    for name, user in (("base.txt", "a"), ("notice.txt", "b")):
        (tmp_path / name).write_text(f"user_id,capacity\n{user},0\n")
    assert kept_ids(bound(table(["a", "b", "c"]), 1, capacities=tmp_path)) == [2]


class TestWithoutHeader:
    @pytest.mark.parametrize("mark", [",", "|", "\t", ";", "\x01"])
    @pytest.mark.parametrize("names", ["record_id, owners,text", ["record_id", "owners", "text"]])
    def test_every_row_of_every_part_is_a_record(self, tmp_path, mark, names):
        (tmp_path / "0000_part_00.gz").write_bytes(gzip.compress(f"1{mark}ana{mark}x\n2{mark}bo{mark}y\n".encode()))
        (tmp_path / "0001_part_00").write_text(f"3{mark}cy{mark}z{mark}\n")
        (tmp_path / "0002_part_00").touch()
        assert bound(tmp_path, 1, column_names=names).records["owners"].to_pylist() == ["ana", "bo", "cy"]

    def test_arrow_takes_the_first_row_too(self, tmp_path, monkeypatch):
        monkeypatch.setattr(native, "HEAD_BYTES", 2000)
        monkeypatch.setattr("contribution_bounding.tables.formats.text.read_delimited", None)
        (file := tmp_path / "a.csv").write_text("".join(f"{n},u{n}\n" for n in range(500)))
        assert kept_ids(bound(file, 1, column_names="record_id,owners")) == list(map(str, range(500)))

    def test_mistakes_are_named(self, tmp_path):
        (file := tmp_path / "part").write_text(f"1,{MARKER};bo\n")
        assert "no header, list their columns in column_names" in refusal(file)
        assert "the 4 columns that column_names lists" in refusal(file, column_names="a,b,c,owners")
        assert "delimiter may be ',' or ';'" in refusal(file, column_names="record_id,owners")
        assert "a name of its own" in refusal(file, column_names="owners,owners")
        assert bound(file.rename(tmp_path / "part.csv"), 1, column_names="record_id,owners").summary["users"] == 2

    def test_they_are_published_with_a_header(self, tmp_path):
        (file := tmp_path / "in.csv").write_text("1,ana\n2,bo\n")
        manifest = Attempt(tmp_path, file, capacity=1, column_names="record_id,owners").complete()
        assert read_version(tmp_path / "dataset", manifest)["owners"].to_pylist() == ["ana", "bo"]


def test_zstd_with_a_long_window_and_several_frames(tmp_path):
    def frame(text):
        packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 28})
        return packer.compress(text.encode()) + packer.flush()

    (file := tmp_path / "a.csv.zst").write_bytes(frame("record_id,owners\n1,a\n") + frame("2,b\n"))
    assert kept_ids(bound(file, 1)) == ["1", "2"]


def test_records_in_nested_lists(tmp_path):
    chats = [{"messages": [{"id": 1, "from_id": "a"}]}, {"name": "empty"}, {"messages": [{"id": 2, "from_id": "b"}]}]
    (file := tmp_path / "a.json").write_text(json.dumps({"id": 5, "chats": {"list": chats}}))
    options = {"id_column": "id", "owner_columns": "from_id"}
    assert "under 'chats.list[].messages'" in refusal(file, **options)
    assert bound(file, 1, records_path="chats.list[].messages", **options).records["id"].to_pylist() == [1, 2]
    assert "no list under 'chats.list.mails'" in refusal(file, records_path="chats.list[].mails", **options)


@pytest.mark.parametrize("others", [{}, {"bo": None}, {"bo": [{"owners": "b"}]}, {"bo": [{"owners": "b"}], "count": 2}])
def test_a_key_that_may_be_a_user_id_is_not_suggested(tmp_path, others):
    (file := tmp_path / "a.json").write_text(json.dumps({"anaroy": [{"owners": "a"}], **others}))
    assert "under '*'" in (message := refusal(file))
    assert "anaroy" not in message


def test_far_dates_of_the_type_int96(tmp_path):
    times = [datetime.fromisoformat(text) for text in ("9999-12-31 23:59:59", "0001-01-01")]
    pq.write_table(table(["a", "b"], at=times), file := tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert bound(file, 1).records["at"].to_pylist() == times


@pytest.mark.parametrize("save", [pq.write_table, feather.write_feather])
def test_an_index_that_pandas_saved_as_a_range_is_a_column(tmp_path, monkeypatch, save):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 2)
    frame = pd.DataFrame({"owners": list("abc")}, index=pd.RangeIndex(100, 106, 2, name="record_id"))
    save(pa.Table.from_pandas(frame), str(file := tmp_path / "a.data"))
    assert kept_ids(bound(file, 1, capacities={"b": 0})) == [100, 104]


@pytest.mark.parametrize("is_repeated", [True, False])
def test_batches_stay_small_wherever_the_large_rows_are(tmp_path, is_repeated):
    chance = random.Random(0)
    texts = [""] * 300 + ["x" * 20_000 if is_repeated else chance.randbytes(10_000).hex() for _ in range(3000)]
    source = open_files(locate(write(tmp_path / "a.parquet", pa.table({"text": texts}))), Reading())
    assert max(batch.nbytes for batch in source.batches()) < 2 * parquet.BATCH_BYTES


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b'\xef\xbb\xbf<?xml version="1.0"?>\n<row a="b, c"/>', {}, "is XML or HTML"),
        ('<?xml version="1.0"?>'.encode("utf-16"), {}, "is XML or HTML"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", {}, "a pointer of Git LFS"),
        (b"99   \nMessage-ID: <1@x.org>\nFrom: a@x.org\n\nHello\n", {}, "Apple Mail's own form, .emlx"),
        (b"SQLite format 3\0" + bytes(99), {}, "is a SQLite database"),
        (b"[" * 2000 + b"]" * 2000, {"records_path": "a"}, "nested more than 32 deep"),
        (b'{"a": ' + b"[" * 2000 + b"]" * 2000 + b"}", {"records_path": "a.b"}, "nested more than 32 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_gives_the_one_cause(tmp_path, content, options, cause):
    (file := tmp_path / "a.json").write_bytes(content)
    assert cause in refusal(file, **options)


def test_a_pipe_is_refused_as_one(tmp_path):
    os.mkfifo(pipe := tmp_path / "capacities.csv")
    assert "is a pipe" in refusal(table(["a"]), capacities=pipe)


@pytest.mark.parametrize(
    ("shards", "is_mixed"),
    [
        (["train-00000-of-00002", "train-00001-of-00002"], False),
        (["train-00000-of-00002"], True),
        (["train-00000-of-00001", "train-00000-of-00002", "train-00001-of-00002"], True),
        (["train-00000-of-00001", "test-00000-of-00001"], True),
    ],
)
def test_shards_that_do_not_belong_together_are_warned_of(tmp_path, caplog, shards, is_mixed):
    for name in shards:
        write(tmp_path / f"{name}.parquet", table(["a"], [name]))
    bound(tmp_path, 1)
    assert ("shards of several splits or exports" in caplog.text) == is_mixed


def test_a_name_that_holds_an_address_or_an_escape_is_made_harmless(tmp_path, capsys):
    (file := tmp_path / "a\n\x1b[31m.csv").write_text("record_id,owners\n1,a,b\n")
    assert "a\\n\\x1b[31m.csv, line 2" in refusal(file)
    (file := tmp_path / f"{MARKER}.csv").write_text("record_id,owners\n1,a\n")
    outputs = ["--output", str(tmp_path / "out.csv"), "--report", str(page := tmp_path / "page.html")]
    assert main(["bound", str(file), "--capacity=1", *outputs]) == 0
    assert "marker" not in page.read_text()
