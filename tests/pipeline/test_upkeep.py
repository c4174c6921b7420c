"""A source that corrects and deletes its rows, and records that expire."""

import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from unittest import mock

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.cli import main
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Reservation
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from tests.pipeline.changing_source import History
from tests.pipeline.test_requests import command
from tests.support.helpers import manifests, read_version, table
from tests.support.pipeline import Attempt, on_day

UPDATE = {"on_changed": "update"}


@pytest.fixture
def dataset(tmp_path):
    return tmp_path / "dataset"


@pytest.fixture
def read(tmp_path):
    """Start a run on rows of `id: (day, text, *owners)`."""

    def read(rows, window, **options):
        records = table(
            pa.array([row[2:] for row in rows.values()], pa.list_(pa.string())),
            pa.array(rows, pa.int64()),
            at=pa.array([on_day(row[0]) for row in rows.values()], pa.timestamp("us", "UTC")),
            text=pa.array([row[1] for row in rows.values()], pa.string()),
        )
        return Attempt(tmp_path, records, mode="append", window=window, **{"capacity": 2, "day": 99} | options)

    return read


def texts(dataset, manifest):
    rows = read_version(dataset, manifest)
    return dict(zip(rows["record_id"].to_pylist(), rows["text"].to_pylist(), strict=True))


def opening(dataset):
    return [row["version"] for row in command("versions", dataset) if row["opens"]]


@pytest.mark.parametrize("seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 4, 5))])
def test_random_histories_against_a_plain_model(tmp_path, dataset, seed):
    history = History(tmp_path, seed)
    published = [manifest for _ in range(14) if (manifest := history.step())]
    for row in command("versions", dataset):
        assert row["true_max_contribution"] == history.true_b(row["version"])
        assert not row["opens"] or history.versions[row["version"]] <= history.held.keys()
    for count in ("records_vanished", "records_gaining_owners", *(["records_expired"] if history.retain_days else [])):
        assert any(manifest[count] for manifest in published), count
    assert any(manifest["has_whole_ledger"] for manifest in published) or not history.retain_days
    assert all(check["passed"] for check in command("check", dataset)["checks"])
    for user in ("user0", "user1"):
        (found,) = command("lookup", dataset, users=[user])
        assert {int(item["record_id"]): item["versions"] for item in found["records"]} == {
            record: [version for version, held in history.versions.items() if record in held]
            for record, owners in history.ever_owned.items()
            if user in owners
        }


def test_by_default_nothing_changes_and_the_run_counts_what_has_vanished(read, dataset):
    read({1: (0, "old", "ana"), 2: (0, "b", "bo"), 3: (1, "c", "cy")}, (0, 2)).complete()
    with pytest.raises(NothingToDo, match=r"no longer in the source: 1\. They stay") as skip:
        read({1: (0, "new", "ana"), 9: (-5, "late", "di")}, (0, 1)).complete()
    assert "Rows outside the window: 1 before it and 0 after it" in str(skip.value)
    assert "Nothing has to be withdrawn" not in str(skip.value)
    manifest = read({1: (0, "new", "ana"), 4: (0, "d", "di")}, (0, 2)).complete()
    assert texts(dataset, manifest) == {1: "old", 2: "b", 3: "c", 4: "d"}
    assert "no longer in the source: 2." in manifest["warnings"][0]
    assert manifest["format_version"] == 2


def test_an_update_corrects_a_dataset_that_was_published_without_it(read, dataset):
    read({1: (0, "old", "ana", "bo"), 2: (0, "b", "bo"), 3: (1, "c", "cy")}, (0, 2)).complete()
    manifest = read({1: (0, "new", "ana"), 2: (0, "b", "bo")}, (0, 1), **UPDATE).complete()
    assert (texts(dataset, manifest), opening(dataset)) == ({1: "new", 2: "b", 3: "c"}, [1, 2])
    assert manifest["summary"]["records_updated"] == 2  # whether or not their contents have changed
    assert manifest["format_version"] == 3

    manifest = read({1: (0, "new", "ana"), 4: (0, "d", "bo")}, (0, 1), **UPDATE).complete()
    assert texts(dataset, manifest) == {1: "new", 3: "c"}  # bo has had two
    assert opening(dataset) == [3]
    assert texts(dataset, read({1: (0, "new", "ana"), 5: (0, "e", "di")}, (0, 1)).complete()).keys() == {1, 3, 5}
    assert command("withdraw", dataset, users=["bo"])["records_withdrawn"] == 1


@pytest.mark.parametrize("capacities", [{"bo": 0}, {"bo": 1}])
def test_a_record_that_gains_an_owner_who_is_out_or_full_leaves_for_good(read, dataset, capacities):
    read({1: (0, "a", "ana"), 2: (1, "b", "bo"), 3: (1, "c", "cy")}, (0, 2), capacities=capacities).complete()
    manifest = read({1: (0, "a", "ana", "bo")}, (0, 1), **UPDATE).complete()
    assert 1 not in texts(dataset, manifest)
    assert opening(dataset) == [2]
    assert command("versions", dataset)[0]["true_max_contribution"] == 1 + capacities["bo"]
    with pytest.raises(NothingToDo):
        read({1: (0, "a", "ana")}, (0, 1), **UPDATE).complete()


@pytest.mark.parametrize("overtaken", [LogEntry, Manifest])
def test_an_alias_that_races_a_gained_owner_closes_the_earlier_version(read, dataset, overtaken):
    read({1: (0, "a", "ana"), 2: (1, "b", "bo2")}, (0, 2)).complete()
    update, commit = read({1: (0, "a", "ana", "bo")}, (0, 1), **UPDATE).bound().check(), Dataset.commit
    waiting = [read({}, (2, 3), aliases={"bo2": "bo"})]

    def after_an_alias(stored, document):
        if isinstance(document, overtaken) and waiting:
            with suppress(NothingToDo):
                waiting.pop().bound()
        return commit(stored, document)

    with mock.patch.object(Dataset, "commit", after_an_alias), suppress(RaceLostError):
        update.publish()
    assert command("versions", dataset)[0]["true_max_contribution"] == 2
    assert 1 not in opening(dataset)


def test_an_id_that_comes_again_after_it_expired_has_none_of_its_old_owners(read, dataset):
    read({1: (0, "a", "ana")}, (0, 1), retain_for="2d").complete()
    read({1: (0, "a", "ana", "bo")}, (0, 1), **UPDATE).complete()
    read({}, (4, 5)).complete()
    read({1: (5, "c", "cy")}, (5, 6)).complete()
    read({1: (5, "c", "cy", "di")}, (5, 6), **UPDATE).complete()
    assert command("lookup", dataset, users=["bo"])[0]["records"][0]["versions"] == [1, 2]
    assert read({2: (6, "e", "ed")}, (6, 7), capacities={"bo": 0}).complete()["records"] == 2


def test_records_that_an_update_moves_into_one_group_keep_its_cap(read, dataset):
    options = {"group_column": "text", "group_capacity": 1}
    read({1: (0, "x", "ana"), 2: (0, "y", "ana")}, (0, 1), **options).complete()
    manifest = read({1: (0, "z", "ana"), 2: (0, "z", "ana")}, (0, 1), **options, **UPDATE).complete()
    assert list(texts(dataset, manifest).values()) == ["z"]


def test_pruning_spares_an_expired_version_while_a_run_on_it_is_unfinished(read, dataset):
    for day in (0, 1, 5):
        read({day: (day, "", "ana")}, (day, day + 1), retain_for="2d").complete()
    fields = dict.fromkeys(("capacity", "noise_multiplier", "sample_rate", "steps", "epsilon", "composed_epsilon"), 1)
    fields |= {"delta": 0.1, "composed_delta": 0.1, "total_epsilon": None, "written_by": "0.3.0", "format_version": 1}
    for run, days_ago in ((1, 8), (2, 6)):
        reserved_at = (datetime.now(UTC) - timedelta(days=days_ago)).isoformat()
        Dataset(locate(dataset)).commit(Reservation(run=run, version=run, reserved_at=reserved_at, **fields))
    assert command("prune", dataset)["versions"] == [1]


def test_a_row_whose_owner_is_now_unknown_leaves_until_that_is_mended(read, dataset):
    read({1: (0, "a", "ana"), 2: (0, "b", "bo")}, (0, 1)).complete()
    assert texts(dataset, read({1: (0, "x", "ana", None), 2: (0, "b", "bo")}, (0, 1), **UPDATE).complete()) == {2: "b"}
    assert texts(dataset, read({1: (0, "x", "ana"), 2: (0, "b", "bo")}, (0, 1), **UPDATE).complete())[1] == "x"


def test_a_record_that_is_read_again_without_any_link_leaves_too(tmp_path, dataset):
    def run(*linked, **options):
        links = pa.table({"record_id": linked, "owner": [f"user{record}" for record in linked]})
        records = pa.table({"record_id": [1, 2], "at": [on_day(0)] * 2, "text": ["a", "b"]})
        return Attempt(tmp_path, records, links=links, mode="append", capacity=1, window=(0, 1), **options).complete()

    run(1, 2)
    assert texts(dataset, run(1, **UPDATE)) == {1: "a"}


def test_readmit_says_that_a_withdrawn_record_does_not_return(read, dataset, tmp_path, capsys):
    read({1: (0, "a", "ana"), 2: (0, "b", "bo")}, (0, 1)).complete()
    command("withdraw", dataset, records=[1])
    (request := tmp_path / "request.csv").write_text("record_id\n1")
    assert main(["readmit", str(dataset), "--records", str(request)]) == 0
    assert "withdrawn from a version does not return" in capsys.readouterr().out


def test_an_empty_or_partial_delivery_is_judged_against_its_own_window(read, dataset):
    rows = {number: (number // 3, "", f"user{number}") for number in range(30)}
    read(rows, (0, 10)).complete()
    for delivery, lacking in (({}, 3), ({0: rows[0]}, 2)):
        with pytest.raises(BoundingError, match=f"lacks {lacking} of the 3 published records of this window"):
            read(delivery, (0, 1), max_share_withdrawn=0.5, **UPDATE).complete()
    assert len(manifests(dataset)) == 1
    assert read({0: rows[0], 1: rows[1]}, (0, 1), max_share_withdrawn=0.5, **UPDATE).complete()["records"] == 29


def test_without_a_start_an_update_removes_nothing_and_says_so(read, dataset):
    read({1: (0, "a", "ana"), 2: (0, "b", "bo")}, (0, 1)).complete()
    manifest = read({1: (0, "new", "ana")}, (None, 1), **UPDATE).complete()
    assert texts(dataset, manifest) == {1: "new", 2: "b"}
    assert "window has no start" in manifest["warnings"][0]


def test_an_older_read_never_overwrites_a_newer_one_but_a_withdrawal_is_no_read(read, dataset):
    read({1: (0, "first", "ana"), 2: (0, "b", "bo")}, (0, 1)).complete()
    older = read({1: (0, "second", "ana")}, (0, 1), **UPDATE)
    newer = read({1: (0, "third", "ana")}, (0, 1), **UPDATE)
    command("withdraw", dataset, users=["bo"])
    assert texts(dataset, newer.complete()) == {1: "third"}
    with pytest.raises(RaceLostError, match="clear the extracting task"):
        older.complete()


def test_the_check_sees_an_owner_gained_without_room_and_an_expired_record(read, dataset):
    read({1: (0, "a", "ana"), 2: (0, "b", "bo")}, (0, 1), capacity=1).complete()
    attempt = read({1: (0, "a", "ana", "bo"), 3: (0.5, "c", "cy")}, (0, 1), capacity=1, **UPDATE).bound()
    attempt.bounded_path.write_bytes((attempt.staging / "extract.parquet").read_bytes())
    assert attempt.check().failed == {"within_lifetime_capacity"}

    attempt = read({4: (1, "d", "di"), 5: (9, "e", "ed")}, (0, 10), retain_for="5d").bound()
    attempt.bounded_path.write_bytes((attempt.staging / "extract.parquet").read_bytes())
    assert attempt.check().failed == {"not_expired"}


def test_records_expire_with_nothing_new_and_give_their_room_back(read, dataset):
    read({1: (0, "a", "ana"), 2: (0, "b", "bo")}, (0, 1), capacity=1).complete()
    read({3: (2, "c", "cy")}, (2, 3), capacity=1, retain_for="3d").complete()
    command("withdraw", dataset, records=[2])
    manifest = read({}, (3, 4), capacity=1, max_share_withdrawn=0).complete()  # it inherits retain_for
    assert (texts(dataset, manifest), manifest["records_expired"], opening(dataset)) == ({3: "c"}, 1, [4])
    assert "expired" in command("versions", dataset)[2]["closed_because"]

    manifest = read({4: (4, "d", "ana"), 5: (4, "e", "bo")}, (4, 5), capacity=1).complete()
    assert texts(dataset, manifest) == {3: "c", 4: "d"}  # a withdrawn record keeps its charge
    assert command("prune", dataset, "--yes")["versions"] == [1, 2, 3]
    assert [item["record_id"] for item in command("lookup", dataset, users=["ana"])[0]["records"]] == ["1", "4"]


def test_no_backfill_and_no_longer_retention_restores_an_expired_record(read, dataset):
    first = {1: (0, "a", "ana")}
    read(first, (0, 1), retain_for="2d").complete()
    read({2: (5, "b", "bo")}, (5, 6)).complete()
    manifest = read({3: (4, "c", "cy"), **first}, (0, 5), retain_for="9d").complete()
    assert texts(dataset, manifest) == {2: "b", 3: "c"}
    assert manifest["warnings"] == ["retain_for stays 2 days, as only a run for the newest data can raise it."]
    manifest = read({4: (9, "d", "di"), **first}, (0, 10), retain_for="forever").complete()
    assert texts(dataset, manifest) == {2: "b", 3: "c", 4: "d"}
    assert manifest["warnings"][-1] == "retain_for was raised from 2 days to forever."


def test_a_window_in_the_future_expires_nothing_early(read, dataset):
    read({1: (0, "a", "ana")}, (0, 1), retain_for="5d").complete()
    assert read({2: (1, "b", "bo")}, (1, 900), day=2).complete()["records"] == 2


def test_retention_needs_the_time_of_every_record(read, tmp_path):
    Attempt(tmp_path, table([["ana"]], [1]), mode="append", capacity=2).complete()
    with pytest.raises(BoundingError, match=r"no time in the column 'at'.*: 1"):
        read({2: (0, "b", "bo")}, (0, 1), retain_for="5d").complete()
    with pytest.raises(BoundingError, match="needs time_column"):
        Attempt(tmp_path, table([["bo"]], [2]), mode="append", capacity=2, retain_for="5d").complete()


def test_a_run_reads_the_ledger_only_from_its_last_snapshot(read, dataset):
    for day in range(8):
        read({day: (day, "", f"user{day}")}, (day, day + 1), retain_for="2d", capacities={"gone": 0}).complete()
    snapshot = max(item["version"] for item in manifests(dataset) if item["has_whole_ledger"])
    for manifest in manifests(dataset)[: snapshot - 1]:
        (dataset / manifest["ledger"][0]["path"]).write_text("Reading this would fail.")
    assert read({8: (8, "", "user8")}, (8, 9)).complete()["records"] == 2
    assert "was altered" in command("lookup", dataset, users=["user0"], code=2)


def test_with_must_exist_no_dataset_is_started_and_without_it_the_run_says_so(read, dataset, caplog):
    with pytest.raises(BoundingError, match="must_exist forbids a new dataset"):
        read({1: (0, "a", "ana")}, (0, 1), must_exist=True, retain_for="5d").complete()
    assert not dataset.exists()
    caplog.clear()
    read({1: (0, "a", "ana")}, (0, 1)).bound().check().publish()
    assert "starts a new dataset" in next(item for item in caplog.messages if "Extracted" not in item)
    caplog.clear()
    assert read({2: (0, "b", "bo")}, (0, 1), must_exist=True).complete()["version"] == 2
    assert "new dataset" not in caplog.text


def test_an_update_of_json_records_types_nothing_by_a_row_that_it_drops(tmp_path, dataset):
    def run(*rows, **options):
        (source := tmp_path / "in.jsonl").write_text("\n".join(json.dumps({"at": "2026-01-01", **row}) for row in rows))
        return Attempt(tmp_path, source, mode="append", capacity=1, window=(0, 1), **options).complete()

    run({"record_id": 1, "owners": ["ana"], "secret": "x"}, {"record_id": 2, "owners": ["bo"], "text": "b"})
    manifest = run(
        {"record_id": 1, "owners": ["ana", "bo"], "key": 1}, {"record_id": 2, "owners": ["bo"], "text": "c"}, **UPDATE
    )
    assert read_version(dataset, manifest).to_pylist() == [
        {"record_id": 2, "owners": ["bo"], "at": "2026-01-01", "text": "c"}
    ]
