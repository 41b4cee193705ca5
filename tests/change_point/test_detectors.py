"""The detectors and the papers' rules."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mdpcbm as cbm
from tests.change_point.cases import CASES, GAMMA, SEVERAL, WIENER, readings_of, small


@given(st.lists(st.floats(-10, 20), min_size=1, max_size=40))
def test_isolation_matches_its_definition(rises):
    modes = (SEVERAL.before, *SEVERAL.after)
    logs = [stats.norm.logpdf(rises, 2 * mode.drift, np.sqrt(2) * mode.volatility) for mode in modes]
    sums = np.cumsum(np.pad(logs, ((0, 0), (1, 0))), axis=1)
    expected = [
        max(
            min(sums[mode, n] - sums[mode, m] - sums[rival, n] + sums[rival, m] for rival in {0, 1, 2} - {mode})
            for m in range(n)
            for mode in (1, 2)
        )
        for n in range(1, len(rises) + 1)
    ]
    found = cbm.Isolation(SEVERAL, 3).detect(2 * np.arange(1, len(rises) + 1), np.cumsum(rises))
    assert found.statistic == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 1000))
def test_isolation_with_one_mode_is_cusum(seed):
    times = np.cumsum(np.random.default_rng(seed).uniform(1, 5, 30))
    levels = GAMMA.sample(times, seed=seed)[0]
    cusum, isolation = (detector(GAMMA, 4).detect(times, levels) for detector in (cbm.Cusum, cbm.Isolation))
    assert isolation.statistic == pytest.approx(cusum.statistic)
    assert (isolation.alarm, isolation.change_index) == (cusum.alarm, cusum.change_index)


def test_a_quiet_series_raises_no_alarm():
    found = cbm.Cusum(WIENER, 3).detect([1, 2, 3], [1, 2, 3])
    assert (found.alarm, found.mode, found.change_time) == (None, None, None)
    assert "No alarm" in repr(found)


def test_false_alarms_and_delay_at_a_threshold_of_zero_have_closed_forms():
    # Each increment then alarms on its own, when it lies nearer to the fast mean than to the slow one.
    modes = cbm.WienerProcess(0, 1), cbm.WienerProcess(2, 1)
    process = cbm.ChangePointProcess(*modes, change_time=cbm.Uniform(5, 5 + 1e-9))
    rates = cbm.Cusum(process, 0).rates(1, [0, 2, 6])
    assert rates[0]["false_alarm"] == pytest.approx(1 - stats.norm.cdf(1) ** 5, abs=0.014)
    assert rates[0]["delay"] == pytest.approx(1 / stats.norm.cdf(1), abs=0.02)
    assert (np.diff(rates["false_alarm"]) < 0).all()
    assert (np.diff(rates["delay"]) > 0).all()
    assert rates["correct_isolation"] == [1, 1, 1]


@pytest.mark.parametrize(("case", "correct"), [(1, 0.94), (2, 0.34), (3, 0.02), (4, 0.07)])
def test_rates_on_the_gamma_system_match_the_reference_code(case, correct):
    detector = cbm.Isolation(CASES[f"gamma-case{case}-isolation-h1"]["process"], 1)
    rates = detector.rates(4, [1, 2], limit=90.2, failure=100)
    assert rates["false_alarm"] == pytest.approx([0.38, 0.10], abs=0.02)
    assert rates["correct_isolation"][0] == pytest.approx(correct, abs=0.02)


def test_a_rule_decides_on_readings_as_it_does_step_by_step():
    times, rule = 5 * np.arange(1, 10), cbm.IsolationPolicy(70, (50, 30), 2, 5)
    readings = readings_of(times, SEVERAL.sample(times, 60, seed=1))
    decided = rule.current(small(SEVERAL), readings).replace
    assert 0 < decided.sum() < 60
    assert (decided == cbm.Policy.current(rule, small(SEVERAL), readings).replace).all()


def test_a_rule_that_never_alarms_is_one_limit():
    costs = [
        cbm.simulate(small(), rule, 2000).cost for rule in (cbm.CusumPolicy(60, 10, 1e9, 5), cbm.LimitPolicy(60, 5))
    ]
    assert costs[0] == costs[1]


def test_the_change_blind_rule_is_tuned_on_mode_0_and_priced_on_the_truth():
    blind, plain = cbm.tune(small(GAMMA), cbm.ChangeBlindPolicy, 6), cbm.tune(small(GAMMA.before), cbm.LimitPolicy, 6)
    assert blind.limit == plain.limit
    simulated = cbm.simulate(small(GAMMA), blind, 30_000)
    assert blind.cost == pytest.approx(simulated.cost, abs=4 * simulated.stderr)


@pytest.mark.parametrize(
    "rule",
    [
        cbm.CusumPolicy(60, 40, 3, 5),
        cbm.IsolationPolicy(60, (40,), 3, 5),
        cbm.OfflinePolicy(60, 40, 5),
        cbm.OfflinePolicy(60, limits_after=[40], interval=5),
        cbm.ChangeBlindPolicy(60, 5),
    ],
)
def test_rules_are_stored_and_need_a_change_point(rule):
    assert cbm.Policy.from_dict(rule.to_dict()) == rule
    assert rule.clairvoyant == (rule.kind == "offline")
    with pytest.raises(ValueError, match="needs a ChangePointProcess"):
        cbm.simulate(small(WIENER.before), rule)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cbm.Cusum(SEVERAL, 1), "Use Isolation"),
        (lambda: cbm.Cusum(WIENER, -1), "threshold"),
        (lambda: cbm.Cusum(WIENER, 1).detect([2, 1], [1, 2]), "rising"),
        (lambda: cbm.Cusum(WIENER, 1).rates(1, []), "empty"),
        (lambda: cbm.Cusum(WIENER, 1).rates(1e-9), "unit of time"),
        (lambda: cbm.tune(small(SEVERAL), cbm.CusumPolicy), "IsolationPolicy"),
        (lambda: cbm.simulate(small(SEVERAL), cbm.IsolationPolicy(60, (40,), 1, 5)), "one limit for each"),
        (lambda: cbm.simulate(small(), cbm.CusumPolicy(60, 140, 1, 5)), "limit_after=140 lies past failure"),
        (lambda: cbm.evaluate(small(), cbm.CusumPolicy(60, 40, 1, 5)), "simulate"),
        (lambda: cbm.OfflinePolicy(60, interval=5), "exactly one"),
        (lambda: replace(cbm.OfflinePolicy(60, 40, 5), interval=None), "Missing interval"),
        (lambda: cbm.OfflinePolicy(60, 40, 5).current(small(), readings_of([5], [[4]])), "true mode"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
