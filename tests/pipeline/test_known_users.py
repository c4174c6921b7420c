"""A dataset that is held to a list of known users."""

from dataclasses import replace

import pytest

from contribution_bounding import BoundingError
from tests.pipeline.test_requests import command
from tests.support.helpers import manifests, read_version, table
from tests.support.pipeline import LOCAL, Attempt, on_day


def ids_in(folder, manifest):
    return sorted(read_version(folder / "dataset", manifest)["record_id"].to_pylist())


def test_the_check_holds_the_records_to_its_own_list(tmp_path):
    attempt = Attempt(tmp_path, table(["ana", "bo"]), capacity=1, known_users=["ana", "bo"]).bound()
    assert not attempt.check().failed
    attempt.options = replace(attempt.options, known_users=["ana"])
    assert attempt.check().failed == {"owners_listed"}
    attempt.options = replace(attempt.options, known_users=None)
    with pytest.raises(BoundingError, match="bounded with known_users"):
        attempt.check()


@pytest.mark.parametrize("mode", ["replace", "append"])
def test_a_run_that_forgets_the_list_is_refused_and_one_can_end_it(tmp_path, mode):
    def run(day, **options):
        return Attempt(tmp_path, table([f"u{day}", "gone"], [day, -day]), mode=mode, day=day, capacity=9, **options)

    assert run(1, known_users=["u1", "gone"]).complete()["options"]["uses_known_users"]
    command("withdraw", tmp_path / "dataset", users=["gone"])
    assert len(manifests(tmp_path / "dataset")) == 2
    with pytest.raises(BoundingError, match="last published with known_users"):
        run(2).bound()
    assert "does not read known_users" in run(3, known_users=False).complete()["warnings"][-1]
    assert 4 in ids_in(tmp_path, run(4).complete())


def test_a_run_that_was_checked_before_the_first_list_is_refused_too(tmp_path):
    earlier = Attempt(tmp_path, table(["ana", "an@"]), day=2, capacity=1).bound().check()
    Attempt(tmp_path, table(["ana"]), capacity=1, known_users=["ana"]).complete()
    with pytest.raises(BoundingError, match="last published with known_users"):
        earlier.publish()


def tell_story_of_updates(folder, backend):
    def run(rows, known, engine):
        records = table(list(rows.values()), list(rows), at=[on_day(0)] * len(rows))
        options = {"mode": "append", "capacity": 9, "known_users": known, "window": (0, 1), "on_changed": "update"}
        return Attempt(folder, records, **options).complete(engine)

    run({1: ["ana"], 2: ["bo"], 3: ["bo"]}, ["ana", "bo"], LOCAL)
    # Bo has left the list. His published records stay, but he can own no new one, and neither can a stranger.
    manifest = run({1: ["ana", "a.n.a"], 2: ["bo", "ana"], 3: ["bo"], 4: ["bo"], 5: ["ana"]}, ["ana"], backend)
    assert ids_in(folder, manifest) == [2, 3, 5]
    assert (manifest["summary"]["unknown_owners"], manifest["summary"]["records_with_unknown_owner"]) == (1, 1)


def test_the_list_is_no_rule_about_the_owners_that_a_published_record_had(tmp_path, caplog):
    tell_story_of_updates(tmp_path, LOCAL)
    assert "gained an owner who is not in known_users: 1." in caplog.text


def test_a_published_record_that_is_extracted_again_is_not_refused_for_an_owner_who_left(tmp_path):
    options = {"mode": "append", "capacity": 9, "on_missing_owner": "error"}
    Attempt(tmp_path, table(["bo"]), known_users=["bo"], **options).complete()
    assert ids_in(tmp_path, Attempt(tmp_path, table(["bo", "ana"]), known_users=["ana"], **options).complete()) == [
        0,
        1,
    ]
