"""Owners who are learnt after publication: by an upgrade, from the source, or from a later snapshot."""

import json
import shutil

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.errors import NothingToDo
from tests.pipeline.test_erasure import erase_after_each_kill, reserve, stored_versions
from tests.pipeline.test_requests import MODES, command, dataset, open_versions, run  # noqa: F401
from tests.pipeline.upgrading import Releases, hide
from tests.release.daily import ANA
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import MARKER, manifests, table
from tests.support.pipeline import Attempt
from tests.tables.test_mail import write_mbox

# ruff: noqa: F811
ROWS = {1: ["a", hide(MARKER)], 2: ["b", hide(MARKER)], 3: ["c", hide(MARKER)], 4: ["d"]}


@pytest.fixture
def releases():
    with Releases() as both:
        yield both


def overview(dataset):
    return command("versions", dataset)[-1]["overview"]


def records_of(dataset, user):
    return {int(item["record_id"]): item["versions"] for item in command("lookup", dataset, users=[user])[0]["records"]}


class TestAnUpgrade:
    @pytest.mark.parametrize("release", RELEASES[:2])
    def test_an_erasure_takes_the_replies_that_a_release_did_not_read(self, dataset, release):
        shutil.copytree(HERE / release / "daily/nested-replies", dataset)
        before = sorted(dataset.rglob("*"))
        assert records_of(dataset, ANA) == {13: [1, 2], 23: [2]}
        assert "may close versions" in overview(dataset)["warnings"][0]
        assert sorted(dataset.rglob("*")) == before, "Looking writes nothing."
        receipt = command("withdraw", dataset, "--delete", users=[ANA])["receipt"]
        assert (receipt["records"], receipt["versions_deleted"], receipt["versions_incomplete"]) == (2, [1, 2], [])
        assert open_versions(dataset) == {3: [10, 11, 20, 21]}

    @MODES
    def test_the_next_run_withdraws_the_excess_and_its_runs_are_charged(self, run, dataset, releases, mode):
        run(ROWS, 1, mode).complete()
        reserve(dataset, 1, version=1)
        releases.upgrade()
        assert not command("check", dataset, code=1).strip()
        manifest = run(ROWS, 2, mode).complete()
        assert (manifest["records"], manifest["max_contribution"]) == (3, 2)
        assert "have an owner who was not known: 3" in manifest["warnings"][0]
        assert [item["true_max_contribution"] for item in command("versions", dataset)] == [3, 2]
        assert overview(dataset)["spending"]["runs_understated"] == [1]
        assert command("check", dataset)["passed"]
        assert len(list(dataset.glob("opt_outs/*"))) == 1, "It is read again once."

    @MODES
    @pytest.mark.parametrize("first", ["readmit", "prune"])
    def test_any_command_that_writes_closes_what_holds_an_earlier_opt_out(self, run, dataset, releases, mode, first):
        run(ROWS, 1, mode, capacity=3, capacities={MARKER: 0}).complete()
        releases.upgrade()
        command(
            first, dataset, *(["--yes"] if first == "prune" else []), users=[MARKER] if first == "readmit" else None
        )
        assert open_versions(dataset) == {2: [4]}

    def test_a_record_that_left_before_its_owner_was_learnt_is_in_no_later_version(self, run, dataset, releases):
        run(ROWS, 1, capacity=3).complete()
        command("withdraw", dataset, users=["a"])
        releases.upgrade()
        assert records_of(dataset, MARKER) == {1: [1], 2: [1, 2], 3: [1, 2]}
        command("withdraw", dataset, "--delete", users=[MARKER])
        assert open_versions(dataset) == {3: [4]}

    @MODES
    def test_a_late_owner_over_their_own_limit_closes_a_version_whose_b_holds(self, run, dataset, releases, mode):
        run(ROWS | {5: ["d"], 6: ["d"]}, 1, mode, capacity=3, capacities={MARKER: 1}).complete()
        releases.upgrade()
        command("prune", dataset, "--yes")
        assert {version: len(records) for version, records in open_versions(dataset).items()} == {2: 4}

    @MODES
    def test_a_late_owner_who_is_not_on_the_consent_list_has_opted_out(self, run, dataset, releases, mode):
        agreed = {"capacity": 0, "capacities": dict.fromkeys("abcd", 1)}
        run({1: ROWS[1], 4: ["d"]}, 1, mode, **agreed).complete()
        releases.upgrade()
        run({1: ROWS[1], 4: ["d"]}, 2, mode, **agreed).complete()
        assert open_versions(dataset) == {2: [4]}
        assert command("lookup", dataset, users=[MARKER])[0]["opted_out"]

    def test_a_damaged_latest_version_stops_no_deletion_and_is_read_once_restored(self, run, dataset, releases):
        run(ROWS, 1, capacity=3).complete()
        command("withdraw", dataset, users=["d"])
        saved = (file := dataset / manifests(dataset)[1]["files"][0]["path"]).read_bytes()
        file.write_bytes(b"damaged")
        releases.upgrade()
        receipt = command("withdraw", dataset, "--delete", users=["d"])["receipt"]
        assert (receipt["versions_deleted"], receipt["versions_incomplete"]) == ([1], [2])
        file.write_bytes(saved)
        assert run({}, 2, capacity=3).complete()["max_contribution"] == 3

    def test_max_share_withdrawn_holds_back_no_excess_but_still_a_wrong_table(self, run, releases):
        run(ROWS, 1, capacity=1).complete()
        releases.upgrade()
        with pytest.raises(BoundingError, match="max_share_withdrawn"):
            run({}, 2, capacity=1, max_share_withdrawn=0.2, capacities={"d": 0}).bound()
        assert run({}, 2, capacity=1, max_share_withdrawn=0.2).complete()["records_withdrawn"] == 2

    def test_prune_deletes_no_more_than_it_had_listed(self, run, dataset, releases):
        for day in (1, 2):
            run(ROWS, day, "replace").complete()
        releases.upgrade()
        assert [command("prune", dataset, "--keep=1", *flag)["versions"] for flag in ([], ["--yes"])] == [[1], [1]]
        assert list(open_versions(dataset)) == [3]

    def test_a_corrected_alias_does_not_lower_what_a_late_owner_has_raised(self, run, dataset, releases):
        run(ROWS, 1, "replace", aliases={"x": "a"}).complete()
        releases.upgrade()
        run(ROWS, 2, "replace", aliases={"x": "b"}).complete()
        assert command("versions", dataset)[0]["true_max_contribution"] == 3

    def test_a_version_that_was_checked_before_it_is_read_again_as_it_is_published(self, run, dataset, releases):
        waiting = run(ROWS, 1).bound().check()
        releases.upgrade()
        waiting.publish()
        assert [len(records) for records in open_versions(dataset).values()] == [3]

    def test_an_append_run_that_did_not_know_a_late_owner_bounds_again(self, run, dataset, releases):
        run(ROWS, 1, capacity=3).complete()
        waiting = run({5: [MARKER]}, 2, capacity=3).bound().check()
        releases.upgrade()
        run({}, 3, capacity=3).bound()
        with pytest.raises(RaceLostError):
            waiting.publish()

    def test_a_damaged_or_deleted_snapshot_is_told_and_stops_nothing(self, run, dataset, releases):
        for day in (1, 2, 3):
            run({10 + day: ["e"]} if day < 3 else ROWS, day, "replace").complete()
        reserve(dataset, 1, version=1)
        command("prune", dataset, "--keep=2", "--yes")
        (dataset / manifests(dataset)[1]["files"][0]["path"]).write_bytes(b"damaged")
        releases.upgrade()
        receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        assert (receipt["versions_deleted"], receipt["versions_incomplete"]) == ([3], [1, 2])
        assert "Owners may be incomplete in run 1" in overview(dataset)["spending"]["not_covered"][0]

    @MODES
    @pytest.mark.slow
    def test_a_kill_at_any_write_loses_nothing(self, run, dataset, releases, mode):
        run(ROWS, 1, mode).complete()
        releases.upgrade()
        for receipt in erase_after_each_kill(dataset, step=2):
            assert (receipt["records"], stored_versions(dataset), open_versions(dataset)) == (3, [2], {2: [4]})


class TestOwnersThatAreNotStored:
    def test_those_of_a_link_table_are_incomplete_until_it_gives_every_record_again(self, tmp_path, dataset, releases):
        def attempt(ids, day, **rows):
            links = table([(ROWS | {5: ["e"], 6: ["f"]} | rows.get("but", {}))[each] for each in ids], ids)
            return Attempt(tmp_path, pa.table({"record_id": ids}), links=links, mode="append", capacity=2, day=day)

        attempt([1, 2, 3, 4], 1).complete()
        releases.upgrade()
        attempt([3, 5], 2).complete()
        receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        assert (receipt["records"], receipt["versions_incomplete"]) == (1, [3])
        with pytest.raises(BoundingError, match="released before with other owners"):
            attempt([5], 3, but={5: ["e", "x"]}).bound()
        manifest = attempt([1, 2, 4, 6], 3).complete()
        assert "repeat the erasure" in manifest["warnings"][1]
        receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        assert (receipt["records"], receipt["versions_incomplete"]) == (3, [])
        assert open_versions(dataset) == {4: [4, 5, 6]}

    def test_a_record_without_any_owner_counts_as_given_again(self, tmp_path, dataset, releases):
        options = {"links": table(["a"], [1]), "mode": "append", "capacity": 1, "on_missing_owner": "keep"}
        Attempt(tmp_path, pa.table({"record_id": [1, 2]}), **options).complete()
        releases.upgrade()
        assert not Attempt(tmp_path, pa.table({"record_id": [2, 3]}), **options).complete()["has_incomplete_owners"]

    def test_those_of_mail_are_incomplete_after_any_later_upgrade(self, tmp_path, dataset, releases):
        messages = [f"Message-ID: <{number}>\nFrom: u{number}@x.org\n\nHi\n".encode() for number in (1, 2)]
        source = write_mbox(tmp_path / "in.mbox", *messages)
        Attempt(tmp_path, source, mode="append", capacity=1).complete()
        releases.upgrade()
        assert "Owners may be incomplete" in command("check", dataset)["warnings"][0]
        assert command("withdraw", dataset, "--delete", users=["u1@x.org"])["receipt"]["versions_incomplete"] == [2]
        with pytest.raises(NothingToDo):
            Attempt(tmp_path, source, mode="append", capacity=1, day=2).bound()
        assert command("lookup", dataset, users=["u1@x.org"])[0]["versions_incomplete"] == []


class TestALaterSnapshot:
    @pytest.mark.parametrize("capacity", [3, 1], ids=["kept", "dropped"])
    def test_erasure_follows_the_records_that_it_gives_to_a_user(self, run, dataset, capacity):
        run({1: ["a"], 2: ["b"], 3: ["c"]}, 1, "replace").complete()
        reserve(dataset, 1, version=1)
        run({1: ["a", MARKER], 2: ["b", MARKER], 3: ["c"]}, 2, "replace", capacity=capacity).complete()
        assert list(open_versions(dataset)) == [1, 2], "The records may have grown, so no b is false."
        assert "A later snapshot names further owners" in overview(dataset)["spending"]["not_covered"][0]
        assert [versions[0] for versions in records_of(dataset, MARKER).values()] == [1, 1]
        receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        assert (receipt["records"], receipt["versions_deleted"], len(receipt["training_runs"])) == (2, [1, 2], 1)

    def test_one_that_names_a_user_who_was_erased_closes_the_earlier_ones(self, run, dataset):
        run({1: ["a"], 2: ["b"]}, 1, "replace").complete()
        command("withdraw", dataset, "--delete", users=[MARKER])
        manifest = run({1: ["a", MARKER], 2: ["b"]}, 2, "replace").complete()
        assert "repeat the erasure" in manifest["warnings"][0]
        assert open_versions(dataset) == {2: [2]}

    def test_a_withdrawn_user_s_record_stays_out_of_one_that_does_not_name_them(self, run, dataset):
        unnamed = {1: ["a"], 2: ["b"]}
        waiting = run(unnamed, 3, "replace").bound().check()
        run({1: ["a", MARKER], 2: ["b"]}, 2, "replace").complete()
        command("withdraw", dataset, "--delete", users=[MARKER])
        with pytest.raises(RaceLostError):
            waiting.publish()
        assert [run(unnamed, day, "replace").complete()["records"] for day in (1, 4)] == [1, 1]
        command("readmit", dataset, users=[MARKER])
        assert run(unnamed, 5, "replace").complete()["records"] == 2

    def test_erasure_reads_an_earlier_one_by_the_owner_columns_of_the_latest(self, tmp_path, dataset):
        Attempt(tmp_path, table([1, 2], cc=[7, None]), capacity=1).complete()
        Attempt(tmp_path, table([3], [9], cc=[4]), capacity=1, day=2, owner_columns=["owners", "cc"]).complete()
        assert command("withdraw", dataset, "--delete", users=["7"])["receipt"]["versions_deleted"] == [1]

    def test_an_alias_of_a_user_who_was_erased_asks_for_a_repeat(self, run, dataset):
        rows = {1: ["old"], 2: [MARKER], 3: ["b"]}
        run(rows, 1, "replace").complete()
        command("withdraw", dataset, "--delete", users=[MARKER])
        assert "repeat the erasure" in run(rows, 2, "replace", aliases={"old": MARKER}).complete()["warnings"][0]

    @pytest.mark.parametrize("is_noted", [True, False], ids=["today", "before 0.3.0"])
    @pytest.mark.parametrize(("ids", "deleted"), [({}, [2]), ({"record_id": [0, 1]}, [1, 2])], ids=["positions", "ids"])
    def test_a_row_position_is_never_followed_and_an_id_also_once_it_is_deleted(
        self, tmp_path, dataset, is_noted, ids, deleted
    ):
        for day, owners in enumerate((["a", "b"], [MARKER, "b"])):
            manifest = Attempt(tmp_path, pa.table({**ids, "owners": owners}), capacity=1, day=day).complete()
            if not is_noted:
                as_before = manifest | {"written_by": "0.1.0", "ids_are_positions": False, "matching_version": 2}
                (dataset / f"manifests/0000000{day + 1}.json").write_text(json.dumps(as_before))
        for _ in range(2):
            assert command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]["versions_deleted"] == deleted
