"""Owners who get no cap and no guarantee."""

import random

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.errors import NothingToDo
from contribution_bounding.options import Options
from contribution_bounding.report.page import render_findings
from contribution_bounding.report.sections import Findings
from tests.pipeline.test_requests import MODES, command, dataset, open_versions, run  # noqa: F401
from tests.support.helpers import MARKER, ORDERS, manifests, table, write

# ruff: noqa: F811

MAILS = {1: [MARKER, "a"], 2: [MARKER, "b"], 3: [MARKER], 4: [MARKER], 5: ["c"]}
COUNTS = "Exempt owners, who have no cap and no guarantee: 1. Records with no protected owner: 2."


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("groups", [{}, {"group_column": "month", "group_capacity": 1}])
def test_the_others_are_bounded_as_if_the_exempt_were_not_there(order, groups):
    chance = random.Random(1)
    owners = [chance.sample(range(12), chance.randint(1, 3)) for _ in range(80)]
    records = table(owners, month=[n % 2 for n in range(80)], weight=[n % 7 for n in range(80)]).drop_columns("owners")
    links = [
        {"record_id": n, "owner": user, "rank": chance.random()} for n, users in enumerate(owners) for user in users
    ]
    options = {"order": order, "weight_column": "weight" if order == "weight" else None, **groups}

    result = bound(records, 2, ownership=pa.Table.from_pylist(links), exempt=[0, "1", 99], **options)
    protected = pa.Table.from_pylist([link for link in links if link["owner"] > 1])
    expected = bound(records, 2, ownership=protected, on_missing_owner="keep", **options)
    assert result.records == expected.records
    assert result.summary["max_contribution"] == 2
    assert result.summary["exempt_owners"] == 2
    assert result.summary["records_missing_owner"] == 0
    assert result.summary["records_without_protected_owner"] == sum(max(users) < 2 for users in owners)


def test_an_opt_out_beats_an_exemption_under_any_id():
    records = table(list(MAILS.values()), list(MAILS))
    options = {"exempt": ["list"], "aliases": {"list": MARKER}}
    summary = bound(records, 1, capacities={MARKER: 1}, **options).summary
    assert summary["records_kept"] == 5
    assert summary["unmatched_capacities"] == 0
    assert bound(records, 1, capacities={MARKER: 0}, **options).records["record_id"].to_pylist() == [5]


@MODES
def test_the_check_the_manifest_and_the_report_know_them(run, dataset, mode):
    attempt = run(MAILS, 1, mode, capacity=1, exempt=[MARKER])
    manifest = attempt.complete()
    counted = ("format_version", "records", "users", "max_contribution", "exempt_owners")
    assert [manifest[name] for name in counted] == [3, 5, 3, 1, 1]
    assert manifest["records_without_protected_owner"] == 2
    assert "marker" not in str(manifest)
    page = render_findings(Findings.of(attempt.bounded, attempt.result), "run")
    assert COUNTS in page
    assert "Nobody but the exempt owners is over" in page
    assert command("check", dataset)["exempt_owners"] == 1

    command("withdraw", dataset, users=["a"])
    assert open_versions(dataset) == {2: [2, 3, 4, 5]}
    command("withdraw", dataset, users=[MARKER])
    assert open_versions(dataset) == {3: [5]}
    assert manifests(dataset)[-1]["exempt_owners"] == 0


def test_the_check_holds_an_owner_to_the_cap_who_is_not_on_its_own_list(run):
    attempt = run(MAILS, 1, "replace", exempt=[MARKER]).bound()
    attempt.options = Options.parse(capacity=2, exempt=["a"])
    assert attempt.check().failed == {"within_capacity"}
    attempt.options = Options.parse(capacity=2)
    with pytest.raises(BoundingError, match="bounded with exempt owners"):
        attempt.check()


def test_an_exemption_is_never_inherited(run, tmp_path):
    run(MAILS, 1, "replace", exempt=[MARKER]).complete()
    assert run(MAILS, 2, "replace").complete()["records"] == 3


def test_an_append_run_must_say_what_becomes_of_them(run):
    run(MAILS, 1, exempt=[MARKER]).complete()
    with pytest.raises(BoundingError, match="An exemption is not inherited"):
        run({}, 2).bound()
    with pytest.raises(NothingToDo):
        run({}, 2, exempt=[MARKER]).bound()
    assert run({}, 2, exempt=[MARKER, "c"]).complete()["exempt_owners"] == 2
    capped = run({}, 3, exempt=[]).complete()
    assert capped["records_withdrawn"] == 2
    assert capped["max_contribution"] == 2


def test_the_commands_take_a_file(tmp_path, capsys):
    source, output = write(tmp_path / "in.parquet", table(list(MAILS.values()))), tmp_path / "out.parquet"
    (exempt := tmp_path / "exempt.csv").write_text(f"User_ID\n{MARKER.upper()}\n")
    assert main(["bound", str(source), f"--output={output}", "--capacity=1", f"--exempt={exempt}"]) == 0
    assert main(["check", str(output), "--capacity=1", f"--exempt={exempt}"]) == 0
    assert capsys.readouterr().out.count(COUNTS) == 2
    assert main(["check", str(output), "--capacity=1"]) == 1
