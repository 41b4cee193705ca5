"""The filter agrees with reference values and plain quadrature, at any scale and under any laws."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import mdpcbm as cbm
from tests.delay_time.bearings import BEARING, CASES, NO_FLOOR, as_readings, fleet, problem

LIVES = [case for case in CASES.values() if case["ask"] == "remaining-life"]


@dataclass(frozen=True)
class NoisyCountdown(cbm.ReadingLaw):
    sd: float

    def logpdf(self, level, life):
        return -(((level + life) / self.sd) ** 2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    def ppf(self, chance, life):
        return self.sd * special.ndtri(chance) - life


@pytest.mark.parametrize("case", LIVES, ids=lambda case: case["id"])
def test_reference_lives_and_recommendations(case):
    process, expected, history = (
        cbm.Process.from_dict(case["process"]),
        case["expected"],
        (case["times"], case["readings"]),
    )
    assert process.to_dict() == case["process"]
    life = process.remaining_life(*history)
    assert (life.mean(), life.std()) == pytest.approx((expected["mean_life"], expected["sd_life"]), rel=1e-5)
    assert life.ppf([*map(float, expected["quantiles"])]) == pytest.approx([*expected["quantiles"].values()], rel=1e-5)
    assert life.sf(case["horizons"]) == pytest.approx(expected["survival"], abs=1e-5)
    assert life.pdf(case["horizons"]) == pytest.approx(expected["density"], rel=1e-5, abs=0)
    assert process.posterior(*history).median() == pytest.approx(case["times"][-1] + life.median())

    rule = cbm.ResidualLifePolicy(12, planning_period=case["planning_period"])
    verdict = rule.recommend(cbm.Problem(process, costs=case["costs"]), *history)
    assert verdict.criterion == pytest.approx(expected["criterion"], rel=1e-5)
    assert verdict.replace_in == pytest.approx(expected["replace_in"], abs=0.02)
    assert verdict.reading_limit == pytest.approx(expected["reading_limit"], abs=0.02)


def test_reference_likelihood():
    case = CASES["likelihood-bearing"]
    readings = as_readings(case["units"])
    assert BEARING.log_likelihoods(readings) == pytest.approx(case["expected"]["per_unit"], rel=1e-5)
    assert BEARING.log_likelihood(readings) == pytest.approx(case["expected"]["log_likelihood"], rel=1e-5)


@given(
    shape=st.floats(0.5, 8),
    sharpness=st.floats(1, 30),
    floor=st.sampled_from([0.0, 0.01, 5.0]),
    decay=st.floats(0.005, 0.1),
    delay=st.floats(5, 300),
    count=st.integers(1, 12),
    hour=st.sampled_from([1e-9, 1.0, 1e9]),
    gauge=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_filter_matches_a_fine_grid_in_any_units(shape, sharpness, floor, decay, delay, count, hour, gauge):
    rng = np.random.default_rng(count)
    times = np.sort(rng.uniform(0.05, 0.95, count)) * delay
    levels = (floor + 20 * np.exp(-decay * (delay - times))) * rng.weibull(sharpness, count)
    lives = np.expm1(np.linspace(0, 11, 30_001))
    logs = stats.weibull_min.logpdf(times[-1] + lives, shape, scale=100)
    for time, level in zip(times, levels, strict=True):
        log_scale = np.logaddexp(np.log(floor) if floor else -np.inf, np.log(20) - decay * (times[-1] - time + lives))
        ratio = sharpness * (np.log(level) - log_scale)
        logs += ratio - np.exp(np.minimum(ratio, 600))
    density = np.exp(logs - logs.max())
    mean = integrate.simpson(lives * density, x=lives) / integrate.simpson(density, x=lives)

    law = cbm.FloatingScaleWeibull(sharpness, floor * gauge, 20 * gauge, decay / hour)
    life = cbm.DelayTime(cbm.Weibull(shape, 100 * hour), law).remaining_life(times * hour, levels * gauge)
    assert life.mean() / hour == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(("sd", "life"), [(10, 5), (1e-3, 40.7), (2, 3000)])
def test_own_reading_law_gives_the_truncated_normal(sd, life):
    # An exponential delay tilts the normal likelihood by sd**2 / scale.
    found = cbm.DelayTime(cbm.Exponential(50), NoisyCountdown(sd)).remaining_life([7], [-life])
    centre = life - sd**2 / 50
    exact = stats.truncnorm(-centre / sd, np.inf, centre, sd)
    assert (found.mean(), found.std()) == pytest.approx((exact.mean(), exact.std()), rel=1e-6)


def test_uniform_delay_bounds_the_life():
    process = cbm.DelayTime(cbm.Uniform(20, 60), NoisyCountdown(1e6))
    assert process.remaining_life([5], [0]).ppf([0.25, 0.75]) == pytest.approx([25, 45])
    assert process.remaining_life([50], [0]).mean() == pytest.approx(5)
    with pytest.raises(ValueError, match="no chance to these readings at 70"):
        process.remaining_life([70], [0])


def test_own_laws_are_planned_for_and_simulated():
    own = problem(cbm.DelayTime(cbm.Uniform(20, 60), NoisyCountdown(0.05)))
    # The first reading all but gives the failure away, so each unit has about one reading for every 15 h that it lives.
    readings = (1 + 30 / 40 + 15 / 40) * 30
    result = cbm.simulate(own, cbm.LookAheadPolicy(50, 15), 4000)
    assert result.cost == pytest.approx((2000 + readings) / 40, rel=0.02)


@pytest.mark.parametrize("process", [BEARING, NO_FLOOR])
def test_intervals_cover_at_their_stated_rate(process):
    units = [unit for unit in fleet(process, 3000, 5, until=50) if not unit["failed"]]
    known = process.known(as_readings(units))
    chances = process.failure_chance(known, np.array([unit["delay"] for unit in units]) - known.age, None)
    # Surviving from the last reading to 50 h is more than the filter was told.
    early = process.failure_chance(known, 50 - known.age, None)
    chances = (chances - early) / (1 - early)
    assert np.mean(np.abs(chances - 0.5) < 0.45) == pytest.approx(0.9, abs=0.02)
    assert stats.kstest(chances, "uniform").pvalue > 0.01


@pytest.mark.parametrize("process", [BEARING, NO_FLOOR])
def test_units_read_in_step_get_what_each_gets_alone(process):
    readings = as_readings(fleet(process, 400, 2, until=40, even=True))
    together = process.describe(process.known(readings))["mean_life"]
    alone = [process.describe(process.known(readings.take([unit])))["mean_life"][0] for unit in range(0, 400, 20)]
    assert together[::20] == pytest.approx(alone, rel=1e-9)


def test_chart_holds_the_verdict_at_each_reading_and_is_drawn():
    case, rule = CASES["bearing-reading-6"], cbm.ResidualLifePolicy(12)
    chart = rule.chart(problem(), case["times"], case["readings"])
    assert np.array(chart["reading_limit"])[[0, 4, 5]] == pytest.approx([15.82, 16.21, 0], abs=0.02)
    limit, readings = rule.plot(problem(), case["times"], case["readings"]).axes[0].lines[:2]
    assert limit.get_ydata() == pytest.approx(chart["reading_limit"])
    assert readings.get_ydata() == pytest.approx(case["readings"])


def test_no_reading_calls_for_a_replacement_that_costs_more_than_failure():
    cheap = problem(costs=cbm.Costs(preventive=2000, corrective=1000))
    assert cbm.ResidualLifePolicy(12).recommend(cheap, [12], [30])[::2] == (None, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BEARING.remaining_life([12, 24], [6, 0]), "reading 0 at 24 after the onset is not above 0"),
        (lambda: BEARING.remaining_life([12], [6], failure=10), "no failure level"),
        (lambda: replace(BEARING.reading, decay=0), "decay must be positive"),
        (lambda: replace(BEARING, healthy_interval=5), "needs a healthy stage"),
        (lambda: replace(BEARING, reading={"kind": "weibull"}), "reading: Unknown kind"),
        (lambda: replace(BEARING, onset={"threshold": 9}).remaining_life([12], [6]), "no onset yet"),
        (lambda: cbm.ResidualLifePolicy(12).recommend(problem(), [0], [6]), "needs a reading after the onset"),
        (lambda: cbm.DelayTime(BEARING.delay, NoisyCountdown(np.nan)).remaining_life([1], [1]), "gave NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
