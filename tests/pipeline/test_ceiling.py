"""`max_epsilon` as a rule of the dataset. What it does to trainers is tested in `tests/dags/test_training.py`."""

import json

import pytest

from contribution_bounding.core.access import ceiling_in_force
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Ceiling
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import BoundingError, NothingToDo
from tests.pipeline.test_requests import command
from tests.support.helpers import table
from tests.support.pipeline import Attempt

RECORDS = table([["ana"], ["bo"], ["cy"]])


def ceiling_of(folder):
    return ceiling_in_force(Dataset(locate(folder / "dataset")).log_entries([]))


def publish(folder, day, *ceiling, **options):
    return Attempt(folder, RECORDS, capacity=1, day=day, ceiling=ceiling or None, **options).complete()


def test_it_outlasts_runs_and_withdrawals_that_give_none(tmp_path, capsys):
    assert publish(tmp_path, 1, 5)["format_version"] == 3
    assert publish(tmp_path, 2)["format_version"] == 3
    command("withdraw", tmp_path / "dataset", users=["ana"])
    assert ceiling_of(tmp_path) == Ceiling(5, 1e-6)
    assert command("versions", tmp_path / "dataset")[-1]["overview"]["spending"]["total_epsilon"] == 5


def test_a_run_that_skips_records_it_and_fences_off_older_releases(tmp_path):
    publish(tmp_path, 1, mode="append")
    with pytest.raises(NothingToDo):
        publish(tmp_path, 2, 0, mode="append")
    assert ceiling_of(tmp_path) == Ceiling(0, 1e-6)
    assert json.loads((tmp_path / "dataset/manifests/99999999.json").read_text()) == {"format_version": 3}


def test_its_loss_is_noticed_although_no_version_has_read_it(tmp_path):
    publish(tmp_path, 1, mode="append")
    with pytest.raises(NothingToDo):
        publish(tmp_path, 2, 5, mode="append")
    command("prune", tmp_path / "dataset", "--yes")
    (tmp_path / "dataset/opt_outs/00000001.json").unlink()
    with pytest.raises(BoundingError, match="was committed, but is gone"):
        publish(tmp_path, 3, mode="append")


def test_a_run_for_the_newest_data_raises_it_with_a_warning_and_keeps_its_delta(tmp_path):
    publish(tmp_path, 1, 5, 1e-8)
    warnings = publish(tmp_path, 2, 8)["warnings"]
    assert warnings == ["The publisher raised max_epsilon from 5 at delta 1e-08 to 8 at delta 1e-08."]
    assert publish(tmp_path, 3, 4)["warnings"] == []
    assert ceiling_of(tmp_path) == Ceiling(4, 1e-8)


def test_a_backfill_lowers_each_number_and_raises_neither(tmp_path):
    publish(tmp_path, 5, 5)
    assert "max_epsilon stays 3 at delta 1e-06" in publish(tmp_path, 1, 3, 1e-3)["warnings"][0]
    assert "max_epsilon stays 3 at delta 1e-07" in publish(tmp_path, 2, 50, 1e-7)["warnings"][0]


def test_a_run_that_waited_does_not_undo_a_later_one(tmp_path):
    publish(tmp_path, 1, 5)
    waiting = Attempt(tmp_path, RECORDS, capacity=1, day=3, ceiling=[9]).bound().check()
    publish(tmp_path, 2, 2)
    waiting.publish()
    assert ceiling_of(tmp_path) == Ceiling(2, 1e-6)
