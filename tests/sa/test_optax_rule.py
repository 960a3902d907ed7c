"""An Optax optimiser as a rule, against Adam and plain descent in NumPy."""

import jax
import numpy as np
import optax
import pytest
from replay import MODEL, assert_follows

import jaxq


def test_descent_gets_minus_f_and_its_schedule_counts_from_zero():
    def increment(theta, s):
        return 2.0 ** -min(s.n + 1, 4) * s.difference(theta) * s.psi

    schedule = optax.exponential_decay(0.25, 1, 0.5, end_value=2**-4)
    assert_follows(increment, rule=jaxq.Optax(optax.sgd(schedule)))


def test_adam_with_weight_decay_sees_theta():
    mean, square = np.zeros((2, 4))

    def increment(theta, s):
        f = s.difference(theta) * s.psi
        mean[:], square[:] = 0.9 * mean + 0.1 * f, 0.999 * square + 0.001 * f**2
        size = np.sqrt(square / (1 - 0.999**s.n)) + 1e-8
        return 0.01 * (mean / (1 - 0.9**s.n) / size - 0.1 * theta)

    assert_follows(increment, "dense", rule=jaxq.Optax(optax.adamw(0.01, weight_decay=0.1)))


def test_a_learning_rate_can_be_swept():
    def make(rate):
        rule = jaxq.Optax(optax.sgd(rate))
        return jaxq.root_finding(lambda theta, _: 1 - theta, jax.random.normal, [0.0], rule=rule)

    rates = np.array([0.01, 0.1])
    result = jaxq.sweep(make, {"rate": rates}, steps=20)
    np.testing.assert_allclose(result.theta[:, 0, 0], 1 - (1 - rates) ** 20, rtol=1e-5)


def test_what_cannot_serve_is_refused():
    with pytest.raises(TypeError, match="gradient transformation"):
        jaxq.Optax(optax.adam)
    with pytest.raises(ValueError, match="no loss"):
        jaxq.q_learning(MODEL, rule=jaxq.Optax(optax.lbfgs()))


def test_lookahead_is_refused_with_the_reason():
    rule = jaxq.Optax(optax.lookahead(optax.sgd(0.1), 5, 0.5))
    with pytest.raises(ValueError, match="parameters of a type of its own"):
        jaxq.q_learning(jaxq.mdps.six_state(), rule=rule)
