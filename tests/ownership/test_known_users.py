"""With a list of known users, an id that is misread costs a record, and never a cap or an opt-out."""

import csv
import html
import json
import random
import re
from collections import Counter
from contextlib import suppress
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from tests.ownership.test_owners import refusal
from tests.support.helpers import MARKER, kept_ids, table, write
from tests.support.pipeline import Attempt

PEOPLE = [
    ["ana.roy@x.org", "ben@x.org", "cyrus+a@y.org", "zo\u00eb@x.org"],
    ["Ana Roy", "Ben O'Neil", "Ren\u00e9e Ek", "\u674e\u660e\u82b3"],
    ["u_1001", "u_2002", "u_3003", "u_4004"],
]
JUNK = [*" .,;:|/\\'\"()[]{}<>@#&%+-=_\t\n\u200b\u00a0", ".INVALID", "123+", "[0:0]=", " and ", "mailto:", "x", "NULL"]
REWRITINGS = [
    str.upper,
    repr,
    json.dumps,
    quote,
    html.escape,
    lambda text: text.encode("ascii", "xmlcharrefreplace").decode(),
    lambda text: text.encode().decode("latin-1"),
    lambda text: text.replace("@", " at "),
    lambda text: repr([text]),
    lambda text: text.replace("@", "\uff20"),
    lambda text: text.replace("@", "_x0040_"),
    "<{}>".format,
    "{{{}}}".format,
]


def rewrite(chance, text):
    """Encode the text, or stick something to it or into it. No step removes a letter, so it still names its people."""
    if chance.random() < 0.4:
        return chance.choice(REWRITINGS)(text)
    at = chance.choice([0, len(text), chance.randrange(len(text) + 1)])
    return text[:at] + chance.choice(JUNK) + text[at:]


def invent_cell(chance, owners):
    pieces = [rewrite(chance, owner) if chance.random() < 0.3 else owner for owner in owners]
    cell = chance.choice(["; ".join, "; ".join, repr, json.dumps, chance.choice(JUNK).join])(pieces)
    for _ in range(chance.choice([0, 0, 1, 2])):
        cell = rewrite(chance, cell)
    return cell


def kept_alone(cell, known, **options):
    """A refusal names one cell, and would hide what the others give."""
    with suppress(BoundingError):
        return bool(bound(table([cell]), 1, known_users=known, **options).summary["records_kept"])
    return False


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_whatever_is_done_to_a_cell_nobody_passes_a_cap_or_an_opt_out(seed):
    chance = random.Random(seed)
    known = chance.choice(PEOPLE)
    truth = [chance.sample(known, chance.randint(1, 2)) for _ in range(20)]
    pattern = {"owner_pattern": r"[\pL\d_.+]+@[\w.]+"} if "@" in known[0] and chance.random() < 0.4 else {}
    invented = enumerate(invent_cell(chance, owners) for owners in truth)
    cells = {row: cell for row, cell in invented if kept_alone(cell, known, **pattern)}
    cells |= {len(truth): known[1]}
    truth.append([known[1]])
    records = table(list(cells.values()), list(cells))
    for capacity in (1, 99):
        kept = kept_ids(bound(records, capacity, known_users=known, capacities={known[0]: 0}, **pattern))
        counts = Counter(owner for row in kept for owner in truth[row])
        assert known[0] not in counts, [cells[row] for row in kept if known[0] in truth[row]]
        assert 0 < max(counts.values()) <= capacity, [cells[row] for row in kept]


RECORDS = table([["ana", "BO"], ["ana", MARKER], [MARKER], ["c.y"], ["list", "ana"], ["out"], ["x", "y"]])
OPTIONS = {"known_users": ["Ana", "b.o", "cy"], "aliases": {"b.o": "bo", "c.y": "cy"}}
OPTIONS |= {"exempt": ["list"], "capacities": {"out": 0}}


def test_the_list_applies_after_matching_and_aliases_and_spares_the_exempt_and_the_opted_out(caplog):
    result = bound(RECORDS, 9, **OPTIONS)
    assert kept_ids(result) == [0, 3, 4]
    counts = ("unknown_owners", "records_with_unknown_owner", "records_missing_owner", "users", "users_opted_out")
    assert [result.summary[name] for name in counts] == [3, 3, 3, 4, 1]
    assert (
        "not in known_users: 3. Records with such an owner: 3, which are left out. The first is in records, row 2"
        in caplog.text
    )
    assert "marker" not in caplog.text


def test_only_brackets_make_a_word_beside_an_address_a_name():
    cells = [
        "bsmith ana@x.org",
        "[Row('ana@x.org', cc='stranger')]",
        "Ana at Acme Inc. <ana@x.org>",
        "mailto:ana@x.org",
    ]
    assert kept_ids(bound(table(cells), 9, known_users=pd.Series(["ana@x.org", None, "", "bsmith"]))) == [2, 3]


def test_whole_numbers_meet_their_text():
    assert kept_ids(bound(table([7, 8]), 1, known_users=["7"])) == [0]
    owners = ["7", "8", "08", "-8", str(2**63 - 1), str(2**63), "9", "ana", "bo"]
    listed = pa.table({"user_id": [2**63 - 1, 8, -8, 1]})
    assert kept_ids(bound(table(owners), 1, known_users=listed, aliases={1: "bo"})) == [1, 3, 4, 8]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"on_missing_owner": "error"},
            "not in known_users: 3. Records with such an owner: 3. The first is in records, row 2",
        ),
        ({"on_missing_owner": "keep"}, "Use 'drop' or 'error'"),
        ({"known_users": []}, "known_users has no rows"),
        ({"known_users": {"ana": 1}}, "known_users is a mapping"),
        (
            {"known_users": None, "capacities": pa.table({"user_id": ["ana"]})},
            "give it as known_users. If it lists who",
        ),
    ],
)
def test_what_is_refused(options, cause):
    assert cause in refusal(RECORDS, **OPTIONS | options)


def test_the_commands_count_verify_and_list_the_unknown_owners(tmp_path, capsys):
    source = str(write(tmp_path / "in.parquet", table([["ana"], ["x"], [MARKER, MARKER], [MARKER, "ana"]])))
    (tmp_path / "known.csv").write_text("User ID\nana\n")
    flags, output = ["--capacity=9", f"--known-users={tmp_path}/known.csv"], str(tmp_path / "out.parquet")
    assert main(["bound", source, "--output", output, "--report", str(page := tmp_path / "a.html"), *flags]) == 0
    assert "not in known_users: 2. They cost 3 records." in page.read_text()
    assert "3 of 4 records have an owner who is not in known_users" in page.read_text()
    assert [main(["check", file, *flags]) for file in (output, source)] == [0, 1]
    assert main(["check", source, "--capacity=9", "--known-users=false"]) == 0
    for day, owner in enumerate(["x", "ana"], 1):  # each version answers for the records that it added
        Attempt(tmp_path, table([[owner]], [day]), capacity=9, mode="append", day=day).complete()
        assert main(["check", str(tmp_path / "dataset"), *flags]) == (owner == "x")
    strict = "--on-missing-owner=error"
    assert main(["inspect", source, *flags, strict, "--write-unknown", str(listed := tmp_path / "unknown.csv")]) == 0
    assert list(csv.reader(listed.read_text().splitlines())) == [["user_id", "records"], [MARKER, "2"], ["x", "1"]]
    said = "".join(capsys.readouterr())
    assert re.search(r"FAILED .* is in known_users", said)
    assert "marker" not in said + page.read_text()
