"""The process against quadrature, closed forms and its own exact paths."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import mdpcbm as cbm
from tests.change_point.cases import GAMMA, SEVERAL, WIENER, problem_of, readings_of

W, G = cbm.WienerProcess, cbm.GammaProcess
LAWS = [cbm.Uniform(3, 9), cbm.Exponential(8), cbm.Weibull(0.6, 8), cbm.Weibull(9, 8)]


@given(st.booleans(), st.floats(0.3, 8), st.floats(0.2, 5), st.sampled_from(LAWS))
def test_failure_chance_matches_exact_paths(wiener, pace, scatter, law):
    modes = (W(1, 1), W(pace, scatter)) if wiener else (G(2, 0.5), G(pace / scatter, scatter))
    process, rng, n = cbm.ChangePointProcess(*modes, change_time=law), np.random.default_rng(1), 10_000
    _, _, failed_after = process.advance(process.new_units(n, rng), np.full(n, 14.0), 12.0, rng)
    times = np.array([5.0, 9.0, 14.0])
    chances = process.remaining_life([0], [0], 12).cdf(times)
    seen = (failed_after[:, None] <= times).mean(axis=0)
    assert (np.abs(seen - chances) <= 4.5 * np.sqrt(chances * (1 - chances) / n) + 2 / n).all()


def passage(mode, gap, time):
    sd, rise = mode.volatility * np.sqrt(time), mode.drift * time
    return special.ndtr((rise - gap) / sd) + np.exp(2 * rise * gap / sd**2 + special.log_ndtr(-(rise + gap) / sd))


def passage_across(process, gap, before, after):
    """Over the gap at the change, on a fine grid."""
    sd, rise = process.before.volatility * np.sqrt(before), process.before.drift * before
    left = np.linspace(max(0, gap - rise - 9 * sd), gap - rise + 9 * sd, 4001)
    density = stats.norm.pdf(left, gap - rise, sd) * -np.expm1(-2 * gap * left / sd**2)
    return passage(process.before, gap, before) + integrate.simpson(
        density * passage(process.after[0], left, after), x=left
    )


@pytest.mark.parametrize("later", [W(4, 6), W(-3, 6), W(0, 0.5)], ids=repr)
def test_a_crossing_after_a_change_matches_quadrature(later):
    process, gaps = replace(WIENER, after=later), np.array([5.0, 12.0, 30.0, 70.0])
    found = process._filter.modes.crossing(1, gaps, np.full(4, 3.0), np.full(4, 5.0))
    assert found == pytest.approx([passage_across(process, gap, 3, 5) for gap in gaps], abs=1e-6)


def test_the_integral_over_the_change_time_is_not_misled_where_two_crude_rules_agree():
    # At this age, Simpson's rule and five-point Lobatto are both off by 7e-4.
    process, age = problem_of("gearbox-optimal").process, 1100 / 3
    changed = integrate.quad(lambda at: passage_across(process, 95000, at, age - at), 0, age, epsabs=1e-5)[0]
    exact = (changed + (450 - age) * passage(process.before, 95000, age)) / 450
    assert process.remaining_life([0], [0], 95000).cdf(age) == pytest.approx(exact, abs=2e-6)


@pytest.mark.parametrize("mode", [W(2, 3), G(0.7, 3)])
def test_identical_modes_are_the_plain_process(mode):
    process = cbm.ChangePointProcess(mode, mode, change_time=cbm.Exponential(10))
    times, levels = [2, 5, 9], [3.0, 11.0, 20.0]
    ahead = [1, 5, 20]
    expected = mode.remaining_life(times, levels, 30).cdf(ahead)
    assert process.remaining_life(times, levels, 30).cdf(ahead) == pytest.approx(expected, abs=1e-6)
    assert process.posterior(times, levels, 30).changed == pytest.approx(1 - np.exp(-0.9))
    readings = readings_of(times, [levels], start=0.0)
    assert process.log_likelihood(readings) == pytest.approx(mode.log_likelihood(readings))


def wiener_density(rise, before, after):
    return stats.norm.pdf(rise, before + 4 * after, np.sqrt(4 * before + 36 * after))


def gamma_density(rise, before, after):
    if not (before and after):
        return stats.gamma.pdf(rise, before + after, scale=1 if before else 5)
    # The two powers are the weight of the quadrature; the rest of the convolution is smooth.
    smooth = integrate.quad(lambda x: np.exp(-x - (rise - x) / 5), 0, rise, weight="alg", wvar=(before - 1, after - 1))
    return smooth[0] / (special.gamma(before) * special.gamma(after) * 5**after)


@pytest.mark.parametrize(("process", "density"), [(WIENER, wiener_density), (GAMMA, gamma_density)])
def test_belief_and_likelihood_match_quadrature_over_the_change_time(process, density):
    times, rises = np.array([0, 4.0, 7, 12]), [3.0, 7.0, 12.0]

    def given_change(at):
        before = np.clip(at - times[:-1], 0, np.diff(times))
        return np.prod([density(*each) for each in zip(rises, before, np.diff(times) - before, strict=True)])

    law = process.change_time
    changed = integrate.quad(lambda at: law.pdf(at) * given_change(at), 0, 12, points=[4, 7], epsabs=0, epsrel=1e-6)[0]
    total, levels = changed + law.sf(12) * given_change(12), np.cumsum(rises)
    assert process.posterior(times[1:], levels).changed == pytest.approx(changed / total, rel=1e-5)
    assert process.log_likelihood(readings_of(times[1:], [levels], start=0.0)) == pytest.approx(np.log(total), abs=1e-5)


@pytest.mark.parametrize("process", [SEVERAL, GAMMA])
def test_beliefs_of_survivors_are_calibrated(process):
    # With failure this near, a filter that ignores survival overrates the noisy mode.
    rng, n, failure = np.random.default_rng(3), 40_000, 45.0
    units, known = process.new_units(n, rng), process.initial(n)
    for _ in range(3):
        units, reading, failed_after = process.advance(units, np.full(units.age.size, 10.0), failure, rng)
        alive = failed_after == np.inf
        units, known = units[alive], process.update(known[alive], np.full(alive.sum(), 10.0), reading[alive], failure)
    truth = (units.after * (units.change <= 30))[:, None] == np.arange(known.modes.shape[1])
    for some in (known.level < 38, known.level >= 38):
        chances = known.modes[some]
        assert (np.abs((truth[some] - chances).sum(axis=0)) < 4 * np.sqrt((chances * (1 - chances)).sum(axis=0))).all()


def test_survival_close_to_failure_speaks_for_the_quiet_mode():
    times, levels = [40, 44], [97.0, 98.0]
    assert WIENER.posterior(times, levels, 100).changed < WIENER.posterior(times, levels).changed - 0.001


def test_a_crowd_and_a_single_unit_get_the_same_belief():
    levels = GAMMA.sample([3, 6], 1000, seed=0)
    together = GAMMA.known(readings_of([3, 6], levels)).belief
    assert together[:20] == pytest.approx([GAMMA.posterior([3, 6], each).changed for each in levels[:20]], abs=1e-6)


def test_a_reading_that_gamma_wear_cannot_give_is_no_evidence():
    before = GAMMA.posterior([4], [9]).changed
    assert GAMMA.posterior([4, 8], [9, 8.9]).changed == pytest.approx(1 - (1 - before) * np.exp(-4 / 60))


def test_past_the_last_change_time_every_unit_has_changed():
    belief = SEVERAL.posterior([50, 90], [50, 90])
    assert belief.changed == pytest.approx(1)
    assert belief.mode == 1


def test_a_unit_may_start_at_a_level_of_its_own():
    assert WIENER.posterior([0, 5], [30, 36]).changed == pytest.approx(WIENER.posterior([5], [6]).changed)


def test_mean_of_sampled_paths():
    # The mean time spent after an exponential change, by age 50.
    after = 50 - 60 * (1 - np.exp(-50 / 60))
    levels = GAMMA.sample([20, 50], 40_000, seed=2)[:, 1]
    assert levels.mean() == pytest.approx(50 + 4 * after, abs=4 * stats.sem(levels))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"after": G(1, 1)}, "one family"),
        ({"after": []}, "at least 1"),
        ({"after": W(cbm.Normal(1, 1), 1)}, "no random effect"),
        ({"before": W(1, 1, time_power=2)}, "time_power"),
        ({"before": cbm.InverseGaussianProcess(1, 1)}, "Wiener or a gamma"),
        ({"after": W(4, 6, start=3)}, "on before alone"),
        ({"weights": [0.5]}, "sum to 1"),
        ({"weights": [0.5, 0.5]}, "one chance for each"),
        ({"change_time": None}, "Missing change_time"),
        ({"change_time": {"kind": "normal"}}, "change_time"),
    ],
)
def test_bad_processes_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(WIENER, **changes)
