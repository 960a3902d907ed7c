"""How good a Q-learner's estimate is: what can be recorded by name, and a result's columns."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxq import mdps
from jaxq.core.pytree import is_traced, namespace
from jaxq.core.types import Array, Json, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.measures.exact import Exact, concrete, exact_for, judge_for
from jaxq.qlearning.measures.judge import Judge
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.occupancy import occupancy
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, value_scale
from jaxq.qlearning.sources.precision import check_costs_fit
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.qlearning.sources.rows import Rows
from jaxq.qlearning.targets.base import Target
from jaxq.sa.learner import Learner, Observer, State

_MOST_ENTRIES = 2**20  # of the tables of Q that are held at once


class Estimator(Learner):
    """All of a Q-learner but its step."""

    mdp: mdps.MDP | None
    environment: Environment
    q: QFunction
    policy: Policy
    target: Target

    def q_values(self, theta: Array, *, offset: Array | None = None) -> Array:
        """A finite MDP's estimate of Q*, from [..., d] to [..., S, A]; +inf where forbidden.

        Args:
            offset: [...], as a result keeps it in `final` where the target has a running mean.
                Without it, that mean is taken at its limit under the training policy at θ.
        """
        if self.mdp is None:
            raise ValueError("A simulator has no table of Q. Use learner.q.values(theta, x).")
        table = self.q.table(theta)
        if offset is not None:
            table = table + namespace(offset).asarray(offset)[..., None, None]
        else:
            table = table + self.settled_target(theta).offset(table, self.mdp.discount)
        return namespace(table, self.mdp).where(self.mdp.allowed, table, jnp.inf)

    def settled_target(self, theta: Array) -> Target:
        """The target, with any running mean at its limit under the training policy at θ."""
        if not self.target.follows_visits or self.mdp is None:
            return self.target
        law = occupancy(self.policy, self.mdp, theta, self.q.table(theta))
        return self.target.settled(law, self.mdp)

    def learned(self, state: State, theta: Tree = None) -> dict[str, Tree]:
        """What only the target's memory can tell, at this θ or else the state's own."""
        q = Reader(self.q, self.environment, state.theta if theta is None else theta)
        found = self.target.learned(q, state.chain.memory)
        return found | {"gain": _signed(self, found["gain"])} if "gain" in found else found

    def report(self, state: State) -> dict[str, Tree]:
        kept = super().report(state)
        if state.chain.visits is not None:
            kept |= {"visited": state.chain.visits > 0, "visits": state.chain.visits}
        if self.environment.has_episodes:
            kept["episode_return"] = _episode_return(self, state)
        if (tally := state.chain.tally) is not None:
            totals = tally.totals(self.environment.rewards)
            kept |= {"episode_returns": totals, "episode_return": totals[-1], "steps": tally.steps}
            if state.average is not None:
                kept["theta_average"] = state.average.value(state.theta, tally.steps)
        kept |= self.learned(state)
        if "offset" in kept and "theta_average" in kept:
            kept["offset_average"] = self.learned(state, kept["theta_average"])["offset"]
        return kept

    def episodes_done(self, state: State) -> jax.Array:
        return state.chain.tally.ended

    def check_precision(self) -> None:
        if self.mdp is not None and not is_traced(self.mdp, self.policy.support()):
            check_costs_fit(self.mdp, self.policy.support())

    def labels(self) -> dict[str, Json]:
        names = ("state_names", "action_names")
        return super().labels() | {
            "finite": self.mdp is not None,
            "rewards": self.environment.rewards,
            **({"exact": "Qπ"} if self.target.values_a_policy else {}),
            **({"counted": True} if isinstance(self.environment, Rows) else {}),
            **({"per_step": True} if self.target.objective == "average" else {}),
            **{name: list(getattr(self.mdp, name, None) or ()) or None for name in names},
        }

    def observers(self) -> dict[str, Callable[[], Observer]]:
        """Builders, so that the model is solved only if an error is asked for."""
        named, mdp = super().observers(), self.mdp
        if self.environment.has_episodes:
            named["episode_return"] = lambda: _episode_return
        if mdp is None:
            return named
        named["q_values"] = lambda: _q_values
        named["error"] = lambda: Partial(_error, reference_q(self))
        named["span_error"] = lambda: Partial(_span_error, reference_q(self))
        if hasattr(self.target, "estimate"):
            named["gain"] = lambda: _gain
        if self.target.objective != "average" and not self.target.values_a_policy:
            named["bellman_error"] = lambda: Partial(_bellman_error, reachable_pairs(concrete(mdp)))
        if self.q.traits(None).tabular:
            named["visits"] = lambda: _visits
        if self.average_from is not None:
            named["average_error"] = lambda: Partial(_average_error, reference_q(self))
        return named

    def assess(self, kept: dict[str, np.ndarray]) -> dict[str, Array]:
        """The columns of a result's table, from what it `kept`: one number for each run."""
        found: dict[str, Array] = {x: kept[x] for x in ("episode_return", "gain") if x in kept}
        if self.mdp is None:
            return found
        if hasattr(self.target, "estimate") and "gain" not in kept:
            found["gain"] = _gain_at(self, kept["theta"].astype(np.float64))
        if "visited" in kept:
            unvisited = self.q.table(kept["visited"]) == 0
            found["unvisited"] = (unvisited & reachable_pairs(self.mdp)).sum((-2, -1))
        try:
            exact = exact_of(self)
        except ValueError:  # the total cost is unbounded, so there is no Q* to compare with
            return found
        errors = {}
        for name, of in (("error", ""), ("average_error", "_average")):
            if f"theta{of}" in kept:
                errors[name] = _distance(self, answers(self, kept, of=of), exact.q_values)
                errors[f"{name}_share"] = errors[name] / exact.size
        return errors | found

    def assess_policies(
        self, kept: dict[str, np.ndarray], runs: np.ndarray, share: tuple[int, int] | None
    ) -> dict[str, Array]:
        """The true value of the greedy policy in these `runs`, and the optimum, as stated.

        Args:
            share: (i, n) for setting i of n, which divide a fixed amount of work and leave NaN
                where it runs out. With None every policy is evaluated.
        """
        if self.mdp is None or self.target.values_a_policy:
            return {}
        judge, most = judge_of(self), None
        if share is not None:
            if judge.solution is None:
                return {}
            most = len(range(share[0], judge.affordable, share[1]))
        size = max(1, _MOST_ENTRIES // self.mdp.allowed.size)
        blocks = (answers(self, kept, runs[n : n + size]) for n in range(0, len(runs), size))
        found = judge.costs(itertools.chain.from_iterable(blocks), most)
        costs = np.full(len(kept["theta"]), np.nan)
        costs[runs[: len(found)]] = found
        both = {"greedy_value": costs, "optimum": np.full_like(costs, judge.optimum)}
        return {name: _signed(self, x) for name, x in both.items()}

    def size(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:
            return super().size(theta)
        size = jnp.where(self.mdp.allowed, jnp.abs(self.q.table(theta)), 0).max()
        return jnp.where(jnp.isfinite(theta).all(), size, jnp.nan)

    def default_limit(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:
            return super().default_limit(theta)
        return 1000 * (value_scale(self.environment, self.mdp) + self.size(theta))


def judge_of(learner: Estimator) -> Judge:
    return judge_for(learner.mdp, learner.target)


def exact_of(learner: Estimator) -> Exact:
    return exact_for(learner.mdp, learner.target)


def reference_q(learner: Estimator) -> np.ndarray:
    """Q* or a given policy's Q, with +inf where a pair cannot occur, and so cannot be learned."""
    return exact_of(learner).q_values


def answers(
    learner: Estimator, kept: dict[str, np.ndarray], runs: Tree = ..., of: str | None = None
) -> np.ndarray:
    """The Q of some runs in float64, [runs, S, A]: by default of the average, if they kept one."""
    of = "_average" * ("theta_average" in kept) if of is None else of
    offset = kept[f"offset{of}"][runs] if f"offset{of}" in kept else None
    return np.asarray(learner.q_values(kept[f"theta{of}"][runs].astype(np.float64), offset=offset))


def _episode_return(learner: Estimator, state: State) -> Array:
    """The last whole episode's total, in rewards if the model was given in rewards; NaN before."""
    return _signed(learner, state.chain.position.episode.last_total)


def _signed(learner: Estimator, cost: Array) -> Array:
    return 0 - cost if learner.environment.rewards else cost


def _gain_at(learner: Estimator, theta: Array) -> Array:
    """The estimate of the best average per step, in rewards if the model was given in rewards."""
    return _signed(learner, learner.target.estimate(learner.q.table(theta)))  # type: ignore[attr-defined]


def _gain(learner: Estimator, state: State) -> Array:
    learned = learner.learned(state)
    return learned["gain"] if "gain" in learned else _gain_at(learner, state.theta)


def _distance(learner: Estimator, q_values: Array, reference: Array) -> Array:
    """The largest |Q − Q*|; for the average cost, after the best shift by a constant."""
    if learner.target.objective == "average":
        return mdps.span_error(q_values, reference)
    xp = namespace(q_values, reference)
    counted = reference != np.inf
    return xp.where(counted, abs(q_values - xp.where(counted, reference, 0)), 0).max((-2, -1))


def _q_values(learner: Estimator, state: State) -> Array:
    return learner.q_values(state.theta, offset=learner.learned(state).get("offset"))


def _visits(learner: Estimator, state: State) -> Array:
    return state.chain.visits


def _error(reference: Array, learner: Estimator, state: State) -> Array:
    return _distance(learner, _q_values(learner, state), reference)


def _average_error(reference: Array, learner: Estimator, state: State) -> Array:
    theta: Tree = state.theta_average
    q_values = learner.q_values(theta, offset=learner.learned(state, theta).get("offset"))
    return _distance(learner, q_values, reference)


def _span_error(reference: Array, learner: Estimator, state: State) -> Array:
    # Without the offset, which changes no span and would cost float32 its digits near γ = 1.
    return mdps.span_error(learner.q.table(state.theta), reference)


def _bellman_error(counted: Array, learner: Estimator, state: State) -> Array:
    assert learner.mdp is not None
    errors = mdps.bellman_error(learner.mdp, _q_values(learner, state))
    return jnp.where(counted, abs(errors), 0).max()
