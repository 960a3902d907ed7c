"""Steps that are solved for in a batch's space, against the same steps with J written out."""

import functools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxq
from jaxq.sa.rules.gauss_newton import damped_solve

GARNET, B = jaxq.mdps.garnet(5, 3, 2, discount=0.8), 12
FEATURES = np.random.default_rng(0).normal(size=(5, 3, 4))
DENSE = nn.Sequential([nn.Dense(7), nn.LayerNorm(), nn.relu, nn.Dense(3)])
PICTURES = nn.Sequential([lambda x: x[:, None], nn.Conv(2, (3,)), jnp.ravel, nn.Dense(3)])
PLANE = jaxq.Simulator(
    lambda key: jax.random.uniform(key, (2,)),
    lambda x, u, key: (jax.random.uniform(key, (2,)), x[0] * u, False),
    num_actions=3,
    discount=0.8,
)


def of_flax(model):
    return jaxq.Nonlinear(lambda key: model.init(key, jnp.zeros(5)), model.apply)


def of_equinox():
    def build(key):
        return eqx.partition(eqx.nn.MLP(5, 3, 6, 2, key=key), eqx.is_array)

    rest = build(jax.random.key(0))[1]
    return jaxq.Nonlinear(lambda key: build(key)[0], lambda p, x: eqx.combine(p, rest)(x))


def shared_weights(p, x):
    return (jnp.tanh(jnp.tanh(x @ p) @ p))[:3]


CLASSES = {
    "table": lambda: (GARNET, jaxq.Tabular()),
    "features": lambda: (GARNET, jaxq.Linear(FEATURES)),
    "tiles": lambda: (PLANE, jaxq.TileCoding([0, 0], [1, 1], 2, 3)),
    "mlp": lambda: (GARNET, jaxq.MLP((6, 7), normalize=True)),
    "flax": lambda: (GARNET, of_flax(DENSE)),
    "convolution": lambda: (GARNET, of_flax(PICTURES)),
    "equinox": lambda: (GARNET, of_equinox()),
    "tied": lambda: (
        GARNET,
        jaxq.Nonlinear(lambda k: jax.random.normal(k, (5, 5)), shared_weights),
    ),
}
SLOW = {"convolution", "equinox", "tied", "features"}
each_class = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in CLASSES]
)


def one_step(name, **parts):
    """θ before and after, and J, J′ and D of the step's own transitions."""
    source, q = CLASSES[name]()
    d = jaxq.q_learning(source, q=q, rule=jaxq.RobbinsMonro(0.1)).q.dimension
    theta = np.random.default_rng(1).normal(size=d).astype("float32") / 2
    learner = jaxq.q_learning(source, q=q, theta0=theta, **parts)
    first, keys = jaxq.replay_keys(steps=1)
    state, t = jax.jit(learner.step)(learner.init(first), keys[0])

    def read(x, u, y):
        now = jax.value_and_grad(lambda at: learner.q.values(at, x)[u])(theta)
        return *now, *jax.value_and_grad(lambda at: learner.q.values(at, y).min())(theta)

    rows = (np.reshape(x, (-1, *np.shape(x)[np.ndim(t.action) :])) for x in (t[0], t[1], t[3]))
    value, j, following, onward = map(np.float64, jax.jit(jax.vmap(read))(*rows))
    return state.theta - theta, j, onward, np.ravel(t.cost) + 0.8 * following - value


@each_class
def test_a_step_is_the_damped_least_squares_step(name):
    change, j, _, d = one_step(name, rule=jaxq.GaussNewton(0.5), actors=B, replay=False)
    delta = 0.1 * (j * j).sum() / B
    wanted = 0.5 * np.linalg.solve(j.T @ j + delta * np.eye(j.shape[1]), j.T @ d)
    assert_allclose(change, wanted, atol=2e-4 * abs(wanted).max())


@pytest.mark.parametrize("name", ["mlp", pytest.param("tied", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [jaxq.Zap, functools.partial(jaxq.ZapZero, form="batch")])
def test_zap_and_zap_zero_take_newtons_step_on_a_replayed_batch(name, kind):
    """The replay holds one transition, so every row of the batch repeats it."""
    replay = jaxq.Replay(1, batch=4, length=1, period=1)
    change, j, onward, d = one_step(name, rule=kind(0.5, regularization=8), replay=replay)
    matrix = 4 * j.T @ (j - 0.8 * onward) + 8 * (j * j).sum() * np.eye(j.shape[1])
    wanted = 0.5 * np.linalg.solve(matrix, 4 * j.T @ d)
    assert_allclose(change, wanted, atol=2e-4 * abs(wanted).max())


def test_the_dense_layers_of_a_network_never_have_their_j_formed():
    learner = jaxq.q_learning(PLANE, q=jaxq.MLP((100, 100)), replay=jaxq.Replay(256, batch=64))
    first, keys = jaxq.replay_keys(steps=1)
    text = jax.jit(learner.step).lower(jax.eval_shape(learner.init, first), keys[0]).as_text()
    assert "64x100xf32" in text
    assert not any(f"64x{shape}xf32" in text for shape in ("100x100", 10000, learner.q.dimension))
    assert "callback" not in text


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.sampled_from([0.0, 1e-12, 1.0, 1e12]), st.integers(1, 6))
def test_repeated_rows_and_zeros_of_any_size_are_solved(seed, size, distinct):
    rng = np.random.default_rng(seed)
    j, d = size * rng.normal(size=(distinct, 3))[np.arange(6) % distinct], rng.normal(size=6)
    gram = jnp.asarray(j @ j.T)
    dual, fails = damped_solve(jnp.linalg.solve, gram, jnp.diag(gram), jnp.asarray(d), 0.1)
    wanted = np.linalg.pinv(j.T @ j + 0.1 * (j * j).sum() / 6 * np.eye(3)) @ j.T @ d
    assert not fails
    assert_allclose(j.T @ np.float64(dual), wanted, atol=1e-3 * abs(wanted).max())


def test_a_failed_solve_is_skipped_and_reported():
    rule = jaxq.GaussNewton(damping=1e-30)
    with pytest.warns(UserWarning, match="GaussNewton could not solve.*Raise its damping"):
        result = jaxq.run(jaxq.q_learning(GARNET, rule=rule, actors=64), steps=640)
    assert not result.theta.any()


def test_an_update_that_is_not_of_rank_one_is_refused():
    with pytest.raises(ValueError, match="Use Zap or ZapZero"):
        jaxq.q_learning(GARNET, rule=jaxq.GaussNewton(), target=jaxq.Regularized())
