"""Onsets, principal components and load, on made-up readings and on a real bearing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mdpcbm as cbm
from tests.delay_time.bearings import BEARING, CASES, as_readings, fleet


def two_units():
    times, levels = np.array([10.0, 20, 30, 40, 50, 10, 20]), np.array([3.0, 6, 3, 7, 9, 3, 3])
    outcomes = {"ends": np.array([55.0, 25]), "failed": np.array([True, False])}
    return cbm.Readings(("A", "B"), np.repeat([0, 1], [5, 2]), times, levels, **outcomes)


def test_reference_chart():
    case = CASES["onset-chart"]
    chart = cbm.Onset(healthy=case["healthy"], sigmas=case["sigmas"]).chart(case["readings"])
    assert chart._asdict() == pytest.approx(case["expected"], rel=1e-7)


@pytest.mark.parametrize(
    ("rule", "onsets"),
    [
        ({"threshold": 5}, [15, np.nan]),
        ({"threshold": 5, "run": 2}, [35, np.nan]),
        ({"threshold": 5, "run": 9}, [np.nan, np.nan]),
        ({"threshold": 5, "position": 0}, [10, np.nan]),
        ({"threshold": 0}, [0, 0]),
        ({"healthy": 3, "sigmas": 1}, [35, np.nan]),
        ({"ages": {"B": 12}}, [np.nan, 12]),
    ],
)
def test_onsets(rule, onsets):
    assert cbm.Onset(**rule).find(two_units()) == pytest.approx(onsets, nan_ok=True)


def test_a_process_with_an_onset_rule_counts_from_the_onset():
    process, readings = replace(BEARING, onset={"threshold": 5, "run": 2}), two_units()
    shifted = as_readings([{"times": [5, 15], "readings": [7, 9], "end": 20, "failed": True}])
    assert process.log_likelihood(readings) == pytest.approx(BEARING.log_likelihood(shifted))
    columns = process.describe(process.known(readings))
    assert columns["mean_life"] == pytest.approx([BEARING.remaining_life([5, 15], [7, 9]).mean(), BEARING.delay.mean()])
    assert columns["since_onset"] == pytest.approx([15, np.nan], nan_ok=True)
    assert cbm.Process.from_dict(process.to_dict()) == process


def test_first_component_recovers_a_common_signal_in_any_units():
    readings, rng = as_readings(fleet(BEARING, 60, 1)), np.random.default_rng(0)
    noisy = [readings.levels + rng.normal(0, 2, len(readings)) for _ in range(4)]
    signals = [replace(readings, levels=levels) for levels in noisy]
    component = cbm.PrincipalComponent.fit(signals)
    combined = component.apply(signals).levels
    assert combined.min() > 0
    assert np.corrcoef(combined, readings.levels)[0, 1] > max(np.corrcoef(noisy, readings.levels)[-1, :-1]) + 0.01
    rescaled = [
        replace(s, levels=7 + factor * s.levels) for s, factor in zip(signals, (-1, 1e6, 1e-6, -3), strict=True)
    ]
    assert cbm.PrincipalComponent.fit(rescaled).apply(rescaled).levels == pytest.approx(combined)
    assert cbm.PrincipalComponent.from_dict(component.to_dict()) == component


def test_load_is_accumulated_up_to_each_end():
    loaded = cbm.accumulate_load(two_units(), [1, 2, 0.5, 1, 2, 3, 1])
    assert loaded.times == pytest.approx([10, 30, 35, 45, 65, 30, 40])
    assert loaded.ends == pytest.approx([75, 45])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cbm.Onset(), "exactly one"),
        (lambda: cbm.Onset(threshold=1, position=1), "below 1"),
        (lambda: cbm.Onset(healthy=3).chart([1, 1, 1, 2]), "are equal"),
        (lambda: cbm.Onset(healthy=3).chart([1, 2]), "needs healthy=3"),
        (lambda: replace(BEARING, onset={"threshold": 99}).log_likelihood(two_units()), "A failed without an onset"),
        (lambda: cbm.accumulate_load(two_units(), [1, 1, 0, 1, 1, 1, 1]), "Unit A: the load up to age 30"),
        (lambda: cbm.accumulate_load(two_units(), [1]), "one load for each"),
        (lambda: cbm.PrincipalComponent.fit([two_units(), two_units().take([0])]), "Signal 2 is not read"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_real_bearing(data):
    readings = cbm.read_readings(data / "bearing_vibration.csv", time_unit="hours", replacements="cut")
    onset = cbm.Onset(healthy=200, run=3)
    assert onset.find(readings) == pytest.approx([88.6, 123.8, 145.3, 109.1], abs=0.1)
    broken = readings.take([0])
    broken = replace(broken, ends=broken.times[-1:] + 1 / 6, failed=np.array([True]))
    with pytest.raises(ValueError, match="One time of failure"):
        cbm.fit(broken, "delay-time", onset=onset)
    fit = cbm.fit(broken, "delay-time", onset=onset, delay=BEARING.delay, hold="delay")
    assert any("correlation of 0.95" in flaw for flaw in fit.goodness.flaws)
    for hours, median in {110: 78.5, 130: 17.3, 150: 11.1, 160: 5.2}.items():
        seen = broken.times <= hours
        life = fit.process.remaining_life(broken.times[seen], broken.levels[seen])
        assert life.median() == pytest.approx(median, abs=0.1)


def test_an_onset_that_no_reading_saw_draws_a_caution_everywhere():
    process = replace(BEARING, onset=cbm.Onset(threshold=3.5))
    times, levels = np.array([288.0, 300, 276, 288, 300]), np.array([4.0, 5, 3, 4, 5])
    readings = cbm.Readings(("late", "seen"), np.repeat([0, 1], [2, 3]), times, levels)
    plan = cbm.solve(cbm.Problem(process, costs=cbm.Costs(preventive=2000, corrective=6000)), 40, tol=0.01)
    assert cbm.advise(plan, readings).notes[1].endswith("give the onsets as ages: late.")
    with pytest.warns(UserWarning, match="date from the installation"):
        process.remaining_life(times[:2], levels[:2])
    histories = Path(__file__).parents[2] / "examples/bearing_simulated_readings.csv"
    fit = cbm.fit(histories, "delay-time", onset={"threshold": 0.01}, floor=True)
    assert "16 of 16 units" in fit.notes[-1]
    assert not cbm.Onset(threshold=0).unwitnessed(readings).any()
