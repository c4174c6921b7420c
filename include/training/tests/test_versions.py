from pathlib import Path
from unittest import mock

import fsspec
import pytest
from conftest import texts, with_ids

from bounded_training import TrainingError, open_version, reserve_run


def test_a_version_is_handed_over_in_three_forms(dataset, publish):
    publish(3)
    version, rows = open_version(dataset.as_uri()), texts(3).to_pylist()
    assert version.to_arrow().to_pylist() == version.to_pandas().to_dict("records") == list(version.to_torch()) == rows
    assert version.to_torch(lambda row: row, ["label"])[-1] == {"label": rows[-1]["label"]}


@pytest.mark.parametrize(("mode", "latest"), [("replace", 1), ("append", 2)])
def test_the_latest_after_a_backfill(dataset, publish, mode, latest):
    for day in (2, 1):
        publish(day=day, mode=mode)
    assert (open_version(dataset).number, open_version(dataset, 2).number) == (latest, 2)
    with pytest.raises(TrainingError, match="no such version"):
        open_version(dataset, 3)


def test_an_altered_file_is_refused_also_after_opening(dataset, publish):
    file = publish()
    version = open_version(dataset)
    file.write_bytes(file.read_bytes().replace(b"red", b"rad"))
    for use in (version.to_arrow, lambda: open_version(dataset)):
        with pytest.raises(TrainingError, match="was altered"):
            use()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 5}, "format version"),
        ({"files": [{"path": "../../other.parquet", "sha256": "0"}]}, "damaged"),
        ({"checks": []}, "damaged"),
        ({"checks": [{"passed": False}]}, "damaged"),
        ({"version": 7}, "damaged"),
    ],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(dataset, publish, change, cause):
    publish(**change)
    with pytest.raises(TrainingError, match=cause):
        open_version(dataset)


def test_only_versions_that_hold_withdrawn_records_are_refused(dataset, publish):
    for since in (None, None, None, 2):
        publish(mode="append", withdrawn_since_version=since)
    assert [open_version(dataset, number).number for number in (1, 4)] == [1, 4]
    for number in (2, 3):
        with pytest.raises(TrainingError, match="withdrawn"):
            open_version(dataset, number)
        assert open_version(dataset, number, allow_withdrawn=True).records == 100


def test_an_azure_uri_keeps_its_container(dataset, publish, monkeypatch):
    publish(3)
    accounts, store = [], fsspec.filesystem("dir", path=str(dataset.parents[1]), target_protocol="file")
    monkeypatch.setattr(fsspec, "filesystem", lambda scheme, **given: accounts.append(given["account_name"]) or store)
    uri = f"abfss://{dataset.parent.name}@lake.dfs.core.windows.net/dataset"
    version = open_version(uri.replace("://", "://connection@"))
    assert len(version.to_arrow()) == 3
    assert version.dataset == uri
    assert accounts == ["lake"]


def test_an_expired_version_takes_no_new_run_but_lets_one_finish(run, dataset, publish):
    publish(with_ids(texts(60)), mode="append", expired_before="2026-01-01T00:00:00+00:00")
    opened, line = open_version(dataset), "train dataset --output models --epsilon 1 --steps 50 --score-epsilon 1"

    def expire_and_crash(*_):
        publish(mode="append", expired_since_version=1)
        raise KeyboardInterrupt

    with mock.patch("bounded_training.our_loop.loop.take_step", side_effect=expire_and_crash):
        assert run(line) == "130 "
    with pytest.raises(TrainingError, match="takes no new run"):
        reserve_run(opened, epsilon=1, delta=0)
    assert "takes no new run" in run("train dataset --output models --epsilon 1 --dataset-version 1")

    resumed = run(f"{line} --json")
    assert (resumed["version"], resumed["run"], resumed["score"]["run"]) == (1, 1, 2)
    assert "the cap holds for each version" in resumed["retention"]
    assert resumed["retention"] in (Path(resumed["model"]).parent / "README.md").read_text()
    with pytest.raises(TrainingError, match="expired"):
        open_version(dataset, 1)


def test_an_owner_who_was_added_later_counts_in_what_was_spent(run, dataset, publish):
    publish(mode="append")
    reserve_run(open_version(dataset), epsilon=1, delta=0)
    publish(mode="append", records_gaining_owners=1, recounts=[{"version": 1, "max_contribution": 2}])
    assert run("spent dataset --json")["runs"][0]["true_epsilon"] == 2
    with pytest.raises(TrainingError, match="raise its b from 1 to 2"):
        open_version(dataset, 1)


def test_a_version_that_was_erased_after_opening_is_not_to_be_restored(dataset, publish):
    file, version = publish(), open_version(dataset)
    publish(day=2)
    file.unlink()
    with pytest.raises(TrainingError, match="its records are deleted"):
        version.to_arrow()
