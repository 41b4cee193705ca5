import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import mdpcbm as cbm
from mdpcbm.cli.commands import app
from tests.hazards.cases import battery

FAMILY, WEEKS = "proportional-hazards", np.arange(1, 13)
VARIED = battery(cbm.TruncatedNormal(0.2, 0.1), cbm.TruncatedNormal(0.1, 0.05))


def truth(process, name):
    value = process.to_dict()
    for key in name.split("."):
        value = value[key]
    return value


@pytest.mark.parametrize(
    ("process", "times"),
    [
        (battery(), WEEKS),
        (battery(0.1, 0.08), WEEKS),
        (battery(volatility=0.08), [0.5, 3, 4, 9, 10]),
        (battery(0.5, cbm.TruncatedNormal(0.1, 0.05), start=0, shape=1.0, scale=8.0), WEEKS),
    ],
    ids=["battery", "alike", "uneven and mostly censored", "from zero"],
)
def test_fit_finds_the_model_and_its_parameters(process, times):
    readings = process.sample_readings(times, 250, seed=2)
    fit = cbm.fit(readings, FAMILY, coefficient=0.45)
    assert type(fit.process.signal.drift) is type(process.signal.drift)
    assert type(fit.process.signal.volatility) is type(process.signal.volatility)
    assert fit.log_likelihood >= process.log_likelihood(readings)
    assert fit.goodness.verdict == "good"
    for name, estimate in fit.estimates.items():
        assert estimate.value == pytest.approx(truth(process, name), abs=3.5 * estimate.stderr), name


def test_intervals_for_parameters_cover_at_about_their_stated_rate():
    fit = cbm.fit(VARIED.sample_readings(WEEKS, 60, seed=0), FAMILY, True, random_volatility=True, coefficient=0.45)
    covered = [
        estimate.low <= truth(VARIED, name) <= estimate.high
        for seed in range(25)
        for name, estimate in fit.refit(VARIED.sample_readings(WEEKS, 60, seed=seed)).estimates.items()
    ]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.045)


def test_only_the_ratio_of_coefficient_and_scale_is_fitted_in_any_units():
    readings = VARIED.sample_readings(WEEKS, 60, seed=1)
    fits = [cbm.fit(readings, FAMILY, **held) for held in ({}, {"coefficient": 2.0}, {"scale": 5.0})]
    assert (fits[1].process.coefficient, fits[2].process.baseline.scale) == (2.0, 5.0)
    ratios = [fit.process.coefficient / fit.process.baseline.scale**fit.process.baseline.shape for fit in fits]
    assert ratios == pytest.approx([ratios[0]] * 3, rel=1e-6)
    other = replace(
        readings, times=readings.times * 1e7, ends=readings.ends * 1e7, levels=readings.levels * 1e-8, start=2.5e-8
    )
    assert cbm.fit(other, FAMILY).process.baseline.scale == pytest.approx(
        fits[0].process.baseline.scale * 1e7, rel=1e-4
    )


def test_start_is_extrapolated_when_no_unit_is_read_new():
    whole = VARIED.sample_readings(WEEKS, 100, seed=1).to_frame()
    later = replace(cbm.read_readings(whole[whole.time > 0]), start=None)
    fit = cbm.fit(later, FAMILY, False)
    assert fit.process.signal.start == pytest.approx(2.5, abs=0.04)
    assert any("extrapolated" in note for note in fit.notes)


def test_very_skewed_units_are_not_passed_over_for_a_worse_model():
    readings = battery(0.1, 0.02).sample_readings(WEEKS, 100, seed=1)
    faster = np.random.default_rng(0).lognormal(-2, 1.3, 100)[readings.unit] * readings.times
    fit = cbm.fit(replace(readings, levels=readings.levels - 0.1 * readings.times + faster), FAMILY)
    assert "random drift" in fit.candidates[0].name
    assert any("about exponential" in note for note in fit.notes)
    assert np.isnan(fit.estimates["signal.drift.sd"].stderr)
    assert fit.estimates["baseline.shape"].stderr > 0


def test_a_gauge_that_makes_signals_straight_is_noted():
    readings = battery(0.1, 0.02).sample_readings(WEEKS, 30, seed=1)
    fit = cbm.fit(replace(readings, levels=readings.levels.round(1)), FAMILY, False)
    assert any("exactly on a line" in note for note in fit.notes)


def test_a_curved_signal_is_a_poor_fit():
    readings = VARIED.sample_readings(WEEKS, 60, seed=1)
    assert (
        cbm.fit(replace(readings, levels=readings.levels + 0.02 * readings.times**2), FAMILY).goodness.verdict == "poor"
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda _: {"ends": None, "failed": None}, {}, "needs each unit's outcome"),
        (lambda given: {"failed": given.failed & False}, {}, "No unit failed"),
        (lambda given: {"levels": 5 - given.levels}, {}, "does not rise"),
        (lambda given: {"levels": 2.5 + given.times / 4}, {}, "straight line"),
        (lambda given: {"levels": given.levels - 3, "start": -0.5}, {}, "zero or more"),
        (lambda _: {}, {"coefficient": 1, "scale": 1}, "only one of coefficient and scale"),
        (lambda _: {}, {"random_volatility": "yes"}, "must be true or false"),
        (lambda _: {}, {"time_power": 2}, "no option 'time_power'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, message):
    readings = VARIED.sample_readings(WEEKS, 20, seed=1)
    with pytest.raises(ValueError, match=message):
        cbm.fit(replace(readings, **change(readings)), FAMILY, **options)


def test_command_line_goes_from_files_to_advice(tmp_path):
    def run(*words):
        result = CliRunner().invoke(app, [*map(str, words), "--json"])
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    stem = Path(__file__).parents[2] / "examples" / "battery_simulated"
    files = f"{stem}_readings.csv", "--outcomes", f"{stem}_outcomes.csv", "--family", FAMILY
    process = run("fit", *files, "--fit", "coefficient=0.45")["process"]
    assert process["baseline"]["scale"] == pytest.approx(14.5, rel=0.1)
    terms = "--preventive 1 --corrective 3 --interval 1 --max-age 20 --cycles 2000 --fit random_volatility=false"
    assert run("solve", *files, *terms.split(), "--save", tmp_path / "plan.json")["optimal"]
    assert "S1" in json.dumps(run("advise", tmp_path / "plan.json", f"{stem}_fleet.csv"))
