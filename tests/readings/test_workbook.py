from datetime import datetime

import openpyxl
import pytest

from mdpcbm.readings import limits, read_readings

TABLE = [["unit", "time", "level"], ["A", 0, 0], ["A", 1000, 1.234]]


@pytest.fixture
def workbook(tmp_path):
    def save(formats=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
        book.save(tmp_path / "wear.xlsx")
        return tmp_path / "wear.xlsx"

    return save


def test_the_table_is_found_behind_notes_and_titles(workbook, paths):
    rows = [["Wear report"], [], *([None, *row] for row in TABLE), [None, "A", "2.000", "2,5"]]
    readings = read_readings(workbook(Notes=[["Made in", 2024]], Data=rows))
    assert paths(readings) == {"A": [(0, 0), (1000, 1.234), (2000, 2.5)]}
    assert "sheet 'Data'" in readings.summary


def test_two_tables_need_a_choice_of_sheet(workbook):
    path = workbook(Old=TABLE, New=[*TABLE, ["A", 2000, 3]])
    with pytest.raises(ValueError, match=r"'Old', 'New'.*--sheet Old"):
        read_readings(path)
    assert [len(read_readings(path, sheet=sheet)) for sheet in ("new", 1, "2")] == [3, 2, 3]


def test_names_stay_as_shown(workbook):
    rows = [TABLE[0], *([name, 5, 1] for name in (8, 2.1, "007", "=1+1", "NA", "1.10", 12))]
    path = workbook(Fleet=rows, formats=[("A2", "000"), ("A3", "0.00")])
    assert read_readings(path).names == ("008", "2.10", "007", "=1+1", "NA", "1.10", "12")


def test_date_cells_become_ages(workbook):
    rows = [["when", "wear"], [datetime(2024, 2, 1), 1], [datetime(2024, 2, 3, 12), 2]]
    assert list(read_readings(workbook(Data=rows)).times) == [0, 2.5]


@pytest.mark.parametrize(("cell", "message"), [("=C3*2", "formula with no result"), ("#DIV/0!", "not a number")])
def test_a_cell_with_no_number_is_not_taken_for_a_gap(workbook, cell, message):
    with pytest.raises(ValueError, match=f"row 4, column 'level'.*{message}"):
        read_readings(workbook(Data=[*TABLE, ["A", 2000, cell]]))


@pytest.mark.parametrize("measure", ["bytes once unpacked", "rows in one sheet", "cells"])
def test_a_workbook_that_expands_too_far_is_refused(workbook, monkeypatch, measure):
    monkeypatch.setitem(limits.LIMITS, measure, 2)
    with pytest.raises(ValueError, match=f"more than 2 {measure},"):
        read_readings(workbook(Data=TABLE))
