"""The second look, and the aliases that settle it."""

import json
import random
import uuid

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding import bound
from contribution_bounding.cli import main
from tests.ownership.test_owners import refusal
from tests.support.helpers import MARKER, contributions, kept_ids, public_data, read_version, table, write
from tests.support.pipeline import Attempt

NEAR = MARKER.replace("-", ".")
RECORDS = table([MARKER, NEAR, "b@x.org", "NULL"])


def kinds(records, capacity=1, **options):
    summary = bound(records, capacity, **options).summary
    assert summary["suspect_ids"] == sum(item["count"] for item in summary.get("suspects", []))
    return {item["kind"]: item["count"] for item in summary.get("suspects", [])}


def test_similar_ids_are_suspect_only_where_a_cap_depends_on_it():
    assert kinds(RECORDS) == {"spelling": 2, "placeholder": 1}
    assert kinds(RECORDS, 2) == {"placeholder": 1}
    assert kinds(RECORDS, 2, capacities={MARKER: 1}) == {"spelling": 2, "placeholder": 1}


@pytest.mark.parametrize(
    ("user", "opted_out"),
    [(NEAR, MARKER), (7, "007"), ("Bo Li", "<b>Bo Li</b>"), ("Bo Li and Cy Wu", "Cy Wu"), ("Zo\u00eb Ek", "Ek, Zoe")],
)
def test_an_opt_out_that_nearly_matches_is_named_first(user, opted_out, caplog):
    records = table([user] if user == 7 else ["NULL", user])
    assert next(iter(kinds(records, 9, capacities={opted_out: 0}).items())) == ("opt_out", 1)
    assert caplog.messages[0].startswith("User ids that nearly match an opt-out")
    assert "marker" not in caplog.text


ADDRESSES = [f"{first}.{last}@x.org" for first in ("ana", "bo", "cy") for last in ("roy", "li", "wu")]
NAMES = [address.partition("@")[0].replace(".", " ") for address in ADDRESSES]


@pytest.mark.parametrize(
    ("others", "odd", "kind"),
    [
        (ADDRESSES, "ana.roy@x.org.test-google-a.com", "several"),
        (ADDRESSES, "1234+ana.roy@x.org", "several"),
        (ADDRESSES, "prvs=12=ana.roy@x.org", "several"),
        (ADDRESSES, "bounce-ana.roy@x.org", "several"),
        (NAMES, "ana roy phd", "several"),
        ([*NAMES, "cher", "pele"], "cher pele", "several"),
        (NAMES, "ana roy2", "several"),
        (NAMES, "ana roy bo li", "several"),
        (NAMES, "di&nbspek", "rare"),
        (ADDRESSES, "di\u2022ek@x.org", "several"),
        (ADDRESSES, "di.ek#EXT#@x.org", "rare"),
        (ADDRESSES, "bo.ana.roy@x.org", None),
        (ADDRESSES, "o'neil+news@x.org", None),
        (NAMES, "bo ana roy", None),
        (NAMES, "\u0141ucja \u674e", None),
    ],
)
def test_the_general_rules(others, odd, kind):
    assert kinds(table([[user] for user in [*others, odd]]), 9) == ({kind: 1} if kind else {})


@given(st.integers(0, 10**6))
def test_an_opt_out_is_found_whatever_is_stuck_to_it_or_however_it_is_escaped(seed):
    chance = random.Random(seed)
    others = chance.choice([ADDRESSES, NAMES])
    out, junk = chance.choice(others), f"q{chance.getrandbits(20):x}"
    escape = chance.choice(["%{:02X}", "&#{};", "&#x{:x};", "\\u{:04x}", "_x{:04X}_"]).format
    odd = chance.choice(
        [
            "".join(escape(ord(char)) if not char.isalpha() or chance.random() < 0.2 else char for char in out),
            junk + chance.choice("+=#*!~._-") + out,
            out + chance.choice("+=#*!~._-") + junk,
        ]
    )
    assert "opt_out" in kinds(table([[user] for user in [*others, odd] if user != out]), 9, capacities={out: 0}), odd


@pytest.mark.parametrize(
    ("ids", "out"),
    [
        (["101 102", "103 104", "105 106 107"], "107"),
        ([*NAMES, "Cher - Sales"], "Cher"),
        ([*NAMES, "Dr. \u00c1da Ek"], "Ada Ek"),
    ],
)
def test_an_opt_out_is_found_among_ids_that_all_have_spaces(ids, out):
    assert kinds(table(ids), 9, capacities={out: 0}) == {"opt_out": 1}


def test_an_opt_out_that_is_doubly_encoded_is_refused():
    name = "\u0141ucja Nowak"
    records = table([name.encode().decode("latin-1"), "Bo Li"])
    assert "have opted out, and are doubly encoded" in refusal(records, capacities={name: 0})
    assert kept_ids(bound(records, 1, capacities={name: 0}, known_users=["Bo Li"])) == [1]


def test_each_warning_recommends_known_users_unless_there_are_some():
    for known_users in (None, RECORDS["owners"].to_pylist()):
        suspects = bound(RECORDS, 1, known_users=known_users).summary["suspects"]
        assert {"known_users" in item["advice"] for item in suspects} == {known_users is None}


def test_a_pattern_that_begins_inside_an_address(caplog):
    records = table(["hana.lee@x.org", "Hana.Lee@x.org", "<bo@x.org>"])
    assert "row 2, column 'owners': owner_pattern begins inside" in refusal(records, owner_pattern="[a-z.]+@[a-z.]+")
    assert bound(records, 1, owner_pattern="(?i)[a-z.]+@[a-z.]+").summary["users"] == 2
    assert not caplog.text
    bound(records, 1, owner_pattern=r"\w+@\w+\.\w+")
    assert "owner_pattern begins inside a mail address: 2. The first is in records, row 1." in caplog.text


def test_error_stops_before_anything_is_written_and_the_check_fails_too(tmp_path, capsys):
    source, flags = write(tmp_path / "in.parquet", RECORDS), ["--capacity=1", "--on-suspect-ids=error"]
    assert main(["bound", str(source), "--output", str(tmp_path / "out.csv"), *flags]) == 2
    said = capsys.readouterr().err
    assert ("in.parquet, row 1. Merge them with aliases" in said, "marker" in said) == (True, False)
    assert list(tmp_path.iterdir()) == [source]
    assert [main(["check", str(source), *some]) for some in (flags, flags[:1])] == [1, 0]
    assert "warning: User ids that may be other spellings" in capsys.readouterr().out


def test_they_reach_the_manifest_and_the_report(tmp_path):
    manifest = Attempt(tmp_path, RECORDS, capacity=1).complete()
    assert (manifest["suspect_ids"], manifest["summary"]["suspect_ids"], len(manifest["warnings"])) == (3, 3, 2)
    main(["check", str(tmp_path / "dataset"), "--report", str(page := tmp_path / "page.html")])
    assert "some user ids are suspect" in page.read_text()
    assert "marker" not in page.read_text() + json.dumps(manifest["warnings"] + manifest["summary"]["suspects"])


def test_an_alias_of_itself_settles_a_false_alarm():
    assert kinds(RECORDS, aliases={NEAR: NEAR, "null": "NULL"}) == {}


def test_clean_ids_raise_no_alarm():
    chance = random.Random(0)
    for make in (
        lambda n: str(uuid.UUID(int=chance.getrandbits(128))),
        lambda n: str(n - 500),
        lambda n: f"user{n}@host{n % 7}.example.org",
        lambda n: f"10.{n % 13}.{n // 13 % 200}.{n // 100}",
        lambda n: f"auth0|{n}",
        lambda n: f"User {n}",
        lambda n: f"https://orcid.org/0000-0002-{n:04d}-0097",
        lambda n: f"{chance.getrandbits(72):018x}",
    ):
        assert kinds(table([[make(n)] for n in range(5000)])) == {}, make(0)


@pytest.mark.parametrize("name", ["acl-anthology", "email-enron"])
def test_public_data_raises_no_alarm(name):
    assert kinds(public_data(f"{name}.parquet")) == {}


class TestAliases:
    def test_a_chain_is_followed_for_owners_link_tables_and_capacities(self):
        aliases = pd.DataFrame({"alias": ["A", 7, "c", "a"], "user_id": [7, "c", "c", "7"]})
        assert bound(table(["a", "7", "c", "d"]), 1, aliases=aliases).summary["users"] == 2
        assert kept_ids(bound(table([7, 8]), 1, aliases=aliases, capacities={"a": 0, "c": 5})) == [1]
        links = pd.DataFrame({"record_id": [0, 1], "owner": ["a", "c"]})
        assert len(bound(table(["x", "y"]), 1, aliases=aliases, ownership=links).records) == 1

    @pytest.mark.parametrize(
        ("pairs", "cause"),
        [
            ([("x", "y"), (MARKER, "b"), ("b", MARKER)], "row 2: this alias leads into a cycle"),
            ([("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")], "cycle"),
            ([(MARKER, "a"), (MARKER.upper(), "b")], "row 2: an earlier row gives this alias another user"),
            ([("a", "")], "the user id is empty"),
        ],
    )
    def test_a_cycle_or_a_conflict_is_refused(self, pairs, cause):
        assert cause in refusal(RECORDS, aliases=pd.DataFrame(pairs, columns=["alias", "user_id"]))

    def test_a_later_one_merges_what_both_have_spent_and_can_be_corrected(self, tmp_path):
        def run(rows, **options):
            attempt = Attempt(tmp_path, table(list(rows.values()), list(rows)), mode="append", capacity=2, **options)
            return read_version(tmp_path / "dataset", attempt.complete())

        run({1: ["a"], 2: ["b"]})
        assert run({1: ["b"], 3: ["a"], 4: ["c"]}, aliases={"a": "b", "c": "d"})["record_id"].to_pylist() == [1, 2, 4]
        assert run({3: ["a"], 9: ["e"]})["record_id"].to_pylist() == [1, 2, 4, 9]
        corrected = run({5: ["c"], 6: ["c"], 7: ["d"], 8: ["d"]}, aliases={"a": "b"})
        assert contributions(corrected["owners"].to_pylist()) == {"a": 1, "b": 1, "c": 2, "d": 2, "e": 1}


def test_inspect_prints_ids_only_on_request(tmp_path, capsys):
    source = write(tmp_path / "in.parquet", RECORDS.append_column("cc", [["", "b@x.org; c@x.org", None, ""]]))
    command = ["inspect", str(source), "--owner-column=owners", "--owner-column=cc"]
    assert main([*command, "--json"]) == main(command) == 0
    said = "".join(capsys.readouterr())
    found = json.JSONDecoder().raw_decode(said)[0]
    assert (found["users"], found["empty_cells"], found["suspect_ids"]) == (5, {"owners": 0, "cc": 3}, 3)
    assert [(row["from"], row["records"]) for row in found["owners_per_record"]] == [(1, 3), (3, 1)]
    assert "marker" not in said
    main([*command, "--show-ids"])
    assert repr(NEAR) in capsys.readouterr().out.partition("spelling (records, id)")[2]
