"""Textbook and trap cases, whose answers were worked out in exact arithmetic."""

import json
from pathlib import Path

import numpy as np
import pytest

from mdpcbm.mdp import MDP, Constraint
from tests.mdp.models import METHODS

CASES = json.loads((Path(__file__).parent / "reference.json").read_text())


def build(case):
    sign, sense = (1, "costs") if case["sense"] == "cost" else (-1, "rewards")
    payoffs = np.array(case["payoffs"], dtype=float)
    payoffs[np.isnan(payoffs)] = sign * np.inf
    options = {key: case[key] for key in ("discount", "durations", "horizon", "terminal", "criterion") if key in case}
    return MDP(case["transitions"], **{sense: payoffs}, **options)


def methods(case):
    if "constraints" in case:
        return ["auto", "lp"]
    return ["auto", "value-iteration"] if "horizon" in case else METHODS


@pytest.mark.parametrize(
    ("case", "method"), [pytest.param(c, m, id=f"{c['id']}-{m}") for c in CASES for m in methods(c)]
)
@pytest.mark.filterwarnings("error")
def test_reference_case(case, method):
    mdp = build(case)
    constraints = [Constraint(**each) for each in case.get("constraints", [])]
    solution = mdp.solve(method, constraints=constraints, initial=case.get("start"))

    (name,) = {"value", "gain", "objective"} & set(case)
    size = np.abs(case[name]).max()
    assert solution.error_bound <= 1e-8 * size
    # The file holds decimals, whose rounding the model's conditioning magnifies.
    assert np.abs(getattr(solution, name) - np.array(case[name])).max() <= solution.error_bound + 1e-14 * size
    expected = np.array(case["policy"], dtype=float)
    assert (np.isnan(expected) | (solution.policy == expected)).all()
    if constraints:
        np.testing.assert_allclose(solution.action_probabilities, case["action_probabilities"], atol=1e-10)
    if name != "objective":
        np.testing.assert_allclose(getattr(mdp.evaluate(solution), name), case[name], atol=1e-8 * size)
