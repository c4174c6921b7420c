"""An opted-out id in an owner cell is found, in whatever form the cell has."""

import json
import random
import re

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding.checks import word_filter
from contribution_bounding.checks.raw_search import RawSearch
from contribution_bounding.cli import main
from contribution_bounding.report.sections import Findings
from contribution_bounding.results.steps import ChecksFailedError
from tests.support.helpers import MARKER, read_version, table, write
from tests.support.pipeline import Attempt

OUT = "ana.roy@x.org"


def kinds_found(key, cell, vouched_for=()):
    search = RawSearch([key], vouched_for)
    return {search.needles[hit.needle].kind for hit in search.find_hits([pa.array([cell])])}


@pytest.mark.parametrize(
    "cell",
    [
        "bo=ANA.ROY@X.ORG/1",
        "bo\x02ana.roy@x.org.",
        "bo\\nana.roy\\u0040x.org",
        "to%3Dana.roy%40x.org",
        "&lt;ana.roy&#64;x.org&gt;",
        "\u674e\u660e\uff0cana.roy\uff20x.org",
        "ana.roy@x.org_x000D_",
        "(u'ana.roy@x.org',",
        "ana.\u200broy@x.org",
        b"\xff ana.roy@x.org",
        [["bo", None, "ana.roy@x.org"]],
        {"id": 7, "more": [{"mail": "ana.roy@x.org"}]},
    ],
)
def test_a_whole_address_in_any_surroundings(cell):
    assert "address" in kinds_found(OUT, cell)


def test_a_map_and_a_dictionary_are_searched_too():
    pairs = pa.array([[("x", "y")], [("bo", "cy")], None, [(OUT, "z")]], pa.map_(pa.string(), pa.string()))[1:]
    columns = [pairs, pa.array([OUT, None, "bo"]).dictionary_encode()]
    assert {hit.row for hit in RawSearch([OUT]).find_hits(columns)} == {0, 2}


@pytest.mark.parametrize(
    ("key", "cell", "kinds"),
    [
        (OUT, "diana.roy@x.org; b.ana.roy@x.org; ana.royal@x.org; roy.ana@x.org", set()),
        ("neil@x.org", "o\u2019neil@x.org; bo--neil@x.org", set()),
        (OUT, "ana.roy@x.org.uk", {"part"}),
        (OUT, "ana.roy at x dot org", {"part"}),
        ("anaroy@x.org", "anaroy@y.org", set()),
        ("anaroy@x.org", "/O=X/CN=ANAROY", {"part"}),
        ("ana roy", "Bo Li feat. ANA  ROY", {"id"}),
        ("ana roy", "Mariana Roy", set()),
        ("zo\u00eb ek", "(ZOE\u0308 EK)", {"id"}),
        ("https://orcid.org/0000-0002-1825-0097", "0000-0002-1825-0097", {"part"}),
        ("example", "bo@example.org", set()),
    ],
)
def test_what_is_whole_and_what_is_a_part(key, cell, kinds):
    assert kinds_found(key, cell) == kinds


def test_short_and_numeric_ids_are_skipped_and_counted():
    search = RawSearch(["ana", "1234567", "+44 7700 900123", "--", OUT])
    assert (search.searched, search.skipped) == (1, 4)


def test_an_id_that_is_vouched_for_settles_only_itself():
    assert kinds_found(OUT, "Ana.Roy <ana.roy@y.org>", ["ana.roy@y.org"]) == set()
    assert kinds_found(OUT, "ana.roy@y.org; ana.roy@z.org", ["ana.roy@y.org"]) == {"part"}
    assert kinds_found(OUT, f"sales&{OUT}", [f"sales&{OUT}"]) == set()
    assert "address" in kinds_found(OUT, f"ana.roy@y.org {OUT}", ["ana.roy@y.org"])


@given(st.integers(0, 10**6))
def test_the_filter_misses_no_text_that_holds_a_phrase(seed):
    chance = random.Random(seed)
    words = ["".join(chance.choices("ab1\u00e9", k=chance.choice([1, 2, 8, 9, 20]))) for _ in range(6)]
    phrases = [" ".join(chance.choices(words, k=chance.randint(1, 3))) for _ in range(4)]
    texts = [" ".join(chance.choices(words, k=chance.randint(0, 6))) for _ in range(30)]
    spelt = pa.array([re.sub(" ", lambda _: chance.choice([".", " @ "]), text.replace("a", "A")) for text in texts])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(word_filter, "PIECE_BYTES", chance.choice([16, 2**19]))
        found = set(word_filter.WordFilter(phrases).find_candidates(spelt))
    assert found >= {
        (t, p) for t, text in enumerate(texts) for p, phrase in enumerate(phrases) if f" {phrase} " in f" {text} "
    }


class TestInTheCheck:
    def test_an_address_that_was_not_counted_fails_it(self, tmp_path, caplog):
        records = table([[], [{"id": "u1", "mail": None}], [{"id": "u2", "mail": MARKER}]])
        options = {
            "capacity": 1,
            "owner_columns": "owners[].id",
            "capacities": {"same": 0},
            "aliases": {MARKER: "same"},
        }
        attempt = Attempt(tmp_path, records, **options).bound().check()
        assert attempt.bounded.summary.records_kept == 2
        assert attempt.failed == {"no_opted_out_address"}
        assert "records.parquet, row 3" in str(ChecksFailedError(attempt.result))
        assert "marker" not in caplog.text + json.dumps(attempt.checked)

    def test_only_the_link_rows_of_kept_records_count(self, tmp_path):
        links = pa.table({"record_id": [0, 1, 7], "owner": ["a", "b", "c"], "mail": ["", MARKER, MARKER]})
        for out, failed in (({MARKER: 0}, {"no_opted_out_address"}), ({MARKER: 0, "b": 0}, set())):
            attempt = Attempt(tmp_path, table(["", ""]), capacity=1, links=links, capacities=out)
            assert attempt.bound().check().failed == failed

    def test_an_opt_out_that_only_the_dataset_remembers_counts(self, tmp_path):
        Attempt(tmp_path, table(["bo"]), capacity=1, capacities={MARKER: 0}).complete()
        attempt = Attempt(tmp_path, table([[f"cy={MARKER}"]]), capacity=1, day=2)
        assert attempt.bound().check().failed == {"no_opted_out_address"}

    def test_a_rare_part_is_suspect_and_reaches_the_report_but_no_manifest(self, tmp_path):
        options = {"capacity": 1, "capacities": {OUT: 0, "no-reply@x.org": 0}}
        records = table(["ana.roy@y.org", *(f"no-reply@host{number}.org" for number in range(4))])
        attempt = Attempt(tmp_path, records, **options)
        manifest = attempt.complete()
        assert len(read_version(tmp_path / "dataset", manifest)) == 5
        assert (manifest["warnings"], manifest["suspect_ids"], "cell" in str(manifest.keys())) == ([], 0, False)
        assert "read as other users: 1 cells" in Findings.of(attempt.result).warnings[0]
        strict = options | {"on_suspect_ids": "error"}
        assert Attempt(tmp_path, records, **strict).bound().check().failed == {"no_suspect_ids"}
        assert (
            not Attempt(tmp_path, records, **strict, aliases={"ana.roy@y.org": "ana.roy@y.org"}).bound().check().failed
        )

    def test_the_command(self, tmp_path, capsys):
        (capacities := tmp_path / "caps.csv").write_text(f"user_id,capacity\n{MARKER},0\n")
        source = write(tmp_path / "in.parquet", table([[f"cy={MARKER}"]]))
        assert main(["check", str(source), "--capacity=1", f"--capacities={capacities}"]) == 1
        assert "FAILED  No owner cell holds the address" in capsys.readouterr().out
