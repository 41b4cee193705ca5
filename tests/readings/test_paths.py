import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mdpcbm.readings import read_readings


def frame(levels):
    units, times = np.shape(levels)
    columns = {"unit": np.repeat(np.arange(units), times), "time": np.tile(np.arange(times), units)}
    return pd.DataFrame({**columns, "level": np.ravel(levels)})


STEADY = [0, 1, 2, 3, 4, 5, 6, 7]
REPLACED = [0, 1, 2, 3, 4, 1, 2, 3]


def test_a_common_level_at_time_zero_is_the_start():
    readings = read_readings(frame([[9, 8, 6], [9, 7, 5]]))
    assert (readings.start, readings.falling, readings.notes) == (9, True, ())
    assert str(readings) == "6 readings of 2 units, falling from 9 (unit 'unit', time 'time', level 'level')."


@pytest.mark.parametrize("source", [frame([[1, 2, 3], [2, 3, 4]]), frame([[0, 1, 2, 3]] * 2).query("time > 0")])
def test_without_a_start_paths_begin_at_their_first_readings(source):
    readings = read_readings(source)
    assert readings.start is None
    assert len(readings.increments.unit) == 4
    assert "start" not in str(readings)  # That is for the fit to say, if its model has one.


def test_a_given_start_counts_as_a_reading_and_tells_the_direction(read):
    readings = read("unit,age,level\nA,5,8\nB,7,6\n", start="10")
    assert readings.falling
    assert list(readings.increments.level_before) == [10, 10]


@pytest.mark.parametrize(("rule", "level"), [("mean", 3), ("first", 2), ("last", 4)])
def test_duplicate_times_are_named_and_can_be_merged(read, rule, level):
    text = "unit,time,level\nA,2,2\nA,1,1\nA,3,5\nA,2,4\n"
    with pytest.raises(ValueError, match=r"rows 2 and 5 give unit 'A' two readings at the same time, 2.*--duplicates"):
        read(text)
    assert list(read(text, duplicates=rule).levels) == [1, level, 5]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_replacement_is_named(sign):
    with pytest.raises(ValueError, match=r"row 14: unit '1' goes from .* at time 5.*replacement.*--replacements"):
        read_readings(frame(20 + sign * np.array([STEADY, REPLACED])))


def test_a_replacement_can_be_cut_split_or_kept(paths):
    source, life = frame([STEADY, REPLACED]), [(age, age) for age in range(8)]
    assert paths(read_readings(source, replacements="cut")) == {"0": life, "1": life[:5]}
    assert paths(read_readings(source, replacements="split")) == {"0": life, "1": life[:5], "1 (2)": life[1:4]}
    assert list(read_readings(source, replacements="keep").levels) == STEADY + REPLACED


def test_a_reading_on_each_side_of_a_replacement_is_no_duplicate(read, paths):
    text = "time,level\n0,0\n1,1\n2,2\n3,3\n4,4\n4,0\n5,1\n6,2\n"
    assert paths(read(text, replacements="split"))["1 (2)"] == [(0, 0), (1, 1), (2, 2)]


@pytest.mark.parametrize("drift", [0, 0.5, 2])
def test_noise_is_not_a_replacement(drift):
    levels = np.random.default_rng(1).normal(drift, size=(2000, 20)).cumsum(axis=1)
    assert len(read_readings(frame(levels))) == levels.size


@pytest.mark.parametrize("levels", [[0, 1, 2, 3, 4, 0.5, 6, 7], [0, 0.1, 0.2, 9, 0.4, 0.5, 0.6, 0.7]])
def test_one_bad_measurement_is_not_a_replacement(levels):
    assert len(read_readings(frame([STEADY, levels])).names) == 2


@pytest.mark.parametrize(
    ("text", "options", "ends"),
    [
        ("unit,time,level,failed\nA,1,1,0\nA,2,2,1\nB,1,1,0\n", {}, [2, 1]),
        ("unit,time,level,censored\nA,1,1,FALSE\nA,2,2,FALSE\nB,1,1,TRUE\n", {}, [2, 1]),
        ("unit,time,level,Status\nA,1,1,\nA,2.5,,Failed\nB,1,1,running\n", {}, [2.5, 1]),
        ("unit,time,level,event,end time\nA,1,1,F,3\nA,2,2,F,3\nB,1,1,S,\n", {}, [3, 1]),
        ("unit,time,level,x,y\nA,1,1,yes,3\nB,1,1,no,4\n", {"failed": "x", "end": "y"}, [3, 4]),
        ("unit,1,2,failed,end\nA,1,2,1,2.5\nB,1,,0,1.5\n", {}, [2.5, 1.5]),
        ("unit,date,level,failed,end\nA,2024-01-01,1,1,2024-01-04\nA,2024-01-02,2,,\nB,2024-02-01,1,0,\n", {}, [3, 0]),
    ],
)
def test_outcomes_beside_the_readings(read, text, options, ends):
    readings = read(text, **options)
    assert (list(readings.ends), list(readings.failed)) == (ends, [True, False])


def test_outcomes_from_a_second_table(read, tmp_path):
    (tmp_path / "ends.csv").write_text("unit;end;failed\nB;7,5;1\nZ;1;0\n")
    readings = read("time,A,B\n1,1,2\n2,2,3\n", outcomes=tmp_path / "ends.csv")
    assert (list(readings.ends), list(readings.failed)) == ([2, 7.5], [False, True])
    assert "no readings: 'Z'" in str(readings)
    assert "still running at their last reading: 'A'" in str(readings)


def test_an_outcome_belongs_to_the_last_life_of_a_replaced_unit():
    outcomes = pd.DataFrame({"unit": [0, 1], "end": [7, 9], "failed": [False, True]})
    readings = read_readings(frame([STEADY, REPLACED]), outcomes=outcomes, replacements="split")
    assert (list(readings.ends), list(readings.failed)) == ([7, 4, 5], [False, False, True])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,1,1,1,1.5\nA,2,2,1,1.5", "ends at 1.5, before its last reading"),
        ("A,1,1,1,3\nA,2,2,1,4", "row 3.*differs"),
        ("A,1,1,maybe,3", "row 2.*does not say whether"),
    ],
)
def test_outcomes_that_cannot_be_are_refused(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read("unit,time,level,failed,end\n" + rows, failed="failed")


def test_a_status_that_says_something_else_is_spare(read):
    readings = read("unit,time,level,status\nA,1,1,approved\nA,2,2,draft\n")
    assert (readings.ends, readings.failed) == (None, None)


def test_take_repeats_units_with_their_outcomes(read):
    taken = read("unit,time,level,failed\nA,1,1,0\nB,1,2,0\nB,2,3,1\n", start=0).take([1, 0, 1])
    assert (taken.names, taken.start) == (("B", "A", "B"), 0)
    assert (list(taken.unit), list(taken.levels)) == ([0, 0, 1, 2, 2], [2, 3, 1, 2, 3])
    assert (list(taken.ends), list(taken.failed)) == ([2, 1, 2], [True, False, True])
    for indices in ([], [3], [-1], [0.5]):
        with pytest.raises(ValueError, match="unit_indices"):
            taken.take(indices)


def test_to_frame_reads_back(read, paths):
    readings = read("unit,time,level,failed,end\n007,1,1,1,5\n007,2,3,1,5\nNA,1,2,0,4\n")
    again = read_readings(readings.to_frame())
    assert paths(again) == {"007": [(1, 1), (2, 3)], "NA": [(1, 2)]}
    assert (list(again.ends), list(again.failed)) == ([5, 4], [True, False])


def test_importing_the_reader_does_not_load_pandas():
    code = "import sys; from mdpcbm.readings import Readings, read_readings; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
