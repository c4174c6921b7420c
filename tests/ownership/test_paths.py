"""Owners and record ids inside nested values."""

import json

import pytest

from contribution_bounding import bound
from tests.ownership.test_owners import owners_of, refusal
from tests.support.helpers import MARKER, read_version, table
from tests.support.pipeline import Attempt

ITEMS = [
    {"Item": {"pk": {"S": "t1"}, "by": {"S": "ana"}, "cc": {"SS": ["bo"]}}},
    {"Item": {"pk": {"S": "t2"}, "by": {"S": "cy"}, "cc": {"L": [{"S": "di"}]}}},
    {"Item": {"pk": {"S": "t3"}, "by": {"S": "ed"}, "cc": {"NULL": True}}},
    {"Item": {"pk": {"S": "t4"}, "by": {"S": "fi"}, "text": {"S": MARKER}}},
]
SOME_PATHS = ["Item.by.S", "Item.cc.SS[]"]
ALL_PATHS = [*SOME_PATHS, "Item.cc.L[].S"]


def write_lines(folder, rows):
    (file := folder / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return file


def thread(*users):
    return [{"user": {"id": users[0]}, "replies": thread(*users[1:])}] if users else []


@pytest.mark.parametrize("as_text", [False, True])
def test_a_list_that_repeats_itself_is_followed_to_every_depth(as_text):
    cells = [thread("a", "b", "c", "d"), thread("e")]
    records = table([["x"], ["y"]], replies=list(map(json.dumps, cells)) if as_text else cells)
    for path in ("replies[].user.id", "replies.user.id"):
        assert owners_of(records, owner_columns=path) == [set("abcd"), {"e"}]
    assert bound(records, 1, owner_columns="replies[].user.id").summary["records_missing_owner"] == 0


def test_what_only_has_the_name_of_a_step_is_not_followed():
    records = table([[{"id": "a", "owners": 3}]], boss=[{"id": "b", "boss": {"id": "c"}}])
    assert owners_of(records, owner_columns=["owners[].id", "boss.id"]) == [{"a", "b"}]


def test_an_object_that_holds_something_beside_every_path_is_flagged(tmp_path, caplog):
    file = write_lines(tmp_path, ITEMS)
    bound(file, 1, owner_columns=ALL_PATHS, id_column="Item.pk.S")
    assert not caplog.messages
    bound(file, 1, owner_columns=SOME_PATHS, id_column="Item.pk.S")
    assert f"no owner under the path: 1. The first is in {file}, row 2" in caplog.text


def test_a_dataset_with_ids_at_a_path_whose_kept_records_lack_a_field(tmp_path):
    def run(rows):
        options = {"owner_columns": ALL_PATHS, "id_column": "Item.pk.S", "capacities": {"di": 0}, "mode": "append"}
        manifest = Attempt(tmp_path, write_lines(tmp_path, rows), capacity=1, **options).complete()
        return [item["pk"]["S"] for item in read_version(tmp_path / "dataset", manifest)["Item"].to_pylist()]

    assert run(ITEMS[:3]) == ["t1", "t3"]
    assert run(ITEMS) == ["t1", "t3", "t4"]


def test_a_path_must_lead_to_one_record_id():
    records = table(["a", "b"], key=[{"ids": [1]}, {"ids": [2, 3]}])
    assert "row 2, column 'key.ids': the path ids must lead to exactly one" in refusal(records, id_column="key.ids")
    assert "has no single field 'idd'" in refusal(records, id_column="key.idd")


def test_an_object_without_a_key_names_nobody_there_also_as_text():
    records = table(['{"from": "a"}', '{"from": "b", "cc": ["c"]}', '[{"from": "d", "cc": []}]'])
    assert bound(records, 1, owner_columns=["owners.from", "owners.cc"]).summary["records_kept"] == 3


def test_in_a_printed_object_a_key_may_hold_one_id_or_several_or_an_unknown_one():
    records = table(['{"to": "a"}', '{"to": ["b", "c"]}', '{"to": null}'], sender=list("xyz"))
    assert owners_of(records, owner_columns=["sender", "owners.to"]) == [set("xa"), set("ybc"), {"z"}]
    assert bound(records, 1, owner_columns=["sender", "owners.to"]).summary["records_missing_owner"] == 1
