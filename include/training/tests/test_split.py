import hashlib
import pickle
import uuid
from decimal import Decimal

import pyarrow as pa
import pytest
from conftest import texts, with_ids

from bounded_training import TrainingError, open_version, reserve_run


def ids_of(part):
    return part.to_arrow(["record_id"])["record_id"].to_pylist()


def test_the_parts_share_no_record_and_lose_none(dataset, publish):
    publish(with_ids(texts(5000)), max_contribution=3)
    training, test = open_version(dataset).split(0.2)
    assert sorted(ids_of(training) + ids_of(test)) == list(range(5000))
    assert test.records == len(ids_of(test)) == len(test.to_pandas()) == len(test.to_torch(columns=["text"]))
    assert test.records == pytest.approx(1000, abs=100)
    assert (training.max_contribution, training.number) == (3, 1)
    assert ids_of(pickle.loads(pickle.dumps(test))) == ids_of(test)

    rest, validation = training.split(0.25)
    assert sorted(ids_of(rest) + ids_of(validation)) == ids_of(training)
    assert validation.records == pytest.approx(1000, abs=100)


def test_the_sides_are_those_of_the_documented_hash(dataset, publish):
    publish(with_ids(texts(200)))
    expected = [n for n in range(200) if hashlib.sha256(f"split:{n}".encode()).digest()[0] < 64]
    assert ids_of(open_version(dataset).split(0.25)[1]) == expected


@pytest.mark.parametrize(
    "convert",
    [str, float, Decimal, lambda number: str(number).encode()],
    ids=["text", "float", "decimal", "bytes"],
)
def test_a_record_keeps_its_side_whatever_its_contents_neighbours_place_and_type(dataset, publish, convert):
    publish(with_ids(texts(300)))
    later_ids = [convert(number) for number in reversed(range(100, 500))]
    publish(texts(400, seed=7).append_column("Record ID", pa.array(later_ids)), day=2)
    before = set(ids_of(open_version(dataset, 1).split(0.3)[1]))
    after = {int(value) for value in open_version(dataset, 2).split(0.3)[1].to_arrow()["Record ID"].to_pylist()}
    assert before - set(range(100)) == after - set(range(300, 500)) != set()


def test_a_uuid_has_one_side_as_bytes_and_as_text(dataset, publish):
    ids = [uuid.UUID(int=number) for number in range(100)]
    binary = pa.array([item.bytes for item in ids], pa.binary(16))
    sides = []
    for column in (binary, binary.cast(pa.uuid()), pa.array(map(str, ids)).dictionary_encode()):
        publish(pa.table({"key": column, "row": range(100)}), options={"id_column": "key"})
        sides.append(open_version(dataset).split(0.5)[1].to_arrow()["row"].to_pylist())
    assert sides[0] == sides[1] == sides[2] != []


@pytest.mark.parametrize(
    ("table", "manifest"),
    [
        (texts(9), {}),
        (with_ids(texts(9)), {"ids_are_positions": True}),
        (texts(3).append_column("record_id", [[0, 4, 8]]), {"summary": {"records_in": 9}}),
    ],
    ids=["no column", "recorded", "an earlier release"],
)
def test_row_positions_are_refused(dataset, publish, table, manifest):
    publish(table, **manifest)
    with pytest.raises(TrainingError, match="row positions"):
        open_version(dataset).split(0.2)


@pytest.mark.parametrize("share", [0, 1, 20, float("nan"), "0.2", None])
def test_a_share_lies_between_0_and_1(dataset, publish, share):
    publish(with_ids(texts(9)))
    with pytest.raises(TrainingError, match="share must be"):
        open_version(dataset).split(share)


def test_an_empty_part_spends_nothing(dataset, publish):
    publish(with_ids(texts(9)))
    with pytest.raises(TrainingError, match="has none of its 9 records"):
        reserve_run(open_version(dataset).split(1e-6)[1], epsilon=1, delta=0)


@pytest.mark.parametrize("wrap", [lambda key: {"$oid": key}, '{{"$oid": "{}"}}'.format])
def test_ids_at_a_path_split_as_they_would_in_a_column(dataset, publish, wrap):
    keys = [f"k{number}" for number in range(50)]
    publish(pa.table({"_id": keys, "row": range(50)}), options={"id_column": "_id"})
    publish(pa.table({"_id": list(map(wrap, keys)), "row": range(50)}), options={"id_column": "_id.$oid"})
    plain, nested = (open_version(dataset, number).split(0.3)[1].to_arrow(["row"]) for number in (1, 2))
    assert len(plain) > 5
    assert nested == plain
