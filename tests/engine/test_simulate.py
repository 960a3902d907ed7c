import jax
import jax.numpy as jnp
import numpy as np
import pytest
from walks import Walk, path

import jaxq

KEY = jax.random.key(3)
SIX = jaxq.mdps.six_state()


def test_it_is_run_0_of_the_same_seed():
    learner, record = jaxq.q_learning(SIX), jaxq.Record("error", "theta", every=100)
    state, seen = jaxq.simulate(learner, KEY, steps=1000, record=record)
    result = jaxq.run(learner, steps=1000, seed=3, record=record)
    assert (seen["error"].shape, state.steps) == ((10,), 1000)
    for name, values in seen.items():
        np.testing.assert_allclose(values, result.records[name][0], rtol=1e-5)


@pytest.mark.parametrize(
    "times", [{"every": 7}, {"every": 10}, {"per_decade": 3}, {"at": [0, 4, 6]}, {"at": [0]}]
)
def test_records_fall_at_their_steps(times):
    record = jaxq.Record("theta", count=lambda state: state.count, **times)
    state, seen = jaxq.simulate(Walk(), jax.random.PRNGKey(3), steps=30, record=record)
    thetas = np.vstack([[0, 0], path(Walk(), jaxq.replay_keys(steps=30, seed=3))])
    np.testing.assert_array_equal(seen["count"], record.times(30))
    np.testing.assert_allclose(seen["theta"], thetas[record.times(30)], atol=1e-5)
    np.testing.assert_allclose(state.theta, thetas[-1], atol=1e-5)


def test_it_composes_with_jit_and_vmap_and_the_learner_may_be_an_argument():
    def last_error(learner, key):
        return jaxq.simulate(learner, key, steps=50, record="theta")[1]["theta"][-1]

    learner, keys = jaxq.q_learning(SIX), jax.vmap(jax.random.key)(jnp.arange(3))
    found = jax.jit(jax.vmap(last_error, (None, 0)))(learner, keys)
    wanted = [jaxq.run(learner, steps=50, seed=seed).theta[0] for seed in range(3)]
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
    assert jaxq.simulate(learner, KEY, steps=5)[1] == {}


def test_its_gradient_is_that_of_the_closed_form():
    """With one pair, cost 1 and γ = ½, the error after n steps is 2(1 − α/2)ⁿ."""
    mdp = jaxq.MDP([[[1.0]]], [[1.0]], discount=0.5)

    def errors(alpha):
        learner = jaxq.q_learning(mdp, rule=jaxq.Watkins(alpha))
        return jaxq.simulate(learner, KEY, steps=10, record=jaxq.Record("error", at=[3, 10]))[1]

    n = np.array([3, 10])
    slopes = jax.jit(jax.jacrev(errors))(0.2)["error"]
    np.testing.assert_allclose(slopes, -n * 0.9 ** (n - 1), rtol=1e-5)


def test_an_error_is_refused_where_the_model_is_traced_and_so_cannot_be_solved():
    def errors(learner):
        return jaxq.simulate(learner, KEY, steps=5, record="error")

    with pytest.raises(TypeError, match="Close over the model"):
        jax.jit(errors)(jaxq.q_learning(SIX))


@pytest.mark.parametrize(
    ("key", "steps", "message"),
    [(0, 5, "one JAX random key"), (jax.random.split(KEY), 5, "jax.vmap"), (KEY, 0, "steps must")],
)
def test_bad_input_names_its_cause(key, steps, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxq.simulate(Walk(), key, steps=steps)
