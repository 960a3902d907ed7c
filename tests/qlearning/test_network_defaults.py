"""What a simulator gets when no part is named, and each of those parts alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq
from jaxq.qlearning.recipes import REPLAYING, make_learner

GARNET = jaxq.mdps.garnet(4, 3, 3, discount=0.8, seed=2)


def guessing(times=1.0, plus=0.0, observe=None, **options):
    """The state is 0, 1 or 2, at random. Naming it costs 0, and any other action costs 1."""

    def reset(key):
        return jax.random.randint(key, (), 0, 3)

    def step(x, action, key):
        return reset(key), times * (action != x) + plus, False

    return jaxq.Simulator(reset, step, num_actions=3, discount=0.9, observe=observe, **options)


def played(learner, calls):
    first, keys = jaxq.replay_keys(steps=calls)
    return jax.tree.map(np.asarray, jax.lax.scan(learner.step, learner.init(first), keys))


def as_mixed(x):
    return {"picture": 255 * jnp.eye(3, dtype=jnp.uint8)[x] * jnp.ones((2, 1), jnp.uint8), "n": 7}


@pytest.mark.parametrize(
    ("times", "plus", "observe"),
    [
        (1, 1000, as_mixed),
        pytest.param(1e6, 0, lambda x: x, marks=pytest.mark.slow),
        pytest.param(1e-6, 0, lambda x: 1e4 + 100.0 * x, marks=pytest.mark.slow),
    ],
)
def test_the_default_learns_q_in_any_units(times, plus, observe):
    learner = jaxq.q_learning(guessing(times, plus, observe))
    theta = jaxq.run(learner, steps=20_000).theta_average[0]
    found = np.array([learner.q.values(theta, observe(jnp.int32(x))) for x in range(3)])
    assert_allclose((found - 10 * plus) / times, (1 - np.eye(3)) / 0.7, atol=0.1)


def test_named_parts_are_kept_and_a_large_network_gets_no_matrix():
    source, policy = guessing(), jaxq.EpsilonGreedy(0.3)
    learner = jaxq.q_learning(source, policy=policy, target=jaxq.Greedy(), actors=2, replay=False)
    assert (type(learner.policy), type(learner.target)) == (jaxq.EpsilonGreedy, jaxq.Greedy)
    assert (learner.actors, learner.replay) == (2, None)
    assert type(jaxq.q_learning(source, q=jaxq.MLP((8,))).rule) is jaxq.Zap
    large = jaxq.q_learning(source, q=jaxq.MLP((32, 32)))
    assert (type(large.rule), large.q.hidden) == (jaxq.GaussNewton, (32, 32))
    begun = jaxq.q_learning(source, q=jaxq.MLP((32, 32)), theta0=np.ones(1219))
    assert begun.q.dimension == 1219


def test_the_scales_are_the_moments_of_the_first_transitions():
    q = jaxq.Standardized(jaxq.Linear(lambda x: x * jnp.ones((3, 1))), samples=40)
    source = guessing(3.0, 5.0, lambda x: 10.0 * x)
    learner = jaxq.q_learning(source, q=q, rule=jaxq.RobbinsMonro(1e-20), actors=4)
    state, t = played(learner, 25)
    x, costs = t.observation[:10], t.cost[:10]
    found = learner.q.values(np.r_[1, state.theta[1:]], 7.0)
    assert_allclose(found, 10 * costs.mean() + 10 * costs.std() * (7 - x.mean()) / x.std(), 1e-5)


def test_advantage_widens_each_gap_and_keeps_the_values():
    q = jaxq.solve(GARNET).q_values
    values = q.min(1, keepdims=True)
    (root,) = jaxq.theory.equilibria(jaxq.q_learning(GARNET, target=jaxq.Advantage(0.5)))
    assert_allclose(root.theta.reshape(4, 3), values + 2 * (q - values), atol=1e-5)


def test_persistent_explores_for_the_share_of_steps_that_its_holds_imply():
    policy, theta = jaxq.Persistent(0.1, longest=5), np.tile([0.0, 1, 1], 4)
    learner = jaxq.q_learning(
        GARNET, policy=policy, rule=jaxq.RobbinsMonro(1e-20), theta0=theta, actors=64
    )
    actions = played(learner, 2000)[1].action
    hold = sum(1 / k for k in range(1, 6))  # the chance of k steps or more is 1/k
    shares = (actions > 0).mean(0)
    wanted = 2 / 3 * 0.1 * hold / (0.1 * hold + 0.9)
    assert abs(shares.mean() - wanted) < 4 * shares.std() / 8
    assert (actions[1:] == actions[:-1])[actions[:-1] > 0].mean() > 1 - 1 / hold


def test_the_recent_average_weighs_step_k_by_the_rise_of_its_eighth_power():
    learner = jaxq.q_learning(GARNET, average_from="recent")
    result = jaxq.run(learner, steps=50, record=jaxq.Record("theta", at=range(1, 51)))
    weights = np.diff((np.arange(51) / 50) ** 8)
    assert_allclose(result.theta_average[0], weights @ result.records["theta"][0], atol=1e-5)


def test_a_forbidden_action_is_never_taken():
    source = guessing(allowed=lambda x: jnp.arange(3) != x)
    learner = jaxq.q_learning(source, q=jaxq.MLP((4,)), rule=jaxq.RobbinsMonro(1e-4), actors=4)
    state, t = played(learner, 100)
    assert (t.action != t.observation).all()
    assert (jaxq.greedy_returns(learner, state.theta, episodes=3, max_steps=20) == 20).all()
    with pytest.raises(ValueError, match=r"one flag for each action, shape \[3\], not \[2\]"):
        jaxq.q_learning(guessing(allowed=lambda x: jnp.ones(2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", REPLAYING)
def test_each_recipe_with_a_replay_learns_to_guess(name):
    learner = make_learner(name, guessing())
    theta = jaxq.run(learner, steps=40_000).theta[0]
    assert not jaxq.greedy_returns(learner, theta, episodes=2, max_steps=50).any()


@pytest.mark.slow
def test_the_default_sweeps_and_maps_over_seeds_and_epsilon():
    def make(epsilon):
        return jaxq.q_learning(guessing(), policy=jaxq.Persistent(epsilon), replay=jaxq.Replay(64))

    def final(epsilon, first, keys):
        learner = make(epsilon)
        return jax.lax.scan(learner.step, learner.init(first), keys)[0].theta

    swept = jaxq.sweep(make, {"epsilon": [0.1, 0.9]}, steps=48)
    mapped = jax.vmap(final, (0, None, None))(jnp.array([0.1, 0.9]), *jaxq.replay_keys(steps=3))
    assert_allclose(mapped, swept.theta[:, 0], atol=1e-3)
    assert abs(mapped[0] - mapped[1]).max() > 0.01
