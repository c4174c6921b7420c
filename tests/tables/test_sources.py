"""Tables, workbooks, envelopes and dialects, each written by its own library where there is one."""

import gzip
import importlib.util
import json
import re
import zipfile
from datetime import datetime

import deltalake
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import feather, orc

from contribution_bounding import BoundingError, bound
from contribution_bounding.core.storage import locate
from contribution_bounding.tables.formats import compression, json_records, workbook
from tests.ownership.test_owners import refusal
from tests.support.helpers import MARKER, kept_ids, table, write
from tests.support.pipeline import Attempt

RECORDS = table([["a"], ["b"], ["c"]], text=[MARKER, "y", "z"], day=["1", "1", "2"])


def rows_of(source, **options):
    return sorted(bound(source, 1, **options).records.to_pylist(), key=lambda row: row["record_id"])


def as_stream(records, path):
    with pa.ipc.new_stream(str(path), records.schema) as writer:
        writer.write_table(records)


@pytest.mark.parametrize("save", [feather.write_feather, orc.write_table, as_stream])
def test_arrow_and_orc(tmp_path, save):
    save(RECORDS, str(file := tmp_path / "in.data"))
    assert rows_of(file) == RECORDS.to_pylist()
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(BoundingError, match="cut short or damaged"):
        bound(file, 1)


@pytest.fixture
def delta(tmp_path):
    deltalake.write_deltalake(tmp_path / "delta", RECORDS, partition_by=["day"])
    deltalake.DeltaTable(tmp_path / "delta").delete("record_id = 0")
    return tmp_path / "delta"


def iceberg_at(location, tmp_path, **properties):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("tests", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=location, **properties)
    catalog.create_namespace("space")
    stored = catalog.create_table("space.mail", RECORDS.schema, location=location)
    stored.append(RECORDS)
    stored.delete("record_id = 0")
    catalog.engine.dispose()
    return stored


@pytest.fixture
def iceberg(tmp_path):
    pytest.importorskip("sqlalchemy", "2", "Iceberg's test catalog needs SQLAlchemy 2")
    iceberg_at((tmp_path / "iceberg").as_uri(), tmp_path)
    return tmp_path / "iceberg"


@pytest.mark.parametrize(("kind", "module"), [("delta", "deltalake"), ("iceberg", "pyiceberg")])
def test_a_table_is_read_at_one_snapshot_or_not_at_all(request, tmp_path, monkeypatch, kind, module):
    folder = request.getfixturevalue(kind)
    attempt = Attempt(tmp_path, RECORDS, capacity=1)
    attempt.extract = locate(folder)
    assert attempt.complete()["snapshot"].startswith("Delta version 1" if kind == "delta" else "Iceberg snapshot ")
    assert rows_of(folder) == RECORDS.to_pylist()[1:]
    for part in (folder / "**/*.parquet", next(folder.glob("da*")), tmp_path):
        with pytest.raises(BoundingError, match="may hold deleted rows"):
            bound(part, 1)
    real = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == module else real(name))
    with pytest.raises(BoundingError, match=f"needs the extra '{kind}'"):
        bound(folder, 1)


def test_a_delta_table_with_deletion_vectors_never_gives_a_deleted_row(tmp_path):
    if tuple(map(int, deltalake.__version__.split(".")[:2])) < (1, 7):
        pytest.skip("this release of deltalake reads no deletion vectors")
    deltalake.write_deltalake(tmp_path, RECORDS, configuration={"delta.enableDeletionVectors": "true"})
    deltalake.DeltaTable(tmp_path).delete("record_id = 0")
    assert rows_of(tmp_path) == RECORDS.to_pylist()[1:]


@pytest.mark.slow
def test_tables_in_a_bucket(delta, bucket, s3_endpoint, tmp_path):
    bucket.fs.put(str(delta), f"{bucket.path}/delta", recursive=True)
    login = {"s3.endpoint": s3_endpoint, "s3.access-key-id": "a", "s3.secret-access-key": "b", "s3.region": "us-east-1"}
    iceberg_at(f"s3://{bucket.path}/iceberg", tmp_path, **login, **{"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"})
    assert rows_of(bucket / "delta") == rows_of(bucket / "iceberg") == RECORDS.to_pylist()[1:]


def save_workbook(path, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(MARKER[:11]) if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_title_notes_and_two_sheets_of_records(tmp_path, caplog):
    header, day = ["Record ID", "Owners", "at"], datetime.fromisoformat("2026-01-02")
    sheets = [["Notes"]], [["Export"], [], header, [1, "007; b", day], [], [2, 7]], [header, [3, "out", "n/a"]]
    capacities = save_workbook(tmp_path / "caps.xlsx", [["user_id", "capacity"], ["out", 0]])
    result = bound(save_workbook(tmp_path / "in.xlsx", *sheets), 1, capacities=capacities)
    assert result.records.to_pydict() == {"Record ID": [1, 2], "Owners": ["007; b", "7"], "at": [day, None]}
    assert (result.summary["users"], "are skipped: 1." in caplog.text, "marker" in caplog.text) == (4, True, False)


def test_a_workbook_or_an_archive_past_its_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 1000)
    monkeypatch.setattr(compression, "MAX_ZIP_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "owners\n" + "\n" * 10**6)
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99))
    save_workbook(tmp_path / "a.xlsx", [["owners"]])
    for name, cause in {"a.xlsx": "more than 1,000 bytes", "a.zip": "200 times", "a.xls": "Save it as .xlsx"}.items():
        with pytest.raises(BoundingError, match=cause):
            bound(tmp_path / name, 1)


@pytest.mark.parametrize("wrap", ["{}\n{}".format, "[{}, {}]".format])
def test_records_in_envelopes(tmp_path, monkeypatch, wrap):
    monkeypatch.setattr(json_records, "READ_CHARACTERS", 7)
    pages = [{"n": 123456789012, "data": {"x": [1], "items": rows}, "next": None} for rows in (RECORDS.to_pylist(), [])]
    (file := tmp_path / "in.json").write_text(wrap(*(json.dumps(page, indent=1) for page in pages)))
    assert rows_of(file, records_path="data.items") == RECORDS.to_pylist()
    with pytest.raises(BoundingError, match=r"no list under 'data\.item'"):
        bound(file, 1, records_path="data.item")
    with pytest.raises(BoundingError, match=r"under 'data.items'. Name the place with records_path"):
        bound(file, 1)


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ('1,a,"said \\"hi\\", C:\\\\x\nand left"', 'said "hi", C:\\x\nand left'),
        ('1,a,"ends in \\"q\\""', 'ends in "q"'),
        ('"1","a","On "Bees", and ants"', 'On "Bees", and ants'),
    ],
)
def test_a_row_in_another_dialect_changes_no_other_row(tmp_path, row, text):
    (file := tmp_path / "in.csv").write_text(f'record_id,owners,text\n{row}\n2,b,"C:\\\\"\n3,c,"x ""y"""\n')
    assert bound(file, 1).records["text"].to_pylist() == [text, "C:\\\\", 'x "y"']


def test_the_escapes_of_a_database_dump_are_named(tmp_path, caplog):
    (file := tmp_path / "in.tsv").write_text("record_id\towners\ttext\n1\ta\t\\N\n")
    assert kept_ids(bound(file, 1)) == ["1"]
    assert "backslash escapes, which stay as they are" in caplog.text
    file.write_text("record_id\towners\ttext\n1\ta\tx\\\ty\n")
    with pytest.raises(BoundingError, match=r"line 2: 4 fields.* backslash escapes"):
        bound(file, 1)


def test_no_path_leads_to_a_table_s_file_as_plain_parquet(tmp_path):
    deep = table([["a"]], **{name: ["1"] for name in "vwxyz"})
    deltalake.write_deltalake(tmp_path / "lake/delta", deep, partition_by=list("vwxyz"))
    write(tmp_path / "lake/hudi/city=north/f1.parquet", RECORDS)
    (tmp_path / "lake/hudi/.hoodie").mkdir()
    file = next((tmp_path / "lake/delta").glob("v=1/**/*.parquet"))
    (tmp_path / "link.parquet").symlink_to(file)
    globs = ["lake/d*/*/*/*/*/*/*.parquet", "lake/h*/*/*.parquet", "lake/hudi/city=north", "link.parquet"]
    for source in (file, file.parent, *(tmp_path / path for path in globs)):
        assert "may hold deleted rows" in refusal(source)


def test_iceberg_is_read_at_its_newest_metadata_whatever_the_hint_says(iceberg):
    *_, newest = sorted(iceberg.glob("metadata/*.metadata.json"))
    (iceberg / "metadata/version-hint.text").write_text("1")
    newest.with_suffix(".json.gz").write_bytes(gzip.compress(newest.read_bytes()))
    newest.unlink()
    assert rows_of(iceberg) == RECORDS.to_pylist()[1:]


def write_delta_log(folder, path, protocol, configuration, physical="owners"):
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": physical} if configuration else {}
    field = {"name": "owners", "type": "string", "nullable": True, "metadata": mapping}
    metadata = {"id": "1", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    metadata |= {"schemaString": json.dumps({"type": "struct", "fields": [field]}), "configuration": configuration}
    size = write(folder / "p.parquet", pa.table({physical: ["ana"]})).stat().st_size
    added = {"path": path, "partitionValues": {}, "size": size, "modificationTime": 1, "dataChange": True}
    (folder / "_delta_log").mkdir()
    lines = map(json.dumps, [{"protocol": protocol}, {"metaData": metadata}, {"add": added}])
    (folder / "_delta_log" / f"{0:020}.json").write_text("\n".join(lines))


def test_renamed_delta_columns_are_read_rightly_or_refused(tmp_path, monkeypatch):
    configuration = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "1"}
    write_delta_log(tmp_path, "p.parquet", {"minReaderVersion": 2, "minWriterVersion": 5}, configuration, "col-7f")
    if tuple(map(int, deltalake.__version__.split(".")[:2])) >= (1, 7):
        assert bound(tmp_path, 1).records.to_pylist() == [{"owners": "ana"}]
    monkeypatch.setattr(deltalake, "__version__", "1.6.6")
    assert "1.7 or later: column mapping" in refusal(tmp_path)


def test_a_shallow_clone_is_named(tmp_path):
    write_delta_log(tmp_path, (tmp_path / "p.parquet").as_uri(), {"minReaderVersion": 1, "minWriterVersion": 2}, {})
    assert "is a shallow clone" in refusal(tmp_path)


def test_an_unknown_delta_feature_is_named(tmp_path):
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    write_delta_log(
        tmp_path,
        "p.parquet",
        protocol | {f"{who}Features": ["typeWidening-preview"] for who in ("reader", "writer")},
        {},
    )
    assert re.search("type widening preview|log does not read", message := refusal(tmp_path))
    assert "type widening" in message or deltalake.__version__ < "1.7"


def test_a_delta_feature_that_changes_no_row_is_no_obstacle(tmp_path):
    if tuple(map(int, deltalake.__version__.split(".")[:2])) < (1, 7):
        pytest.skip("this release of deltalake does not know the feature")
    features = {f"{who}Features": ["vacuumProtocolCheck"] for who in ("reader", "writer")}
    write_delta_log(tmp_path, "p.parquet", {"minReaderVersion": 3, "minWriterVersion": 7, **features}, {})
    assert bound(tmp_path, 1).records.to_pylist() == [{"owners": "ana"}]


def test_lists_of_owners_whose_type_differs_between_files_name_the_same_users(tmp_path):
    write(tmp_path / "a.parquet", table([[7, 8], [9]], [1, 2]))
    write(tmp_path / "b.parquet", table([["7"], ["ana"]], [3, 4]))
    result = bound(tmp_path, 1, capacities={"7": 0})
    assert result.records["owners"].to_pylist() == [["9"], ["ana"]]
