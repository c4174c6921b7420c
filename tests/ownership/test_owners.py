"""Who is taken for one user, and who for two."""

import decimal
import logging
import uuid

import pandas as pd
import pyarrow as pa
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.options import Options
from contribution_bounding.ownership import limits
from contribution_bounding.ownership.links import read_links
from contribution_bounding.ownership.opening import Inputs
from tests.support.helpers import MARKER, kept_ids, table


def owners_of(records, **given):
    options = Options.parse(capacity=1, **given)
    source = Inputs.open(records, None, None, options).records
    links = read_links(source, None, None, options)
    found = [set() for _ in range(source.row_count)]
    for record, user in zip(links.records, links.users, strict=True):
        found[record].add(links.keys[user].as_py())
    return found


def refusal(records, **options):
    with pytest.raises(BoundingError) as caught:
        bound(records, 1, **options)
    assert MARKER not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("a; b;", {"a", "b"}),
        ("['a', 'b']", {"a", "b"}),
        ('["a", "b"]', {"a", "b"}),
        ("{a,b}", {"a", "b"}),
        ('{"Li, Bo",b}', {"li, bo", "b"}),
        ("['a' 'b']", {"a", "b"}),
        ("[1 2 3]", {"1", "2", "3"}),
        ("[np.int64(1), np.int64(2)]", {"1", "2"}),
        ("('a',)", {"a"}),
        ("[7]", {"7"}),
        ("[]", set()),
        ("7.0", {"7"}),
        ("007", {"007"}),
        ("NA", {"na"}),
        ("Ana Roy", {"ana roy"}),
        ("a@x.org, b@x.org", {"a@x.org", "b@x.org"}),
        ("a@x.org|b@x.org", {"a@x.org", "b@x.org"}),
        ("a@x.org b@x.org", {"a@x.org", "b@x.org"}),
        ('Ana Roy <ana@x.org>, "Li, Bo" <bo@x.org>', {"ana@x.org", "bo@x.org"}),
        ("Roy, Ana <ana@x.org>; Li, Bo <bo@x.org>", {"ana@x.org", "bo@x.org"}),
        ("Ana <ana@x.org>,\r\n\tbo@x.org", {"ana@x.org", "bo@x.org"}),
        ("team: a@x.org, b@x.org;", {"a@x.org", "b@x.org"}),
        ("ana@x.org (Ana Roy)", {"ana@x.org"}),
        ("'ana@x.org'; 'o'neil@x.org'", {"ana@x.org", "o'neil@x.org"}),
        ("Ana Roy [mailto:ana@x.org]; Bo [bo@x.org]", {"ana@x.org", "bo@x.org"}),
        ("ana@x.org<mailto:Ana@x.org>; MAILTO:bo@x.org", {"ana@x.org", "bo@x.org"}),
        ("Team: ana@x.org;", {"ana@x.org"}),
        ("ana/corp@x; bo/corp@x; @cy:x.org", {"ana/corp@x", "bo/corp@x", "@cy:x.org"}),
    ],
)
def test_a_text_cell(cell, expected):
    assert owners_of(table([cell])) == [expected]


@pytest.mark.parametrize(("cell", "separator"), [("a|b", "|"), ("a, b,", ","), ("a and b", " and "), ("a b", " ")])
def test_a_given_separator(cell, separator):
    assert owners_of(table([cell]), owner_separator=separator) == [{"a", "b"}]


@pytest.mark.parametrize("cell", ["a; B", " a ;B ", "[a; B]", '"a"; B'])
def test_space_around_a_separator_makes_no_new_user_even_with_exact_ids(cell):
    assert owners_of(table([cell]), exact_ids=True) == [{"a", "B"}]


@pytest.mark.parametrize("glue", [" and ", "/", "; ", ", ", ", Bo <"])
def test_a_list_item_with_two_addresses_is_not_one_user(glue):
    assert "row 2, column 'owners': one owner holds several" in refusal(table([["a"], [f"{MARKER}{glue}b@x.org>"]]))


def test_an_opt_out_meets_its_address_however_either_is_written():
    assert not bound(table([["'ana@x.org'"]]), 1, capacities={"mailto:Ana@x.org": 0}).summary["records_kept"]


@pytest.mark.parametrize("cell", ["a|b", "a,b", "Li, Bo", "a\tb"])
def test_a_cell_that_may_be_a_list_is_refused_with_the_option(cell):
    assert "row 2, column 'owners'" in (message := refusal(table(["c", cell])))
    assert "owner_separator" in message


@pytest.mark.parametrize("cell", [f"['{MARKER}', 'b", "[1 2 ... 9]", f'[{{"id": "{MARKER}"}}]', "[[1], [2]]"])
def test_a_damaged_list_is_refused(cell):
    assert "cut short or nested" in refusal(table([cell]))


@pytest.mark.parametrize(
    "spellings",
    [
        ["Ana@x.org", " ana@x.org", "ANA@X.ORG\u00a0", "Ana <ana@x.org>"],
        ["Jos\u00e9", "Jose\u0301", "JOS\u00c9"],
        ["\u039f\u0394\u039f\u03a3", "\u03bf\u03b4\u03bf\u03c2", "\u03bf\u03b4\u03bf\u03c3"],
        ["7", "7.0", " 7"],
    ],
)
def test_spellings_of_one_user_share_a_cap_unless_ids_are_exact(spellings):
    records = table([[spelling] for spelling in spellings])
    result = bound(records, 1)
    assert (result.summary["users"], result.summary["merged_spellings"]) == (1, len(spellings) - 1)
    assert result.records["owners"].to_pylist()[0][0] in spellings
    assert bound(records, 1, exact_ids=True).summary["users"] > 1


@pytest.mark.parametrize(
    "column",
    [
        pa.array([7], pa.uint64()),
        pa.array([7.0], pa.float32()),
        pa.array([decimal.Decimal("7.00")]),
        pa.array([b"7"]),
        pa.array(["7"]).dictionary_encode(),
        pa.array([["7"]], pa.large_list(pa.large_string())),
        pa.array([[7]], (pa.list_view if int(pa.__version__[:2]) > 16 else pa.large_list)(pa.int8())),
        pa.array(["7"], pa.string_view()),
    ],
)
def test_seven_in_any_type_is_one_user(column):
    assert owners_of(table(column)) == [{"7"}]


def test_uuids_match_their_text():
    user = uuid.uuid4()
    assert bound(pd.DataFrame({"record_id": [1], "owners": [user]}), 1, capacities={str(user): 0}).records.empty


def test_large_integers_beside_a_null_stay_apart():
    values = [2**53, 2**53 + 1, None]
    for records in (table(values), pd.DataFrame({"record_id": [1, 2, 3], "owners": pd.array(values, "Int64")})):
        assert owners_of(records) == [{str(2**53)}, {str(2**53 + 1)}, set()]


@pytest.mark.parametrize(
    ("value", "cause"), [(1.2, "fraction"), (2.0**53, "lost digits"), ("1.23457E+17", "lost digits"), (True, "text or")]
)
def test_values_that_are_no_ids(value, cause):
    assert cause in refusal(table([value]))


@pytest.mark.parametrize("path", ["paper.authors[].id", "paper.authors.id", "Paper.Authors[].ID"])
def test_nested_owners(path):
    records = pa.table({"record_id": [1], "paper": [{"authors": [{"id": 1, "name": "x"}, {"id": 2, "name": "y"}]}]})
    assert owners_of(records, owner_columns=path) == [{"1", "2"}]


def test_a_column_with_dots_in_its_name_and_json_in_a_text_column():
    records = pa.table({"record_id": [1], "mail.to": ["a"], "authors": ['[{"id": 2}]']})
    assert owners_of(records, owner_columns=["mail.to", "authors[].id"]) == [{"a", "2"}]


def test_objects_without_a_path_are_refused():
    assert "authors[].id" in refusal(table([[{"id": MARKER}]]))


class TestMissingOwners:
    records = pa.table(
        {"record_id": [1, 2, 3, 4], "sender": ["a", "b", None, "[unknown]"], "cc": [None, ["c", None], [], ["c"]]}
    )
    options = {"owner_columns": ["sender", "cc"], "missing_values": ["[Unknown]"]}  # noqa: RUF012

    def test_they_are_dropped_counted_and_logged(self, caplog):
        result = bound(self.records, 5, **self.options)
        assert (kept_ids(result), result.summary["records_missing_owner"]) == ([1], 3)
        assert "dropped: 3" in caplog.text

    def test_they_can_be_an_error(self):
        assert "row 2" in refusal(self.records, on_missing_owner="error", **self.options)

    def test_when_kept_their_known_owners_are_charged(self):
        kept = kept_ids(bound(self.records, 1, on_missing_owner="keep", **self.options))
        assert kept in ([1, 2, 3], [1, 3, 4])


def test_one_row_for_each_owner_is_refused_with_the_way_out():
    message = refusal(table(["a", "b", MARKER, "c"], ["x", MARKER, "y", MARKER]))
    assert "row 4 has the same record id as records, row 2" in message
    assert "ownership" in message


def test_a_link_table_matches_ids_of_another_type_and_drops_records_that_it_lacks():
    links = pd.DataFrame({"record_id": ["1", "1", "2", "9"], "user_id": ["a", "b", "B", "z"]})
    result = bound(pa.table({"record_id": [1, 2, 3]}), 1, ownership=links)
    assert kept_ids(result) in ([1], [2])
    assert (result.summary["users"], result.summary["records_missing_owner"]) == (2, 1)


class TestCapacities:
    @pytest.mark.parametrize("value", [-1, 1.5, None, "two", True, "1.000"])
    def test_a_bad_value_is_refused_by_row(self, value):
        assert "row 2, column 'capacity'" in refusal(table(["a"]), capacities={"a": 1, MARKER: value})

    def test_two_values_for_one_user_are_refused_and_one_value_twice_is_not(self):
        rows = {"user_id": [MARKER, "a", "A", MARKER.upper()], "capacity": [1, 0, 0, 2]}
        assert "row 4" in refusal(table(["a"]), capacities=pa.table(rows))
        assert kept_ids(bound(table(["a", "b"]), 1, capacities=pa.table(rows).slice(0, 3))) == [1]

    def test_numbers_match_text(self):
        assert kept_ids(bound(table([7, 8]), 1, capacities={"7": 0})) == [1]
        assert kept_ids(bound(table(["7", "007"]), 1, capacities={7: 0})) == [1]

    def test_strangers_and_merged_spellings_are_counted_and_logged(self, caplog):
        caplog.set_level(logging.INFO)
        summary = bound(table(["a", "A"]), 5, capacities={MARKER: 0, "a": 1}).summary
        assert (summary["records_kept"], summary["unmatched_capacities"]) == (1, 1)
        assert "not in the data: 1" in caplog.text
        assert "several spellings of one id: 1" in caplog.text
        assert MARKER not in caplog.text


def test_limits():
    assert "longer than 4,096" in refusal(table(["x" * (limits.MAX_ID_BYTES + 1)]))
    assert "longer than 4,096" in refusal(table(["a"], ["x" * (limits.MAX_ID_BYTES + 1)]))
    assert "more than 1,000,000 owners" in refusal(table([[1] * (limits.MAX_OWNERS_PER_RECORD + 1)]))
    assert "the local limit" in refusal(pa.table({"owners": pa.nulls(limits.MAX_LOCAL_RECORDS + 1)}))
