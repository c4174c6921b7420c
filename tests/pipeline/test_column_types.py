"""A new window never alters published values."""

import itertools
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.tables.column_types import Declarations, plan_next_columns
from contribution_bounding.tables.originals import records_to_batch
from contribution_bounding.tables.reading import Reading
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import Attempt, on_day
from tests.tables.test_sources import save_workbook

NOON = datetime.fromisoformat("2026-01-01T12:00")
SAMPLES = [
    *(
        pa.array(values, kind)
        for kind in (pa.int8(), pa.uint8(), pa.int32(), pa.int64(), pa.uint64())
        for values in ([0, 1], [100])
    ),
    *(pa.array([value]) for value in (-1, 2**53 + 1, 1.0, 0.1, float("nan"), True, b"\xff", None)),
    *(pa.array([text]) for text in ("1", "007", "1.5", "true", "x", "0x1F", "2026-01-01", "9007199254740993")),
    pa.array([0.5], pa.float32()),
    pa.array(["x"]).dictionary_encode(),
    pa.array([Decimal("1.50")]),
    pa.array([Decimal("100.125")]),
    pa.array([date(2026, 1, 1)]),
    *(
        pa.array([datetime(2026, 1, 1, 0, 0, 0, micro, UTC)], pa.timestamp(unit))
        for unit, micro in (("s", 0), ("us", 5), ("ns", 0))
    ),
    *(pa.array([value]) for value in ([1], [1.5], ["x"], {"a": 1}, {"a": 1.5}, [{"a": True}])),
]


def after(published, new, **declarations):
    """Return both columns as the next version has them."""
    batches = [pa.record_batch({"value": column}) for column in (published, new)]
    schemas = [batch.schema for batch in batches]
    columns = plan_next_columns(*schemas, Declarations(**declarations), lambda work: [work(batches[1])])
    return [
        plan.convert(batch)["value"]
        for plan, batch in zip((columns.of_published, columns.of_new), batches, strict=True)
    ]


def meaning(value):
    if isinstance(value, list | dict):
        return [meaning(item) for item in (value.values() if isinstance(value, dict) else value)]
    value = datetime.fromisoformat(value.isoformat()) if type(value) is date else value
    return "nan" if value != value else float(value) if isinstance(value, Decimal) else value


@pytest.mark.parametrize("are_inferred", [False, True])
def test_for_any_two_types_no_published_value_changes_and_no_new_one_loses_anything(are_inferred):
    outcomes = set()
    for published, new in itertools.product(SAMPLES, SAMPLES):
        try:
            kept, added = after(published, new, are_inferred=are_inferred)
        except BoundingError as error:
            assert "cannot become" in str(error)  # noqa: PT017
            outcomes.add("refused")
            continue
        for was, now in zip(published.to_pylist(), kept.to_pylist(), strict=True):
            assert (type(now), meaning(now)) == (type(was), meaning(was)) or isinstance(was, datetime), (
                published.type,
                new.type,
            )
        if "string" not in f"{added.type} {new.type}":
            assert meaning(added.to_pylist()) == meaning(new.to_pylist()), (published.type, new.type)
        is_widened = (
            kept.type != published.type and published.null_count == 0 and "dictionary" not in str(published.type)
        )
        outcomes.add("widened" if is_widened else "cast")
    assert outcomes == {"refused", "cast"} | (set() if are_inferred else {"widened"})


@pytest.mark.parametrize(
    ("published", "new", "expected"),
    [
        ([True], [1, 0, None], [True, False, None]),
        ([1], [2.0], [2]),
        ([1], ["2", ""], [2, None]),
        ([0.5], ["1.50"], [1.5]),
        (["a"], [True], ["true"]),
        (pa.array([1], pa.int32()), [2**40], [2**40]),
        ([datetime(2026, 1, 1, tzinfo=UTC)], [date(2026, 1, 2)], [datetime(2026, 1, 2, tzinfo=UTC)]),
        ([{"a": 1}], [{"a": 2.0, "b": "x"}], [{"a": 2, "b": "x"}]),
        ([True], [2], None),
        ([1], [1.5], None),
        ([1], ["007"], None),
        ([0.5], [2**53 + 1], None),
        ([0.5], ["9007199254740993"], None),
        ([datetime(2026, 1, 1, tzinfo=UTC)], [1767225600], None),
    ],
)
def test_new_values_take_the_dataset_s_type_or_are_refused(published, new, expected):
    if expected is None:
        with pytest.raises(BoundingError, match=f"is {pa.array(published).type} in the dataset".replace("[", r"\[")):
            after(pa.array(published), pa.array(new))
    else:
        assert after(pa.array(published), pa.array(new))[1].to_pylist() == expected


def append(tmp_path, day, owners=("ana",), ids=None, options=None, **columns):
    rows = table([[owner] for owner in owners], ids or [day], at=[on_day(day)] * len(owners), **columns)
    return Attempt(
        tmp_path, rows, mode="append", day=99, window=(day, day + 1), **{"capacity": 9} | (options or {})
    ).complete()


def column(tmp_path, manifest, name):
    return read_version(tmp_path / "dataset", manifest)[name].to_pylist()


def test_a_refusal_names_the_column_and_both_types_and_only_kept_values_count(tmp_path):
    append(tmp_path, 0, label=[True])
    with pytest.raises(
        BoundingError, match=r"'label' is bool in the dataset\. This run brings it as string"
    ) as refusal:
        append(tmp_path, 1, label=[MARKER])
    assert MARKER not in str(refusal.value)
    with pytest.raises(BoundingError, match="'record_id' is int64 in the dataset"):
        append(tmp_path, 1, ids=["b"], label=[True])
    assert len(manifests(tmp_path / "dataset")) == 1
    manifest = append(tmp_path, 1, ["ana", "bo"], ["1", "b"], {"capacities": {"bo": 0}}, label=[0, 7])
    assert column(tmp_path, manifest, "record_id") == [0, 1]
    assert list(map(repr, column(tmp_path, manifest, "label"))) == ["True", "False"]


def test_a_refusal_does_not_show_a_json_key_that_is_an_address(tmp_path):
    def append_json(record, value):
        (source := tmp_path / "in.jsonl").write_text(
            json.dumps({"record_id": record, "owners": ["a"], "cy@x.org": value})
        )
        Attempt(tmp_path, source, mode="append", capacity=9).complete()

    append_json(1, 1)
    with pytest.raises(BoundingError, match="The column 'number 3' is int64"):
        append_json(2, "no")


def test_schema_is_the_way_back_from_text_and_from_an_inferred_type(tmp_path):
    append(tmp_path, 0, ["ana", "bo"], [1, 2], label=["true", "0"], code=["007", "1"])
    with pytest.raises(BoundingError, match="a published value cannot become int64"):
        append(tmp_path, 1, ids=[3], options={"schema": "code:int64"}, label=[1], code=[1])
    manifest = append(tmp_path, 0, ["ana", "bo"], [1, 2], {"schema": "label:bool"}, label=[1, 0], code=[7, 1])
    assert column(tmp_path, manifest, "label") == [True, False]
    assert manifest["warnings"] == ["As schema asks, the published values of 'label' went from string to bool."]

    def append_json(record, price, **options):
        (source := tmp_path / "in.jsonl").write_text(
            json.dumps({"record_id": record, "owners": ["ana"], "price": price})
        )
        return Attempt(tmp_path / "json", source, mode="append", capacity=9, **options).complete()

    append_json(1, 1)
    with pytest.raises(BoundingError, match="declare the right one in schema"):
        append_json(2, "n/a")
    assert column(tmp_path / "json", append_json(2, "n/a", schema="price:text"), "price") == ["1", "n/a"]


def append_untyped(tmp_path, *rows, **options):
    """Publish rows as a query without types gives them. Ana owns them, unless they say otherwise."""
    first = 10 * len(list(tmp_path.glob("dataset/manifests/*.json")))
    records = [{"record_id": first + number, "owners": ["ana"], **row} for number, row in enumerate(rows)]
    batch = records_to_batch(records, Reading(("record_id", "owners")), "the query")
    return Attempt(tmp_path, pa.table(batch), mode="append", capacity=9, **options).complete()


@pytest.mark.parametrize(
    ("published", "new", "expected"),
    [
        (10, 9.5, [10.0, 9.5]),
        (10, 2.0, [10, 2]),
        ([{"n": 1, "m": [1]}], [{"n": 2.0, "m": [0.5]}], [[{"n": 1, "m": [1.0]}], [{"n": 2, "m": [0.5]}]]),
        (10, Decimal("9.5"), [Decimal("10.0"), Decimal("9.5")]),
        (Decimal("9.5"), Decimal("0.25"), [Decimal("9.50"), Decimal("0.25")]),
        (Decimal("9.5"), Decimal("0.50"), [Decimal("9.5"), Decimal("0.5")]),
        (date(2026, 1, 1), NOON, [NOON.replace(hour=0), NOON]),
    ],
)
def test_an_inferred_type_widens_where_a_kept_value_does_not_fit(tmp_path, published, new, expected):
    append_untyped(tmp_path, {"price": published})
    manifest = append_untyped(tmp_path, {"price": new})
    assert repr(column(tmp_path, manifest, "price")) == repr(expected)


def test_a_workbook_widens_too_but_not_for_a_dropped_record(tmp_path):
    def prices_after(*rows):
        source = save_workbook(tmp_path / "in.xlsx", [["record_id", "owners", "price"], *rows])
        manifest = Attempt(tmp_path, source, mode="append", capacity=9, capacities={"out": 0}).complete()
        return repr(column(tmp_path, manifest, "price"))

    prices_after([1, "ana", 10])
    assert prices_after([2, "ana", 8], [3, "out", 9.5]) == "[10, 8]"
    assert prices_after([4, "ana", 9.5]) == "[10.0, 8.0, 9.5]"


def test_an_inferred_type_does_not_widen_if_a_published_value_would_change(tmp_path):
    append_untyped(tmp_path, {"price": 2**53 + 1})
    with pytest.raises(BoundingError, match="a published value cannot become double without loss, as this run's"):
        append_untyped(tmp_path, {"price": 9.5})


@pytest.mark.parametrize("declared_by", ["source", "schema"])
def test_a_type_that_was_once_declared_does_not_widen_for_a_value(tmp_path, declared_by):
    if declared_by == "source":
        append(tmp_path, 0, price=[10])
    else:
        append_untyped(tmp_path, {"price": 10}, schema="price:int64")
    append_untyped(tmp_path, {"price": 8})
    with pytest.raises(BoundingError, match="'price' is int64 in the dataset"):
        append_untyped(tmp_path, {"price": 9.5})


def test_an_owner_does_not_become_a_decimal(tmp_path):
    append_untyped(tmp_path, {"owners": 7})
    with pytest.raises(BoundingError, match="'owners'"):
        append_untyped(tmp_path, {"owners": Decimal("7.5")})


@pytest.mark.parametrize("path", ["Value[].ID", "value.id"])
def test_ids_and_owners_do_not_widen_but_the_fields_beside_them_do(path):
    def run(**new):
        published = pa.array([[{"id": 1, "share": 1, "value": [{"id": 2}]}]])
        return after(published, pa.array([[new]]), are_inferred=True, were_never_declared=True, fixed_paths=(path,))

    assert run(id=3, share=0.5)[1].to_pylist() == [[{"id": 3, "share": 0.5, "value": None}]]
    for new in ({"id": 3.5}, {"value": [{"id": 3.5}]}):
        with pytest.raises(BoundingError, match="a kept value cannot become"):
            run(**new)


@pytest.mark.parametrize("cure", [{"on_changed": "update"}, {"retain_for": "1d"}])
def test_a_column_that_disappears_has_a_warning_for_as_long_as_records_lack_it(tmp_path, cure):
    append(tmp_path, 0, title=["a"])
    warning = "The source had no column 'title' in windows from 2026-01-02 to 2026-01-03, so it is null"
    assert append(tmp_path, 1, headline=["b"])["warnings"][0].startswith(warning)
    assert append(tmp_path, 2, title=["c"], headline=["c"])["warnings"][0].startswith(warning)
    with pytest.raises(BoundingError, match="no column 'title', which schema declares"):
        append(tmp_path, 3, options={"schema": "title:string"}, headline=["d"])
    assert append(tmp_path, 1, options=cure, title=["b"], headline=["b"])["warnings"] == []


def test_in_a_folder_only_the_files_of_the_window_count(tmp_path):
    def run(start, end, **options):
        return Attempt(
            tmp_path, tmp_path / "drop", mode="append", capacity=9, day=99, window=(start, end), **options
        ).complete()

    def deliver(day, name="text"):
        write(tmp_path / "drop" / f"{day}.parquet", table([["ana"]], [day], at=[on_day(day)], **{name: ["a"]}))

    for day, name in enumerate(("text", "body", "body", "text")):
        deliver(day, name)
    run(0, 1)
    for window in ((1, 2), (2, 4)):
        with pytest.raises(BoundingError, match="no column 'text', which schema declares"):
            run(*window, schema="text:string")
        manifest = run(*window)
    assert manifest["missing_columns"]["text"] == {"start": on_day(1).isoformat(), "end": on_day(4).isoformat()}
    deliver(1)
    deliver(2)
    assert "text" in run(1, 2, on_changed="update")["missing_columns"]
    assert "text" not in run(2, 4, on_changed="update")["missing_columns"]
    deliver(4)
    assert run(4, 5)["warnings"] == []  # nor is 'body' missed, which no record has any more
