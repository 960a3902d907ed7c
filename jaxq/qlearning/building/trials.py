"""Try the parts of a learner as it is built: see what its target uses, and refuse what is amiss."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.part import check_shape, is_trusted, trying
from jaxq.core.pytree import compiled_call, is_traced, is_tracing
from jaxq.core.types import Array, Key, Scalar, Tree
from jaxq.core.warn import warn
from jaxq.qlearning.acting.source import Walk
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.needs import Needs
from jaxq.qlearning.policies.base import context_for, has_memory
from jaxq.qlearning.reader import Reader, least
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.base import Target, Terms, innermost
from jaxq.qlearning.targets.running_mean import RunningMean
from jaxq.sa.learner import abstract_key

_DRAWS = {"next_probabilities", "next_action", "second", "successor", "key", "starts"}
_MOST_STATES = 256  # in which a policy is tried


def needs_of(learner: QLearner) -> Needs:
    """Found by tracing the target once. A trusted one needs the same whatever the problem."""
    target, name = learner.target, type(learner.target).__name__
    found = _known_needs(jax.tree.structure(target)) if is_trusted(target) else []

    def survey(key: Key) -> Tree:
        step = _first_move(learner, key)[1]
        seen = target.observe(step, target.init(step.theta))
        if not (isinstance(seen, tuple) and isinstance(t := seen[0], Transition)):
            raise TypeError(f"{name}.observe must return a pair: the transition, and the memory.")
        terms = target.terms(q := _reader(learner, step.theta, t), *seen)
        if not isinstance(terms, Terms):
            raise TypeError(f"{name}.terms must return jaxq.Terms(difference).")
        check_shape(target, "terms' difference", terms.difference, ())
        if target.estimates > 1 and t.extra is not step.transition.extra:
            raise ValueError(
                f"{name}.observe must leave Transition.extra as it is, since that says which "
                "estimate moves. Keep anything else in the memory."
            )
        used, memory = (term is not None for term in terms[1:]), seen[1]
        kept = {"memory": memory is not None, "mean": isinstance(memory, RunningMean)}
        found.append(Needs(frozenset(_DRAWS & set(vars(step))), *used, **kept))
        return step.theta, *seen, [read.value for read in q.reads]

    if not found:
        with trying(target):
            shapes = jax.eval_shape(survey, abstract_key())
        if not is_trusted(target) and shapes[-1] and not (is_traced(learner) or is_tracing()):
            _check_derivative(learner, shapes)
    return found[0]


def _reader(learner: QLearner, theta: jax.Array, t: Transition) -> Reader:
    return Reader(learner.q, learner.environment, theta, t.extra)


def _first_move(learner: QLearner, key: Key) -> tuple[Tree, Step]:
    """The policy's next memory, and the step as the target is shown it."""
    walk, n = Walk(learner.environment), jnp.int32(1)
    actor = learner.actor_at(jnp.zeros(learner.q.dimension), n)
    state, move = walk.advance(walk.init(actor, key), actor, walk.draw(key))
    coin = jnp.int32(0) if isinstance(learner.q, Ensemble) else None
    move = move._replace(transition=move.transition._replace(extra=coin))
    return state["policy"], actor.step(move)


def _first_memory(learner: QLearner) -> Tree:
    return jax.tree.map(jnp.asarray, learner.policy.init(learner.q.shape))


@functools.lru_cache(maxsize=256)
def _known_needs(structure: Hashable) -> list[Needs]:
    return []


def _check_derivative(learner: QLearner, shapes: Tree) -> None:
    """Zap and the theory need D's true derivative, so a `stop_gradient` must not change it."""
    *fixed, reads = jax.tree.map(lambda x: np.full(x.shape, x.dtype.kind == "f", x.dtype), shapes)
    rng = np.random.default_rng(0)
    at, along = ([rng.normal(size=(16, *x.shape)) for x in reads] for _ in range(2))
    with trying(learner.target):
        values, slopes = map(np.asarray, compiled_call(_lines, learner, fixed, at, along))
    secant, rounding = (values[2] - values[0]) / 0.02, 1e-3 + 1e-4 * abs(values[1])
    if np.mean(abs(slopes[1] - secant) > 0.03 * abs(secant) + rounding) > 0.75:
        raise ValueError(
            f"{type(learner.target).__name__} stops a gradient, which would mislead Zap and the "
            "theory. Remove stop_gradient: a step multiplies the temporal difference by ∇Q(x, "
            "u), and so already treats it as a constant."
        )


def _lines(learner: QLearner, fixed: Tree, at: Tree, along: Tree) -> tuple[jax.Array, jax.Array]:
    """D and its derivative at three close points on each of some lines through what it reads."""
    theta, t, memory = fixed

    def line(distance: Scalar, at: Tree, along: Tree) -> jax.Array:
        read = (x + distance * v for x, v in zip(at, along, strict=True))
        q = dataclasses.replace(_reader(learner, theta, t), replay=read)
        return learner.target.terms(q, t, memory).difference

    lines = jax.vmap(jax.vmap(jax.value_and_grad(line), (None, 0, 0)), (0, None, None))
    return lines(jnp.array([-0.01, 0, 0.01]), at, along)


def check_next_value(learner: QLearner) -> None:
    """Warn of two slips that would give a wrong Q in silence, since the theory would share them."""
    target, actions = innermost(learner.target), learner.environment.num_actions
    if type(target).next_value in (Target.next_value, least) or is_traced(learner) or is_tracing():
        return
    masks = np.ones((1, actions), bool)
    if learner.mdp is not None:
        masks = np.concatenate([masks, np.unique(learner.mdp.allowed, axis=0)[:_MOST_STATES]])
    row = np.random.default_rng(0).permutation(actions) + 1.0
    rows = np.where(masks, row, np.array([-1.0, actions + 2.0])[:, None, None])
    low, high = np.asarray(compiled_call(_next_values, target, rows, masks))
    name = f"{type(target).__name__}.next_value"
    if not np.allclose(low, high, equal_nan=True):
        warn(f"{name} reads the Q of forbidden actions, which means nothing. Use `allowed`.")
    if actions > 1 and low[0] == actions and not target.values_a_policy:
        warn(
            f"{name} gives the largest Q, which is the worst: jaxq minimises costs. If you mean "
            "the best action, take the least."
        )


def _next_values(target: Target, rows: Array, masks: Array) -> jax.Array:
    return jax.vmap(jax.vmap(target.next_value), (0, None))(jnp.asarray(rows), jnp.asarray(masks))


def check_function_class(learner: QLearner) -> None:
    def values(key: Key) -> None:
        observation = learner.environment.init(key).observation
        row = q.values(jnp.zeros(q.dimension), observation)
        check_shape(q, "values' result", row, (learner.environment.num_actions,))

    q = getattr(learner.q, "single", learner.q)
    if not is_trusted(q):
        with trying(q):
            jax.eval_shape(values, abstract_key())


def check_policy(learner: QLearner) -> None:
    """The policy must give a law over the allowed actions, at a row of zeros and a random one."""
    policy, source = learner.policy, learner.environment
    if is_trusted(policy) or is_traced(learner) or is_tracing():
        return
    parameters = inspect.signature(policy.probabilities).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if not (takes_any or {"observation", "theta", "n"} <= set(parameters)):
        name = type(policy).__name__
        raise TypeError(f"{name}.probabilities must take (self, q_values, allowed, **context).")
    if has_memory(policy):
        _check_memory(learner)
    places = np.arange(8)
    if learner.mdp is not None:  # states with different sets of allowed actions first
        varied = np.unique(learner.mdp.allowed, axis=0, return_index=True)[1]
        places = np.append(varied, np.arange(learner.mdp.num_states))[:_MOST_STATES].repeat(2)
    sizes = np.arange(len(places)) % 2.0
    rows = sizes[:, None] * np.random.default_rng(0).normal(size=(len(sizes), source.num_actions))
    with trying(policy):
        found = compiled_call(_laws, learner._replace(target=None), places, rows, sizes)
    for law, allowed, values in zip(*map(np.asarray, found), rows, strict=True):
        faults = {
            "must be finite and not negative": not (np.isfinite(law) & (law >= 0)).all(),
            "must be 0 for an action that is not allowed": law[~allowed].any(),
            "must sum to 1": abs(law.sum() - 1) > 1e-3,
        }
        if any(faults.values()):
            raise ValueError(
                f"{type(policy).__name__}.probabilities {max(faults, key=faults.__getitem__)}, but "
                f"gave {law} for q_values={values} and allowed={allowed}."
            )


def _check_memory(learner: QLearner) -> None:
    def memories(key: Key) -> tuple[Tree, Tree]:
        if (first := _first_memory(learner)) is None:
            raise TypeError(f"{name}.init must return its memory, as arrays.")
        return first, _first_move(learner, key)[0]

    name = type(learner.policy).__name__
    with trying(learner.policy):
        found = jax.eval_shape(memories, abstract_key())
    first, later = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", found)
    if first != later:
        raise TypeError(
            f"{name}.observe must return a memory like that of init, {first}, but gave {later}."
        )


def _laws(learner: QLearner, places: Array, rows: Array, sizes: Array) -> Tree:
    policy, source = learner.policy, learner.environment

    def tried(place: jax.Array, values: jax.Array, size: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = source.init(jax.random.key(place)).observation if learner.mdp is None else place
        theta = jnp.full(learner.q.dimension, size)
        context = context_for(x, theta, jnp.int32(1), _first_memory(learner))
        law = policy.probabilities(values, source.allowed(x), **context)
        check_shape(policy, "probabilities' result", law, (source.num_actions,))
        return law, source.allowed(x)

    return jax.vmap(tried)(*map(jnp.asarray, (places, rows, sizes)))
