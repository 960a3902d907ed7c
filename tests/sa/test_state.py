"""A state can be read and changed by hand, and says when rounding has spoilt it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxq

GARNET = jaxq.mdps.garnet(3, 2, 2)
KEY = jax.random.key(0)


@pytest.mark.parametrize("parts", [{}, {"q": jaxq.MLP(()), "rule": jaxq.Optax(optax.sgd(0.1))}])
def test_a_state_takes_a_new_theta_and_its_average_keeps_the_past(parts):
    learner = jaxq.q_learning(GARNET, average_from=0, **parts)
    state, step, thetas = learner.init(KEY), jax.jit(learner.step), []
    for n, key in enumerate(jax.random.split(KEY, 6)):
        if n == 3:
            state = state._replace(theta=np.full(state.theta.shape, 7))
            assert (state.theta == 7).all()
        thetas.append((state := step(state, key)[0]).theta)
    assert np.sum(thetas[3] == 7) >= len(thetas[3]) / 2
    assert_allclose(state.theta_average, np.mean(thetas, 0), atol=1e-5)


def test_an_unknown_field_and_a_wrong_shape_are_refused():
    state = jaxq.q_learning(GARNET).init(KEY)
    with pytest.raises(TypeError, match="no field 'thetas'"):
        state._replace(thetas=0)
    with pytest.raises(ValueError, match=r"shape \[6\], not \[5\]"):
        state._replace(theta=jnp.zeros(5))


def test_the_released_names_still_read_the_state():
    learner = jaxq.q_learning(GARNET, policy=jaxq.Novelty(), target=jaxq.TargetNetwork())
    state = learner.step(learner.init(KEY), KEY)[0]
    assert state.chain.policy.visits.sum() == state.chain.visits.sum() == 1
    assert (state.chain.memory.shape, state.chain.trace) == ((6,), None)
    walk = jaxq.root_finding(lambda at, x: x - at, lambda x, key: x + 1, [0.0], sample0=0.0)
    assert walk.step(walk.init(KEY), KEY)[0].chain == 1


def test_the_default_zap_on_a_table_shows_its_step_size():
    rule = jaxq.q_learning(GARNET, rule=jaxq.Zap()).rule
    assert (rule.step_size(4), repr(rule)) == (0.25, "Zap(sparse=True)")
    features = jaxq.q_learning(GARNET, q=jaxq.Linear(np.ones((3, 2, 1))), rule=rule).rule
    assert features.step_size(4) != 0.25


def test_steps_that_rounding_would_bias_get_a_warning_unless_they_are_compensated():
    def run(**options):
        rule = jaxq.Watkins(jaxq.PowerLaw(1, 1, delay=1e6), **options)
        return jaxq.run(jaxq.q_learning(GARNET, rule=rule), steps=10)

    with pytest.warns(UserWarning, match="rounding.*compensated=True"):
        run()
    with warnings.catch_warnings(action="error"):
        run(compensated=True)
        jaxq.run(jaxq.q_learning(GARNET, rule=jaxq.Watkins()), steps=10**5)
        with jax.enable_x64(True):
            run()


def test_a_long_run_of_speedy_gets_a_warning():
    with pytest.warns(UserWarning, match="rounding.*X64"):
        jaxq.run(jaxq.q_learning(jaxq.mdps.six_state(), rule=jaxq.Speedy()), steps=10**7)


@pytest.mark.slow
def test_sparse_zap_does_not_drift_between_the_solves_of_a_long_run():
    mdp, times = jaxq.mdps.six_state(), [50_000_000, 55_000_000, 60_000_000, 65_000_000]
    learner, right = jaxq.q_learning(mdp, rule=jaxq.Zap()), jaxq.solve(mdp).q_values[mdp.allowed]
    thetas = jaxq.run(learner, steps=times[-1], record=jaxq.Record("theta", at=times)).records
    noise = np.sqrt(np.diag(jaxq.theory.optimal_covariance(learner)).max() / times[0])
    assert abs(thetas["theta"] - right).max() < 4 * noise
