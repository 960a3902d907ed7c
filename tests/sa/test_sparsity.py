"""A rule works on plain arrays, and which entries it moves is read from what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxq.sa.sparsity import with_sparse_change
from jaxq.sa.vector import Vector

GAINS = np.arange(1.0, 7, dtype=np.float32)
SPARSE = {
    "scaled": lambda f: 0.5 * f,
    "multiply": lambda f: jnp.multiply(0.5, f),
    "diagonal": lambda f: f / GAINS * GAINS[::-1],
    "negated": lambda f: -f,
    "sums": lambda f: f + f * 2 - f / 4,
    "squared": lambda f: f * f,
    "one more": lambda f: f.at[2].add(1.0),
}
DENSE = {
    "shifted": lambda f: f + 1,
    "clipped": lambda f: jnp.clip(f, -1, 1),
    "reciprocal": lambda f: 1 / (f + 9),
    "set": lambda f: f.at[1].set(3.0),
    "onto ones": lambda f: jnp.ones(6).at[1].add(f.sum()),
    "reversed": lambda f: f[::-1],
}
RULES = SPARSE | DENSE


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(sorted(RULES)), min_size=1, max_size=3), st.booleans())
def test_the_change_is_the_rules_own_and_is_sparse_if_it_only_adds_and_scales(names, repeats):
    index = np.array([1, 4, 1 if repeats else 5], np.int32)
    f = Vector.sparse(index, jnp.array([2.0, -3.0, 0.5]), distinct=not repeats)

    def rule(f):
        for name in names:
            f = RULES[name](f)
        return f

    change, state = with_sparse_change(
        lambda: (rule(f.to_array(6)), {"total": f.to_array(6).sum()})
    )
    dense = np.bincount(index, [2, -3, 0.5], 6).astype(np.float32)
    np.testing.assert_allclose(change.add_to(jnp.zeros(6)), rule(jnp.asarray(dense)), rtol=1e-5)
    assert state == {"total": -0.5}
    assert change.is_sparse or set(names) & set(DENSE)
    assert (
        not any(piece.distinct and np.size(piece.index) > 1 for piece in change.pieces)
        or not repeats
    )


def test_a_derivative_passes_through_it():
    def total(scale):
        f = Vector.sparse(jnp.int32(1), 3.0)
        return (
            with_sparse_change(lambda: (scale * f.to_array(4), None))[0].add_to(jnp.zeros(4)).sum()
        )

    assert jax.grad(total)(2.0) == 3
