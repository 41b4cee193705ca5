import numpy as np
import pytest
from scipy import integrate, stats

import mdpcbm as cbm
from tests import cases

PROCESSES = [
    cbm.GammaProcess(2, 0.5),
    cbm.GammaProcess(0.3, rate=cbm.GammaPrior(0.8, 2), time_power=0.7),
    cbm.InverseGaussianProcess(3, 1.2, time_power=1.5),
    cbm.InverseGaussianProcess(2, inverse_drift=cbm.TruncatedNormal(0.5, 0.6)),
    cbm.InverseGaussianProcess(2, inverse_drift=cbm.TruncatedNormal(1, 0.6, lower=0.7), start=20, falling=True),
    cbm.WienerProcess(1, 2),
    cbm.WienerProcess(cbm.Normal(0.4, 0.3), 0.3, time_power=1.3, start=1, log_level=True),
]


@pytest.mark.parametrize("case", cases.load("posteriors"), ids=lambda case: case["id"])
def test_posterior_matches_the_reference(case):
    process = cbm.Process.from_dict(case["process"])
    for law in (process.posterior(case["times"], case["levels"]), process.posterior(case["age"], case["level"])):
        assert law.parameters == pytest.approx(next(iter(case["posterior"].values())), rel=2e-6)
        assert (law.mean(), law.std()) == pytest.approx((case["mean"], case["sd"]), rel=2e-6)
        for chance, value in case["quantiles"].items():
            assert law.ppf(float(chance)) == pytest.approx(value, rel=2e-6)
            assert law.cdf(value) == pytest.approx(float(chance), abs=1e-5) == 1 - law.sf(value)


@pytest.mark.parametrize("mean", [-30, -1, 0.5, 50])
def test_a_truncated_posterior_agrees_with_scipy(mean):
    law = cbm.InverseGaussianProcess(2, inverse_drift=cbm.TruncatedNormal(mean, 2)).posterior(0, 0)
    peer = stats.truncnorm(-mean / 2, np.inf, mean, 2)
    assert (law.mean(), law.std(), law.ppf(0.9)) == pytest.approx((peer.mean(), peer.std(), peer.ppf(0.9)), rel=1e-7)


@pytest.mark.parametrize("process", PROCESSES, ids=range(len(PROCESSES)))
def test_exact_failure_times_follow_the_remaining_life(process):
    life, rng = process.remaining_life(0, process.start, 10), np.random.default_rng(1)
    units, ages = process.new_units(40_000, rng), life.ppf([0.05, 0.3, 0.8])
    _, _, failed_at = process.advance(units, np.full(40_000, ages[-1]), 10, rng)
    assert (failed_at[:, None] <= ages).mean(axis=0) == pytest.approx([0.05, 0.3, 0.8], abs=0.01)


@pytest.mark.parametrize("process", PROCESSES, ids=range(len(PROCESSES)))
def test_a_process_survives_its_dict(process):
    assert cbm.Process.from_dict(process.to_dict()) == process


@pytest.mark.parametrize(("age", "level"), [(0, 0), (0.1, 6), (2, 1), (3, 9.5)])
@pytest.mark.parametrize("prior", [(0.5, 0.09), (0.5, 0.4), (-2, 0.5)])
def test_inverse_gaussian_remaining_life_integrates_over_the_cut_posterior(age, level, prior):
    process = cbm.InverseGaussianProcess(8, inverse_drift=cbm.TruncatedNormal(*prior))
    posterior, life = process.posterior(age, level), process.remaining_life(age, level, 10)
    for horizon in life.ppf([0.001, 0.5]):

        def given(chance, shape=8 * horizon**2, horizon=horizon):
            return stats.invgauss.sf(10 - level, horizon / posterior.ppf(chance) / shape, scale=shape)

        exact = integrate.quad(given, 0, 1, points=np.geomspace(1e-9, 0.5, 12), epsabs=1e-11)[0]
        assert life.cdf(horizon) == pytest.approx(exact, rel=2e-5)


def test_wiener_life_is_inverse_gaussian():
    life, peer = cbm.WienerProcess(2, 1.5).remaining_life(1, 4, 10), stats.invgauss(3 / 16, scale=16)
    assert life.mean() == pytest.approx(3, rel=1e-8)
    assert life.ppf([0.01, 0.99]) == pytest.approx(peer.ppf([0.01, 0.99]), rel=1e-8)


def test_a_random_wiener_drift_makes_some_lives_endless():
    life = cbm.WienerProcess(cbm.Normal(1, 1), 0.5).remaining_life(0, 0, 10)
    assert life.mean() == life.ppf(0.95) == np.inf


def test_a_negative_drift_fails_with_the_chance_of_ruin_however_long_the_horizon():
    life = cbm.WienerProcess(-0.1, 1).remaining_life(0, 0, 10)
    assert life.cdf([1e6, 1e20, 1e30]) == pytest.approx(np.exp(-2))


def test_a_failed_unit_has_no_life_left_even_if_its_level_came_back():
    life = cbm.WienerProcess(1, 1).remaining_life([3, 6, 9], [2, 12, 8], 10)
    assert (life.mean(), life.ppf(0.9), life.sf(0)) == (0, 0, 0)


def test_samples_have_the_stated_moments_and_follow_their_seed():
    process = cbm.InverseGaussianProcess(3, 1.2, time_power=1.5, start=5, falling=True)
    paths = process.sample([0, 1, 4], 100_000, seed=3)
    assert paths.mean(axis=0) == pytest.approx(5 - 1.2 * np.array([0, 1, 8]), abs=0.03)
    assert paths[:, 2].var() == pytest.approx(1.2**3 * 8 / 3, rel=0.03)
    assert (paths == process.sample([0, 1, 4], 100_000, seed=3)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cbm.GammaProcess(2), "exactly one of scale and rate"),
        (lambda: cbm.GammaProcess(float("nan"), 1), "shape must be finite"),
        (lambda: cbm.GammaProcess("2", 1), "shape must be a number"),
        (lambda: cbm.GammaProcess(2, rate=cbm.Normal(1, 1)), "rate must be a GammaPrior"),
        (lambda: cbm.WienerProcess(1, -1), "volatility must be positive"),
        (lambda: cbm.WienerProcess(1, 1, log_level=True), "positive start"),
        (lambda: cbm.Process.from_dict({"kind": "gama"}), "Did you mean 'gamma'"),
        (lambda: cbm.Process.from_dict({"kind": "wiener", "drift": 1}), "Missing volatility"),
        (lambda: cbm.Process.from_dict({"kind": "gamma", "shape": 1, "rate": {"shpe": 1}}), "rate: Unknown key"),
        (lambda: PROCESSES[0].remaining_life([2, 1], [1, 2], 10), "rising"),
        (lambda: PROCESSES[0].remaining_life(1, 1), "Missing failure"),
        (lambda: cbm.Problem(PROCESSES[0], failure=0, costs=cases.costs()), "must be above the start level"),
        (lambda: cbm.Problem(PROCESSES[0], failure=1), "Missing costs"),
        (lambda: cases.costs(preventive=-1), "preventive must be zero or more"),
        (lambda: cases.problem("laser", repair={"cost": 1, "remaining": 0.5}), "no random effect"),
        (lambda: cases.problem("laser-discounted", max_failure_rate=1), "does not combine"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("cdf", "message"),
    [
        (lambda rise, span: stats.poisson.cdf(np.floor(rise), span), "jumps at a rise of"),
        (lambda rise, span: stats.norm.cdf(rise, span, np.sqrt(span)), "a fall in wear"),
        (lambda rise, span: stats.lognorm.cdf(rise, 0.8, scale=span), "does not add up"),
        (lambda rise, span: 2 * stats.gamma.cdf(rise, span), "between 0 and 1"),
    ],
)
def test_a_law_of_ones_own_that_the_method_cannot_serve_is_refused(cdf, message):
    class Own(cbm.WearProcess):
        increment_cdf = staticmethod(cdf)

    with pytest.raises(ValueError, match=message):
        cbm.Problem(Own(), failure=10, costs=cases.costs())


@pytest.mark.parametrize("gap", [0.3, 1.0, 2.0, 3.5, 6.0])
def test_crossing_chances_keep_their_digits_far_into_the_tail(gap):
    horizons = np.array([0.5, 1.0, 2.0, 8.0])
    wiener = cbm.WienerProcess(1.0, 0.7).remaining_life(0, 0, gap).cdf(horizons)
    assert wiener == pytest.approx(stats.invgauss.cdf(horizons, 0.49 / gap, scale=gap**2 / 0.49), rel=1e-11, abs=2e-15)
    steady = cbm.InverseGaussianProcess(4.0, 0.5).remaining_life(0, 0, gap).cdf(horizons)
    assert steady == pytest.approx(stats.invgauss.sf(gap, 0.125 / horizons, scale=4 * horizons**2), rel=1e-9, abs=2e-15)
