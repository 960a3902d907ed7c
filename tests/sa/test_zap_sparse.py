"""Zap's sparse form against the model counted in NumPy from the very same samples."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import jaxq
from jaxq import mdps
from jaxq.mdps.solvers import greedy_actions
from jaxq.sa.rules.zap import Counts

STEPS = 2**13  # the end of a block, for each model here


def episodic(seed=0):
    """With forbidden pairs, ends, and two costs for one successor."""
    rng, shape = np.random.default_rng(seed), (7, 3, 4)
    allowed = np.ones(shape[:2], bool)
    allowed[::2, 1] = False
    outcomes = (
        rng.dirichlet([2] * 4, shape[:2]),
        rng.integers(7, size=shape),
        rng.normal(size=shape),
    )
    ends = rng.random(shape) < 0.1
    return jaxq.MDP.from_outcomes(*outcomes, terminal=ends, allowed=allowed, discount=0.97)


def counted_q(mdp, moves, next_value):
    """Value iteration on the samples themselves. A pair that was never tried has +inf."""
    x, u, cost, following, ends = map(np.asarray, moves[:5])
    visits, totals, chances = (
        np.zeros((*mdp.allowed.shape, *n)) for n in ((), (), [len(mdp.allowed)])
    )
    np.add.at(visits, (x, u), 1)
    np.add.at(totals, (x, u), cost)
    np.add.at(chances, (x, u, following), ~ends)
    q = np.where(visits > 0, 0, np.inf)
    for _ in range(2000):
        onward = np.where(visits.any(1), next_value(q), 0)
        q = np.where(
            visits > 0, (totals + mdp.discount * chances @ onward) / visits.clip(1), np.inf
        )
    return q


def both(learner, steps=STEPS, **options):
    """Q from `run`, and the transitions that it drew."""
    keys = jaxq.replay_keys(steps=steps)
    plain = jaxq.q_learning(learner.mdp)
    moves = jax.lax.scan(plain.step, plain.init(keys[0]), keys[1])[1]
    return jaxq.run(learner, steps=steps, **options), moves


class Halfway(jaxq.Target):
    def next_value(self, q_values, allowed):
        return (q_values.min(where=allowed, initial=jnp.inf) + q_values.mean(where=allowed)) / 2


def least(q):
    return q.min(1)


TARGETS = {
    "greedy": (jaxq.Greedy(), least),
    "relative": (jaxq.Relative(), least),
    "soft": (jaxq.Soft(0.5), lambda q: -0.5 * logsumexp(-2 * q, 1)),
    "evaluate": (jaxq.Evaluate([2] * 7), lambda q: q[:, 2]),
    "own": (Halfway(), lambda q: (q.min(1) + q.mean(1, where=np.isfinite(q))) / 2),
}


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("greedy", "native"),
        ("own", "xla"),
        *(pytest.param(x, "native", marks=pytest.mark.slow) for x in list(TARGETS)[1:4]),
    ],
)
def test_it_is_the_counted_models_solution(name, engine):
    mdp, (target, next_value) = episodic(), TARGETS[name]
    result, moves = both(jaxq.q_learning(mdp, target=target, rule=jaxq.Zap()), engine=engine)
    np.testing.assert_allclose(result.q_values[0], counted_q(mdp, moves, next_value), atol=2e-4)


@pytest.mark.slow
def test_pairs_outside_the_policy_stay_at_their_start_in_the_counted_model():
    mdp = mdps.garnet(6, 2, 3, seed=1)
    law = np.array([[1, 0]] * 2 + [[0.5, 0.5]] * 4)
    learner = jaxq.q_learning(mdp, policy=jaxq.Oblivious(law), rule=jaxq.Zap())
    first, keys = jaxq.replay_keys(steps=STEPS + 200)

    def step(state, key):
        state, move = learner.step(state, key)
        return state, (state.theta, move)

    thetas, moves = jax.lax.scan(step, learner.init(first), keys)[1]

    def held(q):
        return np.where(law > 0, q, 0)

    wanted = held(counted_q(mdp, [x[:STEPS] for x in moves[:5]], lambda q: least(held(q)))).ravel()
    np.testing.assert_allclose(thetas[STEPS - 1], wanted, rtol=1e-4)
    np.testing.assert_allclose(thetas[-1], wanted, atol=0.002 * wanted.max())  # between solves


@jax.jit
def count_all(entries, successors):
    def add(counts, pair):
        return counts.add(*pair, 1.0, 0.5), None

    return jax.lax.scan(add, Counts.empty(50, Counts.room_for(400)), (entries, successors))[0]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(seed=st.integers(0, 10**6), distinct=st.integers(1, 1000), stride=st.integers(1, 2**20))
def test_no_count_is_lost_and_a_full_list_keeps_the_rest_as_costs(seed, distinct, stride):
    rng = np.random.default_rng(seed)
    drawn = rng.choice(rng.choice(2500, distinct, replace=False), 8000)
    counts = jax.tree.map(np.asarray, count_all(drawn // 50, drawn % 50 * stride))
    listed = np.bincount(counts.entries * 50 + counts.successors // stride, counts.times, 2500)
    refused = np.bincount(drawn, minlength=2500) - listed
    assert (refused >= 0).all()
    assert (counts.spare < 0) == refused.any()
    assert distinct > 400 or not refused.any()
    np.testing.assert_array_equal(counts.visits, np.bincount(drawn // 50, minlength=50))
    assert (counts.costs.total == counts.visits + refused.reshape(50, 50).sum(1) / 2).all()


def test_memory_follows_the_distinct_transitions_and_not_the_widest_row():
    transitions = np.zeros((500, 2, 500))
    transitions[..., 0], transitions[0, 0] = 1, 1 / 500
    learner = jaxq.q_learning(jaxq.MDP(transitions, np.ones((500, 2))), rule=jaxq.Zap())
    state = jax.eval_shape(learner.init, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(state.rule)) < 25 * (999 + 500)


@pytest.mark.slow
def test_room_that_is_not_used_delays_no_solve():
    mdp = episodic()
    result, moves = both(jaxq.q_learning(mdp, rule=jaxq.Zap(transitions=100_000)))
    np.testing.assert_allclose(result.q_values[0], counted_q(mdp, moves, least), atol=2e-4)


@pytest.mark.slow
def test_a_run_that_has_too_little_room_says_so():
    mdp, rules = mdps.garnet(10, 2, 5), [jaxq.Watkins(), jaxq.Zap(transitions=20)]
    with pytest.warns(UserWarning, match=r"more distinct transitions.*Zap\(transitions="):
        jaxq.sweep(lambda rule: jaxq.q_learning(mdp, rule=rule), {"rule": rules}, steps=2000)


def test_the_forms_are_chosen_as_documented():
    class Same(jaxq.Zap):
        pass

    class Halved(jaxq.Zap):
        def update(self, state, sample, n):
            change, state = super().update(state, sample, n)
            return change / 2, state

    def is_sparse(rule, **parts):
        return bool(jaxq.q_learning(mdps.six_state(), rule=rule, **parts).rule.sparse)

    assert is_sparse(jaxq.Zap())
    assert is_sparse(Same())
    assert not any(map(is_sparse, [Halved(), jaxq.Zap(0.1), jaxq.Zap(sparse=False)]))
    for target in (jaxq.Traces(target=jaxq.Relative()), jaxq.Double(), jaxq.Sarsa()):
        assert not is_sparse(jaxq.Zap(), target=target)
        with pytest.raises(ValueError, match="sparse form needs a table, and a target such as"):
            is_sparse(jaxq.Zap(sparse=True), target=target)


@pytest.mark.slow
def test_its_derivative_in_the_discount_is_the_counted_models():
    mdp = episodic()

    def first(discount):
        learner = jaxq.q_learning(mdp.with_discount(discount), rule=jaxq.Zap())
        return jaxq.simulate(learner, jax.random.key(0), steps=STEPS)[0].theta[0]

    values = np.asarray(jax.vmap(first)(jnp.array([0.899, 0.901])))
    assert float(jax.grad(first)(0.9)) == pytest.approx((values[1] - values[0]) / 0.002, rel=0.01)


@pytest.mark.slow
def test_the_average_and_a_checkpoint_see_the_solves(tmp_path):
    learner = jaxq.q_learning(episodic(), rule=jaxq.Zap(), average_from=100)
    whole = jaxq.run(learner, steps=900, record=jaxq.Record("theta", every=1))
    mean = whole.records["theta"][:, 100:].mean(1)
    np.testing.assert_allclose(whole.theta_average, mean, atol=1e-4)
    for steps in (300, 900):
        resumed = jaxq.run(learner, steps=steps, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.theta, whole.theta)


def toy(name, discount=0.99, **options):
    return lambda: mdps.from_gymnasium(gymnasium.make(name, **options), discount=discount)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "share"),
    [
        (toy("FrozenLake8x8-v1"), 0.95),
        (toy("Taxi-v4", is_rainy=True), 0.95),
        (mdps.river_swim, 0.99),
        (mdps.gambler, 0.75),
    ],
)
def test_its_policy_is_good_on_tables_where_watkinss_is_not(make, share):
    mdp = make()
    result = jaxq.run(jaxq.q_learning(mdp, rule=jaxq.Zap()), steps=10**6, runs=6)
    values = [mdps.evaluate_policy(mdp, q.argmin(1)) @ mdp.initial for q in result.q_values]
    assert np.median(values) / (jaxq.solve(mdp).values @ mdp.initial) >= share


@pytest.mark.slow
def test_without_a_discount_it_recovers_from_a_model_with_no_way_out():
    """For thousands of steps no run has seen the goal, and the counted totals are infinite."""
    result = jaxq.run(
        jaxq.q_learning(toy("CliffWalking-v1", 1)(), rule=jaxq.Zap()), steps=10**5, runs=32
    )
    assert result.measures["error"].max() < 1e-3


@pytest.mark.slow
def test_without_a_discount_a_free_loop_keeps_no_lucky_estimate():
    """Watkins sticks at 1 here, and its policy waits for ever."""
    mdp = toy("FrozenLake-v1", 1)()
    with pytest.warns(UserWarning, match="free loop"):
        learner = jaxq.q_learning(mdp, rule=jaxq.Zap())
    q_values = jaxq.run(learner, steps=10**6, runs=8).q_values
    learned = -q_values[:, 0].min(1).astype(float)
    assert learned.mean() == pytest.approx(14 / 17, abs=4 * learned.std() / 8**0.5)
    values = [-mdps.evaluate_policy(mdp, greedy_actions(mdp, q))[0] for q in q_values]
    assert np.median(values) == pytest.approx(14 / 17)


@pytest.mark.slow
def test_the_infinite_value_of_a_trap_is_not_taken_for_divergence():
    mdp = jaxq.MDP(
        np.eye(3)[[[1, 2], [1, 1], [2, 2]]], [[1, 1], [0, 0], [1, 1]], 1, initial=[1, 0, 0]
    )
    result = jaxq.run(jaxq.q_learning(mdp, rule=jaxq.Zap()), steps=10**6)
    assert result.q_values[0, 0, 0] == pytest.approx(1)
    assert result.q_values[0, 0, 1] > 1e5
    assert not result.diverged.any()


@pytest.mark.slow
@pytest.mark.parametrize("mdp", [mdps.six_state(0.99), mdps.garnet(75, 4, 3, discount=0.7)])
def test_its_covariance_is_the_optimal_one(mdp):
    steps, learner = 200_000, jaxq.q_learning(mdp, rule=jaxq.Zap())
    best = jaxq.solve(mdp).q_values[mdp.allowed]
    misses = jaxq.run(learner, steps=steps, runs=64).theta - best
    ratios = steps * (misses**2).sum(1) / np.trace(jaxq.theory.optimal_covariance(learner))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / 8)


def test_an_action_that_is_never_tried_keeps_its_start_as_under_any_rule():
    """Its Q stays at 0, the least, so the other's is just its cost."""
    mdp = jaxq.MDP([[[1.0], [1.0]]], [[3.0, 1.0]], 0.9)
    learner = jaxq.q_learning(mdp, policy=jaxq.Oblivious([1, 0]), rule=jaxq.Zap())
    np.testing.assert_allclose(jaxq.run(learner, steps=STEPS).theta[0], [3, 0], atol=1e-4)
