"""All of a Q-learner but its step: its parts, its estimate of Q, and what a result keeps."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq import mdps
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import derived, is_traced, namespace
from jaxq.core.types import Array, Key, Scalar, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.difference import Difference
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.needs import Needs
from jaxq.qlearning.policies.base import Policy, has_memory
from jaxq.qlearning.policies.occupancy import occupancy
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.sources.environment import (
    Environment,
    FiniteEnvironment,
    Transition,
    horizon,
    value_scale,
)
from jaxq.qlearning.sources.precision import check_costs_fit
from jaxq.qlearning.step import Move
from jaxq.qlearning.targets.base import Target
from jaxq.sa.averaging import Average, RecentAverage
from jaxq.sa.learner import Learner
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample
from jaxq.sa.state import State
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, masked, zeros_like


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Call:
    """Calls `q_learning` again with some arguments changed. Learners are not compared by it."""

    again: Callable[..., Estimator] = dataclasses.field(compare=False, repr=False)


class Asked(NamedTuple):
    """What `q_learning` was given, before its defaults.

    `mdp` is None unless it was changed, and `call` unless a named network got a network's defaults.
    """

    mdp: mdps.MDP | None
    q: QFunction
    target: Target
    rule: Rule
    diverged_above: Scalar | None
    call: Call | None = None


class Estimator(Learner):
    """A learner's parts and options.

    Attributes:
        actors: None for one.
        recent: whether the average is a `RecentAverage`.
        episodes: after how many a run learns no more.
    """

    mdp: mdps.MDP | None
    environment: Environment
    q: QFunction
    policy: Policy
    target: Target
    actors: int | None = None
    replay: Replay | None = None
    recent: bool | None = None
    episodes: int | None = None
    needs: Needs = derived(default=Needs(), is_static=True)
    asked: Asked | None = derived(default=None)

    def __repr__(self) -> str:
        named = "q", "policy", "target", "rule", "actors", "replay", "average_from"
        parts = [f"{name}={x}" for name in named if (x := getattr(self, name)) is not None]
        parts[-1] = "average_from='recent'" if self.recent else parts[-1]
        source = self.mdp if isinstance(self.environment, FiniteEnvironment) else self.environment
        return f"q_learning({source}, {', '.join(parts)})"

    def actor(self, state: State) -> Actor:
        return self.actor_at(state.iterate.total, state.steps + 1)

    def actor_at(self, point: Point, n: Scalar) -> Actor:
        return Actor(self.environment, self.q, self.policy, point, n, age=n)

    def initial_theta(self, key: Key) -> jax.Array:
        theta = self.q.init(key) if self.theta0 is None else super().initial_theta(key)
        return jnp.tile(theta, self.q.dimension // theta.size)  # one θ₀ serves every estimate

    def as_held(self, theta: jax.Array) -> Point:
        """A network's own pytree, for a rule that works on one."""
        arranged = self.q.traits(None).arranged
        return arranged(theta) if arranged and "pytree" in self.rule.claims else theta

    def permitted(self, point: Point, seen: Move, change: Vector) -> Vector:
        """What θ takes of the change that the rule asks for."""
        change = change.only_if(seen.counts if seen.live is None else seen.live.all())
        if (mask := self.q.learned()) is None:
            return change
        return Vector.of(masked(change.add_to(zeros_like(point)), mask))

    def first_average(self, point: Point) -> Average | RecentAverage | None:
        return (
            RecentAverage(zeros_like(point), jnp.int32(0))
            if self.recent
            else super().first_average(point)
        )

    def for_episodes(self, episodes: int) -> Self:
        """The learner that keeps the totals of this many episodes, and then stops."""
        if not self.environment.has_episodes:
            raise ValueError(
                "This problem has no episodes to count. Give steps=, or for a model, terminal "
                "outcomes or a time_limit."
            )
        return self._replace(episodes=episodes)

    def for_stepping(self) -> Self:
        return super().for_stepping()._replace(asked=None)

    def step_scale(self) -> Scalar:
        discount = self.environment.discount
        traits = dataclasses.replace(self.q.traits(None), horizon=horizon(discount))
        traits = self.target.traits(traits, discount)
        return traits.feature_scale / traits.horizon

    @with_usual_options
    def probabilities(
        self, theta: jax.Array, observation: Tree, n: Scalar = 1, *, memory: Tree = None
    ) -> jax.Array:
        """The training policy at one observation and step n, [A], given any `memory` of its own."""
        if memory is None and has_memory(self.policy):
            raise ValueError(
                f"The probabilities of {type(self.policy).__name__} depend on what a run "
                "remembers. Pass memory=state.chain.policy."
            )
        return self.actor_at(theta, n).law(observation, memory)

    def sample(self, theta: jax.Array, transition: Transition, *, memory: Tree = None) -> Sample:
        """f(θ, Φ) for one transition, with its Jacobian, as at the start of an episode."""
        target = (
            self.settled_target(jax.lax.stop_gradient(theta)) if memory is None else self.target
        )
        update = Difference(target, self.needs.lags).of(self.actor_at(theta, 1), transition, memory)
        return update.sample(self.q.traits(None))

    @with_usual_options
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
        if not self.needs.mean or self.mdp is None:
            return self.target
        law = occupancy(self.policy, self.mdp, theta, self.q.table(theta))
        return self.target.settled(law, self.mdp)

    def learned(self, state: State, theta: Tree = None) -> dict[str, Tree]:
        """What only the target's memory can tell, at this θ or else the state's own."""
        q = Reader(self.q, self.environment, state.theta if theta is None else theta)
        found = self.target.learned(q, state.memory["target"])
        return (
            found | {"gain": self.environment.signed(found["gain"])} if "gain" in found else found
        )

    def report(self, state: State) -> dict[str, Tree]:
        kept = super().report(state)
        if (visits := state.memory.get("visits")) is not None:
            kept |= {"visited": visits > 0, "visits": visits}
        if self.environment.has_episodes:
            kept["episode_return"] = self.episode_return(state)
        if (tally := state.source.get("tally")) is not None:
            totals = tally.totals(self.environment.rewards)
            kept |= {"episode_returns": totals, "episode_return": totals[-1], "steps": tally.steps}
            if state.average is not None:
                kept["theta_average"] = state.average.value(state.theta, tally.steps)
        kept |= self.learned(state)
        if "offset" in kept and "theta_average" in kept:
            kept["offset_average"] = self.learned(state, kept["theta_average"])["offset"]
        return kept

    def episodes_done(self, state: State) -> jax.Array:
        return state.source["tally"].ended

    def check_precision(self) -> None:
        if self.mdp is not None and not is_traced(self.mdp, self.policy.support()):
            check_costs_fit(self.mdp, self.policy.support())

    def episode_return(self, state: State) -> Array:
        """The last whole episode's total as stated, or its mean over the actors; NaN before one."""
        return self.environment.signed(state.source["position"].episode.last_total.mean())

    def size(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:  # a scale may be of any size, but must be finite
            learned = self.q.learned()
            return super().size(theta if learned is None else theta * learned)
        size = jnp.where(self.mdp.allowed, jnp.abs(self.q.table(theta)), 0).max()
        return jnp.where(jnp.isfinite(theta).all(), size, jnp.nan)

    def default_limit(self, theta: jax.Array) -> jax.Array:
        if self.mdp is None:
            return super().default_limit(theta)
        return 1000 * (value_scale(self.environment, self.mdp) + self.size(theta))
