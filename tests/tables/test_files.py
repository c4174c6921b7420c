"""A file is read as its clean twin would be, or refused with the cause."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.tables import refusals as limits
from contribution_bounding.tables.formats import delimited, json_records
from tests.support.helpers import MARKER, kept_ids, table, write

ROWS = [
    {"record_id": "01", "owners": "007", "text": 'Zoë, said\n"hi"'},
    {"record_id": "02", "owners": "7", "text": "2026-01-01"},
    {"record_id": "03", "owners": "NA", "text": ""},
]
CSV = 'record_id,owners,text\n01,007,"Zoë, said\n""hi"""\n02,7,2026-01-01\n03,NA,\n'
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", data)
    return stream.getvalue()


def parquet_bytes(records):
    pq.write_table(records, stream := io.BytesIO())
    return stream.getvalue()


def delimited_by(mark):
    return pd.DataFrame(ROWS).to_csv(sep=mark, index=False, lineterminator="\r\n")


TWINS = {
    "clean.csv": CSV.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.csv": CSV.encode("utf-16"),
    "utf16-no-mark.txt": CSV.encode("utf-16-le"),
    "windows.csv": CSV.encode("cp1252"),
    "semicolons.csv": delimited_by(";").encode(),
    "tabs.tsv": delimited_by("\t").encode(),
    "hint.csv": ("sep=;\r\n" + delimited_by(";")).encode(),
    "blank-rows.csv": ("\n" + CSV.replace("\n02", "\n\n,,\n02") + "\n\n").encode(),
    "title.csv": ("Export of owners, March\n\n" + CSV).encode(),
    "case.csv": CSV.replace("record_id,owners", "Record_ID, OWNERS ").encode(),
    "joined.csv": CSV.replace("\n02", "\n\ufeff" + CSV.splitlines()[0] + "\n02").encode(),
    "words.csv": CSV.replace("record_id,owners", "Record ID,Owners").encode(),
    "no-last-newline.csv": CSV.rstrip("\n").encode(),
    "packed.csv.gz": gzip.compress(CSV.encode(), mtime=0),
    "packed-but-not-named-so.csv": gzip.compress(CSV.encode(), mtime=0),
    "packed.csv.bz2": bz2.compress(CSV.encode()),
    "packed.jsonl.xz": lzma.compress(LINES.encode()),
    "packed.jsonl.zst": pa.compress(LINES.encode(), "zstd", asbytes=True),
    "packed.zip": zipped(CSV.encode()),
    "lines.json": LINES.encode(),
    "bom-crlf.jsonl": LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "array.json": json.dumps(ROWS, indent=2).encode(),
    "array.jsonl": json.dumps(ROWS).encode("utf-16"),
    "plain.parquet": parquet_bytes(pa.Table.from_pylist(ROWS)),
    "packed.parquet.gz": gzip.compress(parquet_bytes(pa.Table.from_pylist(ROWS)), mtime=0),
}
BIG = "record_id,owners\n" + "".join(f"{number},{MARKER}{number}\n" for number in range(5000))
BROKEN = {
    "cut.parquet": (parquet_bytes(table([MARKER]))[:-9], "cut short"),
    "empty.parquet": (b"", "cut short"),
    "cut.csv.gz": (gzip.compress(BIG.encode())[:-500], "cut short"),
    "cut.csv.zst": (pa.compress(BIG.encode(), "zstd", asbytes=True)[:-500], "cut short"),
    "long-row.csv": (f"record_id,owners\n1,a\n2,b,{MARKER}\n".encode(), "line 3: 3 fields"),
    "short-row.csv": (f"record_id,owners,text\n1,{MARKER}\n".encode(), "line 2: 2 fields"),
    "open-quote.csv": (f'record_id,owners\n1,"{MARKER}\n2,b\n'.encode(), "line 2: a quote"),
    "swallowed.tsv": (f'record_id\towners\ttext\n1\ta\t"hi\n2\t{MARKER}\t15"\n'.encode(), "line 2: this may be"),
    "no-header.csv": (f"1,{MARKER}\n2,b\n".encode(), "no column 'owners'"),
    "empty.csv": (b"", "is empty"),
    "no-id.csv": (b"record_id,owners\n1,a\n,b\n", "row 2, column 'record_id'"),
    "cut.jsonl": (LINES.encode()[:-9], "line 3"),
    "cut.json": (json.dumps(ROWS).encode()[:-1], "cut short"),
    "deep.json": (b'{"owners": "a", "x": ' + b"[" * 50 + b"]" * 50 + b"}", "nested more than"),
    "deeper.json": (b'{"x": ' + b"[" * 100_000, "nested more than"),
    "mixed.csv": ("record_id,owners\n1,é\n".encode() + "2,é\n".encode("cp1252"), "line 3"),
    "russian.csv": ("record_id,owners\n1,Иванов\n".encode("cp1251"), "encoding"),
    "picture.csv": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not Parquet"),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_file_reads_like_its_clean_twin(tmp_path, name):
    (tmp_path / name).write_bytes(TWINS[name])
    result = bound(tmp_path / name, 1)
    assert result.records.rename_columns(list(ROWS[0])).to_pylist() == ROWS
    assert result.summary["users"] == 3


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_is_refused_by_name_and_place_and_nothing_is_written(tmp_path, capsys, name):
    data, cause = BROKEN[name]
    (tmp_path / name).write_bytes(data)
    code = main(["bound", str(tmp_path / name), "--output", str(tmp_path / "out.parquet"), "--capacity", "1"])
    output, error = capsys.readouterr()
    assert (code, output, [path.name for path in tmp_path.iterdir()]) == (2, "", [name])
    assert name in error
    assert cause in error
    assert MARKER not in error


def test_a_declared_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes(BROKEN["russian.csv"][0])
    assert bound(tmp_path / "a.csv", 1, encoding="cp1251").records["owners"].to_pylist() == ["Иванов"]


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_column_that_changes_type_after_a_million_rows(tmp_path, suffix):
    line = "{0},{1}\n" if suffix == "csv" else '{{"record_id": {0}, "owners": {1}}}\n'
    rows = [line.format(number, 7) for number in range(1_000_000)] + [
        line.format('"x"', '"7"'),
        line.format('"y"', '"a"'),
    ]
    (path := tmp_path / f"a.{suffix}").write_text(("record_id,owners\n" if suffix == "csv" else "") + "".join(rows))
    summary = bound(path, 2).summary
    assert (summary["records_in"], summary["users"], summary["records_kept"]) == (1_000_002, 2, 3)


def test_json_keeps_long_numbers_and_nested_values(tmp_path):
    rows = [
        {"record_id": 2**53 + 1, "authors": [{"id": 2**53}], "meta": {"tags": ["a"], "day": "2026-01-01"}},
        {"record_id": 2, "authors": [{"id": 2**53 + 1}], "meta": None},
    ]
    (tmp_path / "a.json").write_text(json.dumps(rows))
    assert bound(tmp_path / "a.json", 1, owner_columns="authors[].id").records.to_pylist() == rows


def test_the_same_ids_are_kept_however_rows_are_split_over_files_and_formats(tmp_path):
    records = table([[number % 5, number % 7] for number in range(60)])
    write(tmp_path / "all" / "deep" / "a.parquet", records.slice(40))
    records.slice(0, 20).to_pandas().to_csv(tmp_path / "all" / "b.csv", index=False)
    records.slice(20, 20).to_pandas().to_json(tmp_path / "all" / "c.jsonl", orient="records", lines=True)
    (tmp_path / "all" / "_SUCCESS").touch()
    (tmp_path / "all" / ".DS_Store").write_bytes(b"\0")
    for source in (tmp_path / "all", tmp_path / "all" / "*"):
        assert sorted(map(int, kept_ids(bound(source, 2)))) == kept_ids(bound(records, 2))


def test_a_folder_with_other_files_is_refused_and_a_glob_picks_from_it(tmp_path):
    write(tmp_path / "a[1].parquet", table(["a"]))
    (tmp_path / "notes.docx").touch()
    with pytest.raises(BoundingError, match=r"notes\.docx"):
        bound(tmp_path, 1)
    assert kept_ids(bound(tmp_path / "*.parquet", 1)) == kept_ids(bound(tmp_path / "a[1].parquet", 1)) == [0]


def test_partition_folders_are_columns_and_an_owner_in_one_stays_out_of_errors(tmp_path):
    pq.write_to_dataset(table([MARKER, MARKER, "b"]), tmp_path, partition_cols=["owners"])
    assert bound(tmp_path, 1).summary["records_kept"] == 2
    write(tmp_path / f"owners={MARKER}" / "more.parquet", pa.table({"record_id": [2]}))
    with pytest.raises(BoundingError, match=r"owners=\*") as caught:
        bound(tmp_path, 1)
    assert "marker" not in str(caught.value)


def test_a_line_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    assert limits.MAX_LINE_CHARACTERS >= 2**26
    for module in (delimited, json_records):
        monkeypatch.setattr(module, "MAX_LINE_CHARACTERS", 1000)
    monkeypatch.setattr(json_records, "READ_CHARACTERS", 100)
    for name, text in {"a.csv": "owners\n" + "x" * 2000, "a.json": json.dumps({"owners": "x" * 2000})}.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(BoundingError, match="longer than 1,000"):
            bound(tmp_path / name, 1)


def test_values_of_dropped_rows_do_not_survive_in_a_categorical_column(tmp_path):
    source = write(tmp_path / "a.parquet", table(pa.array(["a", MARKER]).dictionary_encode()))
    (tmp_path / "caps.csv").write_text(f"user_id,capacity\n{MARKER},0\n")
    out = tmp_path / "out.parquet"
    assert not main(["bound", str(source), "--output", str(out), "--capacity=1", f"--capacities={tmp_path}/caps.csv"])
    assert pq.read_table(out)["owners"].chunk(0).dictionary.to_pylist() == ["a"]


def test_a_quoted_tsv_cell_may_hold_tabs_and_line_breaks(tmp_path):
    (tmp_path / "a.tsv").write_text('record_id\towners\ttext\n1\ta\t"Dear Bo,\n\tthanks"\n')
    assert bound(tmp_path / "a.tsv", 1).records["text"].to_pylist() == ["Dear Bo,\n\tthanks"]


def test_capacities_with_a_header_in_words(tmp_path):
    (tmp_path / "a.csv").write_text("User ID,Capacity\na,0\n")
    assert kept_ids(bound(table([["a"], ["b"]]), 1, capacities=tmp_path / "a.csv")) == [1]


def test_a_file_that_lacks_an_owner_column_of_the_others_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("record_id,sender,to\n1,ana,bo\n")
    (tmp_path / "b.csv").write_text("record_id,from,to\n2,ana,cy\n")
    with pytest.raises(BoundingError, match=r"b\.csv has no column 'sender'"):
        bound(tmp_path, 1, owner_columns=["sender", "to"])


@pytest.mark.parametrize("nothing", ["", "[]"])
def test_a_json_file_without_records_adds_none(tmp_path, nothing):
    (tmp_path / "a.json").write_text(nothing)
    assert bound(tmp_path, 1).summary["records_in"] == 0
    (tmp_path / "b.json").write_text('{"record_id": 1, "owners": "a"}')
    assert kept_ids(bound(tmp_path, 1)) == [1]
