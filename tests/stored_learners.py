"""The learners whose checkpoints are stored in engine/data. They must never change."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxq

RECORD = jaxq.Record("theta", every=10)
MDP = jaxq.MDP(
    [[[0.5, 0.5], [0.1, 0.9]], [[1, 0], [0.3, 0.7]]],
    [[1.0, 3.0], [2.0, 0.5]],
    discount=0.8,
    time_limit=25,
)


def drifting():
    def step(x, action, key):
        return x + 0.2 * action - 0.1 + 0.1 * jax.random.normal(key), x * x, abs(x) > 1

    simulator = jaxq.Simulator(jax.random.uniform, step, num_actions=2, discount=0.5)
    features = jaxq.Linear(lambda x: jnp.kron(jnp.eye(2), jnp.stack([1, x])))
    return jaxq.q_learning(simulator, q=features, rule=jaxq.RobbinsMonro(0.1))


LEARNERS = {
    "watkins": lambda: jaxq.q_learning(MDP, policy=jaxq.EpsilonGreedy(0.3), average_from=5),
    "baird": lambda: jaxq.q_learning(
        jaxq.mdps.baird(), q=jaxq.Linear(jaxq.mdps.baird_features()), theta0=np.arange(14.0)
    ),
    "zap": lambda: jaxq.q_learning(MDP, rule=jaxq.Zap(), target=jaxq.Traces()),
    "network": lambda: jaxq.q_learning(
        MDP, q=jaxq.MLP((2,)), rule=jaxq.Zap(block=8, regularization=0.01)
    ),
    "own network": lambda: jaxq.q_learning(
        MDP,
        q=jaxq.Nonlinear(lambda key: jax.random.normal(key, (2, 2)), lambda w, x: jnp.tanh(w @ x)),
        rule=jaxq.ZapZero(),
    ),
    "simulator": drifting,
    "bfloat16": lambda: jaxq.q_learning(
        MDP, rule=jaxq.Optax(optax.adam(0.1, mu_dtype=jnp.bfloat16))
    ),
}


def run(name, steps, **options):
    return jaxq.run(LEARNERS[name](), steps=steps, runs=3, seed=5, record=RECORD, **options)
