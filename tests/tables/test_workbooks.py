"""A workbook shows owners that its cells do not hold. None of them is lost."""

import zipfile

import openpyxl
import pandas as pd
import pytest

from contribution_bounding import bound
from tests.ownership.test_owners import owners_of, refusal
from tests.support.helpers import kept_ids, table
from tests.tables.test_sources import save_workbook

HEADER = ["record_id", "owners", "text"]


def edit(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def replace_in_xml(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))
    return path


def test_a_merged_owner_owns_every_row_that_it_spans(tmp_path):
    frame = pd.DataFrame({"team": ["cy", "cy", "di"], "record_id": [1, 2, 3], "sender": list("abc")})
    frame.set_index(["team", "record_id"]).to_excel(file := tmp_path / "in.xlsx", engine="openpyxl")
    assert owners_of(file, owner_columns=["sender", "team"]) == [{"a", "cy"}, {"b", "cy"}, {"c", "di"}]


def test_merged_contents_of_a_dropped_row_reach_no_other(tmp_path, caplog):
    file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "out", "secret"], [2, "bo"]])
    result = bound(edit(file, lambda book: book.active.merge_cells("C2:C3")), 1, capacities={"out": 0})
    assert result.records.to_pylist() == [{"record_id": 2, "owners": "bo", "text": None}]
    assert "belong to the first only. The first is in row 2" in caplog.text


def test_an_escaped_line_break_is_one(tmp_path):
    file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "ana_x000D_\n", ""], [2, "bo", "one_x000D_\ntwo"]])
    assert bound(file, 1, capacities={"ana": 0}).records["text"].to_pylist() == ["one\r\ntwo"]


class TestFormulas:
    @pytest.fixture
    def file(self, tmp_path):
        file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "=C2", "bo"]])
        with zipfile.ZipFile(file) as archive:
            sheet = archive.read("xl/worksheets/sheet1.xml")
        return replace_in_xml(file, sheet[sheet.index(b'<c r="B2"') : sheet.index(b'<c r="C2"')], b"CELL")

    @pytest.mark.parametrize("value", [b"", b"<v/>", b"<v></v>", b"<v>0</v>"])
    def test_an_owner_that_was_never_calculated_is_refused(self, file, value):
        replace_in_xml(file, b"CELL", b'<c r="B2"><f>C2</f>' + value + b"</c>")
        assert "row 2, column 'owners': a formula has no saved value" in refusal(file)

    @pytest.mark.parametrize(("value", "owners"), [(b"bo", {"bo"}), (b"", set())])
    def test_a_saved_value_is_read(self, file, value, owners):
        replace_in_xml(file, b"CELL", b'<c r="B2" t="str"><f>C2</f><v>' + value + b"</v></c>")
        assert owners_of(file) == [owners]

    def test_a_text_that_only_starts_like_one_stays(self, tmp_path, caplog):
        file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "ana", "=> a & b"]])
        assert bound(file, 1).records["text"].to_pylist() == ["=> a & b"]
        assert "read as their text" in caplog.text


@pytest.mark.parametrize(("rows", "is_refused"), [([["bo", 0]], True), ([["bo@x.org"]], True), ([["Notes"]], False)])
def test_a_sheet_that_may_continue_a_list_is_not_skipped(tmp_path, rows, is_refused):
    file = save_workbook(tmp_path / "list.xlsx", [["user_id", "capacity"], ["ana", 0]], rows)
    if is_refused:
        assert "sheet 2: this may continue the list" in refusal(table(["bo"]), capacities=file)
    else:
        assert kept_ids(bound(table(["ana", "bo"]), 1, capacities=file)) == [1]


def test_a_hidden_sheet_gets_a_warning(tmp_path, caplog):
    file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "a"]], [HEADER, [2, "b"]])
    assert kept_ids(bound(edit(file, lambda book: setattr(book.worksheets[1], "sheet_state", "hidden")), 1)) == [1, 2]
    assert "sheet 2 is hidden" in caplog.text


def test_strict_open_xml_is_named(tmp_path):
    usual, strict = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
    assert "Strict Open XML" in refusal(replace_in_xml(save_workbook(tmp_path / "in.xlsx", [HEADER]), usual, strict))


def test_a_value_that_a_merged_cell_hides_is_refused(tmp_path):
    file = save_workbook(tmp_path / "in.xlsx", [HEADER, [1, "ana"], [2, "di"]])
    replace_in_xml(file, b"</sheetData>", b'</sheetData><mergeCells><mergeCell ref="B2:B3"/></mergeCells>')
    assert "row 3, column 'owners': a merged cell hides a value" in refusal(file)


def test_each_column_under_a_merged_header_holds_owners(tmp_path):
    file = save_workbook(tmp_path / "in.xlsx", [["record_id", "owners", None, "text"], [1, "ana", "di", "x"]])
    assert owners_of(edit(file, lambda book: book.active.merge_cells("B1:C1"))) == [{"ana", "di"}]
