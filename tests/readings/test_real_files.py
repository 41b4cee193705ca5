import pytest

from mdpcbm.readings import read_readings


@pytest.mark.parametrize(
    ("file", "options", "units", "count", "increments", "start", "falling"),
    [
        ("laser.csv", {}, 15, 255, 240, 0, False),
        ("laser_r_table.txt", {}, 15, 255, 240, 0, False),
        ("laser_wide.txt", {}, 15, 255, 240, 0, False),
        ("alloy_a.csv", {}, 21, 262, 241, 0.9, False),
        ("device_b.csv", {}, 34, 570, 536, 0, True),
        ("disk_errors.csv", {}, 16, 80, 64, None, False),
        ("train_wheels.txt", {}, 14, 157, 143, None, False),
        ("train_wheels.txt", {"start": 0}, 14, 157, 157, 0, False),
        ("virkler.csv", {"start": 9}, 68, 749, 749, 9, False),
        ("aluminium_cracks.txt", {}, 30, 210, 180, None, False),
        ("stress_relaxation.csv", {"group": "Sample"}, 18, 203, 185, 0, False),
        ("stress_relaxation.csv", {"where": "Sample=65C"}, 6, 71, 65, 0, False),
        ("battery_b0005.csv", {"level": "5"}, 1, 168, 167, None, True),
        ("battery_b0006_gbk.csv", {"level": "容量"}, 1, 168, 167, None, True),
        ("bearing_vibration.csv", {"level": "0", "replacements": "cut"}, 1, 982, 981, pytest.approx(0.0583329), False),
    ],
)
def test_published_files_give_their_counts(data, file, options, units, count, increments, start, falling):
    readings = read_readings(data / file, **options)
    assert (len(readings.names), len(readings), len(readings.increments.unit)) == (units, count, increments)
    assert (readings.start, readings.falling) == (start, falling)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("adhesive_bond.csv", "destructive test"),
        ("stress_relaxation.csv", "--group Sample"),
        ("battery_b0006_gbk.csv", 'Choose one: level="容量"'),
        ("bearing_vibration.csv", "row 984.*--replacements cut"),
    ],
)
def test_published_files_that_need_a_decision_ask_for_it(data, file, message):
    with pytest.raises(ValueError, match=message):
        read_readings(data / file)
