"""The MDP class: builds the standard form, and maps each answer back to the user's terms."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mdpcbm.common.arrays import Floats
from mdpcbm.mdp import analysis, exchange, formats, inputs, solving
from mdpcbm.mdp.budget import checked_budget
from mdpcbm.mdp.conditions import MonotoneReport, check_monotone
from mdpcbm.mdp.definition import Definition, define
from mdpcbm.mdp.paths import Paths, simulate
from mdpcbm.mdp.solution import Constraint, Solution

if TYPE_CHECKING:
    import sparse


class MDP:
    """A finite Markov or semi-Markov decision process. It keeps copies of its arrays, and never changes.

    Parameters
    ----------
    transitions : array, `sparse` tensor, or list of SciPy matrices
        Probabilities by [action, state, next state].
    costs, rewards : array
        Give one, by [state, action]: costs are minimised and rewards maximised. An action is forbidden by a cost
        of ``inf`` or a reward of ``-inf``. Payoffs by state, or by [action, state, next state], also serve.
    discount : float, default 1
        The factor for one unit of time, so a step is discounted by ``discount ** duration``.
    durations : array, optional
        The length of each step by [state, action]; 1 if left out. Its payoff falls at its start.
    horizon : int, optional
        The number of decisions.
    terminal : array, optional
        The cost or reward of each state when the horizon ends.
    criterion : str, optional
        ``"finite"`` with a horizon, ``"discounted"`` with a discount below 1, else ``"average"``. Ask for
        ``"total"`` to add up payoffs until absorption.
    """

    _model: Definition

    def __init__(
        self,
        transitions: Any,
        costs: Any = None,
        rewards: Any = None,
        discount: float = 1,
        durations: ArrayLike | None = None,
        horizon: int | None = None,
        terminal: ArrayLike | None = None,
        criterion: str | None = None,
    ) -> None:
        payoffs, sense = inputs.pick_payoffs(costs, rewards)
        draft = formats.from_tables(transitions, payoffs, sense, durations)
        self._model = define(draft, sense, discount, horizon, terminal, criterion)

    @classmethod
    def from_pairs(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        transitions: Any,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        *,
        discount: float = 1,
        durations: ArrayLike | None = None,
        horizon: int | None = None,
        terminal: ArrayLike | None = None,
        criterion: str | None = None,
    ) -> Self:
        """A model from one state, action, row of `transitions`, payoff and duration per pair, in any order."""
        payoffs, sense = inputs.pick_payoffs(costs, rewards)
        draft = formats.from_pair_list(states, actions, transitions, payoffs, sense, durations)
        return cls._of(define(draft, sense, discount, horizon, terminal, criterion))

    @classmethod
    def from_function(
        cls,
        states: Iterable[Hashable],
        actions: Iterable[Hashable] | Callable[[Any], Iterable[Hashable]],
        transitions: Callable[[Any, Any], Any],
        costs: Callable[[Any, Any], float] | None = None,
        rewards: Callable[[Any, Any], float] | None = None,
        *,
        discount: float = 1,
        durations: Callable[[Any, Any], float] | None = None,
        horizon: int | None = None,
        terminal: Callable[[Any], float] | None = None,
        criterion: str | None = None,
        max_states: int = 1_000_000,
    ) -> Self:
        """A model of all that can be reached from the list `states`, whose labels may be anything hashable.

        `actions` is a list, or a function of the state. ``transitions(state, action)`` returns
        ``{next state: probability}`` or a list of such pairs; payoffs and durations take the same arguments.
        """
        payoff, sense = inputs.pick_payoffs(costs, rewards)
        draft = formats.from_functions(transitions, payoff, sense, durations, states, actions, max_states)
        ending = [terminal(state) for state in draft.layout.states] if callable(terminal) else terminal
        return cls._of(define(draft, sense, discount, horizon, ending, criterion))

    @classmethod
    def from_quantecon(cls, model: Any) -> Self:
        """The model of a QuantEcon ``DiscreteDP``, in either of its forms."""
        states, actions, transitions, rewards = exchange.quantecon_pairs(model)
        return cls.from_pairs(states, actions, transitions, rewards=rewards, discount=model.beta)

    def to_quantecon(self) -> Any:
        """A QuantEcon ``DiscreteDP``. It maximises, so costs become negative rewards."""
        return exchange.to_quantecon(self._model)

    @classmethod
    def _of(cls, model: Definition) -> Self:
        mdp = cls.__new__(cls)
        mdp._model = model
        return mdp

    @property
    def states(self) -> Sequence[Hashable]:
        """The labels of the states, in the order of every array; ``range(n)`` unless built from a function."""
        return self._model.layout.states

    @property
    def actions(self) -> Sequence[Hashable]:
        """The labels of the actions."""
        return self._model.layout.actions

    @property
    def criterion(self) -> str:
        return self._model.pairs.criterion

    @property
    def discount(self) -> float:
        return self._model.discount

    @property
    def horizon(self) -> int | None:
        return self._model.horizon

    @property
    def terminal(self) -> Floats | None:
        return None if self.horizon is None else self._model.signed(self._model.terminal)

    @property
    def costs(self) -> Floats | None:
        """By [state, action], ``inf`` where forbidden; None for a model of rewards."""
        return self._model.table(self._model.pairs.cost, np.inf) if self._model.sense == "costs" else None

    @property
    def rewards(self) -> Floats | None:
        """By [state, action], ``-inf`` where forbidden; None for a model of costs."""
        return self._model.table(-self._model.pairs.cost, -np.inf) if self._model.sense == "rewards" else None

    @property
    def durations(self) -> Floats | None:
        """By [state, action], NaN where forbidden; None if none were given."""
        return None if self._model.durations is None else self._model.table(self._model.durations, np.nan)

    @cached_property
    def transitions(self) -> "sparse.COO":
        """A `sparse` tensor by [action, state, next state]; forbidden actions have empty rows."""
        return exchange.to_tensor(self._model)

    def solve(
        self,
        method: str = "auto",
        tol: float = 1e-8,
        constraints: Iterable[Constraint] = (),
        initial: ArrayLike | Mapping[Any, float] | None = None,
        *,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
    ) -> Solution:
        """Find an optimal policy, and prove how accurate its value is.

        Parameters
        ----------
        method : str
            ``"value-iteration"``, ``"policy-iteration"``, ``"modified-policy-iteration"``, ``"lp"``, or ``"auto"``:
            policy iteration up to 200 states, else modified policy iteration while the chain mixes quickly, else
            value iteration. Exact evaluation and improvement finish any method whose bounds do not close.
        tol : float
            The error allowed, relative to the largest value or gain.
        constraints : list of Constraint
            Limits on other costs. The optimum may then be randomised.
        initial : array, or dict by label, optional
            The distribution of the first state, for `objective` and the constraints; uniform if left out.
        max_iterations, time_limit : optional
            `ConvergenceError` is raised at these limits: 100,000 iterations, and no limit on seconds.
        threads : int, optional
            For the backups of large models; by default ``NUMBA_NUM_THREADS``, which is every core.
        """
        with closing(checked_budget(tol, max_iterations, time_limit, threads, self.horizon)) as budget:
            return solving.solve(self._model, method, constraints, initial, budget)

    def evaluate(self, policy: Any) -> Solution:
        """The value, or gain and bias, of any policy, with a proven error bound.

        Here and below, `policy` is a `Solution`, an array of actions by state (or by [stage, state] with a horizon),
        probabilities by [state, action], or a dict or function from state labels to action labels.
        """
        return solving.evaluate(self._model, policy)

    def action_values(self, solution: Solution, stage: int = 0) -> Floats:
        """By [state, action], the value of taking the action once and then following `solution`.

        Under the average criterion it is ``payoff - gain * duration + mean next bias``. An action that is forbidden,
        or that leads to a worse gain, has an infinitely bad value; one that leads to a better gain, infinitely good.
        """
        return analysis.action_values(self._model, solution, stage)

    def time_shares(self, policy: Any, initial: ArrayLike | Mapping[Any, float] | None = None) -> Floats:
        """The long-run share of time in each state. `initial` matters only with several recurrent classes."""
        return analysis.time_shares(self._model, policy, initial)

    def simulate(
        self, policy: Any, start: Hashable, steps: int | None = None, *, paths: int = 1, seed: Any = None
    ) -> Paths:
        """Sample paths of `steps` decisions from the state `start`; with a horizon, to its end by default."""
        return simulate(self._model, policy, start, steps, paths, seed)

    def check_monotone(
        self,
        solution: Solution | None = None,
        *,
        shape: Sequence[int] | None = None,
        axis: int = -1,
        tolerance: float = 1e-9,
    ) -> MonotoneReport:
        """Check that higher states are worse and call for higher actions, and the textbook conditions for that.

        For a product state space give its `shape`, in NumPy's order, and the `axis` to check along. `tolerance` is
        relative to the size of what is compared. The model is solved if no `solution` is given.
        """
        with suppress(TypeError):  # Labels that cannot be compared, and names, imply no order of their own.
            labels: list[Any] = list(self.states)
            if not any(isinstance(label, str) for label in labels) and labels != sorted(labels):
                raise ValueError(
                    "States are numbered as from_function met them, which is not the order of their labels. "
                    "Build the model with states=sorted(mdp.states)."
                )
        return check_monotone(self._model, solution or self.solve(), shape, axis, tolerance)

    def __repr__(self) -> str:
        details = {"discounted": f", discount {self.discount}", "finite": f", horizon {self.horizon}"}
        return (
            f"MDP({len(self.states)} states, {len(self.actions)} actions, {self._model.pairs.matrix.nnz} transitions, "
            f"{self.criterion} {self._model.sense}{details.get(self.criterion, '')})"
        )
