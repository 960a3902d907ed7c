"""The calls whose files, as 34f47d7 wrote them, are in tests/migrations/data. Never change them."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import optax
from own_parts import Dueling, Harmonic, HeavyBall, Logistic, Soft
from stored_learners import EPISODIC, FORMER, GIBBS, LEARNERS, LINEAR, MDP, PARTS, RECORD, costly

import jaxq

ROWS = np.arange(40)
STEPS = {"action": ROWS * ROWS % 3 % 2, "cost": ROWS % 5, "terminal": ROWS % 8 == 7}
COUNTED = {"state": ROWS % 3, "next_state": (ROWS + 1) % 3, **STEPS}
MEASURED = {"state": np.sin(ROWS), "next_state": np.sin(ROWS + 1), **STEPS}
PRICES = {"state": 10.5 + ROWS % 3, "next_state": 10.5 + (ROWS + 1) % 3, **STEPS}
LONG = jaxq.MDP([[[0.5, 0.5], [0.1, 0.9]], [[1, 0], [0.3, 0.7]]], [[1, 3], [2, 0.5]], 0.8)
ADAM, LAYER = optax.adam(0.01), {"w": np.full((2, 2), 0.3, np.float32), "b": np.ones(2, np.float32)}


class Halved(jaxq.Zap):
    share: float

    def update(self, state, sample, n):
        change, state = super().update(state, sample, n)
        return self.share * change, state


class Holding(jaxq.Rule):
    inner: jaxq.Rule

    def bind(self, traits):
        return Holding(self.inner.bind(traits))

    def init(self, theta):
        return {"inner": self.inner.init(theta), "total": jnp.zeros(())}

    def update(self, state, sample, n):
        change, inner = self.inner.update(state["inner"], sample, n)
        return change, {"inner": inner, "total": state["total"] + sample.visits}


class Smoothed(jaxq.Greedy):
    def init(self, theta):
        return {"cost": jnp.zeros(())}

    def observe(self, step, memory):
        cost = (memory["cost"] + step.transition.cost) / 2
        return step.transition._replace(cost=cost), {"cost": cost}


class Restless(jaxq.Policy):
    def init(self, shape):
        return jnp.zeros(shape[1])

    def observe(self, step, memory):
        return memory.at[step.transition.action].add(1)

    def probabilities(self, q_values, allowed, **context):
        return jax.nn.softmax(-context["memory"], where=allowed)


def on(mdp, **parts):
    return lambda: jaxq.q_learning(mdp, **parts)


def logged(rows, **parts):
    return lambda: jaxq.q_learning(jaxq.Log(rows, 0.8), **parts)


def layer():
    return jaxq.Nonlinear(lambda key: LAYER, lambda p, x: jnp.tanh(p["w"] @ x + p["b"]))


NEW = {
    "sparse-zap-averaged": on(EPISODIC, rule=jaxq.Zap(transitions=40), average_from=5),
    "zap-matrices": on(MDP, rule=jaxq.Zap(sparse=False)),
    "zap-newton": on(MDP, q=LINEAR, rule=jaxq.Zap(newton_raphson=True)),
    "zap-whitened": on(MDP, q=jaxq.MLP((2,)), rule=jaxq.Zap(block=8, whiten=True)),
    "zap-full": on(MDP, q=jaxq.MLP((2,), full_jacobian=True), rule=jaxq.Zap(block=8)),
    "zap-ridge": on(MDP, target=jaxq.Regularized(0.1), rule=jaxq.Zap(block=8)),
    "zap-zero-level": on(LONG, rule=jaxq.ZapZero()),
    "soft": on(MDP, target=jaxq.Soft(0.5)),
    "maxmin": on(EPISODIC, target=jaxq.Maxmin(3), rule=jaxq.Watkins()),
    "evaluate": on(MDP, target=jaxq.Traces(target=jaxq.Evaluate([0, 1]), cut=True)),
    "novelty": on(EPISODIC, policy=jaxq.Novelty()),
    "running-mean": on(MDP, q=jaxq.MLP((2,)), target=jaxq.Relative(), rule=jaxq.RobbinsMonro()),
    "simulated-mean": lambda: costly(q=jaxq.MLP(()), target=jaxq.AverageCost()),
    "tiles": lambda: costly(q=jaxq.TileCoding(0, 1, 2, 2), policy=GIBBS),
    "adam": on(MDP, q=jaxq.MLP((2,)), rule=jaxq.Optax(ADAM), average_from=5),
    "adam-double": on(MDP, q=layer(), target=jaxq.Double(), rule=jaxq.Optax(ADAM)),
    "adam-target": on(MDP, q=layer(), target=jaxq.TargetNetwork(7), rule=jaxq.Optax(ADAM)),
    "adafactor": on(MDP, q=layer(), rule=jaxq.Optax(optax.adafactor(0.01))),
    "log": logged(COUNTED),
    "log-zap": logged(COUNTED, rule=jaxq.Zap()),
    "log-traces": logged(COUNTED, target=jaxq.Traces()),
    "log-residual": logged(COUNTED, target=jaxq.Residual()),
    "log-measured": logged(MEASURED, q=jaxq.MLP((2,)), rule=jaxq.RobbinsMonro()),
    "log-prices": logged(PRICES, q=jaxq.MLP((2,)), target=jaxq.Double()),
    "own-parts": on(MDP, policy=Logistic(0.5), target=Soft(0.5), rule=HeavyBall(0.01, 0.9)),
    "own-class": on(MDP, q=Dueling(), rule=jaxq.RobbinsMonro(Harmonic(50.0))),
    "own-memories": on(MDP, policy=Restless(), target=Smoothed()),
    "own-zap": on(MDP, rule=Halved(share=0.5)),
    "own-wrapper": on(MDP, rule=Holding(jaxq.ZapZero(form="centred"))),
    "root": lambda: jaxq.root_finding(lambda at, x: x - at, jax.random.normal, [1.0]),
}
CHECKPOINTS = {name.replace(" ", "-"): x for name, x in (LEARNERS | PARTS | FORMER | NEW).items()}
SIZE = {"runs": 2, "seed": 5}


def run(name, steps, **options):
    if name == "sweep":
        grid = {"epsilon": [0.1, 0.5], "rule": [jaxq.Zap(), jaxq.Watkins()]}
        return jaxq.sweep(_swept, grid, steps=steps, record=RECORD, **SIZE, **options)
    if name == "episodes":
        learner = jaxq.q_learning(EPISODIC, target=jaxq.Sarsa(), average_from=3)
        return jaxq.run(learner, steps=steps, episodes=12, **SIZE, **options)
    return jaxq.run(CHECKPOINTS[name](), steps=steps, record=RECORD, **SIZE, **options)


def _swept(epsilon, rule):
    return jaxq.q_learning(MDP, policy=jaxq.EpsilonGreedy(epsilon), rule=rule)


AGENTS = {  # the environment, the parts, and those of them that a file cannot hold
    "zap": ("FrozenLake-v1", {}, ()),
    "masks": ("CliffWalking-v1", {"target": jaxq.Sarsa(), "policy": jaxq.Novelty()}, ()),
    "traces": ("CliffWalking-v1", {"target": jaxq.Traces(), "rule": jaxq.Zap(block=8)}, ()),
    "tiles": ("CartPole-v1", {"q": jaxq.TileCoding([-3] * 4, [3] * 4, 2, 2)}, ()),
    "network": ("CartPole-v1", {"q": jaxq.MLP((2,)), "target": jaxq.Relative()}, ()),
    "adam": ("CartPole-v1", {"q": jaxq.MLP((2,)), "rule": jaxq.Optax(ADAM)}, ("rule",)),
    "own": ("FrozenLake-v1", {"rule": Halved(share=0.5), "target": Smoothed()}, ("rule", "target")),
}


def agent(name):
    env, parts, _ = AGENTS[name]
    return jaxq.Agent(gymnasium.make(env), 0.9, 3, **parts)


def loaded(name, path):
    env, parts, given = AGENTS[name]
    return jaxq.Agent.load(path, env, **{role: parts[role] for role in given})
