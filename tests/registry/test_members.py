"""Joining, the shared rules, and what happens when a registry or a member is not where it was."""

import json
import re
import shutil
from unittest import mock

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.documents import Ceiling
from contribution_bounding.core.people import EXEMPT
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.publishing.membership import follow_registry
from tests.pipeline.test_requests import command
from tests.pipeline.test_rules import Crash
from tests.registry.company import exact_epsilon
from tests.release.releases import HERE
from tests.support.helpers import MARKER, table, write
from tests.support.pipeline import on_day

MAIL, CHAT = [[MARKER, "bo"], [MARKER], ["cy"]], [["bo"], [MARKER, "di"], ["di"]]


@pytest.fixture
def both(company):
    company.publish("mail", MAIL, mode="append")
    company.publish("chat", CHAT)
    for name in ("mail", "chat"):
        company.train(name)
    return company


def test_one_erasure_reaches_every_member_and_one_that_joins_later(both):
    done = command("withdraw", both.registry, "--delete", "--reference=R-7", users=[MARKER, "nobody"])
    receipt = done["receipt"]
    assert (done["users"], done["unmatched_user_rows"], receipt["records"], receipt["reference"]) == (2, [2], 3, "R-7")
    listed = [
        (item["dataset"], item["versions_deleted"], item["training_runs"][0]["run"]) for item in receipt["members"]
    ]
    assert listed == [(str(both.folder / "mail"), [1], 1), (str(both.folder / "chat"), [1], 2)]
    assert (both.held_by("mail"), both.held_by("chat")) == ({2}, {0, 2})
    assert all(map(both.opens, ("mail", "chat")))
    assert both.charged(MARKER) == [[2, 1]]  # what was spent outlasts the erasure

    both.publish("wiki", [[MARKER], ["ed"]])
    assert both.held_by("wiki") == {1}
    stored = (file for file in both.registry.rglob("*") if file.is_file() and "_ledger" not in file.parts)
    assert not any(b"marker" in file.read_bytes() for file in stored)


def test_a_dataset_that_joins_brings_its_runs_and_aliases_and_loses_who_was_erased(company):
    company.publish("chat", CHAT, aliases={"d": "di"})
    command("withdraw", company.registry, users=["cy"])
    old = [["b"], ["bo"], ["cy"], ["d"], ["ed"]]
    company.publish("mail", old, registry=None, aliases={"b": "bo"})
    company.train("mail")
    command("withdraw", company.folder / "mail", users=["ed"])

    manifest = company.publish("mail", old)
    assert manifest["format_version"] == 4
    assert "other members may still hold: 1." in manifest["warnings"][0]
    assert "repeat the erasure" in manifest["warnings"][1]
    assert (company.held_by("mail"), company.opens("mail", 2)) == ({0, 1, 3}, False)
    assert company.charged("bo", "di", "cy") == [[2], [1], [1]]
    assert company.publish("mail", old, registry=None)["format_version"] == 4  # it remembers


def test_a_member_out_of_reach_is_named_stays_closed_and_is_finished_by_a_repeat(both):
    (both.folder / "mail").rename(both.folder / "away")
    assert f"{both.folder / 'mail'}: " in command("withdraw", both.registry, "--delete", users=[MARKER], code=2)
    assert both.held_by("chat") == {0, 2}
    (answer,) = command("lookup", both.registry, users=[MARKER])
    assert (len(answer["runs"]), len(answer["members"]), len(answer["members_not_reached"])) == (2, 1, 1)

    (both.folder / "away").rename(both.folder / "mail")
    assert "until it has applied" in command("versions", both.folder / "mail")[0]["closed_because"]
    assert not both.opens("mail")
    receipt = command("withdraw", both.registry, "--delete", users=[MARKER])["receipt"]
    assert [item["versions_deleted"] for item in receipt["members"]] == [[1], [1]]
    assert both.opens("mail")


def test_a_member_that_was_deleted_can_be_given_up_and_its_runs_still_count(both):
    gone = ("prune", both.registry, "--gone", str(both.folder / "mail"), "--yes")
    assert "Delete it first" in command(*gone, code=2)
    shutil.move(both.folder / "mail", both.folder / "backup")
    command(*gone)
    done = command("withdraw", both.registry, "--delete", users=["cy"])
    assert (len(done["members"]), done["unmatched"]) == (1, 0)
    assert [run["run"] for run in done["receipt"]["training_runs"]] == [1]
    assert both.charged("bo") == [[1, 1]]
    assert not both.opens("backup")


def test_lookup_gives_each_person_their_own_epsilon(both):
    answers = command("lookup", both.registry, users=[MARKER, "bo", "cy", "nobody"])
    for answer, shares in zip(answers, [(1, 0.5), (0.5, 0.5), (0.5,)], strict=False):
        assert 1 <= answer["epsilon"] / exact_epsilon(*shares) < 1.003
    assert [(run["run"], run["records"]) for run in answers[0]["runs"]] == [(1, 2), (2, 1)]
    assert [[item["record_id"] for item in member["records"]] for member in answers[0]["members"]] == [
        ["0", "1"],
        ["1"],
    ]
    assert (answers[3]["epsilon"], answers[3]["runs"]) == (0, [])
    assert (
        command("versions", both.folder / "chat")[0]["overview"]["spending"]["composed_epsilon"]
        == answers[0]["epsilon"]
    )


def test_a_late_alias_is_counted_into_every_run_and_a_shared_record_only_once(both):
    both.publish("wiki", [["ed"]], aliases={"bo": MARKER})
    assert both.charged(MARKER) == [[2, 2]]
    both.publish("wiki", [["ed"]], aliases={"cy": MARKER})  # and omitting the first ends nothing
    assert both.charged(MARKER) == [[3, 2]]
    assert (both.opens("mail", 1), both.opens("mail"), len(both.held_by("mail"))) == (False, True, 2)


def test_an_alias_counts_at_once_in_a_member_that_is_out_of_reach(both):
    (both.folder / "mail").rename(both.folder / "away")
    both.publish("chat", CHAT, aliases={"bo": MARKER})
    assert both.charged(MARKER) == [[3, 2]]  # the record that both ids own counts twice, until mail counts again


def test_only_a_command_ends_an_alias(both, tmp_path):
    both.publish("chat", CHAT, aliases={"cy": "bo"})
    with pytest.raises(BoundingError, match="readmit REGISTRY --aliases"):
        both.publish("chat", CHAT, aliases={"cy": "di"})
    (tmp_path / "wrong.csv").write_text("alias\nCy\n")
    assert command("readmit", both.registry, "--aliases", str(tmp_path / "wrong.csv"))["aliases_ended"] == 1
    assert both.charged("bo", "cy") == [[1, 1], [1, 0]]
    both.publish("chat", CHAT, aliases={"cy": "di"})
    assert both.charged("bo", "di") == [[1, 1], [1, 2]]


def test_a_late_owner_is_counted_into_earlier_runs(company):
    def read(owners):
        rows = table(owners, at=pa.array([on_day(0)] * 2, pa.timestamp("us", "UTC")))
        company.publish("mail", rows, mode="append", on_changed="update", window=(0, 1))

    read([["ana"], ["bo"]])
    company.train("mail")
    read([["ana", "bo"], ["bo", "cy"]])
    assert company.charged("ana", "bo", "cy") == [[1], [2], [1]]


def test_a_late_owner_counts_at_once_if_their_run_dies_before_its_member_knows(both):
    with mock.patch("contribution_bounding.publishing.rule_log._commit", side_effect=Crash), pytest.raises(Crash):
        both.publish("chat", [["bo", "cy"], *CHAT[1:]])
    assert (both.charged("cy"), both.opens("chat"), both.opens("mail")) == ([[1, 1]], False, True)
    both.publish("wiki", [["ed"]])
    assert (both.charged("cy"), both.opens("chat")) == ([[1, 1]], True)


def test_neither_readmission_undoes_the_other_withdrawal(both):
    assert command("withdraw", both.folder / "chat", users=["bo"])["not_in_registry"] == str(both.registry)
    assert both.held_by("mail") == {0, 1, 2}
    command("withdraw", both.registry, users=["bo"])
    assert "Readmit them there" in command("readmit", both.folder / "chat", users=["bo"], code=2)
    assert command("readmit", both.registry, users=["bo"])["opt_outs_lifted"] == 1
    for name in ("chat", "wiki"):
        both.publish(name, CHAT)
    assert (both.held_by("chat"), both.held_by("wiki")) == ({1, 2}, {0, 1, 2})


def test_the_guard_against_the_wrong_file_holds_for_each_member(both):
    refusal = command("withdraw", both.registry, "--max-share-withdrawn=0.5", users=["di"], code=2)
    assert f"2 of the 3 records of version 1 of {both.folder / 'chat'}" in refusal
    assert not both.shared.state.rules.withdrawn
    assert "belongs to one dataset" in command("withdraw", both.registry, records=[1], code=2)


def test_the_lowest_ceiling_holds_until_its_own_member_raises_it(company):
    company.publish("mail", MAIL, ceiling=[4, 1e-5], registry=None)
    company.publish("mail", MAIL)
    company.publish("chat", CHAT, ceiling=[9])
    assert company.shared.registry.ceiling == Ceiling(4, 1e-6)
    company.publish("mail", MAIL, ceiling=[20])
    assert company.shared.registry.ceiling == Ceiling(9, 1e-6)


def test_an_exempt_owner_has_no_epsilon_and_is_in_no_figure(company):
    company.publish("mail", [["list", "ana"], ["list"], ["list"]], exempt=["list"])
    company.train("mail")
    assert company.charged("list", "ana") == [[EXEMPT], [1]]
    exempt, capped = command("lookup", company.registry, users=["list", "ana"])
    assert (exempt["epsilon"], exempt["runs"][0]["records"]) == (None, None)
    spending = command("versions", company.folder / "mail")[0]["overview"]["spending"]
    assert spending["composed_epsilon"] == capped["epsilon"]
    assert "exempt in run 1" in spending["not_covered"][0]


def test_a_run_whose_owners_are_unknown_is_charged_to_everybody(company):
    company.publish("mail", MAIL, registry=None)
    company.train("mail")
    company.publish("mail", MAIL, registry=None)
    next(iter(sorted(company.folder.glob("mail/_ledger/*-for-1/part*")))).write_bytes(b"damaged")
    company.publish("mail", MAIL)
    assert company.charged("cy", "stranger") == [[2], [2]]


@pytest.mark.parametrize("options", [{"exact_ids": True}, {"owner_pattern": r"\w+"}])
def test_members_that_match_ids_differently_are_refused(both, options):
    for name in ("wiki", "chat"):
        with pytest.raises(BoundingError, match=f"another {next(iter(options))} than the members"):
            both.publish(name, [["ed"]], **options)
    assert len(both.shared.registry.members) == 2


def test_a_registry_is_no_dataset_and_a_member_has_only_one(both):
    for name, registry, refusal in [
        ("registry", None, "is a registry"),
        ("wiki", both.folder / "chat", "is a dataset"),
        ("wiki", both.folder / "wiki", "is a dataset"),
        ("chat", both.folder / "other", "cannot join another"),
    ]:
        with pytest.raises(BoundingError, match=refusal):
            both.publish(name, CHAT, registry=registry)


@pytest.mark.parametrize(
    "lost",
    ["", "_ledger/_digest_key", "opt_outs/00000002.json", "opt_outs/00000003.json", "_ledger/entry-*/users.parquet"],
)
def test_an_unreadable_registry_stops_runs_with_its_cause_and_nothing_is_lost(both, lost):
    command("withdraw", both.registry, users=["cy"])
    place = next(both.registry.glob(lost)) if lost else both.registry
    place.rename(both.folder / "backup")
    for name in ("chat", "wiki")[: 2 if lost else 1]:
        with pytest.raises(BoundingError, match=r"registry.*Restore it"):
            both.publish(name, CHAT)
    assert not place.exists()
    assert both.opens("chat") == lost.startswith("_ledger")  # trainers do not read the ledger
    (both.folder / "backup").rename(place)
    assert both.publish("chat", CHAT)["version"] == 2


def test_a_table_of_counts_is_never_passed_over_and_its_member_writes_it_again(both):
    file = min(both.registry.glob("people/*/0*"), key=lambda path: path.stat().st_mtime)
    file.write_bytes(file.read_bytes()[:-1])
    assert "is damaged. Delete it" in command("lookup", both.registry, users=["bo"], code=2)
    file.unlink()
    with pytest.raises(BoundingError, match=r"lacks the counts of version 1 of .*mail"):
        both.train("chat")
    with pytest.raises(NothingToDo):
        both.publish("mail", MAIL, mode="append")
    assert both.charged(MARKER) == [[2, 1]]


def test_both_can_move_but_a_copy_is_refused(both):
    shutil.copytree(both.folder / "chat", both.folder / "moved")
    with pytest.raises(BoundingError, match="is a copy of the member"):
        both.publish("moved", CHAT)
    shutil.rmtree(both.folder / "chat")
    both.registry = both.registry.rename(both.folder / "elsewhere")
    both.publish("moved", CHAT)
    with pytest.raises(NothingToDo):
        both.publish("mail", MAIL, mode="append")
    command("withdraw", both.registry, users=["bo"])
    assert (both.held_by("moved"), both.held_by("mail")) == ({1, 2}, {1, 2})


@pytest.mark.parametrize(
    "stored",
    sorted(path.parent for path in HERE.glob("*/datasets/*/privacy")),
    ids=lambda path: f"{path.parts[-3]}-{path.name}",
)
def test_what_a_release_has_spent_comes_along(company, stored):
    shutil.copytree(stored, company.folder / "old")
    dataset = company.dataset("old")
    follow_registry(dataset, locate(company.registry), OwnerReading.of(dataset.manifests()[-1].options))
    runs = [json.loads(file.read_text()) for file in sorted(stored.glob("privacy/0*.json"))]
    spending = command("versions", company.folder / "old")[-1]["overview"]["spending"]
    assert spending["training_runs"] + spending["other_runs"] == len(runs)
    assert max(run["epsilon"] for run in runs) * 0.99 <= spending["composed_epsilon"]


def test_a_registry_from_an_older_backup_is_refused_even_once_it_has_as_many_entries(both):
    shutil.copytree(both.registry, both.folder / "backup")
    command("withdraw", both.registry, users=["cy"])
    shutil.rmtree(both.registry)
    (both.folder / "backup").rename(both.registry)
    assert "newer backup" in command("withdraw", both.registry, users=["bo"], code=2)
    assert not any(map(both.opens, ("mail", "chat")))


def test_the_loss_of_the_last_run_stops_every_member_until_its_copy_is_put_back(both):
    (both.registry / "privacy/00000002.json").unlink()
    with pytest.raises(BoundingError, match="has lost a run") as refusal:
        both.train("mail")
    shutil.copy(re.search(r"Copy (\S+) into", str(refusal.value))[1], both.registry / "privacy")
    assert both.charged("di") == [[0, 2]]


def test_the_files_of_a_killed_first_run_are_in_the_receipt(both):
    both.attempt("wiki", [[MARKER]]).bound()
    write(both.folder / "wiki/versions/killed-for-1/part-00000.parquet", table([[MARKER]]))
    receipt = command("withdraw", both.registry, "--delete", users=[MARKER])["receipt"]
    assert receipt["folders_left"] == receipt["members"][2]["folders_left"] == 1


@pytest.mark.parametrize("mode", ["replace", "append"])
def test_another_member_s_alias_holds_the_merged_person_to_their_limit(company, mode):
    company.publish("mail", [["ana"], ["x"], ["x"], *[["bo"]] * 3], capacity=3, capacities={"ana": 1}, mode=mode)
    company.publish("chat", CHAT, aliases={"x": "ana"})
    assert (company.opens("mail", 1), company.opens("mail"), len(company.held_by("mail"))) == (False, True, 4)


def test_an_owner_whom_a_later_snapshot_names_is_charged_for_every_earlier_one(company):
    for owners in ([["ana"], ["bo"]], [["ana"], ["bo"]], [["ana", "bo"], ["bo", "cy"]]):
        company.publish("chat", owners)
        company.train("chat")
    assert company.charged("ana", "bo", "cy") == [[1, 1, 1], [2, 2, 2], [1, 1, 1]]
    company.publish("chat", [["ana"], ["bo"]])
    company.train("chat")
    assert command("lookup", company.registry, users=["cy"])[0]["runs_not_charged"] == [4]


@pytest.mark.parametrize(
    ("before", "charged"), [({"exact_ids": True}, [4, EXEMPT, 0]), ({"owner_pattern": r"\w+"}, [2, EXEMPT, 2])]
)
def test_runs_under_other_ids_are_counted_again_or_else_named(company, before, charged):
    owners = [[user] for user in ("Ana", "Ana", "ana", "ana", "list", "list", "list")]
    company.publish("mail", owners, registry=None, exempt=["list"], **before)
    company.train("mail")
    for registry in (None, company.registry):
        company.publish("mail", owners, registry=registry)
    assert company.charged("ana", "list", "stranger") == [[records] for records in charged]
    (answer,) = command("lookup", company.registry, users=["ana"])
    assert ("earlier owner_pattern" in " ".join(answer["not_covered"])) == ("owner_pattern" in before)


def test_a_copy_of_the_registry_takes_no_request_and_no_member(both):
    copy = shutil.copytree(both.registry, both.folder / "backup")
    for name in ("withdraw", "readmit", "lookup"):
        assert f"follow the registry {both.registry}" in command(name, copy, users=["bo"], code=2)
    with pytest.raises(BoundingError, match="follow the registry"):
        both.publish("wiki", CHAT, registry=copy)
    assert len(list(copy.glob("opt_outs/*"))) == 2


def test_a_mistyped_registry_can_be_corrected_until_it_is_used(both):
    command("withdraw", both.registry, users=["bo"])
    both.publish("wiki", CHAT, registry=None)
    both.train("wiki")
    assert "new registry" in both.publish("wiki", CHAT, registry=both.folder / "regisrty")["warnings"][0]
    assert "repeat the erasure" in both.publish("wiki", CHAT)["warnings"][0]
    assert (both.held_by("wiki"), both.charged("di")) == ({1, 2}, [[0, 2, 2]])

    both.publish("blog", CHAT, registry=both.folder / "another")
    both.train("blog")
    with pytest.raises(BoundingError, match="cannot join another"):
        both.publish("blog", CHAT)
    with pytest.raises(BoundingError, match="is a file"):
        both.publish("news", CHAT, registry=write(both.folder / "file.parquet", table(CHAT)))


def test_the_run_that_gives_an_erased_person_a_new_alias_says_to_erase_again(both):
    command("withdraw", both.registry, "--delete", users=["ed"])
    assert "repeat that erasure" in both.publish("chat", CHAT, aliases={"cy": "ed"})["warnings"][0]
    assert command("withdraw", both.registry, "--delete", users=["ed"])["receipt"]["members"][0][
        "versions_deleted"
    ] == [1]


def test_records_that_were_bounded_without_the_registry_are_held_to_it(both):
    command("withdraw", both.registry, users=["bo"])
    attempt = both.attempt("wiki", CHAT, registry=None).bound().check()
    attempt.registry = locate(both.registry)
    with pytest.raises(BoundingError, match="Give the bounding task registry too"):
        attempt.publish()
