"""A network keeps its own pytree for the rules that work on one."""

import copy
import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxq

GARNET, STATES = jaxq.mdps.garnet(5, 3, 2, discount=0.8), np.eye(5, dtype=np.float32)
KEY = jax.random.key(1)
MODEL = nn.Sequential([nn.Dense(8), jnp.tanh, nn.Dense(3)])


def kernels(params):
    return jax.tree.map(lambda x: x.ndim == 2, params)


def first_layer_frozen():
    labels = {"params": {"layers_0": "still", "layers_2": "moves"}}
    return optax.partition({"still": optax.set_to_zero(), "moves": optax.adam(0.01)}, labels)


OPTIMISERS = {
    "partition": first_layer_frozen,
    "mask": lambda: optax.adamw(0.01, weight_decay=0.5, mask=kernels),
    "muon": lambda: optax.contrib.muon(0.01),
    "adafactor": lambda: optax.adafactor(0.01, min_dim_size_to_factor=2),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (k > 0)) for k, x in enumerate(OPTIMISERS)]
)
def test_an_optimiser_does_what_it_does_in_plain_optax(name):
    params, optimizer = MODEL.init(KEY, STATES[0]), OPTIMISERS[name]()
    q = jaxq.Nonlinear(lambda key, first=params: first, MODEL.apply)
    learner = jaxq.q_learning(GARNET, q=q, rule=jaxq.Optax(optimizer))
    first, keys = jaxq.replay_keys(steps=20)
    state, transitions = jax.lax.scan(learner.step, learner.init(first), keys)

    def plain(carry, t):
        params, memory = carry
        x, y = jnp.asarray(STATES)[jnp.array([t.observation, t.next_observation])]
        goal = t.cost + 0.8 * MODEL.apply(params, y).min()
        gradient = jax.grad(lambda p: (goal - MODEL.apply(p, x)[t.action]) ** 2 / 2)(params)
        change, memory = optimizer.update(gradient, memory, params)
        return (optax.apply_updates(params, change), memory), None

    wanted = MODEL.apply(
        jax.lax.scan(plain, (params, optimizer.init(params)), transitions)[0][0], STATES
    )
    assert_allclose(learner.q_values(state.theta), wanted, atol=2e-3)
    assert_allclose(jaxq.run(learner, steps=20).q_values[0], wanted, atol=2e-3)


class ByLayer(jaxq.Rule):
    claims = frozenset({"pytree"})

    def update(self, state, sample, n):
        assert jax.tree.structure(sample.f) == jax.tree.structure(sample.theta)
        assert jax.tree.leaves(sample.f)[0].ndim == 2
        return jax.tree.map(lambda f: 0.001 * f, sample.f), state


def equinox_network():
    return jaxq.Nonlinear(lambda key: eqx.nn.MLP(5, 3, 4, 1, key=key), lambda model, x: model(x))


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"q": equinox_network(), "average_from": 5, "target": jaxq.Traces()},
        lambda: {
            "q": jaxq.MLP((4,)),
            "target": jaxq.Double(),
            "policy": jaxq.TamedGibbs(0.1, kappa=1),
        },
        lambda: {"q": jaxq.MLP((4,)), "target": jaxq.Relative()},
    ],
)
@pytest.mark.slow
def test_a_rule_on_the_pytree_moves_theta_as_it_would_when_flat(parts):
    tree, flat = (
        jaxq.run(jaxq.q_learning(GARNET, rule=rule, **parts()), steps=50, record="theta")
        for rule in (ByLayer(), jaxq.RobbinsMonro(0.001))
    )
    assert_allclose(tree.records["theta"], flat.records["theta"], atol=1e-5)
    assert_allclose(
        tree.final.get("theta_average", 0), flat.final.get("theta_average", 0), atol=1e-5
    )


def test_an_optimiser_that_was_written_for_one_array_still_gets_one():
    unit = optax.stateless(lambda g, _: -0.01 * g / jnp.linalg.norm(g))
    with pytest.warns(UserWarning, match="one flat array"):
        learner = jaxq.q_learning(GARNET, q=jaxq.MLP((2,)), rule=jaxq.Optax(unit))
    state = learner.init(KEY)
    assert_allclose(np.linalg.norm(learner.step(state, KEY)[0].theta - state.theta), 0.01, 1e-4)


class Projected(nn.Module):
    @nn.compact
    def __call__(self, x):
        fixed = self.variable("constants", "projection", lambda: jnp.cos(jnp.arange(15.0)))
        return nn.Dense(3)(jnp.tanh(x @ fixed.value.reshape(5, 3)))


class Shifted(nnx.Module):
    def __init__(self, key):
        self.dense, self.shift = nnx.Linear(5, 3, rngs=nnx.Rngs(key)), nnx.Variable(jnp.ones(5))

    def __call__(self, x):
        return self.dense(x + self.shift[...])


def linen():
    model = Projected()
    return jaxq.Nonlinear(lambda key: model.init(key, STATES[0]), model.apply), slice(0, 15)


def new_flax():
    graph = nnx.split(Shifted(KEY))[0]
    q = jaxq.Nonlinear(lambda key: nnx.split(Shifted(key))[1], lambda p, x: nnx.merge(graph, p)(x))
    return q, slice(18, 23)


@pytest.mark.parametrize("rule", [jaxq.RobbinsMonro(0.02), jaxq.Optax(optax.adamw(0.02, 0.9))])
@pytest.mark.parametrize("network", [linen, pytest.param(new_flax, marks=pytest.mark.slow)])
def test_flax_trains_its_parameters_and_nothing_else(network, rule):
    q, fixed = network()
    learner = jaxq.q_learning(GARNET, q=q, rule=rule)
    first, last = jaxq.run(learner, steps=50, record=jaxq.Record("theta", at=[0, 50])).records[
        "theta"
    ][0]
    assert_array_equal(np.flatnonzero(first == last), np.arange(len(first))[fixed])
    assert "of them fixed" in repr(learner)


def test_a_learner_can_be_pickled_with_whatever_functions_it_holds():
    walk = jaxq.Simulator(
        jax.random.uniform, lambda x, u, key: (x / 2 + u, x, False), num_actions=2
    )
    rule = jaxq.Optax(optax.adam(optax.linear_schedule(0.01, 0, 100)))
    for learner in (
        jaxq.q_learning(GARNET, q=jaxq.MLP((2,))),
        jaxq.q_learning(walk, q=jaxq.MLP((2,)), rule=rule),
    ):
        result = jaxq.run(learner, steps=100)
        again = pickle.loads(pickle.dumps(copy.deepcopy(result)))
        assert_array_equal(jaxq.run(again.learners[0], steps=100).theta, result.theta)
