"""Fits to simulated fleets, and to the real bearings."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import mdpcbm as cbm
from mdpcbm.cli.commands import app
from tests.change_point.cases import GAMMA, SEVERAL, WIENER, readings_of

TIMES = 3.0 * np.arange(1, 31)


def fleet(process, units, seed=0):
    """Readings, and each unit's hidden truth."""
    truth = process.new_units(units, np.random.default_rng(seed))
    return readings_of(TIMES, process.sample(TIMES, units, seed), start=0.0), truth


def value_at(process, key):
    found = process.to_dict()
    for part in key.split("."):
        found = found[int(part) if part.isdigit() else part]
    return found


@pytest.mark.parametrize(
    ("process", "options"),
    [
        (WIENER, {}),
        (GAMMA, {"change_time": "exponential"}),
        (SEVERAL, {"after_modes": 2, "change_time": "uniform"}),
    ],
)
def test_a_fit_recovers_the_process_and_each_change(process, options):
    readings, truth = fleet(process, 40)
    fit = cbm.fit(readings, "change-point", **options)
    assert fit.process.before.kind == process.before.kind
    assert fit.log_likelihood == pytest.approx(fit.process.log_likelihood(readings))
    assert fit.log_likelihood > process.log_likelihood(readings)
    assert fit.process.change_time.mean() == pytest.approx(process.change_time.mean(), rel=0.3)
    for key, estimate in fit.estimates.items():
        if not key.startswith("change_time"):
            assert estimate.value == pytest.approx(value_at(process, key), abs=3.5 * estimate.stderr)
    changes, clear = fit.changes.to_frame(), truth.change < 75
    assert ((changes.low <= truth.change) & (truth.change <= changes.high))[clear].mean() > 0.75
    assert (changes["mode"] == truth.after)[clear].mean() > 0.9
    assert (changes.chance[truth.change > 90] < 0.5).sum() >= (truth.change > 90).sum() - 1
    assert fit.goodness.verdict == "good"


def test_one_record_gives_the_two_sides_their_own_estimates():
    rng = np.random.default_rng(4)
    slow, fast = rng.normal(1, 1, 60), rng.normal(20, 6, 40)
    fit = cbm.fit(readings_of(np.arange(1, 101), [np.cumsum([*slow, *fast])], start=0.0), "change-point")
    before, (after,) = fit.process.before, fit.process.after
    assert (before.drift, before.volatility) == pytest.approx((slow.mean(), slow.std()), rel=0.03)
    assert (after.drift, after.volatility) == pytest.approx((fast.mean(), fast.std()), rel=0.03)
    assert fit.changes[0]["change_time"] == pytest.approx(60, abs=1)
    assert any("little more than a guess" in note for note in fit.notes)


def test_a_fit_does_not_depend_on_units_or_direction():
    readings, _ = fleet(WIENER, 8)
    other = replace(
        readings, times=readings.times * 1e6, levels=5e-5 - readings.levels * 1e-7, start=5e-5, falling=True
    )
    usual, scaled = (cbm.fit(each, "change-point", change_time="weibull") for each in (readings, other))
    assert scaled.process.after[0].drift * 1e13 == pytest.approx(usual.process.after[0].drift, rel=1e-3)
    assert np.array(scaled.changes["change_time"]) / 1e6 == pytest.approx(
        usual.changes["change_time"], 1e-3, nan_ok=True
    )
    assert scaled.process.before.falling


def test_a_given_law_is_kept_and_a_refit_keeps_the_model():
    readings, law = fleet(WIENER, 6)[0], {"kind": "uniform", "low": 0, "high": 200}
    fit = cbm.fit(readings, "change-point", change_time=law)
    assert fit.refit(readings.take([0, 1, 2, 2])).process.change_time == cbm.Uniform(0, 200)


def test_readings_with_no_change_are_said_to_show_none():
    readings = readings_of(TIMES, WIENER.before.sample(TIMES, 5, seed=0), start=0.0)
    fit = cbm.fit(readings, "change-point", change_time="exponential")
    assert any("no clear change" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([1, 2.5, 3, 7], {}, "at least 6 increments"),
        ([1, 2, 3, 4, 5, 6, 7, 8], {}, "cannot be cut"),
        ([1, 3, 2, 4, 9, 20, 18, 40], {"modes": "gamma"}, "always moves toward failure"),
        ([1, 3, 2, 4, 9, 20, 18, 40], {"change_time": "weibull"}, "needs 3 units"),
        ([1, 3, 2, 4, 9, 20, 18, 40], {"change_time": "normal"}, "Unknown change_time"),
        ([1, 3, 2, 4, 9, 20, 18, 40], {"log_level": True}, "positive levels"),
        ([1, 3, 2, 4, 9, 20, 18, 40], {"random_effect": True}, "no option"),
    ],
)
def test_what_cannot_be_fitted_is_refused(levels, options, message):
    with pytest.raises(ValueError, match=message):
        cbm.fit(readings_of(1 + np.arange(len(levels)), [levels], start=0.0), "change-point", **options)


def test_the_command_line_finds_the_change_in_bearing_0(data):
    flags = "--family change-point --replacements cut --time-unit hours --fit change_time=weibull --json"
    done = CliRunner().invoke(app, ["fit", str(data / "bearing_vibration.csv"), *flags.split()])
    assert done.exit_code == 0, done.output
    fit = json.loads(done.stdout)
    first, *others = sorted(fit["changes"], key=lambda row: row["change_time"])
    # In the file, the level of bearing 0 jumps by a third between 116 and 118 hours.
    assert first["unit"] == "0"
    assert 116 < first["change_time"] < 118
    assert all(row["change_time"] > 150 for row in others)
    assert fit["goodness"]["verdict"] == "poor"


def test_change_times_lie_where_the_law_allows_them():
    law = cbm.Uniform(31, 34.5)
    changes = cbm.fit(
        fleet(replace(GAMMA, change_time=law), 8)[0], "change-point", change_time=law, modes="gamma"
    ).changes
    assert 31 <= np.nanmin(changes["low"]) < np.nanmax(changes["high"]) <= 34.5
