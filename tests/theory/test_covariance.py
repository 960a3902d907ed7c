import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxq
from jaxq import PowerLaw, mdps, theory
from jaxq.sa.rules.zap.blocks import equilibrated_solve, regularized_solve

# One pair whose cost is 0 or 4: A = −(1 − γ) = −½, and Σ_Δ = 4.
COIN = jaxq.MDP.from_outcomes([[[0.5, 0.5]]], [[[0, 0]]], [[[0, 4]]], discount=0.5)


@pytest.mark.parametrize(
    ("rule", "last", "averaged"),
    [
        (jaxq.RobbinsMonro(PowerLaw(2)), 16, 32),
        (jaxq.RobbinsMonro(PowerLaw(4)), 64 / 3, 64 / 3),
        (jaxq.RobbinsMonro(PowerLaw(1)), np.inf, np.inf),
        (jaxq.RobbinsMonro(PowerLaw(3, 0.7)), 12, 16),
        (jaxq.Zap(), 16, 32),
        (jaxq.Zap(PowerLaw(2)), 64 / 3, 64 / 3),
        (jaxq.Zap(PowerLaw(0.5)), np.inf, np.inf),
        (jaxq.Zap(PowerLaw(1, 0.5), block=100, regularization=0), 0.8, 16),
        (jaxq.Zap(PowerLaw(2), block=10, regularization=1), 16, 32),
        (jaxq.ZapZero(PowerLaw(1, 1, 0.01)), 16, 32),
    ],
)
def test_one_dimension_in_closed_form(rule, last, averaged):
    learner = jaxq.q_learning(COIN, rule=rule)
    assert_allclose(theory.optimal_covariance(learner), [[16]])
    assert_allclose(theory.covariance(learner), [[last]])
    assert_allclose(theory.covariance(learner, averaged=True), [[averaged]])


@pytest.mark.parametrize("target", [jaxq.Greedy(), jaxq.Regularized(0.1)])
def test_the_block_forms_gain_is_the_one_that_zap_applies(two_solutions, target):
    rule = jaxq.Zap(PowerLaw(1, 0.5), block=1, matrix_step_size=PowerLaw(), regularization=0.05)
    learner = two_solutions(policy=None, target=target, rule=rule)
    theta = theory.equilibria(learner)[0].theta
    a = theory.jacobian(learner, theta)
    solve = equilibrated_solve if learner.rule.form.equilibrated else regularized_solve
    gain = -np.array(jax.jit(jax.vmap(solve, (None, 0, None), 1))(a, np.eye(2), 0.05), float)
    noise = gain @ theory.noise_covariance(learner, theta) @ gain.T
    expected = scipy.linalg.solve_continuous_lyapunov(gain @ a, -noise)
    assert_allclose(theory.covariance(learner, theta), expected, rtol=1e-4)


def test_the_gains_in_closed_form():
    gains = theory.scalar_gains(jaxq.q_learning(COIN))
    assert gains == pytest.approx((1, 2, 16), rel=1e-5)


@pytest.mark.parametrize("target", [jaxq.Greedy(), jaxq.Relative(), jaxq.OnPolicy()])
@pytest.mark.parametrize("power", [1, 0.7, 0])
@pytest.mark.slow
def test_watkins_gain_against_scipys_lyapunov_solver(power, target):
    mdp = mdps.garnet(50, 3, 3, discount=0.7)  # larger than one block of the solver
    learner = jaxq.q_learning(mdp, target=target, rule=jaxq.Watkins(PowerLaw(4, power)))
    theta = theory.equilibria(learner)[0].theta
    law = theory.stationary_law(learner).ravel()
    seen = np.ix_(law > 0, law > 0)
    gain = 4 * np.diag(law[law > 0] ** -power)
    drift = gain @ theory.jacobian(learner, theta)[seen] + (power == 1) * np.eye(len(gain)) / 2
    noise = gain @ theory.noise_covariance(learner, theta)[seen] @ gain
    expected = scipy.linalg.solve_continuous_lyapunov(drift, -noise)
    assert_allclose(theory.covariance(learner)[seen], expected, atol=1e-9 * expected.max())
    if power == 1:
        least = 2 / (0.5 - np.linalg.eigvals(drift).real.max())
        assert theory.diagnose(learner).least_gain == pytest.approx(least)


def test_watkins_gain_where_the_target_moves_with_a_gibbs_policy():
    parts = {"policy": jaxq.Gibbs(0.2, kappa=0.02), "target": jaxq.OnPolicy()}
    learner = jaxq.q_learning(mdps.six_state(), rule=jaxq.Watkins(PowerLaw(5)), **parts)
    theta = theory.equilibria(learner, starts=1)[0].theta
    assert_allclose(theory.mean_flow(learner, theta), 0, atol=1e-10)
    gain = 5 * np.diag(1 / theory.stationary_law(learner, theta)[learner.mdp.allowed])
    drift = gain @ theory.jacobian(learner, theta) + np.eye(18) / 2
    noise = gain @ theory.noise_covariance(learner, theta) @ gain
    expected = scipy.linalg.solve_continuous_lyapunov(drift, -noise)
    assert_allclose(theory.covariance(learner, theta), expected, rtol=1e-7)


def test_the_best_gain_beats_its_neighbours_and_not_the_optimum():
    def trace(gain):
        rule = jaxq.RobbinsMonro(PowerLaw(gain))
        return np.trace(theory.covariance(jaxq.q_learning(mdps.six_state(), rule=rule)))

    learner = jaxq.q_learning(mdps.six_state(), rule=jaxq.RobbinsMonro())
    _, best, least = theory.scalar_gains(learner)
    assert trace(best) == pytest.approx(least)
    assert np.trace(theory.optimal_covariance(learner)) < least
    assert least < min(trace(0.99 * best), trace(1.01 * best))


@pytest.mark.parametrize(("spread", "second"), [(0, 0), (1, np.inf)])
def test_a_slow_mode_is_infinite_only_if_noise_drives_it(spread, second):
    # At γ = 0 the two actions are separate means, with A = −diag(0.9, 0.1).
    costs = [[[-1, 1], [-spread, spread]]]
    mdp = jaxq.MDP.from_outcomes(np.full((1, 2, 2), 0.5), np.zeros((1, 2, 2)), costs, discount=0)
    rule, policy = jaxq.RobbinsMonro(PowerLaw(1)), jaxq.Oblivious([0.9, 0.1])
    covariance = theory.covariance(jaxq.q_learning(mdp, policy=policy, rule=rule))
    assert_allclose(np.diag(covariance), [0.9 / 0.8, second])


def test_noise_reaches_a_slow_mode_through_a_fast_one():
    # Action 1 is free of noise, but bootstraps from action 0.
    costs = [[[-1, 1], [5, 5]]]
    mdp = jaxq.MDP.from_outcomes(np.full((1, 2, 2), 0.5), np.zeros((1, 2, 2)), costs, discount=0.5)
    rule, policy = jaxq.RobbinsMonro(PowerLaw(2)), jaxq.Oblivious([0.9, 0.1])
    covariance = theory.covariance(jaxq.q_learning(mdp, policy=policy, rule=rule))
    assert_allclose(np.diag(covariance), [4 * 0.9 / 0.8, np.inf])


def test_under_gibbs_zap_nears_the_optimum_as_its_trace_of_scores_lengthens(two_solutions):
    def gap(score):
        learner = two_solutions(policy=jaxq.Gibbs(0.05, kappa=0.5), rule=jaxq.Zap(score=score))
        theta = theory.equilibria(learner, starts=2)[0].theta
        least = theory.optimal_covariance(learner, theta)
        return np.trace(theory.covariance(learner, theta)) / np.trace(least) - 1

    assert gap(None) > 10 * gap(0.9) > 0
    assert gap(1 - 1e-6) == pytest.approx(0, abs=1e-9)
