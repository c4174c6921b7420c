"""Aliases, limits, consent lists and ways of reading ids, which a dataset must remember in any order of runs."""

import json
import re
import shutil
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.release.releases import HERE
from tests.support.helpers import MARKER, manifests, table
from tests.support.pipeline import Attempt

# ruff: noqa: F811

TWO_IDS = {1: ["ana"], 2: ["ana"], 3: ["a.r"], 4: ["a.r"], 5: ["bo"]}


def skip(attempt):
    with pytest.raises(NothingToDo):
        attempt.bound()


def latest_records(dataset):
    (version,) = (item["version"] for item in command("versions", dataset) if item["latest"])
    return open_versions(dataset)[version]


class TestAliases:
    def test_one_that_comes_without_a_record_publishes_the_true_b(self, run, dataset):
        run(TWO_IDS, 1, capacity=4).complete()
        assert run({}, 2, capacity=4, aliases={"a.r": "ana"}).complete()["max_contribution"] == 4
        old = command("versions", dataset)[0]
        assert old["closed_because"] == "Later aliases or added owners raise its b from 2 to 4."
        assert old["true_max_contribution"] == 4
        assert main(["check", str(dataset), "--dataset-version=1"]) == 1
        assert command("withdraw", dataset, users=["ana"])["records_withdrawn"] == 4

    def test_one_that_changes_no_count_closes_nothing_and_is_inherited(self, run, dataset):
        run({1: ["ana"], 2: ["bo"]}, 1).complete()
        skip(run({}, 2, aliases={"a.r": "ana"}))
        run({3: ["a.r"], 4: ["a.r"]}, 3).complete()
        assert [len(records) for records in open_versions(dataset).values()] == [2, 3]

    def test_one_from_a_backfill_cuts_the_latest_snapshot_down(self, run, dataset):
        run(TWO_IDS, 9, "replace").complete()
        run({7: ["cy"]}, 1, "replace", aliases={"a.r": "ana"}).complete()
        assert list(open_versions(dataset)) == [2, 3]
        assert len(latest_records(dataset)) == 3
        assert command("check", dataset)["passed"]

    def test_a_waiting_run_that_did_not_know_one_is_not_published(self, run):
        run({5: ["bo"]}, 1, "replace").complete()
        waiting = run(TWO_IDS, 9, "replace").bound().check()
        run({5: ["bo"]}, 2, "replace", aliases={"a.r": "ana"}).complete()
        with pytest.raises(RaceLostError):
            waiting.publish()

    @MODES
    def test_a_corrected_one_takes_no_opt_out_along(self, run, dataset, mode):
        run({1: ["ana"], 5: ["bo"]}, 1, mode, aliases={"a.r": "ana"}).complete()
        command("withdraw", dataset, users=["ana"])
        manifest = run({1: ["ana"], 5: ["bo"], 6: ["a.r"]}, 2, mode, aliases={"a.r": "bo"}).complete()
        assert latest_records(dataset) == [5, 6]
        assert manifest["warnings"] == [
            "Aliases that were dropped or corrected: 1.",
            "Ids that were out only through those aliases, and may now be published: 1.",
        ]

    def test_correcting_one_that_is_itself_opted_out_is_refused_and_the_advice_works(self, run, dataset):
        run(TWO_IDS, 1, "replace", aliases={"a.r": "ana"}).complete()
        command("withdraw", dataset, users=["ana", "a.r"])
        with pytest.raises(BoundingError, match="That user would be out too"):
            run(TWO_IDS, 2, "replace", aliases={"a.r": "bo"}).bound()
        run(TWO_IDS, 3, "replace", aliases={"a.r": "a.r"}).complete()
        command("readmit", dataset, users=["a.r"])
        run(TWO_IDS, 4, "replace", capacity=3, aliases={"a.r": "bo"}).complete()
        assert latest_records(dataset) == [3, 4, 5]

    def test_a_backfill_drops_none_and_cannot_contradict_one(self, run):
        run(TWO_IDS, 9, "replace", aliases={"a.r": "ana"}).complete()
        assert run(TWO_IDS, 1, "replace", aliases={}).complete()["records"] == 3
        assert run(TWO_IDS, 1, "replace", aliases={"ana": "a.r"}).complete()["records"] == 3
        with pytest.raises(BoundingError, match="Only a run for the newest data can correct an alias"):
            run(TWO_IDS, 1, "replace", aliases={"a.r": "bo"}).bound()

    @pytest.mark.parametrize("aliases", [None, {}])
    def test_the_other_ids_of_a_user_who_is_out_stay_out(self, run, dataset, aliases):
        run(TWO_IDS, 1, "replace", capacities={"ana": 0}, aliases={"a.r": "ana"}).complete()
        run(TWO_IDS, 2, "replace", capacities={"ana": 0}, aliases=aliases).complete()
        assert open_versions(dataset) == {1: [5], 2: [5]}

    def test_one_that_lands_just_before_a_commit_closes_that_version(self, run, dataset, monkeypatch):
        run({5: ["bo"]}, 1, "replace").complete()
        racing, commit = run(TWO_IDS, 9, "replace").bound().check(), Dataset.commit

        def overtaken(*arguments):
            monkeypatch.undo()
            run({5: ["bo"]}, 2, "replace", aliases={"a.r": "ana"}).bound()
            return commit(*arguments)

        monkeypatch.setattr(Dataset, "commit", overtaken)
        racing.publish()
        assert [item["true_max_contribution"] for item in command("versions", dataset)] == [1, 4, 2]
        assert list(open_versions(dataset)) == [1, 3]

    def test_a_correction_lowers_the_true_b_again_but_an_omission_does_not(self, run, dataset):
        def true_b_after(day, aliases):
            run(TWO_IDS, day, "replace", aliases=aliases).complete()
            return command("versions", dataset)[0]["true_max_contribution"]

        tables = [None, {"a.r": "ana"}, {}, {"a.r": "ana"}, {"a.r": "a.r"}]
        assert [true_b_after(day, aliases) for day, aliases in enumerate(tables)] == [2, 4, 4, 4, 2]

    def test_dropping_one_of_an_exempt_owner_reveals_the_b(self, run, dataset):
        run(TWO_IDS, 1, "replace", capacity=1, exempt=["a.r"], aliases={"ana": "a.r"}).complete()
        run(TWO_IDS, 2, "replace", capacity=1, exempt=["a.r"], aliases={}).complete()
        assert (
            command("versions", dataset)[0]["closed_because"]
            == "Later aliases or added owners raise its b from 1 to 2."
        )

    def test_a_waiting_run_does_not_bring_back_one_that_it_only_inherited(self, run, dataset):
        run(TWO_IDS, 5, "replace", aliases={"a.r": "ana"}).complete()
        waiting = run(TWO_IDS, 1, "replace", aliases={}).bound().check()
        run(TWO_IDS, 9, "replace", aliases={}).complete()
        waiting.publish()
        assert len(latest_records(dataset)) == 5

    def test_those_of_format_2_are_inherited_and_enter_the_log(self, tmp_path):
        dataset = shutil.copytree(HERE / "c05e9bb/datasets/erased", tmp_path / "dataset")
        records = table([["old-user4"]] * 4 + [["new"]], list(range(900, 905)), label=[0, 0, 1, 1, 0])
        options = {"mode": "append", "capacity": 3, "day": 9, "group_column": "label", "group_capacity": 2}
        manifest = Attempt(tmp_path, records, **options).complete()
        assert manifest["max_contribution"] == 3
        assert manifest["format_version"] == 3
        assert Dataset(locate(dataset)).log_entries([])[-1].aliases


class TestLimits:
    @pytest.mark.parametrize("later", [{"day": 6}, {"day": 3, "capacities": {"ana": 3}}, {"day": 3, "capacities": {}}])
    def test_one_that_comes_with_a_skipped_run_holds(self, run, dataset, later):
        run({1: ["ana"]}, 1, capacity=3).complete()
        skip(run({}, 5, capacity=3, capacities={"ana": 1}))
        run({2: ["ana"], 3: ["ana"], 4: ["bo"]}, capacity=3, **later).complete()
        assert latest_records(dataset) == [1, 4]

    def test_a_run_for_the_newest_data_raises_one(self, run, dataset):
        run({1: ["ana"]}, 1, capacities={"ana": 1}).complete()
        run({2: ["ana"], 3: ["ana"]}, 2, capacities={"ana": 3}).complete()
        assert latest_records(dataset) == [1, 2, 3]
        assert "Personal limits that were ended: 1." in run({}, 3, capacities={"bo": 1}).complete()["warnings"]

    def test_a_refused_run_says_that_it_has_recorded_none(self, run):
        run({1: ["ana"]}, 1).complete()
        with pytest.raises(BoundingError, match=r"other owners.* limits and aliases are not recorded"):
            run({1: ["bo"]}, 2, capacities={"ana": 1}).bound()

    @pytest.mark.parametrize(("mode", "most"), [("append", 3), ("replace", 2)])
    def test_a_high_one_is_inherited_only_where_records_would_be_lost(self, run, dataset, mode, most):
        rows = {1: ["ana"], 2: ["ana"], 3: ["ana"]}
        run(rows, 1, mode, capacities={"ana": 3}).complete()
        assert run(rows | {4: ["bo"]}, 2, mode).complete()["max_contribution"] == most
        assert command("check", dataset)["passed"]

    def test_a_backfill_grants_none_above_the_capacity_and_says_so(self, run, dataset):
        run({1: ["ana"]}, 9).complete()
        manifest = run({2: ["ana"], 3: ["ana"]}, 1, capacities={"ana": 9}).complete()
        assert manifest["max_contribution"] == 2
        assert "Personal limits that were not raised" in manifest["warnings"][0]
        skip(run({4: ["ana"]}, 10))

    def test_a_backfill_with_a_low_capacity_drops_none(self, run):
        run({1: ["ana"]}, 9, capacity=5, capacities={"ana": 1}).complete()
        skip(run({}, 1, capacity=1, capacities={}))
        skip(run({2: ["ana"]}, 10, capacity=5))

    def test_a_window_that_ends_in_the_future_freezes_none(self, run):
        today = (datetime.now(UTC) - datetime(2026, 1, 1, tzinfo=UTC)).days
        run({1: ["ana"]}, 1).complete()
        skip(run({}, today + 999, capacities={"ana": 1}))
        assert run({2: ["ana"]}, today + 2, capacities={}).complete()["records"] == 2

    def test_those_of_format_2_are_known_only_once_a_run_for_the_newest_data_has_stated_them(self, run, dataset):
        run({1: ["ana"], 2: ["ana"], 3: ["ana"], 4: ["cy"]}, 5, capacities={"ana": 3}).complete()
        (dataset / "opt_outs/00000001.json").unlink()  # which makes it a dataset as format 2 wrote it
        shutil.rmtree(next(dataset.glob("_ledger/opt-outs-*")))
        as_format_2 = manifests(dataset)[0] | {"format_version": 2, "opt_outs_read": 0}
        (dataset / "manifests/00000001.json").write_text(json.dumps(as_format_2))
        skip(run({}, 1, capacities={"ana": 3, "bo": 1}))
        with pytest.raises(BoundingError, match="recorded only the opt-outs"):
            run({}, 6).bound()
        assert command("withdraw", dataset, users=["cy"])["records_withdrawn"] == 1
        skip(run({}, 7, capacities={"ana": 3}))
        skip(run({}, 8))

    def test_a_run_that_repeats_an_opt_out_keeps_a_waiting_run_from_lifting_it(self, run):
        run(ROWS, 1, "replace", capacities={MARKER: 0}).complete()
        waiting = run(ROWS, 9, "replace", capacities={}).bound().check()
        run(ROWS, 5, "replace", capacities={MARKER: 0}).bound()
        with pytest.raises(RaceLostError):
            waiting.publish()
        assert waiting.bound().check().publish()["records"] == 2


class TestConsentLists:
    @MODES
    @pytest.mark.parametrize("first", [{}, {"capacity": 0, "capacities": {MARKER: 2, "b": 2, "c": 2}}])
    def test_a_user_who_is_off_the_list_has_opted_out(self, run, dataset, mode, first):
        run(ROWS, 1, mode, **first).complete()
        attempt = run(ROWS, 2, mode, capacity=0, capacities={"b": 2, "c": 2}).bound()
        assert open_versions(dataset) == {}
        attempt.check().publish()
        assert "consent list" in run(ROWS | {4: [MARKER], 5: ["c"]}, 3, mode).complete()["warnings"][-1]
        assert latest_records(dataset) == [2, 3, 5]

    def test_an_older_list_takes_nobody_off_and_puts_nobody_on(self, run, dataset):
        run({1: ["new"], 2: ["both"]}, 9, capacity=0, capacities={"new": 2, "both": 2}).complete()
        rows = {3: ["left"], 4: ["both"]}
        with pytest.raises(BoundingError, match="Only a run for the newest data can take a user off the list"):
            run(rows, 1, capacity=0, capacities={"left": 2, "both": 2}).bound()
        run(rows, 1, capacity=0, capacities={"left": 2, "both": 2, "new": 2}).complete()
        assert latest_records(dataset) == [1, 2, 4]

    def test_a_waiting_run_opts_out_nobody_who_has_joined_since(self, run, dataset):
        run(ROWS, 1, "replace", capacity=0, capacities={"b": 2}).complete()
        waiting = run(ROWS, 2, "replace", capacity=0, capacities={"b": 2}).bound().check()
        run(ROWS, 3, "replace", capacity=0, capacities={"b": 2, "c": 2}).complete()
        with pytest.raises(RaceLostError):
            waiting.publish()
        assert latest_records(dataset) == [2, 3]

    def test_an_owner_can_move_from_the_list_to_the_exempt(self, run):
        run(ROWS, 1, capacity=0, capacities={MARKER: 2, "b": 9, "c": 2}).complete()
        assert run({}, 2, capacity=0, capacities={MARKER: 2, "c": 2}, exempt=["b"]).complete()["records"] == 3

    def test_a_withdrawal_takes_nobody_else_after_the_list_was_dropped(self, run, dataset):
        run(ROWS, 1, capacity=0, capacities={MARKER: 2, "b": 2, "c": 2}).complete()
        skip(run({}, 2, capacities={}))
        command("withdraw", dataset, users=["c"])
        assert latest_records(dataset) == [1, 2]

    def test_a_backfill_empties_no_dataset_after_the_list_was_dropped(self, run, dataset):
        agreed = {MARKER: 2, "b": 2, "c": 2}
        run(ROWS, 5, capacity=0, capacities=agreed).complete()
        skip(run({}, 6, capacities={}))
        with pytest.raises(BoundingError, match="a run for newer data has ended: 3"):
            run({}, 1, capacity=0, capacities=agreed).bound()
        run({4: ["d"]}, 7).complete()
        run({5: ["c"]}, 1, capacity=0, capacities=agreed | {"d": 2}).complete()
        assert latest_records(dataset) == [1, 2, 3, 4, 5]


def test_an_owner_whom_a_link_table_adds_to_a_published_record_is_refused(tmp_path, dataset):
    def attempt(ids, links, day):
        links = pa.table(list(zip(*links, strict=True)), ["record_id", "owner"])
        records = pa.table({"record_id": pa.array(ids, pa.int64())})
        return Attempt(tmp_path, records, links=links, mode="append", capacity=2, day=day)

    attempt([1, 2], [(1, "a"), (2, "b")], 1).complete()
    added = [(1, "a"), (2, MARKER)]
    with pytest.raises(BoundingError, match=r"links.parquet, row 2: .* `withdraw --records`"):
        attempt([], added, 2).bound()
    command("withdraw", dataset, records=[2])
    skip(attempt([], added, 2))


class TestReading:
    def test_a_lift_under_exact_ids_frees_no_other_spelling_later(self, run, dataset):
        rows = {1: ["Ana"], 2: ["bo"]}
        for day, user in enumerate(("ana", "Ana")):
            run(rows, day, "replace", exact_ids=True, capacities={user: 0}).complete()
        run(rows, 5, "replace").complete()
        assert latest_records(dataset) == [2]

    def test_dropping_an_owner_column_that_names_a_withdrawn_user_is_refused(self, tmp_path, dataset):
        records = table(["a", "b"], cc=[MARKER, "c"])
        Attempt(tmp_path, records, capacity=1, owner_columns=["owners", "cc"]).complete()
        command("withdraw", dataset, users=[MARKER])
        records = table(["a", "b"], [2, 3], cc=[MARKER, "c"])
        with pytest.raises(BoundingError, match="The column 'cc' names users who have opted out in 1 of"):
            Attempt(tmp_path, records, capacity=1, day=2).complete()
        assert Attempt(tmp_path, records.drop_columns("cc"), capacity=1, day=2).complete()["records"] == 2

    @pytest.mark.parametrize("between", ["\n", " ", " on behalf of ", "; "])
    def test_an_address_before_a_named_one_is_an_owner_too(self, between):
        records = table([f"ana@x.org{between}Bo Li <bo@x.org>", "bo@x.org <bo@x.org>"])
        result = bound(records, 2, capacities={"ana@x.org": 0}, owner_separator="|")
        assert result.records["record_id"].to_pylist() == [1]

    def test_a_loose_opt_out_leaves_an_exact_version(self, run, dataset):
        run({1: ["Ana"], 2: ["bo"]}, 9, "replace", exact_ids=True).complete()
        run({3: ["cy"]}, 1, "replace", capacities={"Ana": 0}).complete()
        assert latest_records(dataset) == [2]

    @pytest.mark.parametrize(
        ("cells", "before", "after"),
        [
            (["ana@x.org", "bo@x.org"], {"owner_pattern": "ana|bo"}, {}),
            (["ana/cy", "bo"], {"owner_separator": "/"}, {"owner_separator": "+"}),
        ],
    )
    def test_a_change_that_voids_an_opt_out_is_refused_however_late(self, tmp_path, dataset, cells, before, after):
        Attempt(tmp_path, table(cells, [7, 8]), capacity=1, **before).complete()
        command("withdraw", dataset, users=["ana"])
        Attempt(tmp_path, table(cells[1:]), capacity=1, day=2, **after).complete()
        with pytest.raises(BoundingError, match="With an earlier owner_pattern or owner_separator, 1 of"):
            Attempt(tmp_path, table(cells), capacity=1, day=3, **after).complete()
        assert (
            Attempt(tmp_path, table(cells), capacity=1, day=4, aliases={cells[0]: "ana"}, **after).complete()["records"]
            == 1
        )

    @pytest.mark.parametrize("rule", [{"capacities": {"ana@x.org": 1}}, {"aliases": {"ana@x.org": "bo"}}])
    def test_a_pattern_that_cuts_an_id_with_a_rule_is_refused(self, rule):
        with pytest.raises(BoundingError, match="owner_pattern matches only a part of the id of 1 of"):
            bound(table(["ana@x.org"]), 2, owner_pattern=r"\w+@\w+", **rule)
        assert len(bound(table(["cy@x.org"]), 2, owner_pattern=r"\w+@\w+", **rule).records) == 1

    def test_an_address_that_the_pattern_leaves_unread_is_a_missing_owner(self):
        records, pattern = table(["a@x.org", "a@x.org, b@y.net", "Al @ home <c@x.org>"]), r"\w+@x\.org"
        assert bound(records, 9, owner_pattern=pattern).records["record_id"].to_pylist() == [0, 2]
        with pytest.raises(BoundingError, match=r"owner_pattern .* leaves an address unread"):
            bound(records, 9, owner_pattern=pattern, on_missing_owner="error")


def test_nothing_that_trainers_read_can_be_computed_from_a_guess(tmp_path):
    def public_digests(folder):
        options = {"capacities": {"c": 1}, "aliases": {"old": "c"}, "missing_values": ["x"], "exempt": ["b"]}
        records, links = pa.table({"record_id": [1, 2]}), pa.table({"record_id": [1, 2], "owner": [MARKER, "c"]})
        for day in (1, 2):
            Attempt(folder, records, links=links, capacity=2, day=day, **options).complete()
        command("withdraw", folder / "dataset", users=[MARKER])
        stored = manifests(folder / "dataset")
        assert len({item["capacities_sha256"] for item in stored}) == 1, "Equal tables have equal digests."
        of_records = {file["sha256"] for item in stored for file in item["files"]}
        texts = "".join(file.read_text() for file in folder.glob("dataset/*/*.json"))
        return set(re.findall("[0-9a-f]{64}", texts)) - of_records

    ours, guessed = public_digests(tmp_path / "ours"), public_digests(tmp_path / "guessed")
    assert len(ours) > 12
    assert not ours & guessed


class TestStoredLog:
    def test_the_format_rises_only_for_a_new_kind_of_rule(self, run, dataset):
        run(ROWS, 1, capacities={"z": 0}).complete()
        command("withdraw", dataset, users=["c"])
        assert {json.loads(file.read_text())["format_version"] for file in dataset.glob("*/*.json")} == {2}
        skip(run({}, 2, capacities={"y": 1}))
        assert json.loads((dataset / "manifests/99999999.json").read_text()) == {"format_version": 3}
        assert run({4: ["d"]}, 3).complete()["format_version"] == 3
        assert not (dataset / "manifests/99999999.json").exists()

    @pytest.mark.parametrize("harm", ["edited", "no checksum", "cut short", "ids altered", "ids gone"])
    def test_an_altered_log_stops_a_run_and_nothing_is_lost(self, run, dataset, harm):
        run(ROWS, 1, capacities={"b": 1}).complete()
        entry = json.loads((file := dataset / "opt_outs/00000001.json").read_text())
        file = dataset / entry["limits"][0]["path"] if harm.startswith("ids") else file
        saved = file.read_bytes()
        edited = {
            "edited": entry | {"limits": []},
            "no checksum": {key: entry[key] for key in entry.keys() - {"checksum"}},
        }
        file.write_bytes(json.dumps(edited[harm]).encode() if harm in edited else saved[:-9])
        if harm == "ids gone":
            file.unlink()
        with pytest.raises(BoundingError, match=f"{file.name} .*(damaged|altered|gone)"):
            run({4: ["b"], 5: ["d"]}, 2).complete()
        file.write_bytes(saved)
        assert run({4: ["b"], 5: ["d"]}, 2).complete()["summary"]["records_kept"] == 1


def test_versions_shows_the_state_at_a_glance(run, dataset, capsys):
    run(TWO_IDS | {6: [MARKER], 7: ["cy"]}, 1, capacity=4).complete()
    reservation = json.loads((HERE / "c05e9bb/datasets/spent/privacy/00000001.json").read_text())
    (dataset / "privacy").mkdir()
    (dataset / "privacy/00000001.json").write_text(json.dumps(reservation | {"version": 1, "capacity": 2}))
    run({}, 2, capacity=4, aliases={"a.r": "ana"}, capacities={"bo": 1, "dee": 0}, exempt=["cy"]).complete()
    command("withdraw", dataset, users=[MARKER])
    command("prune", dataset, "--keep=2", "--yes")
    assert main(["versions", str(dataset)]) == 0
    assert capsys.readouterr().out.splitlines()[5:] == [
        "Closed: versions 1-2. Some of the records were withdrawn in version 3.",
        "Rules in force: users opted out by their capacity 1, users withdrawn 1, records withdrawn 0, aliases 1, "
        "personal limits 1, exempt owners 1.",
        "Left to delete, with `prune --withdrawn`: version 2.",
        f"Budget spent: at least epsilon {reservation['composed_epsilon']} of 2.1, at delta 1e-06. Training runs: 1.",
        "Aliases or late owners have since raised the b of these runs: 1. "
        "`bounded-training spent` gives the true epsilon.",
    ]
    shutil.rmtree(dataset / "_ledger")
    overview = command("versions", dataset)[-1]["overview"]
    assert overview["rules"] is None
    assert "The rules could not be counted" in overview["warnings"][0]
