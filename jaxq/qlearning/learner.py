"""The Q-learner: a function class, a policy, a target and a rule, joined into one step."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.part import is_users
from jaxq.core.pytree import static
from jaxq.core.types import Array, Key, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning import outcomes
from jaxq.qlearning.episodes import Tally
from jaxq.qlearning.estimator import Estimator
from jaxq.qlearning.policies.base import context_for
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import FiniteEnvironment, Position, Transition
from jaxq.qlearning.targets.base import Step
from jaxq.sa.learner import State
from jaxq.sa.rules.base import Factors, Sample
from jaxq.sa.vector import Vector

_UNDECIDED = -1


class Chain(NamedTuple):
    """What a run carries besides θ. All but the position is None unless some part needs it.

    Attributes:
        visits: to each entry of a table, [d].
        scores: Zap's trace of scores, [d].
        memory: the target's own.
        trace: ζ, [d].
        chosen: the action that the last step drew for this one.
        tally: of the episodes, in a run that counts them.
        policy: the policy's own memory.
    """

    position: Position
    visits: jax.Array | None
    scores: jax.Array | None
    memory: Tree
    trace: jax.Array | None
    chosen: jax.Array | None
    tally: Tally | None = None
    policy: Tree = None


class Noise(NamedTuple):
    """The random words of one step, and the key of any draws that the target asks for."""

    action: jax.Array
    move: Tree
    key: Key


class Form(NamedTuple):
    """What a target turns out to use, of the draws of a `Step` and of the optional `Terms`.

    The theory turns `lags` off, so that Q at an earlier θ is read at the present one.
    """

    draws: frozenset[str] = frozenset()
    along: bool = False
    keep: bool = False
    ridge: bool = False
    lags: bool = True

    @property
    def follows_policy(self) -> bool:
        return bool(self.draws & {"next_action", "next_probabilities"})


class QLearner(Estimator):
    """The learner that `q_learning` builds. `step` returns the state and the `Transition`.

    Its parts are the attributes `q`, `policy`, `target` and `rule`, with their defaults filled in,
    and `mdp`, which is None for a simulator.
    """

    given: MDP | None = None  # the model before its ends were marked, if that changed it
    form: Form = static(default=Form())
    episodes: int | None = None  # after which a run learns no more
    former: dict[str, Tree] | None = None  # the fields whose defaults were once different

    def init(self, key: Key) -> State:
        first = randomness.subkey(key, 0)
        theta = self.q.init(first) if self.theta0 is None else self.initial_theta(first)
        theta = jnp.tile(theta, self.q.dimension // theta.size)  # one θ₀ serves every estimate
        chain = Chain(
            position=self.environment.init(randomness.subkey(key, 1)),
            visits=jnp.zeros(theta.shape, jnp.int32) if self.q.traits(None).tabular else None,
            scores=None if self.rule.score_decay is None else jnp.zeros_like(theta),
            memory=self.target.init(theta),
            trace=jnp.zeros_like(theta) if self.form.keep else None,
            chosen=jnp.int32(_UNDECIDED) if self.target.takes_next_action else None,
            tally=None if self.episodes is None else Tally.first(self.episodes),
            policy=jax.tree.map(jnp.asarray, self.policy.init(self.q.shape)),
        )
        return self.start(theta, chain)

    def draw(self, key: Key) -> Noise:
        action, spare = randomness.words(key, 0)
        return Noise(action, self.environment.draw(key, spare), key)

    def advance(self, state: State, noise: Noise) -> tuple[State, Transition]:
        theta, n, chain = state.theta, state.steps + 1, state.chain
        step, after = self.move(theta, n, chain.position, noise, chain.chosen, chain.policy)
        t, memory = self.target.observe(step, chain.memory)
        visits, scores, chosen = chain.visits, chain.scores, None
        if chain.chosen is not None:
            chosen = jnp.where(after.restarted, _UNDECIDED, t.next_action)
        if scores is not None:
            law = functools.partial(self.probabilities, n=n, memory=chain.policy)
            score = jax.grad(lambda at: jnp.log(law(at, t.observation)[t.action]))
            scores = self.rule.score_decay * scores + score(theta)
        shift = 0.0 if scores is None else self._next_policy_slope(step, chain)
        trace = None if chain.trace is None else jnp.where(chain.position.restarted, 0, chain.trace)
        sample, trace = self._sample(theta, t, memory, trace, scores, shift)
        live, tally = None, chain.tally
        if tally is not None:
            live, tally = tally.goes_on, tally.after(after)
            if self.target.follows_visits:  # the mean stops with θ, whose offset it gives
                memory = jax.tree.map(functools.partial(jnp.where, live), memory, chain.memory)
        if visits is not None:
            entry = self._gradient(theta, t).pieces[0].index
            visits = visits.at[entry].add(1 if live is None else live)
            dense = self.form.keep or self.form.ridge
            count = jnp.maximum(visits, 1) if dense else visits[entry]
            outcome = outcomes.of(self, t, entry) if outcomes.apply_to(self.target) else None
            sample = dataclasses.replace(sample, visits=count, outcome=outcome)
        recalled = self.policy.observe(step, chain.policy)
        chain = Chain(after, visits, scores, memory, trace, chosen, tally, recalled)
        return self.learn(state, sample, chain, live), t

    def move(
        self,
        theta: jax.Array,
        n: jax.Array,
        before: Position,
        noise: Noise,
        chosen: Tree = None,
        memory: Tree = None,
    ) -> tuple[Step, Position]:
        """Act, and see what follows. `memory` is the policy's."""
        act = functools.partial(self.act, theta, n=n, memory=memory)
        law = functools.partial(self.probabilities, theta, n=n, memory=memory)
        action = act(before.observation, word=noise.action)
        if chosen is not None:
            action = jnp.where(chosen == _UNDECIDED, action, chosen)
        after, t = self.environment.move(before, action, noise.move)
        if is_users(self.policy):  # so that the run diverges, and does not act at random
            total = law(before.observation).sum()
            t = t._replace(cost=jnp.where(abs(total - 1) < 0.01, t.cost, jnp.nan))
        if (count := self.target.estimates) > 1:
            t = t._replace(extra=randomness.below(randomness.words(noise.key, 1)[0], count))
        source = self.environment
        return Step(t, theta, n, source, self.q, before, after, noise.key, law, act), after

    def act(
        self,
        theta: jax.Array,
        observation: Tree,
        n: jax.Array,
        word: jax.Array,
        *,
        memory: Tree = None,
    ) -> jax.Array:
        """The training policy's action for one random word."""
        values, allowed = self.q.values(theta, observation), self.environment.allowed(observation)
        context = context_for(self.policy, observation, theta, n, memory)
        return randomness.choose(self.policy.weights(values, allowed, **context), word)

    def probabilities(
        self, theta: jax.Array, observation: Tree, n: Scalar = 1, *, memory: Tree = None
    ) -> jax.Array:
        """The training policy at one observation and step n, [A], given any `memory` of its own."""
        values, allowed = self.q.values(theta, observation), self.environment.allowed(observation)
        context = context_for(self.policy, observation, theta, n, memory)
        return self.policy.probabilities(values, allowed, **context)

    def reader(self, theta: jax.Array, t: Transition) -> Reader:
        """Q at θ, as the target reads it for this transition."""
        return Reader(self.q, self.environment, theta, t.extra, lags=self.form.lags)

    def sample(self, theta: jax.Array, transition: Transition, *, memory: Tree = None) -> Sample:
        """f(θ, Φ) for one transition, with its Jacobian, as at the start of an episode."""
        own = self
        if memory is None and self.target.follows_visits:
            own = self._replace(target=self.settled_target(jax.lax.stop_gradient(theta)))
        return own._sample(theta, transition, memory, None, None, 0.0)[0]

    def as_released(self) -> tuple[Self, dict[str, str]]:
        """The learner as checkpoints of formats 1 and 2 knew it, and their names for its state."""
        memory = "chain.memory.inner" if self.form.keep else "chain.memory"
        names = {"chain.trace": "chain.memory.trace", "chain.chosen": memory}
        if self.given is None:
            return self, names
        environment = FiniteEnvironment.of(self.given)
        return self._replace(mdp=self.given, environment=environment, given=None), names

    def with_former_defaults(self) -> Self:
        """The learner that the same call built before some default changed."""
        return self if self.former is None else self._replace(**self.former, former=None)

    def for_episodes(self, episodes: int) -> Self:
        """The learner that keeps the totals of this many episodes, and then stops."""
        if not self.environment.has_episodes:
            raise ValueError(
                "This problem has no episodes to count. Give steps=, or for a model, terminal "
                "outcomes or a time_limit."
            )
        return self._replace(episodes=episodes)

    def for_stepping(self) -> Self:
        return super().for_stepping()._replace(given=None, former=None)

    def __repr__(self) -> str:
        parts = f"q={self.q}, policy={self.policy}, target={self.target}, rule={self.rule}"
        averaging = "" if self.average_from is None else f", average_from={self.average_from}"
        source = self.mdp if isinstance(self.environment, FiniteEnvironment) else self.environment
        return f"q_learning({source}, {parts}{averaging})"

    def _sample(
        self,
        theta: jax.Array,
        t: Transition,
        memory: Tree,
        trace: jax.Array | None,
        scores: jax.Array | None,
        shift: Scalar,
    ) -> tuple[Sample, jax.Array | None]:
        """The sample of f = ζ·D − ηθ, and ζ if it is a trace.

        A trace of `scores` adds f·scoresᵀ to the Jacobian, with `shift`, and leaves f as it is.
        """
        traits, size = self.q.traits(None), theta.size
        zeta, difference, keep, ridge, q = self._terms(theta, t, memory)
        if trace is not None:
            trace = zeta.add_to(keep * trace)
            zeta = Vector.of(trace)

        def factors(point: jax.Array | None = None) -> Factors:
            value, read = (difference, q) if point is None else self._terms(point, t, memory)[1::3]
            slope = read.gradient(lambda q: self.target.terms(q, t, memory).difference)
            if scores is not None:
                slope += Vector.of(scores * value + shift)
            return Factors(zeta, value, slope)

        def f(point: jax.Array) -> jax.Array:
            own, value, *_ = self._terms(point, t, memory)
            if scores is not None:
                value += jnp.vdot(scores * value + shift, point - theta, precision="highest")
            return value * (zeta if traits.rank_one or trace is not None else own).to_array(size)

        whole = Sample(
            theta,
            zeta * difference,
            function=None if traits.linear else f,
            factors=factors if traits.rank_one else None,
        )
        if ridge is None:
            return whole, trace
        pulled = whole.vector.add_to(-ridge * theta)

        def linearized(point: jax.Array) -> jax.Array:
            return pulled + whole.jvp(point - theta) - ridge * (point - theta)

        return Sample(theta, Vector.of(pulled), linearized), trace

    def _terms(
        self, theta: jax.Array, t: Transition, memory: Tree
    ) -> tuple[Vector, jax.Array, Tree, Scalar | None, Reader]:
        """ζ without its trace, D, the share of the trace to keep, η, and what D read."""
        q = self.reader(theta, t)
        difference, along, keep, ridge = self.target.terms(q, t, memory)
        if along is None:
            return self._gradient(theta, t), difference, keep, ridge, q
        other = self.reader(theta, t)
        along(other)
        return other.gradient(along), difference, keep, ridge, q

    def _gradient(self, theta: jax.Array, t: Transition) -> Vector:
        """∇Q(x, u), of the estimate that moves."""
        return self.reader(theta, t).q.evaluate(theta, t.observation, t.action)[1]

    def _next_policy_slope(self, step: Step, chain: Chain) -> Scalar:
        """How the mean of D changes with θ through the training policy at x′."""
        if not self.form.follows_policy:
            return 0.0

        def difference(law: jax.Array, action: Array) -> jax.Array:
            other = dataclasses.replace(step)
            vars(other).update(next_probabilities=law, next_action=action)
            t, kept = self.target.observe(other, chain.memory)
            return self.target.terms(self.reader(step.theta, t), t, kept).difference

        def mean(theta: jax.Array) -> jax.Array:
            following = step.transition.next_observation
            law = self.probabilities(theta, following, step.n, memory=chain.policy)
            actions = jnp.arange(len(law), dtype=jnp.int32)
            return (law * jax.vmap(difference, (None, 0))(law, actions)).sum()

        return jax.grad(mean)(step.theta)

    def permitted(self, increment: Vector) -> Vector:
        if (mask := self.q.learned()) is None:
            return increment
        return Vector.of(jnp.where(mask, increment.to_array(len(mask)), 0))
