"""A Q-learner's estimate: its table of Q, and what a result keeps of it."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxq import mdps
from jaxq.core.pytree import is_traced, namespace
from jaxq.core.types import Array, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.occupancy import occupancy
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, value_scale
from jaxq.qlearning.sources.precision import check_costs_fit
from jaxq.qlearning.targets.base import Target
from jaxq.sa.learner import Learner, State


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
        return (
            found | {"gain": self.environment.signed(found["gain"])} if "gain" in found else found
        )

    def report(self, state: State) -> dict[str, Tree]:
        kept = super().report(state)
        if state.chain.visits is not None:
            kept |= {"visited": state.chain.visits > 0, "visits": state.chain.visits}
        if self.environment.has_episodes:
            kept["episode_return"] = self.episode_return(state)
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

    def episode_return(self, state: State) -> Array:
        """The last whole episode's total, in the problem's own sign; NaN before there is one."""
        return self.environment.signed(state.chain.position.episode.last_total)

    def size(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:
            return super().size(theta)
        size = jnp.where(self.mdp.allowed, jnp.abs(self.q.table(theta)), 0).max()
        return jnp.where(jnp.isfinite(theta).all(), size, jnp.nan)

    def default_limit(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:
            return super().default_limit(theta)
        return 1000 * (value_scale(self.environment, self.mdp) + self.size(theta))
