"""Networks: values and Jacobians against NumPy, models from Flax and Equinox, and accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from replay import GAMMA, MODEL, jit, scan

import jaxq
from jaxq.mdps import garnet, six_state
from jaxq.qlearning.sources.environment import Transition
from jaxq.sa.sample import Traits
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem

SCALE = 3.0
THETA = np.random.default_rng(0).normal(size=5 * 4 + 4 + 4 * 3 + 3)


def forward(theta, x):
    """Q(x, ·) [3] and its gradients [3, d], for four tanh units on `MODEL`."""
    first, bias, last, offset = np.split(theta, [20, 24, 36])
    last, hidden = last.reshape(4, 3), np.tanh(first.reshape(5, 4)[x] + bias)
    gradients = []
    for unit in np.eye(3):
        back = last @ unit * (1 - hidden**2)
        parts = [np.outer(np.eye(5)[x], back), back, np.outer(hidden, unit), unit]
        gradients.append(np.concatenate(parts, axis=None))
    return SCALE * (hidden @ last + offset), SCALE * np.array(gradients)


def factors(theta, t):
    (now, zetas), (after, slopes) = (
        forward(theta, t.observation),
        forward(theta, t.next_observation),
    )
    best = np.where(MODEL.allowed[t.next_observation], after, np.inf).argmin()
    gamma, zeta = GAMMA * (not t.terminal), zetas[t.action]
    return zeta, t.cost + gamma * after[best] - now[t.action], gamma * slopes[best] - zeta


def with_costs(mdp, scale):
    return jaxq.MDP.from_outcomes(
        mdp.probabilities,
        mdp.next_states,
        scale * mdp.costs,
        discount=mdp.discount,
        allowed=mdp.allowed,
    )


def relative_error(q_values, mdp):
    best = jaxq.solve(mdp).q_values[mdp.allowed]
    return abs(np.asarray(q_values)[..., mdp.allowed] - best).max(-1) / abs(best).max()


def test_q_values_are_the_forward_pass():
    learner = jaxq.q_learning(MODEL, q=jaxq.MLP((4,), scale=SCALE))
    thetas = np.stack([THETA, -THETA / 2])
    expected = [[forward(theta, x)[0] for x in range(5)] for theta in thetas]
    expected = np.where(MODEL.allowed, expected, np.inf)
    np.testing.assert_allclose(learner.q_values(thetas), expected, atol=1e-5)


def test_a_deep_network_takes_inputs_and_an_activation():
    q = jaxq.MLP((1, 1), activation=jax.nn.relu, inputs=np.arange(5), scale=2)
    table = jaxq.q_learning(MODEL, q=q).q.table(np.array([1.0, -1, -1, 2, 1, 2, 3, 0, 0, 1]))
    hidden = np.array([2, 2, 1, 0, 0])  # relu(2 − relu(x − 1))
    np.testing.assert_allclose(table, 2 * (np.outer(hidden, [1, 2, 3]) + np.array([0, 0, 1])))


@pytest.mark.parametrize("full", [False, True], ids=["fixed zeta", "full"])
def test_jacfwd_gives_the_factored_or_the_full_jacobian(full):
    move, v = Transition(1, 2, 0.7, 2, False), THETA[::-1].copy()

    def measure(theta):
        sample = learner.sample(theta, move)
        products = [product(v) for product in (sample.jvp, sample.vjp)]
        return sample.f, sample.jacobian(), *products

    with jax.enable_x64(True):
        learner = jaxq.q_learning(MODEL, q=jaxq.MLP((4,), scale=SCALE, full_jacobian=full))
        f, jacobian, right, left = map(np.asarray, jit(measure)(THETA))
    zeta, difference, slope = factors(THETA, move)
    expected = np.outer(zeta, slope)
    if full:
        for j, h in enumerate(1e-5 * np.eye(len(v))):
            change = factors(THETA + h, move)[0] - factors(THETA - h, move)[0]
            expected[:, j] += difference * change / 2e-5
        assert abs(expected - np.outer(zeta, slope)).max() > 1
    np.testing.assert_allclose(f, difference * zeta, atol=1e-10)
    np.testing.assert_allclose(jacobian, expected, atol=1e-6)
    np.testing.assert_allclose([right, left], [expected @ v, v @ expected], atol=1e-5)


def inverse_metric(moments):
    return np.linalg.inv(moments / np.trace(moments) + 1e-3 * np.eye(len(moments)))


def ridge_inverse(matrix, weight, regularization):
    """(λI + AᵀKA)⁻¹AᵀK, with K the weight."""
    normal = matrix.T @ weight @ matrix
    ridge = regularization * np.trace(normal) * np.eye(len(matrix))
    return np.linalg.solve(ridge + normal, matrix.T @ weight)


@pytest.mark.parametrize("whiten", [None, True], ids=["plain", "whitened"])
@pytest.mark.parametrize("factored", [True, False], ids=["factors", "jacfwd"])
def test_zap_follows_its_equations(factored, whiten):
    rule = jaxq.Zap(0.05, block=25, regularization=1e-4, whiten=whiten)
    with jax.enable_x64(True):
        learner = jaxq.q_learning(MODEL, q=jaxq.MLP((4,), scale=SCALE), rule=rule, theta0=THETA)
        assert learner.rule.form.factored
        learner = learner._replace(
            rule=learner.rule._replace(form=learner.rule.form._replace(factored=factored))
        )
        _, (thetas, moves) = scan(learner, 200)
    moves = [Transition(*fields) for fields in zip(*moves[:5], strict=True)]
    theta, estimate, moments = THETA, 0, 0
    for k in range(1, 9):
        block = [factors(theta, move) for move in moves[25 * k - 25 : 25 * k]]
        zetas, differences, slopes = map(np.array, zip(*block, strict=True))
        estimate += k**-0.85 * (zetas.T @ slopes / 25 - estimate)
        moments += k**-0.85 * (zetas.T @ zetas / 25 - moments)
        weight = inverse_metric(moments) if whiten else np.eye(len(theta))
        theta = theta - 0.05 * ridge_inverse(estimate, weight, 1e-4) @ zetas.T @ differences / 25
        np.testing.assert_allclose(thetas[25 * k - 1], theta, atol=1e-8)


def test_zap_whitens_for_a_network_unless_it_is_told_how_to_regularize():
    def bound(traits, **options):
        rule = jaxq.Zap(**options).bind(traits)
        assert rule.bind(traits).whiten is rule.whiten
        return rule.whiten

    network, features = Traits(9, rank_one=True), Traits(9, linear=True, rank_one=True)
    table = Traits(9, tabular=True, linear=True, rank_one=True, transitions=20)
    assert bound(network) is bound(network, block=7) is bound(table, whiten=True) is True
    assert bound(network, regularization=1e-6) is bound(network, whiten=False) is None
    assert bound(features) is bound(table, block=7) is bound(Traits(9)) is None
    with pytest.raises(ValueError, match=r"full_jacobian.*Leave out whiten"):
        bound(Traits(9), whiten=True)
    with pytest.raises(TypeError, match="whiten must be True, False or None"):
        jaxq.Zap(whiten=1e-3)


def test_the_theory_knows_the_whitened_gain():
    """With one action, costs of 0 and independent states, A and Σ_Δ are sums over two states."""
    law, features, gamma = np.array([0.9, 0.1]), np.array([[1.0, 0], [1, 0.2]]), 0.5
    mdp = jaxq.MDP.from_outcomes(
        np.tile(np.repeat(law, 2) / 2, (2, 1, 1)),
        np.tile([0, 0, 1, 1], (2, 1, 1)),
        np.tile([1.0, -1, 1, -1], (2, 1, 1)),
        discount=gamma,
    )
    rule = jaxq.Zap(jaxq.PowerLaw(1, 0.5), block=1, regularization=0.01, whiten=True)
    learner = jaxq.q_learning(mdp, q=jaxq.Linear(features[:, None]), rule=rule)
    mean, moments = law @ features, features.T * law @ features
    matrix = gamma * np.outer(mean, mean) - moments
    gain = -ridge_inverse(matrix, inverse_metric(moments), 0.01)
    wanted = scipy.linalg.solve_continuous_lyapunov(gain @ matrix, -gain @ moments @ gain.T)
    np.testing.assert_allclose(jaxq.theory.covariance(learner), wanted, rtol=1e-5)


@pytest.mark.parametrize("limit", [None, 3], ids=["ends", "time limit"])
def test_the_theory_knows_the_second_moments_of_a_trace(limit):
    """Two states in turn, with an end after either at chance ½: sum over the ages of an episode."""
    mdp = jaxq.MDP.from_outcomes(
        np.full((2, 1, 2), 0.5),
        [[[1, 1]], [[0, 0]]],
        np.ones((2, 1, 2)),
        terminal=[[[0, 1]]] * 2,
        discount=0.9,
        initial=[1, 0],
        time_limit=limit,
    )
    features, trace, wanted = np.array([[1.0, 2], [-3, 1]]), 0, 0
    chances = 0.5 ** np.arange(limit or 60)
    for age, chance in enumerate(chances / chances.sum()):
        trace = 0.9 * 0.8 * trace + features[age % 2]
        wanted += chance * np.outer(trace, trace)
    learner = jaxq.q_learning(mdp, q=jaxq.Linear(features[:, None]), target=jaxq.Traces(0.8))
    np.testing.assert_allclose(Point(Problem(learner), np.zeros(2)).moments, wanted, rtol=1e-6)


def from_flax():
    nn = pytest.importorskip("flax.linen")
    model = nn.Sequential([nn.Embed(3, 6), jnp.tanh, nn.Dense(2)])
    q = jaxq.Nonlinear(lambda key: model.init(key, jnp.int32(0)), model.apply, inputs=np.arange(3))
    return q, model.apply, 3 * 6 + 6 * 2 + 2


def from_equinox():
    equinox = pytest.importorskip("equinox")
    q = jaxq.Nonlinear(
        lambda key: equinox.nn.MLP(3, 2, 6, 1, activation=jnp.tanh, key=key),
        lambda model, x: model(x),
    )
    return q, lambda model, x: model(jnp.eye(3)[x]), 3 * 6 + 6 + 6 * 2 + 2


@pytest.mark.parametrize(
    ("build", "rule"),
    [
        (from_flax, jaxq.ZapZero()),
        (from_equinox, jaxq.Zap()),
        pytest.param(from_flax, jaxq.Zap(), marks=pytest.mark.slow),
        pytest.param(from_equinox, jaxq.ZapZero(), marks=pytest.mark.slow),
    ],
)
def test_a_model_from_another_library_learns_and_comes_back(build, rule):
    (q, call, dimension), mdp = build(), garnet(3, 2, 2, discount=0.5)
    learner = jaxq.q_learning(mdp, q=q, rule=rule)
    result = jaxq.run(learner, steps=150_000 if isinstance(rule, jaxq.ZapZero) else 30_000)
    assert result.theta.shape == (1, dimension)
    assert relative_error(result.q_values, mdp).max() < 0.03
    tabulate = jit(lambda theta: jax.vmap(lambda x: call(q.parameters(theta), x))(jnp.arange(3)))
    np.testing.assert_allclose(tabulate(result.theta[0]), result.q_values[0], atol=1e-5)


def test_leaves_that_are_not_floating_point_stay_fixed():
    def init(key):
        return {"weights": jnp.ones((5, 3)), "order": np.array([2, 0, 1]), "name": "table"}

    q = jaxq.Nonlinear(init, lambda p, x: (x @ p["weights"])[p["order"]], scale=2)
    table = jaxq.q_learning(MODEL, q=q).q.table(np.arange(15.0))
    np.testing.assert_allclose(table, 2 * np.arange(15).reshape(5, 3)[:, [2, 0, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jaxq.Zap(), jaxq.ZapZero()], ids=["Zap", "ZapZero"])
@pytest.mark.parametrize(
    "models",
    [
        [with_costs(six_state(0.8), scale) for scale in (1e-6, 1, 1e6)],
        [with_costs(garnet(5, 2, 3, discount=0.8, seed=300 + k), 100.0**k) for k in range(4)],
    ],
    ids=["six states", "random"],
)
def test_eight_units_reach_the_optimal_q_at_any_scale_of_costs(rule, models):
    result = jaxq.sweep(
        lambda model: jaxq.q_learning(models[model], q=jaxq.MLP(hidden=(8,)), rule=rule),
        {"model": range(len(models))},
        steps=100_000,
    )
    for mdp, q_values in zip(models, result.q_values, strict=True):
        assert relative_error(q_values, mdp).max() < 0.03


@pytest.mark.slow
def test_zap_does_not_stall_near_a_discount_of_1():
    """Without whitening, the median error is then about 40%."""
    mdp = six_state(0.99)
    result = jaxq.run(jaxq.q_learning(mdp, q=jaxq.MLP((8,))), steps=100_000, runs=6)
    assert relative_error(result.q_values, mdp).max() < 0.08


@pytest.mark.slow
def test_zap_balances_the_pole_with_no_setting_given():
    """Of runs this long about 90% succeed, and under half do without whitening."""
    ranges = np.array([2.4, 2, 0.2, 2])
    cartpole = jaxq.from_gymnax("CartPole-v1", observe=lambda x: x / ranges)
    learner = jaxq.q_learning(cartpole, q=jaxq.MLP((12,)), policy=jaxq.EpsilonGreedy(0.4))
    theta = jaxq.run(learner, steps=50_000, runs=16).theta
    assert (jaxq.greedy_returns(learner, theta, episodes=20).mean(-1) >= 475).sum() >= 11


def zeros(key):
    return jnp.zeros(3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jaxq.MLP(8), TypeError, r"hidden=\(8,\)"),
        (lambda: jaxq.MLP((8, 0)), ValueError, "hidden width"),
        (lambda: jaxq.MLP(activation="relu"), TypeError, "activation"),
        (lambda: jaxq.MLP(scale=0), ValueError, "scale"),
        (lambda: jaxq.MLP(inputs=np.ones((4, 2))), ValueError, "one row for each state"),
        (lambda: jaxq.MLP(inputs=np.full((5, 2), np.nan)), ValueError, "finite"),
        (lambda: jaxq.Nonlinear(zeros, None), TypeError, "two functions"),
        (lambda: jaxq.Nonlinear(zeros, lambda p, x: p[:2]), ValueError, r"\[3\], but gave \[2\]"),
        (lambda: jaxq.Nonlinear(zeros, lambda p, x: (p, p)), ValueError, "gave a tuple"),
        (lambda: jaxq.Nonlinear(lambda key: {}, lambda p, x: x), ValueError, "nothing to learn"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        jaxq.q_learning(MODEL, q=build())


def linen_with_statistics():
    import flax.linen as nn

    model = nn.Sequential([nn.Dense(3), nn.BatchNorm(use_running_average=True), nn.Dense(4)])
    return jaxq.Nonlinear(lambda key: model.init(key, jnp.zeros(6)), model.apply)


def nnx_with_statistics():
    from flax import nnx

    def build(key):
        rngs = nnx.Rngs(key)
        norm = nnx.BatchNorm(3, use_running_average=True, rngs=rngs)
        return nnx.Sequential(nnx.Linear(6, 3, rngs=rngs), norm, nnx.Linear(3, 4, rngs=rngs))

    graph, _ = nnx.split(build(0))
    return jaxq.Nonlinear(lambda key: nnx.state(build(key)), lambda p, x: nnx.merge(graph, p)(x))


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (linen_with_statistics, {"rule": jaxq.Zap(block=10)}),
        (linen_with_statistics, {"rule": jaxq.Optax(optax.adamw(0.1)), "target": jaxq.Double()}),
        (nnx_with_statistics, {"rule": jaxq.RobbinsMonro(0.001)}),
    ],
)
@pytest.mark.slow
def test_batch_statistics_stay_fixed_and_all_else_is_learned(network, options):
    learner = jaxq.q_learning(jaxq.mdps.six_state(), q=network(), **options)
    record = jaxq.Record("theta", at=[0, 300])
    first, last = jaxq.run(learner, steps=300, record=record).records["theta"][0]
    twins = len(first) // 49  # the layers hold 21 and 16, and the normalisation 12
    assert first[first == last].tolist() == [0, 0, 0, 1, 1, 1] * twins
