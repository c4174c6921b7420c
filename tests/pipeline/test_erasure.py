"""`withdraw --delete`."""

import itertools
import json
import os
import shutil
import time
from unittest import mock

import pyarrow as pa
import pytest

from contribution_bounding.cli import main
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import ModelRecord, Reservation
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline import withdraw as withdrawing
from contribution_bounding.pipeline.requests import Request
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.publishing.test_versions import die_at_storage_call
from tests.support.helpers import MARKER, manifests, table, write
from tests.support.pipeline import Attempt

# ruff: noqa: F811


def reserve(dataset, number, version, **more):
    mechanism = {"capacity": 2, "noise_multiplier": 1.0, "sample_rate": 0.1, "steps": 1, "epsilon": 3.0, "delta": 1e-6}
    spent = {"composed_epsilon": 3.0, "composed_delta": 1e-6, "total_epsilon": None, **more}
    run = Reservation(format_version=1, run=number, version=version, reserved_at="2026-01-01", **mechanism, **spent)
    assert Dataset(locate(dataset)).commit(run)


def stored_versions(dataset):
    return [item.version for item in Dataset(locate(dataset)).manifests() if (dataset / item.path).exists()]


@MODES
def test_it_deletes_what_holds_the_user_and_names_the_runs_that_saw_them(run, dataset, tmp_path, mode):
    for day, rows in enumerate(({3: ["c"]}, ROWS, ROWS | {4: [MARKER]}), 1):
        run(rows, day, mode).complete()
    reserve(dataset, 1, version=1)
    reserve(dataset, 2, version=2)
    killed = write(dataset / "versions/killed-for-4/part-00000.parquet", table([MARKER]))
    stale, in_use = (write(tmp_path / f"staging/run-{digit * 20}/records.parquet", table([MARKER])) for digit in "12")
    os.utime(stale, (time.time() - 25 * 3600,) * 2)

    receipt = command("withdraw", dataset, "--delete", f"--staging={tmp_path}/staging", users=[MARKER])["receipt"]
    assert receipt["records"] == 2
    assert (receipt["versions_deleted"], receipt["versions_left"]) == ([2, 3], [])
    assert [item["run"] for item in receipt["training_runs"]] == [2]
    assert (receipt["folders_deleted"], receipt["folders_left"]) == (2, 1)
    assert [file.exists() for file in (killed, stale, in_use)] == [False, False, True]
    assert open_versions(dataset) == {1: [3], 4: [2, 3]}
    assert stored_versions(dataset) == [1, 4]


def test_it_leaves_a_version_that_was_closed_for_somebody_else(run, dataset):
    run({3: ["c"]}, 1, "replace").complete()
    run(ROWS, 2, "replace").complete()
    assert "receipt" not in command("withdraw", dataset, users=["c"])
    assert command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]["versions_deleted"] == [2, 3]
    assert stored_versions(dataset) == [1, 4]
    receipt = command("withdraw", dataset, "--delete", users=["b"])["receipt"]
    assert (receipt["versions_deleted"], receipt["versions_deleted_before"]) == ([2, 3, 4], [2, 3])


def erase_after_each_kill(dataset, step=1):
    """Kill the erasure at one write after another, and yield each time the receipt of its repetition."""
    before = shutil.copytree(dataset, dataset.with_name("before"))
    for kill_at in itertools.count(step=step):
        shutil.rmtree(dataset)
        shutil.copytree(before, dataset)
        if os.fork() == 0:
            try:
                die_at_storage_call(kill_at, ("link", "replace", "rmdir"))
                command("withdraw", dataset, "--delete", users=[MARKER])
            finally:
                os._exit(0)
        was_killed = os.WIFSIGNALED(os.wait()[1])
        yield command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        if not was_killed:
            break
    assert kill_at > 5


@MODES
@pytest.mark.slow
def test_after_a_kill_at_any_write_repeating_it_finishes_and_gives_the_same_receipt(run, dataset, mode):
    run(ROWS, 1, mode).complete()
    reserve(dataset, 1, version=1)
    for receipt in erase_after_each_kill(dataset):
        assert (receipt["records"], receipt["versions_deleted"], len(receipt["training_runs"])) == (1, [1], 1)
        assert open_versions(dataset) == {2: [2, 3]}
        assert list(dataset.glob("versions/*")) == [dataset / manifests(dataset)[1]["path"]]


def test_it_says_when_it_has_seen_no_staging(run, dataset, tmp_path):
    run(ROWS, 1).complete()
    done = command("withdraw", dataset, "--delete", f"--staging={tmp_path}/elsewhere", users=[MARKER])
    assert not done["receipt"]["staging_found"]


@MODES
@pytest.mark.parametrize("has_links", [False, True])
def test_an_address_that_the_raw_search_finds_among_the_owners_goes_with_the_person(tmp_path, dataset, mode, has_links):
    for day, cells in enumerate(([f"cy={MARKER}", "b"], [f"cy={MARKER}", "b", "c"])):
        records = table([[cell] for cell in cells])
        links = records if has_links else None
        Attempt(
            tmp_path, records.select([0]) if has_links else records, links=links, mode=mode, capacity=1, day=day
        ).complete()
    receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
    assert (receipt["records"], receipt["versions_deleted"]) == (1, [1, 2])
    assert open_versions(dataset) == {3: [1, 2]}


def test_such_an_address_raises_the_b_of_every_snapshot(run, dataset):
    for day in (1, 2):
        run({1: [MARKER], 2: [f"a={MARKER}"], 3: [f"b={MARKER}"], 4: ["c"]}, day, "replace").complete()
    reserve(dataset, 1, version=1)
    assert command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]["training_runs"][0]["is_understated"]


@pytest.mark.parametrize("text", ["[" * 900 + f'"{MARKER}"' + "]" * 900, f"&#{'9' * 5000};"], ids=["deep", "entity"])
def test_no_odd_text_beside_the_owners_stops_it(tmp_path, dataset, text):
    records = table([[{"user": MARKER, "text": "hello"}], [{"user": "bo", "text": text}]])
    Attempt(tmp_path, records, capacity=1, owner_columns="owners[].user").complete()
    assert command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]["versions_deleted"] == [1]


def test_such_an_address_of_an_earlier_opt_out_blocks_nobody_else(run, dataset):
    run({1: [f"cy={MARKER}"], 2: ["b"], 3: ["c"]}, 1).complete()
    with pytest.raises(NothingToDo):
        run({}, 2, capacities={MARKER: 0}).bound()
    command("withdraw", dataset, "--delete", users=["b"])
    assert open_versions(dataset) == {2: [3]}


@MODES
@pytest.mark.parametrize("as_text", [False, True])
def test_an_address_in_the_contents_beside_the_owners_is_only_told(tmp_path, dataset, mode, as_text, caplog):
    said = [(MARKER, "hello"), ("bo", f"ask {MARKER}"), ("cy", "bye"), ("di", MARKER.upper())]
    cells = [[{"user": user, "text": text}] for user, text in said]
    records = table(list(map(json.dumps, cells)) if as_text else cells)
    options = {"capacity": 1, "mode": mode, "owner_columns": "owners[].user"}
    Attempt(tmp_path, records, **options).complete()
    receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
    assert (receipt["records_mentioning"], receipt["records_in_doubt"], receipt["versions_with_hits"]) == (1, 1, [2])
    command("withdraw", dataset, "--delete", users=["cy"])
    assert open_versions(dataset) == {3: [1, 3]}
    assert "_ledger" not in caplog.text, "It names no file that is gone."

    records = pa.concat_tables([records, records.slice(1, 1).set_column(0, "record_id", [[9]])])
    options |= {"capacity": 2, "day": 2, "on_suspect_ids": "error"}
    assert Attempt(tmp_path, records, **options).bound().check().failed == {"no_opted_out_address"}
    command("withdraw", dataset, records=[3])
    attempt = Attempt(tmp_path, records, **options)
    assert attempt.complete()["warnings"] == []
    assert "mentions somebody who has opted out: 2" in attempt.result.cell_warnings[0]


def test_the_receipt_names_its_dataset_its_reference_and_what_each_run_has_left(run, dataset, tmp_path, capsys):
    run(ROWS, 1, exempt=[MARKER]).complete()
    reserve(dataset, 1, 1, name="stored", written_by="0.4.0", checkpoint="/out/.unfinished-1")
    reserve(dataset, 2, 1, name="stopped", written_by="0.4.0", checkpoint="/out/.unfinished-2")
    reserve(dataset, 3, 1, kind="score", written_by="0.4.0")
    reserve(dataset, 4, 1)
    hashes = {"weights_sha256": None, "trained_sha256": None, "files_sha256": ()}
    record = ModelRecord(
        format_version=1, number=1, run=1, recorded_at="", written_by="", statement={"model": "/out/m"}, **hashes
    )
    assert Dataset(locate(dataset)).commit(record)
    (users := tmp_path / "users.csv").write_text(f"user_id\n{MARKER}\n")
    assert main(["withdraw", str(dataset), "--delete", f"--users={users}", "--reference", "REQ-17"]) == 0
    exempt = "epsilon 3. People of this request who were exempt, and had no guarantee: 1."
    assert capsys.readouterr().out.splitlines()[-11:-1] == [
        f"Dataset: {dataset}",
        "Reference: REQ-17",
        "Deleted, for having held them: version 1.",
        "Leftovers and stale staging folders that were deleted: 0.",
        "Runs on versions that held them: 4.",
        f'  Run 1 "stored": training on version 1, {exempt} Its model remains, at /out/m.',
        f'  Run 2 "stopped": training on version 1, {exempt} It has recorded no model: it has failed, was stopped, or '
        "is still going. Its checkpoint holds weights, and may remain at /out/.unfinished-2.",
        f"  Run 3: a score on version 1, {exempt} Its result remains.",
        f"  Run 4: training on version 1, {exempt} Its trainer kept no record of models, so one may remain.",
        "Not covered by those epsilons: Owners who were exempt in runs 1, 2, 3, 4, and have no guarantee: 1.",
    ]
    assert "without '@'" in command("withdraw", dataset, f"--reference={MARKER}", users=["b"], code=2)


@MODES
def test_two_requests_at_once_each_count_their_own_and_a_repeated_task_keeps_its_count(run, dataset, tmp_path, mode):
    run(ROWS | {4: ["c"], 5: ["d"]}, 1, mode).complete()

    def request(user):
        (file := tmp_path / f"{user}.csv").write_text(f"user_id\n{user}\n")
        done = withdrawing.withdraw(Request(Dataset(locate(dataset)), locate(file)), token=user)
        return done.users, done.version, done.records_withdrawn

    republish, second = withdrawing.republish_if_closed, []

    def after_the_second(*arguments):
        with mock.patch.object(withdrawing, "republish_if_closed", republish):
            second.append(request(MARKER))
        return republish(*arguments)

    with mock.patch.object(withdrawing, "republish_if_closed", after_the_second):
        assert (request("c"), *second) == ((1, 2, 2), (1, 2, 1))
    assert request("d") == (1, 3, 1)
    assert request("c") == (1, 2, 2)
    done = command("withdraw", dataset, users=[MARKER])
    assert (done["users"], done["version"], done["versions_holding"], done["versions_closed"]) == (0, None, [1], [1, 2])
