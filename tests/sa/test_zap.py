"""Zap against its equations in NumPy, on singular problems, in float32, and at its optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replay import FEATURES, MODEL, assert_follows, scan

import jaxq
from jaxq.mdps import baird, baird_features, garnet, six_state
from jaxq.sa.rules.zap import blocks
from jaxq.sa.rules.zap.rank_one import blend
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector


def relative_error(q_values, mdp, counted=None):
    counted = mdp.allowed if counted is None else counted
    best = jaxq.solve(mdp).q_values[counted]
    return abs(np.asarray(q_values)[..., counted] - best).max(-1) / abs(best).max()


def rank_one_equations(start, alpha, beta):
    """Keeps Â itself and solves, where Zap keeps the inverse."""
    estimate = start.copy()

    def increment(theta, s):
        estimate[:] += beta(s.n) * (np.outer(s.psi, s.slope(theta)) - estimate)
        return -alpha(s.n) * np.linalg.solve(estimate, s.psi * s.difference(theta))

    return increment


def test_the_rank_one_form_follows_its_equations_on_a_table():
    d = MODEL.num_pairs
    estimate, periods = -np.eye(d), set()

    def increment(theta, s):
        alpha = (1 + 3 * 150 * d / (150 * d + s.n)) / (s.n + 10 * d)
        beta = (s.n + d) ** -0.85
        estimate[:] += beta * (np.outer(s.psi, s.slope(theta)) - estimate)
        direction = np.linalg.solve(estimate, s.psi * s.difference(theta))
        period = 32 if 32 * beta * d < 1 else 1
        periods.add(period)
        if s.n % period == 0:
            entry = s.n // period % d
            estimate[entry, entry] -= 1e-3 * beta**2 * d * period
        return -alpha * direction

    assert_follows(increment, rule=jaxq.Zap(sparse=False), steps=2000)
    assert periods == {1, 32}


def test_linear_q_follows_its_equations_from_the_features_covariance():
    rows = FEATURES["dense"][MODEL.allowed]
    start = -rows.shape[1] * rows.T @ rows / len(rows)
    rule = jaxq.Zap(
        jaxq.PowerLaw(delay=20), matrix_step_size=jaxq.PowerLaw(1, 0.85, 0.05), regularization=0
    )
    equations = rank_one_equations(start, lambda n: 1 / (n + 20), lambda n: min(0.05, n**-0.85))
    assert_follows(equations, "dense", rule=rule)


def test_stochastic_newton_raphson_uses_one_step_size():
    def alpha(n):
        return 1 / (n + 1)

    equations = rank_one_equations(-np.eye(MODEL.num_pairs), alpha, alpha)
    assert_follows(equations, rule=jaxq.Zap(newton_raphson=True, regularization=0))


@pytest.mark.parametrize("factored", [True, False])
def test_blocks_follow_their_equations(factored, monkeypatch):
    if not factored:
        monkeypatch.setattr("jaxq.sa.rules.zap.rule._MOST_KEPT", 0)
    rule = jaxq.Zap(jaxq.PowerLaw(delay=3), matrix_step_size=0.3, block=20, regularization=1e-3)
    bound = jaxq.q_learning(MODEL, q=jaxq.Linear(FEATURES["sparse"]), rule=rule).rule
    assert bound.form.factored == factored
    estimate, block = np.zeros((9, 9)), []

    def increment(theta, s):
        block.append((np.outer(s.psi, s.slope(theta)), s.psi * s.difference(theta)))
        if s.n % 20:
            return 0
        a, f = (np.mean(samples, 0) for samples in zip(*block[-20:], strict=True))
        estimate[:] += (1 if s.n == 20 else 0.3) * (a - estimate)
        normal = 1e-3 * (estimate**2).sum() * np.eye(9) + estimate.T @ estimate
        return -np.linalg.solve(normal, estimate.T @ f) / (s.n // 20 + 3)

    assert_follows(increment, "sparse", rule=rule)


_solve = jax.jit(blocks.regularized_solve)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 10**6), rank=st.integers(0, 5), exponent=st.integers(-25, 25))
def test_the_solve_is_the_pseudo_inverse_at_any_rank_and_scale(seed, rank, exponent):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(5, 5)))[0][:, :rank] for _ in range(2))
    matrix = left * rng.uniform(1, 2, rank) @ right.T
    f = rng.uniform(-1, 1, 5)
    found = _solve(matrix * 10.0**exponent, f * 10.0**exponent, 1e-4)
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-9) @ f, atol=0.01)


def with_unreachable_state(discount):
    """State 4 is never entered, and state 3 is left at once for ever."""
    rng = np.random.default_rng(0)
    transitions = np.zeros((5, 2, 5))
    transitions[..., :3] = rng.dirichlet([2, 2, 2], (5, 2))
    return jaxq.MDP(transitions, rng.random((5, 2)), discount, initial=np.eye(5)[3])


@pytest.mark.parametrize("block", [None, 100])
def test_pairs_that_are_never_visited_spoil_nothing(block):
    """Under this β an unvisited row of Â shrinks by e⁻²⁰⁰, far past what float32 holds."""
    mdp = with_unreachable_state(0.8)
    rule = jaxq.Zap(block=block, matrix_step_size=0.002 * (block or 1))
    learner = jaxq.q_learning(mdp, rule=rule)
    state, _ = scan(learner, 100_000, look=lambda state: None)
    q_values = learner.q_values(state.theta)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.rule))
    assert relative_error(q_values, mdp, np.indices((5, 2))[0] < 3) < 0.01
    assert (q_values[4] == 0).all()


def test_redundant_features_in_any_units_give_the_same_q():
    mdp, rng = garnet(4, 2, 3, discount=0.9, seed=1), np.random.default_rng(0)
    features = rng.normal(size=(4, 2, 12)) * np.logspace(-3, 3, 12)  # of rank 8
    features[..., 5] = 0
    tables = []
    for q in (jaxq.Linear(features), jaxq.Tabular()):
        learner = jaxq.q_learning(mdp, q=q, rule=jaxq.Zap(sparse=False))
        tables.append(learner.q_values(scan(learner, 20_000, look=lambda state: None)[0].theta))
    assert relative_error(tables[1], mdp) < 0.02
    np.testing.assert_allclose(*tables, rtol=1e-3)


@pytest.mark.parametrize("pivot", [0.0, 1e-9, -1e-9])
def test_an_update_that_makes_the_estimate_singular_stays_finite(pivot):
    slope = Vector.of(jnp.array([1 - 2 * pivot, 0.0]))  # Â = diag(−pivot, −½) afterwards
    inverse, gain = blend(-jnp.eye(2), jnp.array([-1.0, 0.0]), slope, 0.5)
    assert abs(gain[0]) == pytest.approx(100)
    assert np.isfinite(inverse).all()


@pytest.mark.slow
def test_the_float32_inverse_does_not_drift_and_forgets_damage():
    """One greedy policy, so that Â is a known weighted sum of the samples."""
    steps, beta, gamma = 200_000, 1e-4, 0.99
    mdp = garnet(6, 1, 4, discount=gamma, seed=0)
    learner = jaxq.q_learning(mdp, rule=jaxq.Zap(matrix_step_size=beta, regularization=0))

    def step(state, key):
        damage = jnp.where(state.steps == 20_000, 0.1 * jnp.eye(6) * state.rule, 0)
        return learner.step(state._replace(rule=state.rule + damage), key)

    keys = jaxq.replay_keys(steps=steps)
    state, moves = jax.lax.scan(step, learner.init(keys[0]), keys[1])
    counts = np.zeros((6, 6))
    weights = beta * (1 - beta) ** np.arange(steps)[::-1]
    np.add.at(counts, (moves.observation, moves.next_observation), weights)
    estimate = gamma * counts - np.diag(counts.sum(1))
    assert state.rule.dtype == np.float32
    np.testing.assert_allclose(state.rule, np.linalg.inv(estimate), rtol=5e-3)


@pytest.mark.slow
def test_float32_follows_float64_on_the_same_samples():
    mdp, steps, thetas = six_state(0.99), 300_000, []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            learner = jaxq.q_learning(mdp, rule=jaxq.Zap(sparse=False))
            thetas.append(scan(learner, steps, look=lambda state: None)[0].theta)
    assert [theta.dtype for theta in thetas] == [np.float32, np.float64]
    best = jaxq.solve(mdp).q_values[mdp.allowed]
    spread = np.sqrt(np.trace(jaxq.theory.optimal_covariance(learner, best)) / steps)
    assert np.linalg.norm(thetas[1] - best) < 4.5 * spread
    assert np.linalg.norm(thetas[0] - thetas[1]) < 0.1 * spread


@pytest.mark.slow
def test_it_solves_bairds_star_where_q_learning_diverges():
    mdp = baird(0.99)
    parts = {"q": jaxq.Linear(baird_features()), "policy": jaxq.Oblivious([1 / 7, 6 / 7])}
    errors = []
    for rule in (jaxq.Zap(), jaxq.RobbinsMonro(0.01)):
        learner = jaxq.q_learning(mdp, rule=rule, **parts)
        state, _ = scan(learner, 50_000, look=lambda state: None)
        errors.append(relative_error(learner.q_values(state.theta), mdp))
    assert errors[0] < 1e-3
    assert not errors[1] < 100


@pytest.mark.slow
def test_its_covariance_is_the_optimal_one():
    steps, runs, discounts = 100_000, 128, [0.8, 0.99]
    result = jaxq.sweep(
        lambda discount: jaxq.q_learning(six_state(discount), rule=jaxq.Zap(sparse=False)),
        {"discount": discounts},
        steps=steps,
        runs=runs,
    )
    for mdp, theta in zip(map(six_state, discounts), result.theta, strict=True):
        best = jaxq.solve(mdp).q_values[mdp.allowed]
        optimal = np.trace(jaxq.theory.optimal_covariance(jaxq.q_learning(mdp), best))
        ratio = steps * ((theta - best) ** 2).sum(-1).mean() / optimal
        assert ratio == pytest.approx(1, abs=4 * (2 / runs) ** 0.5)  # at worst, χ² of one degree


def test_an_oversized_problem_is_refused_before_any_work():
    def never():
        raise AssertionError("the features were factorised")

    with pytest.raises(ValueError, match=r"d = 20,000.*Use rule=jaxq.ZapZero"):
        jaxq.Zap().bind(Traits(20_000, linear=True, rank_one=True, whitening=never))
    large = garnet(5000, 4, 1)
    for q in (jaxq.Tabular(), jaxq.MLP((8,))):
        with pytest.raises(ValueError, match=r"Use rule=jaxq.ZapZero"):
            jaxq.q_learning(large, q=q, rule=jaxq.Zap(sparse=False))
        assert jaxq.q_learning(large, q=q, rule=jaxq.ZapZero()).q.dimension >= 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"newton_raphson": True, "matrix_step_size": 0.1}, "leave out matrix_step_size"),
        ({"matrix_step_size": 1.5}, "matrix_step_size"),
        ({"matrix_step_size": jaxq.PowerLaw(5, 0.85)}, "cap=1"),
        ({"step_size": -1}, "step_size"),
        ({"block": 0}, "block"),
        ({"regularization": -1e-3}, "regularization"),
        ({"score": 1.0}, "score"),
        ({"sparse": True, "block": 10}, "takes no step size"),
        ({"sparse": True, "whiten": True}, "takes no step size"),
        ({"sparse": False, "transitions": 10}, "is for the sparse form"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxq.Zap(**options)
