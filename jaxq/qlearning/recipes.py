"""Each method by its command-line name, as a choice of parts with their default settings."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxq.core.part import Part
from jaxq.logs import Log
from jaxq.mdps import MDP
from jaxq.qlearning.building.build import q_learning
from jaxq.qlearning.functions.networks import MLP
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.optimistic import EpsilonGreedy
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.targets.double import Double
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.qlearning.targets.on_policy import ExpectedSarsa, Sarsa
from jaxq.qlearning.targets.regularized import Regularized
from jaxq.qlearning.targets.relative import AverageCost, Relative
from jaxq.qlearning.targets.residual import Residual
from jaxq.qlearning.targets.target_network import TargetNetwork
from jaxq.qlearning.targets.traces import Traces
from jaxq.sa import GQ, GaussNewton, NeSA, Optax, PolSA, PowerLaw, Speedy, Zap, ZapZero


class Recipe(NamedTuple):
    """A line for `--help`, and a builder for each argument of `q_learning` that the method sets."""

    summary: str
    parts: dict[str, Callable[[], Part | Replay | int]]


def _exploring() -> EpsilonGreedy:
    """An on-policy method under the uniform policy would learn only that policy's Q."""
    return EpsilonGreedy(0.1)


def _falling() -> EpsilonGreedy:
    """No run's length is known, so ε is 1 for 1,000 steps and then falls as 1/n."""
    return EpsilonGreedy(PowerLaw(1000, 1, 1, floor=0.05))


def _clipped(name: str, rate: float) -> Optax:
    import optax  # slow to load

    return Optax(optax.chain(optax.clip_by_global_norm(10), getattr(optax, name)(rate)))


RECIPES = {
    "watkins": Recipe("plain Q-learning", {}),
    "relative": Recipe("relative Q-learning, for a discount near 1", {"target": Relative}),
    "zap": Recipe("Zap Q-learning: Newton steps, which get the most from samples", {"rule": Zap}),
    "zap-zero": Recipe("Zap Zero: Newton steps without storing a matrix", {"rule": ZapZero}),
    "double": Recipe("Double Q-learning", {"target": Double}),
    "speedy": Recipe("asynchronous Speedy Q-learning", {"rule": Speedy}),
    "sarsa": Recipe("SARSA", {"target": Sarsa, "policy": _exploring}),
    "expected-sarsa": Recipe("expected SARSA", {"target": ExpectedSarsa, "policy": _exploring}),
    "q-lambda": Recipe("Q-learning with eligibility traces", {"target": Traces}),
    "zap-lambda": Recipe("Zap with eligibility traces", {"target": Traces, "rule": Zap}),
    "greedy-gq": Recipe("gradient descent on the projected Bellman error", {"rule": GQ}),
    "residual": Recipe("gradient descent on the squared Bellman error", {"target": Residual}),
    "regularized": Recipe(
        "regularised Q-learning, which draws its parameters toward 0", {"target": Regularized}
    ),
    "target-network": Recipe(
        "Q-learning from a frozen, truncated copy of Q", {"target": TargetNetwork}
    ),
    "polsa": Recipe("Polyak's momentum, weighted by the mean Jacobian", {"rule": PolSA}),
    "nesa": Recipe("Nesterov's momentum, weighted by each sample's Jacobian", {"rule": NeSA}),
    "average-cost": Recipe(
        "RVI Q-learning, for the long-run average cost per step", {"target": AverageCost}
    ),
}
REPLAYING = {
    "gauss-newton": Recipe(
        "Gauss–Newton steps on replayed batches, the default for a network",
        {"rule": GaussNewton, "replay": Replay},
    ),
    "dqn": Recipe(  # Mnih and others 2015
        "DQN: a network, Adam, a replay and a target network",
        {
            "q": lambda: MLP((64, 64), activation=jax.nn.relu, scale=1.0),
            "policy": _falling,
            "target": lambda: TargetNetwork(500),
            "rule": lambda: _clipped("adam", 1e-3),
            "replay": lambda: Replay(100_000, batch=64, length=1, period=4),
        },
    ),
    "pqn": Recipe(  # Gallici and others 2024
        "PQN: a normalised network, many actors, and λ-returns on their latest steps",
        {
            "q": lambda: MLP((128, 128), activation=jax.nn.relu, normalize=True, scale=1.0),
            "policy": _falling,
            "target": Greedy,
            "rule": lambda: _clipped("radam", 1e-3),
            "actors": lambda: 32,
            "replay": lambda: Replay(2048, batch=128, length=16, decay=0.95, period=32),
        },
    ),
}
METHODS = RECIPES | REPLAYING
CONVEX = "convex"  # a linear program and not a recursion, so it has no learner
NAMES = (*METHODS, CONVEX)


def make_learner(name: str, mdp: MDP | Log | Environment, **options: Any) -> QLearner:
    """The learner called `name`. An option of `q_learning` replaces its default, unless None."""
    if name == CONVEX:
        raise ValueError(
            "convex solves a linear program, so it has no learner to step, sweep or diagnose. "
            "Use jaxq.convex_q_learning."
        )
    if name not in METHODS:
        near = difflib.get_close_matches(str(name).lower(), NAMES, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"There is no method {name!r}.{hint} The names are {', '.join(NAMES)}.")
    parts: dict[str, Any] = {argument: build() for argument, build in METHODS[name].parts.items()}
    return q_learning(mdp, **parts | {key: x for key, x in options.items() if x is not None})
