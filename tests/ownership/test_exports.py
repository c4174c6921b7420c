"""Owners as other tools write them. Each export is read rightly, refused with its cause, or flagged."""

import random
import uuid

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from tests.ownership.test_owners import owners_of, refusal
from tests.support.helpers import MARKER, kept_ids, table, write

NAMES = ["Ana Roy", "Bo Li", "Cy Wu", "Jos\u00e9 Ek", "Eve O'Neil", "Fay Ng-Oz"]
RESPELLINGS = [
    str.upper,
    "{}.".format,
    " {}\u200e".format,
    lambda name: name.replace(" ", "\u00a0"),
    lambda name: name.replace(" ", "  ").replace("\u00e9", "e\u0301"),
    "\u202a{}\u202c .".format,
]
CELLS = [
    "; ".join,
    repr,
    lambda names: f"[{', '.join(f'u{name!r}' for name in names)}]",
    lambda names: str(np.array(names)),
    lambda names: "c(" + ", ".join(f'"{name}"' for name in names) + ")",
    lambda names: "{" + ",".join(f'"{name}"' for name in names) + "}",
]


@given(st.integers(0, 10**6))
def test_respelt_owners_keep_what_the_clean_ones_keep(seed):
    chance = random.Random(seed)
    clean = [chance.sample(NAMES, chance.randint(1, 3)) for _ in range(12)]
    spelt = [chance.choice(CELLS)([chance.choice(RESPELLINGS)(name) for name in names]) for names in clean]
    out = chance.choice(NAMES)
    expected = bound(table(clean), 2, capacities={out: 0})
    result = bound(table(spelt), 2, capacities={chance.choice(RESPELLINGS)(out): 0})
    assert (kept_ids(result), result.summary["users"]) == (kept_ids(expected), expected.summary["users"])
    assert result.summary["suspect_ids"] == 0


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("c(1L, 2L)", {}, {"1", "2"}),
        ("[1. 2.]", {}, {"1", "2"}),
        ("character(0)", {}, set()),
        ("{'id': 'a', 'votes': {-1: 2}}", {"owner_columns": "owners.id"}, {"a"}),
        ("ARRAY['o''neil','b']", {}, {"o'neil", "b"}),
        ("frozenset({'a', 'b'})", {"owner_separator": ","}, {"a", "b"}),
        ("array(['a', 'b'], dtype='<U1')", {}, {"a", "b"}),
        ("WrappedArray(a, b)", {}, {"a", "b"}),
        ("12;#Roy, Ana;#34;#Bo Li", {}, {"roy, ana", "bo li"}),
        ("ana;#general", {}, {"ana", "#general"}),
        ('"ana@x.org via List" <list@x.org>', {}, {"ana@x.org", "list@x.org"}),
        (["ana@x.org Bo <bo@x.org>"], {}, {"ana@x.org", "bo@x.org"}),
        ("[{id=1, note=a, b}, {id=2}]", {"owner_columns": "owners[].id"}, {"1", "2"}),
        ("[Row(id=1, at=datetime.date(2026, 1, 1))]", {"owner_columns": "owners[].id"}, {"1"}),
        ("[b'a', Decimal('7'), ObjectId('5f')]", {}, {"a", "7", "5f"}),
        (repr([uuid.UUID(int=1)]), {}, {str(uuid.UUID(int=1))}),
        (uuid.UUID(int=7**45).hex.upper(), {}, {str(uuid.UUID(int=7**45))}),
        ([uuid.UUID(int=7).bytes, b"sixteen letters!"], {}, {str(uuid.UUID(int=7)), "sixteen letters!"}),
        ("\\N", {}, set()),
        ("a\tb\\tc", {"owner_separator": "\\t"}, {"a", "b", "c"}),
        ("Dan Ek, Eve Oz, and Fay Ng", {"owner_separator": [",", " and "]}, {"dan ek", "eve oz", "fay ng"}),
        ('"Li, Bo" and a, b', {"owner_separator": '[",", " and "]'}, {"li, bo", "a", "b"}),
        ("Roy, Ana; Li, Bo", {"owner_separator": ";"}, {"roy, ana", "li, bo"}),
        ("<@U1> and <@U22>", {"owner_pattern": r"U\d+"}, {"u1", "u22"}),
        (["U1 U2", "U3"], {"owner_pattern": r"(U|W)\d+"}, {"u1", "u2", "u3"}),
        ("[{'id': 1}\n {'id': 2}]", {"owner_columns": "owners[].id"}, {"1", "2"}),
        ("Roy A.; Roy  A", {"exact_ids": True}, {"Roy A.", "Roy  A"}),
    ],
)
def test_what_is_certain_is_read(cell, options, expected):
    assert owners_of(table([cell]), **options) == [expected]


@pytest.mark.parametrize(
    ("tool", "cells", "options", "kind"),
    [
        ("R", ["ana", "NA"], {}, "placeholder"),
        ("R", ["1", "1:3"], {}, "several"),
        ("SQL Server", ["ana", "NULL"], {}, "placeholder"),
        ("Excel", ["ana", "#N/A"], {}, "placeholder"),
        ("Excel", ["007", "7"], {}, "spelling"),
        ("Excel", ["8", '="007"'], {}, "fragment"),
        ("Excel", ["8", "'007"], {}, "fragment"),
        ("Excel", ["Jos\u00e9 Ek", "Jos\u00c3\u00a9 Ek"], {}, "fragment"),
        ("Word", ["Eve O'Neil", "Eve O\u2019Neil"], {}, "spelling"),
        ("Outlook", ["ana@x.org", "Ana Roy"], {}, "name"),
        ("Outlook", ["ana@x.org", "/O=EXCHANGELABS/OU=GROUP/CN=RECIPIENTS/CN=ANA"], {}, "name"),
        ("Outlook", ["Ana Roy", "Bo Li on behalf of Ana Roy"], {}, "several"),
        ("Gmail", ["ana.roy@x.org", "anaroy+news@x.org"], {}, "spelling"),
        ("Salesforce", ["0055e000001AbCd", "0055e000001AbCdAAK"], {}, "several"),
        ("Zotero", ["Ana Roy", "Roy, Ana; Li, Bo"], {"owner_separator": ";"}, "spelling"),
        ("BibTeX", ["Roy, Ana and Li, Bo"], {"owner_separator": ";"}, "several"),
        ("Scopus", ["Ana Roy", "Ana Roy (57190000000)"], {}, "several"),
        ("a title page", ["Ana Roy", "Ana Roy1", "Dr. Ana Roy"], {}, "several"),
        ("a citation", ["Bo Li et al."], {}, "fragment"),
        ("Java", ["ana", "[ana bo]", "cy"], {}, "several"),
        ("Hive", ["dan\x02ana"], {}, "several"),
        ("a Chinese form", ["\u674e\u660e\u3001\u738b\u82b3"], {}, "several"),
        ("a join by space", ["Ana Roy", "Bo Li", "Ana Roy Bo Li"], {}, "several"),
        (".NET", [str(uuid.UUID(int=0))], {}, "placeholder"),
        ("a phone", ["+1 555-0100", "1 (555) 0100"], {}, "spelling"),
        ("a phone abroad", ["+44 (0)7700 900123", "07700900123"], {}, "spelling"),
        ("a messenger", ["whatsapp:+12025550143", "(202) 555-0143"], {}, "spelling"),
        ("Mailman", ["ana@x.org", "ana at x.org"], {}, "spelling"),
        (
            "Crossref",
            ["http://orcid.org/0000-0002-1825-0097", "https://orcid.org/0000-0002-1825-0097/"],
            {},
            "spelling",
        ),
        ("TeX", ["Kova\u010d Jan", "Kova{\\v{c}} Jan"], {}, "spelling"),
        ("Excel", [912345678901234567], {"capacities": {912345678901234000: 0}}, "opt_out"),
        ("Excel", ["912345678901235000"], {"capacities": {"912345678901234567": 0}}, "opt_out"),
    ],
)
def test_what_is_doubtful_is_flagged(tool, cells, options, kind):
    assert kind in [item["kind"] for item in bound(table(cells), 1, **options).summary.get("suspects", [])]


def test_a_null_in_a_list_is_a_missing_owner():
    for null in (np.nan, pd.NA, pd.NaT):
        for known in ("ana", 2**60):
            summary = bound(pd.DataFrame({"record_id": [1], "owners": [[known, null]]}), 1).summary
            assert (summary["users"], summary["records_missing_owner"]) == (1, 1)
    masked = pd.DataFrame({"record_id": [1], "owners": [np.ma.array([1, 0], mask=[0, 1])]})
    assert bound(masked, 1).summary["records_missing_owner"] == 1


def test_a_cell_that_the_pattern_does_not_match_has_an_unknown_owner():
    records = table(["U1", "U2", "U3"], cc=["", "Bo Li", None])
    assert kept_ids(bound(records, 1, owner_columns=["owners", "cc"], owner_pattern=r"U\d")) == [0, 2]
    for pattern, cause in (("(", "not a regular"), ("x*", "empty text")):
        assert cause in refusal(records, owner_pattern=pattern)


def test_every_column_of_a_repeated_name_holds_owners(tmp_path):
    (file := tmp_path / "in.csv").write_text("record_id,To,To,Note,Note\n1,a,b,x,y\n2,b,,z,\n")
    result = bound(file, 1, owner_columns="to")
    assert (len(result.records), result.records.column_names[1:]) == (1, ["To", "To.1", "Note", "Note.1"])


def test_a_json_file_in_which_nobody_has_the_key_has_missing_owners(tmp_path, caplog):
    (tmp_path / "a.json").write_text('[{"record_id": 1, "user": "a"}]')
    (tmp_path / "b.json").write_text('[{"record_id": 2, "bot": "b"}]')
    assert bound(tmp_path, 1, owner_columns="user").summary["records_missing_owner"] == 1
    assert "no record has 'user': 1" in caplog.text


@pytest.mark.parametrize("path", [f"{MARKER}.csv", f"box={MARKER}/a.csv", "user=marker-4711/a.csv", f"{MARKER}/a.csv"])
def test_a_path_that_names_a_user_is_told_by_its_number(tmp_path, path):
    for name, row in (("0.csv", "1,a"), (path, "2,b,c")):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(f"record_id,owners\n{row}\n")
    message = refusal(tmp_path / "in").removeprefix(str(tmp_path))
    assert ("(file 2 of 2, by name), line 2" in message, "marker" in message) == (True, False)


@pytest.mark.parametrize(
    ("role", "text", "cause"),
    [
        ("capacities", "a,0\nuser_id,capacity\nz,0\n", "line 1: this looks like a row"),
        ("capacities", "a,0\nb,0\n", "no column 'user_id'"),
        ("capacities", "user_id,capacity,capacity\na,1,0\n", "several columns"),
        ("capacities", " \n", "is empty"),
        ("ownership", "0,a\nrecord_id,owner\n", "line 1: this looks like a row"),
        ("aliases", "a,b\nalias,user_id\n", "line 1: this looks like a row"),
    ],
)
def test_no_row_of_a_list_is_passed_over(tmp_path, role, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(BoundingError, match=cause):
        bound(table(["a"]), 1, **{role: tmp_path / "list.csv"})


@pytest.mark.parametrize("text", ["[]", "user_id,capacity\n", "Opt-outs, March\nuser_id,capacity\n"])
def test_capacities_without_rows_are_said_to_be_so(tmp_path, caplog, text):
    (tmp_path / "list").write_text(text)
    assert kept_ids(bound(table(["a"]), 1, capacities=tmp_path / "list")) == [0]
    assert "nobody is taken to have opted out" in caplog.text


@pytest.mark.parametrize("cell", ["[1. nan]", '["1", undefined]', 'c("1", NA)', "['1' None]", "[None '1']"])
def test_a_printed_null_is_a_missing_owner(cell):
    summary = bound(table([cell]), 1).summary
    assert (summary["users"], summary["records_missing_owner"]) == (1, 1)


@pytest.mark.parametrize(
    "cell",
    [
        str(pd.Series(["a", "b"])),
        "array(['a', ..., 'z'])",
        "frozenset({'a', 'b",
        "Thread(['a'], cc=['b'])",
        "array(['a'], dtype=object);array(['b'])",
    ],
)
def test_a_printed_value_that_may_be_cut_is_refused(cell):
    assert "cut short or nested" in refusal(table([cell]), owner_separator=",")


def test_a_repeated_key_is_refused_only_where_it_hides_an_owner(tmp_path):
    (file := tmp_path / "in.jsonl").write_text('{"to": "a", "text": 1, "text": 2}\n{"to": "a", "to": "b"}')
    assert "line 2: an object has the key 'to' twice" in refusal(file, owner_columns="to")
    assert "the key 'id' twice" in refusal(table(["{'id': 1, 'id': 2}"]), owner_columns="owners.id")


def test_a_capacity_with_an_exponent(tmp_path):
    (file := tmp_path / "caps.csv").write_text("user_id,capacity\na,2E+00\n")
    assert len(bound(table(["a"] * 3), 1, capacities=file).records) == 2
    file.write_text("user_id,capacity\na,2.5E+00\n")
    assert "whole number" in refusal(table(["a"]), capacities=file)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_owners_that_are_bytes_are_written_as_they_are_read(tmp_path, suffix):
    source, output = write(tmp_path / "in.parquet", table([[b"ana"]], text=[b"hi"])), tmp_path / f"out.{suffix}"
    assert main(["bound", str(source), "--output", str(output), "--capacity=1"]) == 0
    assert owners_of(output) == [{"ana"}]
    assert "6869" in output.read_text()


def test_a_cell_that_could_take_long_is_refused():
    assert "a word is longer than 4,096" in refusal(table(["a" * 200_000]), owner_pattern="a*b|a")
    assert bound(table(["<" + "(" * 50_000 + "@"]), 1).summary["records_missing_owner"] == 1


@pytest.mark.parametrize("cell", ["[1 2 3]", "[1. nan]", "['a' None 'b']", "[np.int64(1), UUID('1f')]", "{a,b}"])
def test_a_printed_list_has_the_same_owners_alone_and_inside_an_object(cell):
    assert owners_of(table([f"{{'to': {cell}}}"]), owner_columns="owners.to") == owners_of(table([cell]))


@pytest.mark.parametrize("cell", ["Roy, Ana <ana@x.org>, bo@x.org", "Cy Wu, Bo Li <bo@x.org>, <di@x.org>"])
def test_a_header_has_the_same_owners_in_a_cell_and_in_a_message(tmp_path, cell):
    (message := tmp_path / "a.eml").write_text(f"Message-ID: <1>\nFrom: {cell}\n\n")
    assert owners_of(table([cell])) == owners_of(message)
    assert bound(table([cell]), 1).summary == bound(message, 1).summary
