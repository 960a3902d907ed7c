"""JAX's strict options change nothing that jaxq gives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxq
from jaxq import theory

GARNET = jaxq.mdps.garnet(4, 3, 2)._replace(time_limit=9)
ROWS = {"state": np.sin(np.arange(200)), "action": np.arange(200) % 2, "cost": np.arange(200) % 3}
ROWS["next_state"] = np.sin(np.arange(200) + 1)


def network(**parts):
    return jaxq.q_learning(GARNET, q=jaxq.MLP((2,)), **parts)


def printed(learner, **options):
    result = jaxq.run(learner, steps=300, record="error", **options)
    assert repr(result)
    return result.q_values


def agent():
    own = jaxq.Agent("CartPole-v1", q=jaxq.MLP((2,)), rule=jaxq.Optax(optax.adam(0.01)))
    own.train(steps=30)
    return own.theta


def simulator():
    walk = jaxq.Simulator(
        jax.random.uniform, lambda x, u, key: (x / 2 + u, x, x > 1), num_actions=2
    )
    learner = jaxq.q_learning(walk, q=jaxq.TileCoding(0, 2))
    theta = jaxq.run(learner, steps=100).theta[0]
    return [
        *jaxq.greedy_returns(learner, theta, episodes=3, max_steps=9),
        jaxq.greedy_policy(learner, theta)(0.5),
    ]


def gibbs():
    q = jaxq.Linear(lambda x: jnp.eye(3) * (x + 1))
    policy, rule = jaxq.Gibbs(jaxq.PowerLaw(0.5, 1, floor=0.3), kappa=1), jaxq.Zap(block=4)
    return jaxq.q_learning(GARNET, q=q, policy=policy, target=jaxq.Relative(), rule=rule)


CALLS = {
    "zap": lambda: printed(jaxq.q_learning(GARNET, rule=jaxq.Zap())),
    "network": lambda: printed(
        network(rule=jaxq.RobbinsMonro(optax.linear_schedule(1, 0, 9))), engine="xla"
    ),
    "agent": agent,
    "simulator": simulator,
    "gymnax": lambda: jaxq.q_learning(jaxq.from_gymnax("CartPole-v1"), q=jaxq.MLP((2,))).q.scale,
    "fit": lambda: jaxq.fit(jaxq.Log(ROWS, 0.5)).q_values,
    "convex": lambda: jaxq.convex_q_learning(GARNET, steps=200).theta,
    "compare": lambda: jaxq.compare(GARNET, ["zap-zero"], steps=100, runs=2).errors["zap-zero"],
    "diagnose": lambda: theory.diagnose(gibbs()).equilibrium.q_values,
    "covariance": lambda: theory.covariance(gibbs()),
    "flow": lambda: theory.stationary_law(network()),
    "estimate": lambda: theory.estimate(gibbs(), np.ones(3), steps=20, runs=40).mean_flow.value,
    "keys": lambda: jax.random.key_data(jaxq.replay_keys(steps=2)[1]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (k > 1)) for k, x in enumerate(CALLS)]
)
def test_strict_promotion_and_a_transfer_guard_change_nothing(name):
    promotion, ranks = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with promotion, ranks, jax.transfer_guard("disallow"):
        found = CALLS[name]()
    np.testing.assert_allclose(found, CALLS[name](), rtol=1e-5)
