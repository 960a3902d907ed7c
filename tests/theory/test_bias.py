"""The bias under a constant step size, against exact steady states and against runs."""

import numpy as np
import own_parts
import pytest
from numpy.testing import assert_allclose

import jaxq
from jaxq import mdps, theory

MOVES = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.1, 0.9], [0.6, 0.4]]])
COSTS = np.array([[0, 2], [5, 1]])[..., None] + np.array([0.0, 1])
ENDS = np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], bool)
FEATURES = np.array([[[1, 0], [0.5, 1]], [[1, 0.5], [1, -1]]])
GAIN = np.array([[1, 0.3], [-0.2, 0.5]])


def learner(step_size=1e-4, *, time_limit=3, **options):
    following = np.broadcast_to(np.arange(2), (2, 2, 2))
    mdp = jaxq.MDP.from_outcomes(
        MOVES, following, COSTS, terminal=ENDS, discount=0.7, initial=[1, 0], time_limit=time_limit
    )
    options = {"q": jaxq.Linear(FEATURES), "rule": jaxq.RobbinsMonro(step_size)} | options
    return jaxq.q_learning(mdp, **options)


def steady_mean(moves, slopes, constants, alpha):
    """E θ under θ += α(Aθ + b), where (A, b) follow the chain `moves`. It is exact for any α."""
    count, d = constants.shape
    law = np.linalg.solve(np.eye(count) - moves.T + 1, np.ones(count))
    # The unknowns are E[θ; Φ = j], just after a step with the sample j.
    carried = np.einsum("ij,jab->jaib", moves, np.eye(d) + alpha * slopes).reshape(count * d, -1)
    parts = np.linalg.solve(np.eye(count * d) - carried, alpha * (law[:, None] * constants).ravel())
    return parts.reshape(count, d).sum(0)


def exact_bias(moves, slopes, constants, alpha):
    """The slope of that mean at α = 0, and θ*."""
    means = [steady_mean(moves, slopes, constants, k * alpha) for k in (1, 2, 3)]
    fitted = np.polyfit(alpha * np.arange(1, 4), means, 2)
    return fitted[1], fitted[2]


def test_six_states():
    mdp = mdps.six_state(0.8)
    pairs, best = np.cumsum(mdp.allowed).reshape(6, -1) - 1, jaxq.solve(mdp).policy
    x, u, k = np.nonzero(mdp.probabilities * mdp.allowed[..., None])
    y, unit = mdp.next_states[x, u, k], np.eye(18)
    chances = mdp.probabilities[x, u, k].astype(float) / mdp.allowed.sum(1)[x]
    moves = (y[:, None] == x) * chances
    zeta, slope = unit[pairs[x, u]], 0.8 * unit[pairs[y, best[y]]] - unit[pairs[x, u]]
    samples = zeta[:, :, None] * slope[:, None], zeta * mdp.costs[x, u, k, None]
    expected = exact_bias(moves / moves.sum(1, keepdims=True), *samples, 1e-3)[0]
    for rule in (jaxq.RobbinsMonro(0.05), jaxq.Watkins(0.05)):
        found = theory.bias(jaxq.q_learning(mdp, rule=rule))
        assert_allclose(found, expected, atol=1e-3)
    assert found.mean() == pytest.approx(-2.04, abs=0.005)


class Preconditioned(jaxq.Rule):
    exact: bool

    def update(self, state, sample, n):
        return 1e-4 * GAIN @ sample.f, state

    def limiting_gain(self):
        return jaxq.Gain(1e-4, matrix=lambda mean: GAIN, exact=self.exact)


@pytest.mark.parametrize(
    ("options", "decay", "eta"),
    [
        ({"target": jaxq.Traces(0.8), "rule": Preconditioned(True)}, 0.8, 0),
        pytest.param({"target": jaxq.Regularized(0.1)}, 0, 0.1, marks=pytest.mark.slow),
    ],
)
def test_features_with_episodes_against_every_history(options, decay, eta):
    built = learner(**options)
    root = theory.equilibria(built)[0]
    steps = list(np.ndindex(2, 2, 2))

    def next_ones(history):
        goes_on = 0 < len(history) < 3 and not ENDS[history[-1]]
        past, x = (history, history[-1][2]) if goes_on else ((), 0)
        return [(*past, step) for step in steps if step[0] == x]

    histories = next_ones(())
    for history in histories:
        histories += [later for later in next_ones(history) if len(later) > 1]
    moves = [[MOVES[b[-1]] / 2 * (b in next_ones(a)) for b in histories] for a in histories]
    slopes, constants, gain = [], [], GAIN if "rule" in options else np.eye(2)
    for history in histories:
        x, u, y = history[-1]
        zeta = sum((0.7 * decay) ** k * FEATURES[s[:2]] for k, s in enumerate(history[::-1]))
        slope = 0.7 * ~ENDS[x, u, y] * FEATURES[y, root.policy[y]] - FEATURES[x, u]
        slopes.append(gain @ (np.outer(zeta, slope) - eta * np.eye(2)))
        constants.append(gain @ zeta * COSTS[x, u, y])
    expected, theta = exact_bias(*map(np.array, (moves, slopes, constants)), 1e-4)
    assert_allclose(root.theta, theta, rtol=1e-6)
    assert_allclose(theory.bias(built), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"target": own_parts.Soft(1.0), "policy": own_parts.Logistic(1.0), "time_limit": None},
        {"target": jaxq.Traces(0.8, target=jaxq.Sarsa()), "policy": jaxq.Gibbs(0.1, kappa=1)},
    ],
    ids=["own parts", "Sarsa with traces"],
)
def test_runs_where_f_is_curved_and_the_policy_follows_theta(options):
    root, runs = theory.equilibria(learner(**options))[0].theta, 64
    start, sizes = {"theta0": root, "average_from": 2000}, np.array([0.03, 0.06])
    result = jaxq.sweep(
        lambda a: learner(a, **options, **start), {"a": sizes}, steps=1e6, runs=runs
    )
    small, large = (result.theta_average - root) / sizes[:, None, None]
    measured, found = 2 * small - large, theory.bias(learner(**options))
    error = measured.std(0) / runs**0.5
    assert (abs(measured.mean(0) - found) < 4.5 * error).all()
    assert (abs(found) > 10 * error).any()


def test_a_tie_is_refused_and_a_near_tie_is_warned_of():
    def close(gap):
        mdp = jaxq.MDP(np.full((2, 2, 2), 0.5), [[0, gap], [4, 9]], 0.5)
        return jaxq.q_learning(mdp, rule=jaxq.Watkins(0.1))

    with pytest.raises(ValueError, match="order √α"):
        theory.bias(close(0))
    with pytest.warns(UserWarning, match="best action of state 0"):
        theory.bias(close(0.1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step_size": jaxq.PowerLaw()}, "for a constant step size"),
        ({"rule": own_parts.HeavyBall(0.01, 0.9)}, "declares no limiting_gain"),
        ({"rule": Preconditioned(False)}, "exact=True"),
        ({"target": jaxq.TargetNetwork(7)}, "memory"),
        ({"target": jaxq.Relative()}, "memory"),
    ],
)
def test_what_is_not_covered_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        theory.bias(learner(**options))


def test_there_must_be_a_steady_state(baird):
    with pytest.raises(ValueError, match="does not attract"):
        theory.bias(baird(epsilon=0.5, rule=jaxq.RobbinsMonro(0.01)))
    with pytest.raises(ValueError, match="not an equilibrium"):
        theory.bias(learner(), theta=[1, 1])


def test_a_feature_that_is_always_zero_changes_nothing():
    padded = np.concatenate([FEATURES, 0 * FEATURES[..., :1]], -1)
    parts = {"target": jaxq.Regularized(0.5), "rule": jaxq.RobbinsMonro(1e-4)}
    mdp = jaxq.MDP(MOVES, COSTS, 0.7)
    plain, wider = (
        theory.bias(jaxq.q_learning(mdp, q=jaxq.Linear(x), **parts)) for x in (FEATURES, padded)
    )
    assert_allclose(wider, [*plain, 0], rtol=1e-4, atol=1e-9)
