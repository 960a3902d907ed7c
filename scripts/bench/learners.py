"""Every method of `compare`, and other kinds of learner, for the benchmark's `learners` section.

As a program it prints the rates of one of them, so that another checkout of jaxq can be measured.
"""

from __future__ import annotations

import functools
import json
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxq
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.recipes import RECIPES, make_learner

RUNS = (1, 8, 16, 1024)
SIX = jaxq.mdps.six_state(discount=0.8)


def dense_features() -> QLearner:
    q = jaxq.Linear(np.random.default_rng(0).normal(size=(50, 4, 8)))
    return jaxq.q_learning(jaxq.mdps.garnet(50, 4, 3), q=q, policy=jaxq.TamedGibbs(0.1, kappa=10))


def simulator() -> QLearner:
    def step(x: jax.Array, action: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array, bool]:
        moved = x + 0.3 * action - 0.1 + 0.05 * jax.random.normal(key, (2,))
        return jnp.clip(moved, 0, 1), x.sum(), False

    def features(x: jax.Array) -> jax.Array:
        return jnp.kron(jnp.eye(2), jnp.array([1, x[0], x[1], x[0] * x[1]]))

    reset = functools.partial(jax.random.uniform, shape=(2,))
    plane = jaxq.Simulator(reset, step, num_actions=2, discount=0.9, time_limit=20)
    return jaxq.q_learning(plane, q=jaxq.Linear(features), policy=jaxq.EpsilonGreedy(0.1))


def cartpole(rule: jaxq.Zap | jaxq.Optax) -> QLearner:
    problem, policy = jaxq.from_gymnax("CartPole-v1"), jaxq.EpsilonGreedy(0.4)
    return jaxq.q_learning(problem, q=jaxq.MLP((12,)), policy=policy, rule=rule)


LEARNERS: dict[str, Callable[[], QLearner]] = {
    **{name: functools.partial(make_learner, name, SIX) for name in RECIPES},
    "8 dense features": dense_features,
    "a simulator": simulator,
    "MLP, Adam": lambda: jaxq.q_learning(SIX, q=jaxq.MLP(), rule=jaxq.Optax(optax.adam(1e-3))),
    "MLP, Zap": lambda: jaxq.q_learning(SIX, q=jaxq.MLP()),
    "CartPole, Adam": lambda: cartpole(jaxq.Optax(optax.adam(1e-3))),
    "CartPole, Zap": lambda: cartpole(jaxq.Zap()),
}


def step_seconds(learner: QLearner, runs: int, seconds: float) -> float:
    """From the time spent stepping, since setting up a large state takes as long as many steps."""
    block = getattr(learner.rule, "block", None) or 2  # only whole blocks have the usual cost
    steps = block
    while (taken := jaxq.run(learner, steps=steps, runs=runs).seconds) < seconds / 2:
        steps = block * int(steps / block * min(100, seconds / taken))
    return min(taken, jaxq.run(learner, steps=steps, runs=runs).seconds) / (runs * steps)


if __name__ == "__main__":
    chosen = LEARNERS[sys.argv[1]]()
    print(json.dumps([1 / step_seconds(chosen, runs, float(sys.argv[2])) for runs in RUNS]))
