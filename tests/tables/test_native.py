"""The native parsers agree with the careful readers, or hand over: on clean files, odd ones and damaged ones."""

import csv
import gzip
import io
import json
import random

import numpy as np
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.ownership.links import read_links
from contribution_bounding.ownership.record_columns import read_record_ids
from contribution_bounding.tables import json_text, kept, originals
from contribution_bounding.tables.files import open_files
from contribution_bounding.tables.formats import native
from contribution_bounding.tables.formats.input_file import InputFile
from contribution_bounding.tables.reading import Reading

READING = Reading(("record_id", "owners", "cc"))
TEXTS = [
    "plain",
    "a, b",
    'say "hi"',
    "two\nlines",
    "cr\r\nlf",
    "caf\u00e9 \U0001f600",
    "",
    " ",
    "NULL",
    "2024-01-01",
    "007",
]
DAMAGE = [
    *b'",\n\r\t\\{}[]: \0\x1a\xff-.e;',
    b"\xef\xbb\xbf",
    b"\n\n",
    b'""',
    b"\\N",
    b"\n,,\n",
    b"\n \xc2\xa0,\x1c,\n",
]
DAMAGE += [b"\nrecord_id,owners,text\n", b"\\ud800", b"\\udc00", b"9" * 19, b"9" * 5000, b"Inf", b"NaN", b"\\u0000"]
ODD_KEYS = [
    {"Owners": ["x"]},
    {"cc": ["y", None]},
    {"cc": []},
    {"cc": "z"},
    {"cc": [7]},
    {"record_id": "7"},
    {"c\u00e9": 1},
]
ODD_KEYS += [{"record_id": 2**63}, {"record_id": 1.0}, {"owners": None}, {"text": 5}, {"text": {"a": [{"b": None}]}}]
ODD_KEYS += [
    {"n": 2**53 + 1},
    {"n": 2**63},
    {"n": 0.1},
    {"n": -0.0},
    {"n": 1e300},
    {"n": True},
    {"meta": {}},
    {"meta": {"x.y": 1}},
]


def as_delimited(chance, mark):
    text = io.StringIO()
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    rows = csv.writer(text, delimiter=mark, quoting=quoting, lineterminator=chance.choice(["\n", "\r\n"]))
    texts = [item for item in TEXTS if mark != "\t" or "\n" not in item]
    rows.writerows([["record_id", "owners", "text"], *([n, f"u{n % 7}", chance.choice(texts)] for n in range(250))])
    return chance.choice(["", "\ufeff"]) + text.getvalue()


def as_json_lines(chance):
    rows = [
        {"record_id": n, "owners": [f"u{n % 7}"], "text": chance.choice(TEXTS), "n": n, "meta": {"a": 1}}
        for n in range(120)
    ]
    for _ in range(chance.randrange(3)):
        row = chance.choice(rows)
        row.update(chance.choice(ODD_KEYS))
        row["text"] = row.pop("text") if chance.random() < 0.5 else row["text"]
    style = {"ensure_ascii": chance.random() < 0.5, "separators": chance.choice([(",", ":"), (", ", ": ")])}
    ending = chance.choice(["\n", "\r\n"])
    return "".join(json.dumps(row, **style) + ending for row in rows)


def damaged(chance, data):
    for _ in range(chance.choice([0, 0, 1, 1, 2])):
        at, piece = chance.randrange(len(data)), chance.choice(DAMAGE)
        piece = bytes([piece]) if isinstance(piece, int) else piece
        data = chance.choice(
            [data[:at] + piece + data[at:]] * 4 + [data[:at] + data[at + 1 :], data[: at + 1], data[:-1]]
        )
    return data


def outcome(path, caplog):
    """All that a run can see of a file. As text, so that NaN equals itself and -0.0 does not equal 0.0."""
    caplog.clear()
    try:
        source = open_files(locate(path), READING)
        typed = kept.kept_rows(source, np.arange(source.row_count) % 9 > 0)
        found = [typed.schema, [row for batch in typed.batches() for row in batch.to_pylist()]]
        if originals.JSON_RECORD in source.schema.names:
            columns = ["owners", "cc"] if source.find("cc") else ["owners"]
            links = read_links(source, None, None, Options.parse(capacity=1, owner_columns=columns))
            found += [sorted(zip(links.records.tolist(), links.keys.take(links.users).to_pylist(), strict=True))]
            found += [links.owner_missing.tolist(), read_record_ids(source, source.require("record_id")).to_pylist()]
            found += [source.column(originals.JSON_RECORD).to_pylist()]
    except BoundingError as error:
        return str(error)
    return repr(found), caplog.messages


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "csv.gz"])
@pytest.mark.slow
def test_they_agree(tmp_path, monkeypatch, caplog, suffix):
    for name, value in {"HEAD_BYTES": 3000, "BLOCK_BYTES": 900, "FIRST_JSON_BYTES": 300}.items():
        monkeypatch.setattr(native, name, value)
    monkeypatch.setattr(kept, "SAMPLE_RECORDS", 2)
    taken, refused, path = 0, 0, tmp_path / f"in.{suffix}"
    for seed in range(40 if suffix.endswith("gz") else 200):
        chance = random.Random(seed)
        text = as_json_lines(chance) if suffix == "jsonl" else as_delimited(chance, "\t" if suffix == "tsv" else ",")
        data = damaged(chance, text.encode())
        path.write_bytes(gzip.compress(data) if suffix.endswith("gz") else data)
        fast = outcome(path, caplog)
        with monkeypatch.context() as careful:
            careful.setattr(native, "HEAD_BYTES", 10**9)
            careful.setattr(kept, "SAMPLE_RECORDS", 10**9)
            careful.setattr(json_text, "parse_each", lambda *given: None)
            assert fast == outcome(path, caplog), f"seed {seed}"
        refused += isinstance(fast, str)
        taken += not isinstance(fast, str) and len(open_files(locate(path), READING).parts) > 2
    assert min(taken / 3, refused) > seed / 20  # both ways were really tried


def test_plain_json_lines_are_not_parsed_in_python(tmp_path, monkeypatch):
    rows = [{"record_id": n, "owners": [f"u{n}"], "text": "x" * 50, "more": {"a": [n]}} for n in range(30_000)]
    (path := tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    parsed, records_in = [], originals.records_in
    monkeypatch.setattr(originals, "records_in", lambda batch: parsed.append(len(batch)) or records_in(batch))
    typed = kept.kept_rows(open_files(locate(path), READING), np.ones(len(rows), np.bool_))
    assert [row for batch in typed.batches() for row in batch.to_pylist()] == rows
    assert sum(parsed) < len(rows) / 5


@pytest.mark.parametrize("cell", ['"hello\0"', "hello\0"])
def test_a_nul_is_never_left_to_arrow(cell):
    text = "record_id,owners,text\n" + f"1,ana,{'long ' * 20}\n" * 300 + f"2,ana,{cell}\n"
    file, clean = InputFile(locate("in.csv"), "in.csv", READING, {}, None), text.replace("\0", "")
    with pytest.raises(native.HandOver):
        list(native.read_delimited(io.BytesIO(text.encode()), text, file))
    assert sum(map(len, native.read_delimited(io.BytesIO(clean.encode()), clean, file))) == 301


@pytest.mark.parametrize("usual", [[1, 2], [1, 2.5], [2**60], [[1], [2.5]]])
@pytest.mark.parametrize("number", [1234567890123456789, -12345678901234567890, 10**40])
def test_a_long_number_in_a_late_list_keeps_its_digits(tmp_path, usual, number):
    rows = [{"record_id": n, "owners": "a", "values": usual} for n in range(2 * kept.SAMPLE_RECORDS)]
    rows[-1]["values"] = [[number]] if isinstance(usual[0], list) else [number]
    (path := tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    typed = kept.kept_rows(open_files(locate(path), READING), np.ones(len(rows), np.bool_))
    assert str(number) in str(typed.column("values")[-1].as_py())


def test_a_late_number_that_python_cannot_read_is_refused(tmp_path):
    lines = [f'{{"record_id": {n}, "owners": "a", "n": {"9" * (5000 if n == 29_999 else 1)}}}\n' for n in range(30_000)]
    (path := tmp_path / "in.jsonl").write_text("".join(lines))
    with pytest.raises(BoundingError, match=r"in\.jsonl.*a number has too many digits"):
        kept.kept_rows(open_files(locate(path), READING), np.ones(len(lines), np.bool_))
