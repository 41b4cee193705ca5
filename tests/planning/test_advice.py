import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mdpcbm as cbm
from tests import cases


def fleet(**units):
    rows = [(name, *reading) for name, readings in units.items() for reading in np.atleast_2d(readings)]
    return cbm.read_readings(pd.DataFrame(rows, columns=["unit", "age", "level"]), replacements="keep")


@pytest.fixture(scope="module")
def plan():
    return cases.plan("laser")


def test_units_come_most_urgent_first_with_their_own_figures(plan):
    advice = cbm.advise(plan, fleet(fine=(2, 3), worn=(2, 7.5), broken=(4, 10.2), close=[(1, 3), (2, 7.2)]))
    assert advice["unit"] == ["broken", "worn", "close", "fine"]
    assert advice["action"] == ["failed", "replace", "keep", "keep"]
    row, process = advice[2], plan.problem.process
    life = process.remaining_life(2, 7.2, 10)
    assert (row["limit"], row["next_inspection"]) == pytest.approx((7.364, 2.5), abs=0.01)
    assert (row["life_low"], row["life_median"], row["life_high"]) == pytest.approx(life.ppf([0.05, 0.5, 0.95]))
    assert row["failure_chance"] == pytest.approx(life.cdf(0.5))
    assert row["wear_rate"] == pytest.approx(1 / process.posterior(2, 7.2).median())
    assert "Replace now: worn." in str(advice)


def test_between_inspection_ages_the_limit_is_interpolated(plan):
    advice = cbm.advise(plan, fleet(over=(0.7, 5.5), under=(0.8, 5.5)))
    assert dict(zip(advice["unit"], advice["action"], strict=True)) == {"over": "replace", "under": "keep"}
    assert advice[1]["next_inspection"] == pytest.approx(1.3)


def test_past_the_last_age_the_limit_follows_the_wear_and_says_so():
    problem = cbm.Problem(cbm.GammaProcess(1, 0.3, time_power=1.7), failure=10, costs=cases.costs())
    plan = cbm.solve(problem, 0.5)
    advice, last = cbm.advise(plan, fleet(old=(60, 5), young=(1, 1))), plan.limits["limit"][-1]
    assert last > 5
    assert (advice[0]["unit"], advice[0]["action"]) == ("old", "replace")
    assert "Older than the plan's last age" in advice.notes[1]


def test_adaptive_and_repair_plans_drive_the_advice():
    advice = cbm.advise(cases.plan("laser-scheduled"), fleet(slow=(3, 3), fast=(3, 7.2), last=(3, 8.4)))
    rows = {row["unit"]: row for row in advice}
    assert (rows["slow"]["next_inspection"], rows["fast"]["next_inspection"]) == (6, 3.5)
    assert rows["last"]["replace_at"] == 3.25
    assert "no further reading: last." in advice.notes[0]
    assert cbm.advise(cases.plan("repair"), fleet(a=(5, 8), b=(5, 2)))["action"] == ["repair", "keep"]


def test_a_path_that_crossed_and_came_back_has_failed():
    assert cbm.advise(cases.plan("wiener"), fleet(a=[(5, 10.1), (6, 7)]))["action"] == ["failed"]


def test_ages_in_another_unit_are_refused(plan):
    frame = pd.DataFrame({"unit": ["a", "b"], "Days": [1, 2], "level": [1, 2]})
    with pytest.raises(ValueError, match="plan counts hours, but these readings count days"):
        cbm.advise(plan.labelled("Hours"), frame)


def test_names_stay_text_in_spreadsheets_and_pages(plan, tmp_path):
    advice = cbm.advise(plan, fleet(**{"=1+1": (2, 9), "007": (2, 7), "<b>": (2, 1)}))
    advice.save(tmp_path / "advice.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "advice.xlsx").active.iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("007", "s"), ("<b>", "s")]
    advice.save(tmp_path / "advice.csv")
    with open(tmp_path / "advice.csv", encoding="utf-8-sig") as file:
        assert [row["unit"] for row in csv.DictReader(file)] == ["'=1+1", "007", "<b>"]
    assert "<b>" not in advice._repr_html_()


@pytest.mark.parametrize(
    ("readings", "caution"),
    [
        ({"age": [0, 1], "wear (mm)": [5, 7]}, "Far from the level of a new unit"),
        ({"age": [1, 2], "wear (mm)": [100, 170]}, "Far outside the range"),
        ({"age": [1, 2], "wear (in)": [0.1, 0.15]}, "the plan's level is wear (mm)"),
    ],
)
def test_readings_on_another_scale_get_a_caution(plan, readings, caution):
    advice = cbm.advise(plan.labelled(level="wear (mm)"), pd.DataFrame({"unit": "a", **readings}))
    assert caution in advice.notes[-1]
