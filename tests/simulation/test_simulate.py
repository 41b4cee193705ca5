import numpy as np
import pytest
from scipy import integrate, stats

import mdpcbm as cbm
from tests import cases

LIMIT = cbm.LimitPolicy(8, 0.5)


def test_one_seed_gives_one_result_at_any_number_of_threads():
    problem = cases.problem("laser")
    results = [cbm.simulate(problem, LIMIT, 50_000, seed=7, threads=threads) for threads in (1, 2, 5)]
    assert results[0] == results[1] == results[2] != cbm.simulate(problem, LIMIT, 50_000, seed=8)


def test_the_standard_error_is_the_spread_across_seeds():
    results = [cbm.simulate(cases.problem("laser-discounted"), LIMIT, 500, seed=seed) for seed in range(200)]
    assert np.std([r.cost for r in results]) == pytest.approx(np.mean([r.stderr for r in results]), rel=0.15)


@pytest.mark.parametrize("announced", [False, True])
def test_age_replacement_matches_its_closed_form(announced):
    problem, life = cases.problem("wiener", announced=announced), stats.invgauss(0.064, scale=156.25)
    failed, down = life.cdf(8), integrate.quad(life.cdf, 0, 8)[0]
    exact = (20 + 40 * failed) / (8 - down) if announced else (20 + 40 * failed + 100 * down) / 8
    assert cbm.evaluate(problem, cbm.AgePolicy(8)).cost == pytest.approx(exact, rel=1e-7)
    simulated = cbm.simulate(problem, cbm.AgePolicy(8))
    assert simulated.cost == pytest.approx(exact, abs=4 * simulated.stderr)


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("gamma-tiny-steps", cbm.LimitPolicy(17.77, 0.25)),
        ("ig-wide-prior", cbm.LimitPolicy(8.3, 1)),
        ("wiener-random-drift", cbm.LimitPolicy(9, 1.5)),
        ("laser-announced", cbm.LimitPolicy(9.3, 0.7)),
    ],
)
def test_evaluation_and_simulation_agree_on_every_figure(name, policy):
    priced, simulated = cbm.evaluate(cases.problem(name), policy), cbm.simulate(cases.problem(name), policy)
    assert simulated.cost == pytest.approx(priced.cost, abs=4 * simulated.stderr)
    assert simulated.cost_by_kind == pytest.approx(priced.cost_by_kind, rel=0.03)
    assert simulated.failure_rate == pytest.approx(priced.failure_rate, rel=0.02)
    assert 1 - simulated.availability == pytest.approx(1 - priced.availability, rel=0.03)
    assert simulated.cycle_length == pytest.approx(priced.cycle_length, rel=0.005)


def test_a_plain_python_rule_runs_on_the_same_paths_as_its_twin():
    def rule(age, level):
        return level >= 8

    problem = cases.problem("laser")
    in_words = cbm.RulePolicy(lambda age, level: "replace" if level >= 8 else "keep", 0.5)
    for policy in (in_words, cbm.RulePolicy(rule, 0.5), cbm.RulePolicy(rule, 0.5, vectorised=True)):
        assert cbm.simulate(problem, policy, 5000) == cbm.simulate(problem, LIMIT, 5000)
    with pytest.raises(ValueError, match="simulate"):
        cbm.evaluate(problem, cbm.RulePolicy(rule, 0.5))


def test_a_policy_can_keep_memory():
    class EveryThird(cbm.Policy):
        def start(self, problem, n):
            return super().start(problem, n).but(seen=np.zeros(n))

        def decide(self, known, memory, rng):
            return cbm.Decision(1.0, replace=memory.seen == 3, memory=memory.but(seen=memory.seen + 1))

    result = cbm.simulate(cases.problem("gamma"), EveryThird(), 100)
    assert (result.cycle_length, result.cost) == pytest.approx((3, (3 * 5 + 50) / 3))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (cbm.LimitPolicy(11, 1), "lies past failure"),
        (cbm.LimitPolicy(8, 1e-9), "too many to simulate"),
        (lambda age, level: True, "RulePolicy"),
        (cbm.RulePolicy(lambda age, level: level > 8 or None, 1), "true or false.*gave None"),
        ({"kind": "limit", "limit": 3}, "Missing interval"),
        (cbm.RulePolicy(lambda age, level: [True, False], 1, vectorised=True), "one entry for each unit"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        cbm.simulate(cases.problem("laser"), policy)


@pytest.mark.parametrize("max_age", [None, 1e6])
def test_a_table_by_age_is_priced_by_age_under_a_process_that_has_none(max_age):
    problem, policy = cases.problem("ig", max_age=max_age), cases.plan("laser").policy
    simulated = cbm.simulate(problem, policy)
    assert cbm.evaluate(problem, policy).cost == pytest.approx(simulated.cost, abs=4 * simulated.stderr)


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        (None, "must return a Decision"),
        (cbm.Decision([1.0, 2.0, 3.0]), "one entry for each unit"),
        (cbm.Decision(0.0), "not positive and finite"),
        (cbm.Decision(np.nan), "not positive and finite"),
        (cbm.Decision(1.0, repair=True), "only if the problem has a repair"),
    ],
)
def test_a_decision_that_cannot_be_followed_is_refused(decision, message):
    class Stubborn(cbm.Policy):
        def decide(self, known, memory, rng):
            return decision

    problem = cbm.Problem(cbm.GammaProcess(2, scale=0.5), 10, cbm.Costs(preventive=1, corrective=3))
    with pytest.raises(ValueError, match=message):
        cbm.simulate(problem, Stubborn(), 10)
