"""Fits to published readings, against values computed apart from this package."""

import json
from pathlib import Path

import pytest

from mdpcbm.fitting import fit
from mdpcbm.readings import read_readings
from tests.fitting.simulated import parameters

CASES = json.loads(Path(__file__).with_name("reference.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_fit_matches_reference(case, data):
    readings = read_readings(data / case["file"], **case["read"])
    result = fit(readings, case["family"], case["random_effect"], "fit" if case["fit_time_power"] else 1)
    found, expected = parameters(result.process.to_dict()), parameters(case["process"])
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert result.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-4)
    assert result.aic == pytest.approx(case["aic"], abs=3e-4)
    assert (result.units, result.candidates[0].status) == (case["units"], "ok")


def test_lasers_are_inverse_gaussian_with_a_random_drift(data):
    result = fit(data / "laser.csv")
    assert (result.process.kind, result.process.random_effect, result.process.time_power) == (
        "inverse-gaussian",
        True,
        1,
    )
    assert len(result.candidates) == 12
    assert result.goodness.verdict == "good"


def test_disks_show_no_spread_of_drift(data):
    result = fit(data / "disk_errors.csv", "wiener", True, 1)
    assert result.candidates[0].status == "boundary"
    assert result.log_likelihood == pytest.approx(31.43014, abs=1e-4)
    assert not result.process.random_effect


def test_device_b_passes_over_the_model_without_a_maximum(data):
    result = fit(data / "device_b.csv")
    runaway = next(one for one in result.candidates if one.name == "inverse Gaussian, random drift, fitted time power")
    assert runaway.status == "no maximum"
    assert runaway.log_likelihood == pytest.approx(1404.785, abs=2e-3)
    assert result.log_likelihood == pytest.approx(1402.97194, abs=1e-4)
    assert "passed over" in str(result)


def test_cracks_grow_on_the_log_scale(data):
    assert fit(data / "alloy_a.csv").process.log_level


def test_wheels_without_a_start_are_taken_from_their_first_readings(data):
    assert fit(data / "train_wheels.txt", "gamma", True, 1).log_likelihood == pytest.approx(-134.87262, abs=1e-4)
