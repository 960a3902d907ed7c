import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxq


def constant(observation):
    return jnp.ones((1, 1))


def counter(**options):
    """Counts up from 0 for a reward of 1. Action 1 ends the episode."""

    def step(state, action, key):
        return state + 1, 1, action == 1

    return jaxq.Simulator(lambda key: 0, step, rewards=True, discount=0.9, **options)


def noisy_line(time_limit=20):
    """x′ = x/2 + noise at cost x + u, so with γ = ½, Q*(x, u) = 4x/3 + u."""

    def step(x, action, key):
        return x / 2 + jax.random.uniform(key, minval=-1), x + action, False

    return jaxq.Simulator(
        jax.random.normal, step, num_actions=2, discount=0.5, time_limit=time_limit
    )


def line_features(x):
    return jnp.array([[x, 1, 0], [x, 1, 1]])


def transitions(learner, steps, run=0):
    first, keys = jaxq.replay_keys(steps=steps, run=run)
    return jax.jit(lambda: jax.lax.scan(learner.step, learner.init(first), keys))()


@pytest.fixture
def gymnax():
    return pytest.importorskip("gymnax")


def test_the_recursion_is_that_of_numpy_and_run_repeats_it():
    learner = jaxq.q_learning(
        noisy_line(), q=jaxq.Linear(line_features), rule=jaxq.RobbinsMonro(0.05)
    )
    state, seen = transitions(learner, 60)
    theta = np.zeros(3)
    for x, u, cost, following in zip(*map(np.asarray, seen[:4]), strict=True):
        best = min(np.dot(theta, [following, 1, a]) for a in (0, 1))
        theta += 0.05 * np.array([x, 1, u]) * (cost + best / 2 - np.dot(theta, [x, 1, u]))
    np.testing.assert_allclose(state.theta, theta, atol=1e-5)
    jumps = np.flatnonzero(seen.observation[1:] != seen.next_observation[:-1])
    assert jumps.tolist() == [19, 39]
    result = jaxq.run(learner, steps=60, runs=2, record=jaxq.Record("episode_return", every=10))
    np.testing.assert_allclose(result.theta[0], theta, atol=1e-5)
    totals = np.asarray(seen.cost).reshape(3, 20).sum(1)
    expected = [np.nan, *totals[[0, 0, 1, 1, 2]]]
    np.testing.assert_allclose(result.records["episode_return"][0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "limit", "value"),
    [
        (lambda n: (False,), 5, 10),
        (lambda n: (False, n == 5), None, 10),
        (lambda n: (True, True), None, 1),
    ],
    ids=["time limit", "truncated", "terminated"],
)
def test_only_termination_stops_the_continuation(flags, limit, value):
    simulator = jaxq.Simulator(
        lambda key: 0,
        lambda n, action, key: (n + 1, 1, *flags(n + 1)),
        num_actions=1,
        discount=0.9,
        time_limit=limit,
    )
    learner = jaxq.q_learning(simulator, q=jaxq.Linear(constant), rule=jaxq.RobbinsMonro(1.0))
    state, seen = transitions(learner, 200)
    assert state.theta[0] == pytest.approx(value, rel=1e-4)
    assert seen.next_observation.max() == seen.observation.max() + 1 == (1 if value == 1 else 5)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "parts",
    [
        {},
        slow({"rule": jaxq.Zap()}),
        slow({"rule": jaxq.ZapZero()}),
        slow({"rule": jaxq.Optax(optax.adam(optax.linear_schedule(1e-2, 1e-5, 50_000)))}),
        slow({"rule": jaxq.GQ()}),
        slow({"rule": jaxq.PolSA()}),
        slow({"rule": jaxq.NeSA(gain=0.2)}),
    ],
    ids=lambda parts: "".join(type(part).__name__ for part in parts.values()) or "default",
)
def test_each_rule_finds_the_closed_form(parts):
    # NeSA multiplies Aₙ into earlier samples of f, so it is unbiased only if they are independent.
    line = noisy_line(1 if isinstance(parts.get("rule"), jaxq.NeSA) else 20)
    learner = jaxq.q_learning(line, q=jaxq.Linear(line_features), **parts)
    theta = jaxq.run(learner, steps=50_000, runs=16).theta
    standard_error = theta.std(0, ddof=1) / 4
    assert standard_error.max() < 0.02
    assert (abs(theta.mean(0) - [4 / 3, 0, 1]) < 5 * standard_error + 1e-3).all()


def test_a_sweep_reaches_a_number_inside_step():
    def make_learner(price):
        def step(state, action, key):
            return {"clock": state["clock"] + 1, "key": key}, price, True

        simulator = jaxq.Simulator(
            lambda key: {"clock": 0, "key": key}, step, num_actions=1, observe=lambda s: s["clock"]
        )
        return jaxq.q_learning(simulator, q=jaxq.Linear(constant), rule=jaxq.RobbinsMonro(1.0))

    result = jaxq.sweep(make_learner, {"price": [2.0, 7.0]}, steps=3, runs=2)
    assert result.theta[..., 0].tolist() == [[2, 2], [7, 7]]


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (None, "must be a function"),
        (lambda x, u, key: (x, 0.0), "next_state, cost, terminated"),
        (lambda x, u, key: (x, 0.0, False, {}), "one number as truncated"),
        (lambda x, u, key: (x, jnp.ones(2), False), "one number as cost"),
        (lambda x, u, key: (x + 0.5, 0.0, False), "write 0.0"),
        (lambda x, u, key: (jnp.stack([x, x]), 0.0, False), r"int32\[2\]"),
        (lambda x, u, key: ({"x": x}, 0.0, False), "one structure"),
        (lambda x, u, key: (x if u else -x, 0.0, False), "pure JAX"),
    ],
)
def test_a_wrong_step_is_refused_at_once(step, cause):
    with pytest.raises(TypeError, match=cause):
        jaxq.Simulator(lambda key: 0, step, num_actions=2)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"q": jaxq.Tabular()}, "Linear or MLP"),
        ({"q": jaxq.Linear(constant)}, r"shape \[2, d\]"),
        ({"q": jaxq.MLP(), "rule": jaxq.Watkins()}, "Tabular"),
    ],
)
def test_what_needs_a_table_is_refused(parts, cause):
    with pytest.raises(ValueError, match=cause):
        jaxq.q_learning(counter(num_actions=2), **parts)


STOPPER = jaxq.q_learning(
    counter(num_actions=2, time_limit=12), q=jaxq.Linear(lambda n: jnp.array([[n, 0], [0, 1]]))
)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(stop=st.integers(0, 20), cap=st.integers(1, 20), discounted=st.booleans())
def test_greedy_returns_of_a_stopping_rule(stop, cap, discounted):
    """With θ = (1, stop − ½), the greedy policy ends the episode when the count is `stop`."""
    length = min(stop + 1, 12, cap)
    totals = jaxq.greedy_returns(
        STOPPER, [[1, stop - 0.5], [np.nan, 0]], episodes=2, max_steps=cap, discounted=discounted
    )
    expected = 10 * (1 - 0.9**length) if discounted else length
    np.testing.assert_allclose(totals, [[expected] * 2, [np.nan] * 2], rtol=1e-5)


def test_greedy_returns_average_to_the_exact_value():
    mdp = jaxq.mdps.six_state()
    best = jaxq.solve(mdp)
    totals = jaxq.greedy_returns(
        jaxq.q_learning(mdp),
        best.q_values[mdp.allowed],
        episodes=2000,
        max_steps=80,
        discounted=True,
    )
    assert abs(totals.mean() - best.values.mean()) < 4 * totals.std() / 2000**0.5
    with pytest.raises(ValueError, match=r"shape \[..., 18\]"):
        jaxq.greedy_returns(jaxq.q_learning(mdp), best.q_values)


def test_cartpole_follows_gymnasium_across_both_kinds_of_ending(gymnax):
    import gymnasium

    env, params = gymnax.make("CartPole-v1")
    simulator = jaxq.from_gymnax(env, params.replace(max_steps_in_episode=15))
    learner = jaxq.q_learning(simulator, q=jaxq.MLP((3,)), rule=jaxq.RobbinsMonro(0.0))
    seen = jax.tree.map(np.asarray, transitions(learner, 300)[1])
    peer, length, endings = gymnasium.make("CartPole-v1").unwrapped, 0, set()
    for n in range(299):
        peer.reset()
        peer.state, length = seen.observation[n].astype(float), length + 1
        following, reward, terminated, _, _ = peer.step(int(seen.action[n]))
        np.testing.assert_allclose(seen.next_observation[n], following, atol=1e-5)
        assert (seen.cost[n], seen.terminal[n]) == (-reward, terminated)
        restarts = terminated or length == 15
        assert (seen.observation[n + 1] != seen.next_observation[n]).any() == restarts
        if restarts:
            length, endings = 0, endings | {terminated}
    assert endings == {True, False}


def test_gymnax_parameters_can_be_swept_through_a_wrapper(gymnax):
    from gymnax.wrappers.purerl import FlattenObservationWrapper

    env = FlattenObservationWrapper(gymnax.make("MountainCar-v0")[0])

    def make_learner(limit):
        simulator = jaxq.from_gymnax(env, env.default_params.replace(max_steps_in_episode=limit))
        return jaxq.q_learning(simulator, q=jaxq.Linear(lambda x: jnp.eye(3)))

    result = jaxq.sweep(make_learner, {"limit": [4, 9]}, steps=20, runs=2)
    assert result.measures["episode_return"].tolist() == [[-4, -4], [-9, -9]]


def test_what_gymnax_cannot_offer_is_refused(gymnax):
    class Old(type(gymnax.make("CartPole-v1")[0])):
        def step(self, *arguments):
            observation, state, reward, terminated, truncated, _ = super().step(*arguments)
            return observation, state, reward, terminated | truncated, {}

    with pytest.raises(ValueError, match="Upgrade gymnax"):
        jaxq.from_gymnax(Old())
    with pytest.raises(ValueError, match="discrete actions"):
        jaxq.from_gymnax("Pendulum-v1")
    with pytest.raises(TypeError, match="from_gymnasium"):
        jaxq.from_gymnax(object())


def test_gymnax_is_not_required(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnax", None)
    with pytest.raises(ImportError, match="pip install gymnax"):
        jaxq.from_gymnax("CartPole-v1")
