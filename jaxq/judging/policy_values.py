"""The greedy policies of learned Q-values, and what they are truly worth."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxq import mdps
from jaxq.mdps.solvers import from_the_start, greedy_actions
from jaxq.qlearning.sources.reachability import reachable_pairs

if TYPE_CHECKING:
    from jaxq.mdps.solvers.problem import DifferenceProblem

Solved = mdps.Solution | mdps.AverageCostSolution

_MOST_POLICIES, _FEWEST_POLICIES = 256, 4  # that one result evaluates unasked
_STATES_FOR_ONE = 500  # a model of this size has a policy that takes twice the least time


def optimise(mdp: mdps.MDP, average: bool) -> tuple[Solved, float]:
    """The solution, and its cost: per step, or expected from the start."""
    if average:
        per_step = mdps.solve_average_cost(mdp)
        return per_step, per_step.gain
    solution = mdps.solve(mdp)
    return solution, from_the_start(mdp, solution.values)


class PolicyValues:
    """Evaluates each distinct policy once, exactly, in costs.

    A policy that may pay for ever costs +inf, and what cannot be computed is NaN.

    Attributes:
        solution, optimum: the model's; or None and NaN, with the `obstacle` in words.
    """

    def __init__(self, mdp: mdps.MDP, average: bool) -> None:
        self.mdp, self.average = mdp, average
        self._solved = functools.lru_cache(8 + 2**21 // mdp.num_states)(self._solve)

    @property
    def solution(self) -> Solved | None:
        return self._optimised[0]

    @property
    def optimum(self) -> float:
        return self._optimised[1]

    @property
    def obstacle(self) -> str:
        return self._optimised[2]

    @functools.cached_property
    def _optimised(self) -> tuple[Solved | None, float, str]:
        try:
            return *optimise(self.mdp, self.average), ""
        except ValueError as error:
            return None, math.nan, str(error)

    @property
    def affordable(self) -> int:
        """How many policies take about a second. No clock decides, so all machines agree."""
        size = self.mdp.num_states * max(1, self.mdp.probabilities.shape[-1] / 3)
        size *= 10 if self.average else 1  # which takes several solves
        return max(_FEWEST_POLICIES, int(_MOST_POLICIES / (1 + size / _STATES_FOR_ONE)))

    def greedy(self, q_values: np.ndarray) -> np.ndarray:
        """The policy [S] of Q [S, A]. A tie goes to the first action; at γ = 1, toward an end."""
        return q_values.argmin(-1) if self.average else greedy_actions(self.mdp, q_values)

    def evaluate(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        """The policy's cost from each state [S], and from the start: in total, or per step."""
        values = self._solved(np.asarray(policy, np.intp).tobytes())
        return values, from_the_start(self.mdp, values)

    def costs(self, tables: Iterable[np.ndarray], most: int | None = None) -> list[float]:
        """The greedy cost of each Q, or of the first `most` if more policies than that differ.

        To go on with whichever come free would favour the commonest policy.
        """
        keys: list[bytes] = []
        found: dict[bytes, float] = {}
        for q_values in tables:
            keys.append(key := self._choices(q_values))
            if key in found:
                continue
            if len(found) == most:
                del keys[most:]
                break
            found[key] = self.evaluate(self.greedy(q_values))[1]
        return [found[key] for key in keys]

    def gap(self, cost: float | np.ndarray) -> Any:
        """How far a cost is above the optimum, as a share of it."""
        sizes = (
            np.zeros(self.mdp.num_states) if self.solution is None else abs(self.solution.values)
        )
        rounding = 1e-10 * abs(self.optimum) + 1e-14 * from_the_start(self.mdp, sizes)
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.asarray(cost) - self.optimum
            is_optimal = np.isfinite(excess) & (excess <= rounding)
            return np.where(is_optimal, 0.0, excess / abs(self.optimum))[()]

    @functools.cached_property
    def problem(self) -> DifferenceProblem:
        """The model in the solvers' form. For the average cost, one more state restarts it."""
        from jaxq.mdps.solvers.average_cost import restarting
        from jaxq.mdps.solvers.bellman import Bellman

        if self.average:
            return restarting(Bellman(self.mdp.with_discount(1)).problem(), self.mdp.initial)
        return Bellman(self.mdp).problem()

    def chain(self, weights: np.ndarray) -> DifferenceProblem:
        """The chain of the policy with these probabilities, [S, A]."""
        if self.average:
            weights = np.vstack([weights, self.problem.allowed[-1]])
        return self.problem.under(weights)

    def _choices(self, q_values: np.ndarray) -> bytes:
        """A digest of all that decides the greedy policy, which at γ = 1 is slow to find."""
        deciding = q_values.argmin(-1).tobytes()
        if self.mdp.discount == 1 and not self.average:
            from jaxq.mdps.solvers.answers import tied

            deciding += (q_values.min(-1) >= 0).tobytes() + tied(q_values).tobytes()
        return hashlib.blake2b(deciding).digest()

    @np.errstate(all="ignore")
    def _solve(self, packed: bytes) -> np.ndarray:
        from jaxq.mdps.solvers import total_cost
        from jaxq.mdps.solvers.long_run import LongRun
        from jaxq.mdps.solvers.policy_iteration import Endless

        weights = np.frombuffer(packed, np.intp)[:, None] == np.arange(self.mdp.num_actions)
        chain, values = self.chain(weights), np.full(self.mdp.num_states, np.nan)
        with contextlib.suppress(ValueError, Endless):
            if self.average:
                return LongRun(chain, np.append(np.ones(len(values)), 0)).gain[:-1]
            return total_cost.evaluate(chain)
        if not self.average:  # states that the policy never meets must not deny it a value
            met = np.asarray(reachable_pairs(self.mdp, weights).any(-1))
            with contextlib.suppress(ValueError):
                try:
                    values[met] = total_cost.evaluate(chain.within(met[:, None])[0])
                except Endless as cycle:
                    values[self.mdp.initial > 0] = -np.inf if cycle.gain < 0 else np.inf
        return values
