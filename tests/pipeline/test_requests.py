"""Opt-outs that last, and the commands for access and erasure."""

import contextlib
import io
import itertools
import json
import os
import shutil
import sys
import time
from pathlib import Path
from unittest import mock

import fsspec
import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.cli import main
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.publishing.plan import NO_TARGET
from tests.publishing.test_versions import die_at_storage_call
from tests.release.releases import HERE
from tests.support.helpers import MARKER, manifests, read_version, table
from tests.support.pipeline import Attempt

ROWS = {1: [MARKER, "b"], 2: ["b"], 3: ["c"]}
MODES = pytest.mark.parametrize("mode", ["replace", "append"])


def command(name, dataset, *flags, users=None, records=None, code=0):
    """Its JSON, or its error. Ids go in through standard input."""
    lines = ["user_id", *users] if users else ["record_id", *(records or ())]
    flags += ("--users=-",) * bool(users) + ("--records=-",) * bool(records)
    out, error, given = io.StringIO(), io.StringIO(), io.TextIOWrapper(io.BytesIO("\n".join(map(str, lines)).encode()))
    with mock.patch.object(sys, "stdin", given), contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        assert main([name, str(dataset), "--json", *flags]) == code, error.getvalue()
    assert "marker" not in out.getvalue() + error.getvalue()
    return error.getvalue() if code else json.loads(out.getvalue())


@pytest.fixture
def dataset(tmp_path):
    return tmp_path / "dataset"


@pytest.fixture
def run(tmp_path):
    def attempt(rows, day, mode="append", **options):
        records = table(pa.array(rows.values(), pa.list_(pa.string())), pa.array(rows, pa.int64()))
        return Attempt(tmp_path, records, mode=mode, day=day, **{"capacity": 2} | options)

    return attempt


def open_versions(dataset):
    """The ids in each version that opens for training."""
    stored = {item["version"]: item for item in manifests(dataset) if "version" in item}
    usable = [item["version"] for item in command("versions", dataset) if item["opens"]]
    return {number: sorted(read_version(dataset, stored[number])["record_id"].to_pylist()) for number in usable}


def test_the_opt_outs_of_a_skipped_run_hold_and_a_backfill_lifts_none(run, dataset):
    with pytest.raises(NothingToDo):
        run({}, 5, capacities={MARKER: 0}).bound()
    assert json.loads((dataset / "manifests/00000000.json").read_text())["format_version"] == 2
    run(ROWS, 6).complete()
    run({4: [MARKER], 5: ["d"]}, 2, capacities={}).complete()
    assert open_versions(dataset) == {1: [2, 3], 2: [2, 3, 5]}
    assert not (dataset / "manifests/00000000.json").exists()


@MODES
def test_only_a_run_for_newer_data_lifts_one_and_it_warns(run, dataset, mode, caplog):
    run(ROWS, 1, mode, capacities={MARKER: 0}).complete()
    manifest = run(ROWS, 2, mode, capacities={}).complete()
    assert (manifest["opt_outs_lifted"], manifest["summary"]["opt_outs_lifted"], manifest["records"]) == (1, 1, 3)
    assert "and so lift: 1" in caplog.text + str(manifest["warnings"])


def test_an_opt_out_that_comes_with_older_data_leaves_the_latest_snapshot_too(run, dataset):
    run(ROWS, 9, "replace").complete()
    run({7: ["x"]}, 1, "replace", capacities={MARKER: 0}).complete()
    assert open_versions(dataset) == {2: [7], 3: [2, 3]}
    assert [item["latest"] for item in command("versions", dataset)] == [False, False, True]


def test_a_snapshot_that_was_bounded_without_its_dataset_is_refused_at_the_commit(run, dataset, monkeypatch):
    run(ROWS, 1, "replace", capacities={MARKER: 0}).complete()
    monkeypatch.setattr(Attempt, "target", NO_TARGET)
    with pytest.raises(BoundingError, match="Set dataset= on the bounding task"):
        run(ROWS, 2, "replace").complete()
    run(ROWS, 3, "replace", capacities={MARKER: 0, "c": 0}).complete()
    assert (open_versions(dataset), len(list(dataset.glob("versions/*")))) == ({2: [2]}, 2)


def test_a_snapshot_that_protects_fewer_people_says_so(tmp_path):
    for day, columns in enumerate((["owners", "cc"], ["owners"])):
        manifest = Attempt(tmp_path, table(["a"], cc=["b"]), capacity=1, owner_columns=columns, day=day).complete()
    assert "does not read the owners in cc" in manifest["warnings"][0]


def test_a_user_who_is_scrubbed_from_the_source_is_withdrawn(run, dataset):
    run(ROWS, 1).complete()
    run({1: ["b"]}, 2, capacities={MARKER: 0}).complete()
    assert run({1: [], 4: ["d"]}, 3).complete()["records"] == 3


def test_a_run_may_withdraw_only_so_much(run, dataset):
    run(ROWS, 1).complete()
    with pytest.raises(BoundingError, match="would withdraw 3 of 3 records"):
        run({}, 2, capacity=0).bound(max_share_withdrawn=0.5)
    assert run({}, 2, capacities={"c": 0}).bound(max_share_withdrawn=0.5).check().publish()["records"] == 2


def test_the_check_says_that_it_knows_only_the_new_records_owners(run):
    run({1: ["a", None]}, 1, on_missing_owner="keep").complete()
    assert "Every new record's owners are known" in str(run({2: ["b"]}, 2).complete()["checks"])


@MODES
@pytest.mark.parametrize("reading", [{}, {"missing_values": ["c"], "on_missing_owner": "keep"}])
def test_a_withdrawal_matches_aliases_and_lasts_until_readmission(run, dataset, mode, reading):
    options = {"aliases": {"old": MARKER}, **reading}
    run(ROWS | {4: ["old"]}, 1, mode, **options).complete()
    done = command("withdraw", dataset, users=[" OLD", "stranger"])
    assert done == {
        "users": 2,
        "records": 0,
        "unmatched": 1,
        "unmatched_user_rows": [2],
        "matched": 1,
        "left_to_delete": [1],
        "version": 2,
        "records_withdrawn": 2,
        "versions_closed": [1],
        "versions_holding": [1],
    }
    assert command("check", dataset)["passed"]
    assert command("withdraw", dataset, users=["old"])["version"] is None
    run({2: ["b"], 3: ["c"], 5: [MARKER], 6: ["d"]}, 2, mode, capacities={}, **options).complete()
    assert open_versions(dataset) == {2: [2, 3], 3: [2, 3, 6]}
    assert command("readmit", dataset, users=[MARKER]) == {"opt_outs_lifted": 1}
    again = run({5: [MARKER], 7: ["e"]}, 3, mode, **options).complete()
    assert open_versions(dataset)[again["version"]] == ([5, 7] if mode == "replace" else [2, 3, 6, 7])  # no refund


@MODES
@pytest.mark.parametrize("linked", [False, True])
def test_a_withdrawal_in_small_batches_keeps_every_other_records_owners(tmp_path, dataset, monkeypatch, mode, linked):
    monkeypatch.setattr("contribution_bounding.checks.ledger_changes.LEDGER_BATCH_ROWS", 3)
    monkeypatch.setattr("contribution_bounding.tables.formats.parquet.BATCH_ROWS", 4)
    monkeypatch.setattr("contribution_bounding.pipeline.republish.flag_staying_records", None)  # it holds all owners
    owners = [[f"u{row % 5}", f"v{row % 3}" if row % 4 else None] for row in range(14)]
    records, links = table(owners, list(range(14))), None
    if linked:
        records, links = records.drop_columns("owners"), records.select(["record_id", "owners"])
    Attempt(tmp_path, records, links=links, mode=mode, capacity=9, on_missing_owner="keep").complete()
    assert command("withdraw", dataset, users=["u1"])["records_withdrawn"] == 3
    assert command("withdraw", dataset, records=[4, 13])["records_withdrawn"] == 2
    assert open_versions(dataset) == {3: [0, 2, 3, 5, 7, 8, 9, 10, 12]}
    assert manifests(dataset)[-1]["records_missing_owner"] == 3
    (answer,) = command("lookup", dataset, users=["v1"])
    assert {item["record_id"]: item["versions"] for item in answer["records"]} == {
        "1": [1],
        "7": [1, 2, 3],
        "10": [1, 2, 3],
        "13": [1, 2],
    }


def test_lookup_outlasts_prune_which_only_lists_without_yes(run, dataset):
    for day, rows in enumerate((ROWS, {4: ["d"]})):
        run(rows, day).complete()
    reservation = json.loads((HERE / "c05e9bb/datasets/spent/privacy/00000001.json").read_text())
    (dataset / "privacy").mkdir()
    (dataset / "privacy/00000001.json").write_text(json.dumps(reservation | {"version": 2}))
    command("withdraw", dataset, records=[1])
    files = set(dataset.rglob("*"))
    assert (command("prune", dataset, "--withdrawn")["versions"], set(dataset.rglob("*"))) == ([1, 2], files)
    assert command("lookup", dataset, users=[MARKER])[0]["versions_stored"] == [1, 2]
    assert command("prune", dataset, "--withdrawn", "--yes")["deleted"]
    assert not any(MARKER.encode() in file.read_bytes() for file in dataset.glob("versions/*/*"))
    assert "was pruned" in command("check", dataset, "--dataset-version=1", code=2)
    (answer,) = command("lookup", dataset, users=[MARKER])
    assert answer["records"] == [{"record_id": "1", "versions": [1, 2], "training_runs": [1]}]
    assert answer["versions_stored"] == []
    with pytest.raises(NothingToDo):
        run({1: ROWS[1], 9: ["b"]}, 5).bound()


def test_prune_takes_a_leftover_once_it_cannot_be_committed(run, dataset):
    run(ROWS, 1).complete()
    for name in ("passed-for-1", "running-for-2", "idle"):
        (dataset / "versions" / name).mkdir()
        (file := dataset / "versions" / name / "part-00000.parquet").touch()
    os.utime(file, (time.time() - 25 * 3600,) * 2)
    done = command("prune", dataset, "--yes")
    assert (done["leftovers"], done["maybe_in_progress"]) == (
        ["versions/idle", "versions/passed-for-1"],
        ["versions/running-for-2"],
    )
    assert len(list(dataset.glob("versions/*"))) == 2


@MODES
@pytest.mark.parametrize("user", [MARKER, "new"])
@pytest.mark.parametrize("moment", ["copy", "commit"])
def test_withdraw_and_prune_race_a_publisher(run, dataset, monkeypatch, mode, user, moment):
    run(ROWS, 1, mode).complete()
    attempt = run(ROWS | {4: ["new"]}, 2, mode).bound().check()
    owner, name = (LocalBackend, "copy_while_hashing") if moment == "copy" else (Dataset, "commit")
    real = getattr(owner, name)

    def overtaken(*arguments):
        monkeypatch.undo()
        command("withdraw", dataset, users=[user])
        command("prune", dataset, "--withdrawn", "--keep=1", "--yes")
        return real(*arguments)

    monkeypatch.setattr(owner, name, overtaken)
    with contextlib.suppress(RaceLostError):
        attempt.publish()
    versions = open_versions(dataset)
    assert max(versions) == len(manifests(dataset))
    assert all((1 if user == MARKER else 4) not in ids for ids in versions.values())


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("name", ["withdraw", "prune"])
def test_a_kill_at_any_write_opens_nothing_and_the_command_can_be_repeated(run, dataset, tmp_path, mode, name):
    run(ROWS, 1, mode).complete()
    given = {"users": [MARKER]} if name == "withdraw" else {}
    flags = () if given else ("--withdrawn", "--yes")
    if name == "prune":
        command("withdraw", dataset, users=[MARKER])
    shutil.copytree(dataset, tmp_path / "before")
    seen = set()
    for kill_at in itertools.count():
        shutil.rmtree(dataset)
        shutil.copytree(tmp_path / "before", dataset)
        if os.fork() == 0:
            try:
                die_at_storage_call(kill_at, ("link", "replace", "unlink"))
                command(name, dataset, *flags, **given)
            finally:
                os._exit(0)
        was_killed = os.WIFSIGNALED(os.wait()[1])
        seen.add(tuple(open_versions(dataset)))
        command(name, dataset, *flags, **given)
        assert (open_versions(dataset), len(manifests(dataset))) == ({2: [2, 3]}, 2)
        assert name == "withdraw" or not (dataset / manifests(dataset)[0]["path"]).exists()
        if not was_killed:
            break
    assert seen == ({(1,), (), (2,)} if name == "withdraw" else {(2,)})


@pytest.mark.parametrize("name", ["replace", "append"])
def test_a_dataset_of_format_1_moves_on(tmp_path, name):
    dataset = Path(shutil.copytree(HERE / "d51de4b/datasets" / name, tmp_path / "dataset"))
    before = read_version(dataset, manifests(dataset)[-1]).to_pylist()
    assert command("lookup", dataset, users=["user0"])[0]["records"]
    assert command("withdraw", dataset, users=["user0"])["versions_closed"] == [1, 2]
    assert read_version(dataset, manifests(dataset)[-1]).to_pylist() == [
        row for row in before if "user0" not in map(str.lower, row["owners"])
    ]
    assert [item["format_version"] for item in manifests(dataset)] == [1, 1, 2]

    def attempt(day, **options):
        return Attempt(
            tmp_path, table([["user0"], ["user3"], ["x"]], [900, 901, 902]), mode=name, capacity=3, day=day, **options
        )

    if name == "append":  # its opt-out of user3 is known to the source alone
        for day, options in ((9, {}), (0, {"capacities": {}})):
            with pytest.raises(BoundingError, match="did not record them"):
                attempt(day, **options).bound()
    assert read_version(dataset, attempt(9, capacities={"user3": 0}).complete())["record_id"].to_pylist()[-1] == 902
    assert not {900, 901} & set(max(open_versions(dataset).items())[1])


@pytest.mark.slow
def test_the_commands_on_object_storage(tmp_path, bucket, monkeypatch):
    monkeypatch.setattr(
        "fsspec.filesystem", lambda scheme, real=fsspec.filesystem: bucket.fs if scheme == "s3" else real(scheme)
    )
    root = locate(f"s3://{bucket.path}/set")
    Attempt(tmp_path, table(list(ROWS.values()), list(ROWS)), root=root, capacity=2).complete()
    assert command("withdraw", root, users=[MARKER])["records_withdrawn"] == 1
    assert command("prune", root, "--withdrawn", "--yes")["versions"] == [1]
    assert command("lookup", root, users=[MARKER])[0]["records"][0]["versions"] == [1]
    assert len((root / "versions").children()) == 1


def test_an_alias_that_lands_during_a_withdrawal_is_followed(tmp_path, dataset):
    records, commit = table([["ana"], ["a.r"], ["bo"]]), Dataset.commit
    Attempt(tmp_path, records, capacity=2).complete()

    def let_a_run_come_first(*arguments):
        with mock.patch.object(Dataset, "commit", commit):
            if len(manifests(dataset)) == 1:
                Attempt(tmp_path, records[1:], capacity=2, day=2, aliases={"a.r": "ana"}).complete()
            return commit(*arguments)

    with mock.patch.object(Dataset, "commit", let_a_run_come_first):
        assert command("withdraw", dataset, "--delete", users=["ana"])["receipt"]["versions_deleted"] == [1, 2]
