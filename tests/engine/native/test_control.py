"""Branches, loops and samplers, where the runs that share a register part ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import check
from jax import lax, random

COUNTS = np.int32([-3, 0, 1, 2, 3, 5, 6, 7, 9, 27, 2])


def rows(size):
    return np.random.default_rng(0).integers(-9, 10, (len(COUNTS), size)).astype(np.float32)


@pytest.mark.parametrize("size", [3, 21])
def test_branches(size):
    def kept(table, x, n):
        changed = lax.cond(n > 2, lambda x: x.at[n].add(1), lambda x: x, x + 1)
        return changed, lax.cond(n > 4, lambda a, b: (b, a), lambda a, b: (a, b), changed, x), x

    functions = {
        "switch": lambda table, x, n: lax.switch(n, [jnp.flip, jnp.cumsum, lambda x: x * x[0]], x),
        "kept": kept,
        "kept twice": lambda table, x, n: lax.cond(
            n > 2, lambda y: (y, y), lambda y: (-y, y[::-1]), 2 * x
        ),
        "shared": lambda table, x, n: lax.cond(
            n > 2, lambda t: (t, t.sum()), lambda t: (x, t[0]), table + 1
        ),
        "agreed": lambda table, x, n: lax.cond(table[0] > 0, lambda: x.at[n].set(0), lambda: table),
        "nested": lambda table, x, n: lax.cond(
            n > 1, lambda: lax.cond(n > 5, lambda: x.sum(), lambda: x.max()), lambda: x[n]
        ),
    }
    check(functions, [rows(size), COUNTS], [rows(size)[1]], packs=[1, 4, 16])


@pytest.mark.parametrize("size", [3, 21])
def test_loops(size):
    def collatz(table, x, n):
        def turn(loop):
            n, x = loop
            return jnp.where(n % 2, 3 * n + 1, n // 2), x.at[n % size].add(1)

        # For n < 1 the loop would never end, so it must not run where its branch is not taken.
        return lax.cond(
            n > 0, lambda: lax.while_loop(lambda s: s[0] != 1, turn, (n, x)), lambda: (n, x)
        )

    def scans(table, x, n):
        def turn(total, pair):
            return total * 0.5 + pair[0] * n, (total, pair[1] + x)

        return lax.scan(turn, 0.0, (x, table), reverse=True), lax.scan(turn, 1.0, (x[:0], x[:0]))

    def inner(i, y):
        return lax.fori_loop(0, i, lambda j, y: y.at[j].add(y[i]), y)

    functions = {
        "collatz": collatz,
        "scans": scans,
        "swap": lambda table, x, n: lax.fori_loop(
            0, n, lambda i, s: (s[1][::-1], s[0] + 1), (x, x)
        ),
        "reads its start": lambda table, x, n: (
            lambda y: lax.fori_loop(0, 4, lambda i, s: s + y, y)
        )(x + 1),
        "comes to vary": lambda table, x, n: lax.fori_loop(
            0, 3, lambda i, s: (s[1], x), (table, table)
        ),
        "mapped": lambda table, x, n: jax.vmap(lambda k: lax.fori_loop(0, k % 6, jnp.add, x))(
            n + jnp.arange(3)
        ),
        "nested": lambda table, x, n: lax.fori_loop(0, n % 6, inner, x),
    }
    check(functions, [rows(size), COUNTS], [rows(size)[1]], packs=[1, 4, 16], rtol=1e-6)


def test_calls_with_their_own_derivatives_are_inlined():
    def loss(x):
        return jax.checkpoint(lambda x: jax.nn.softplus(jax.nn.relu(x) - 1))(x).sum()

    functions = {"derivatives": lambda x: (jax.grad(loss)(x), jax.jacfwd(jax.nn.softmax)(x / 9))}
    batched = jax.custom_batching.sequential_vmap(lambda x: x[::-1])
    functions |= {"own batching": batched, "polynomial": lambda x: jnp.polyval(x[:4], x)}
    check(functions, [rows(12)], rtol=1e-5, atol=1e-7)


def keyed(samplers):
    return {name: lambda seed, f=f: f(random.key(seed)) for name, f in samplers.items()}


SEEDS = [np.arange(-3, 30, dtype=np.int32)]
WEIGHTS = np.float32([0.1, 0.2, 0.3, 0.4])
EXACT = {
    "keys": lambda k: random.key_data(jax.vmap(random.fold_in, (0, None))(random.split(k, 11), 5)),
    "raw keys": lambda k: random.split(random.key_data(k)),
    "bits": lambda k: (random.bits(k, (3, 7)), random.bits(k, (5,), jnp.uint8)),
    "uniform": lambda k: (random.uniform(k), random.uniform(k, (37,))),
    "randint": lambda k: random.randint(k, (3,), -4, 1000),
    "bernoulli": lambda k: (random.bernoulli(k, 0.3, (9,)), random.rademacher(k, (2,))),
    "categorical": lambda k: random.categorical(k, jnp.log(WEIGHTS)),
    "choice": lambda k: (random.choice(k, 4, p=WEIGHTS), random.choice(k, 9, (3,), replace=False)),
    "permutation": lambda k: random.permutation(k, 12),
}
ROUNDED = {
    "normal": lambda k: (random.normal(k), random.normal(k, (3, 11)), random.lognormal(k)),
    "truncated": lambda k: random.truncated_normal(k, -1, 2, (3,)),
    "correlated": lambda k: random.multivariate_normal(k, jnp.zeros(3), jnp.eye(3) + 0.5),
    "by inversion": lambda k: [
        f(k)
        for f in (random.exponential, random.gumbel, random.laplace, random.logistic, random.cauchy)
    ],
    "gamma": lambda k: (random.gamma(k, 2.5), random.gamma(k, WEIGHTS), random.beta(k, 0.5, 2.0)),
    "dirichlet": lambda k: (random.dirichlet(k, 5 * WEIGHTS), random.t(k, 4.0)),
    "counts": lambda k: (
        random.poisson(k, 3.0),
        random.poisson(k, 40.0, (2,)),
        random.geometric(k, 0.2),
    ),
    "binomial": lambda k: (random.binomial(k, 10, 0.3), random.binomial(k, 200, 0.4)),
}


@pytest.mark.parametrize("partitionable", [True, False])
def test_samplers_give_the_bits_that_jax_gives(partitionable):
    with jax.threefry_partitionable(partitionable):
        check(keyed(EXACT), SEEDS)


@pytest.mark.parametrize("name", ["poisson", pytest.param("gamma", marks=pytest.mark.slow)])
def test_a_sampler_with_a_loop_can_be_mapped_over_keys(name):
    def several(key):
        return jax.vmap(lambda own: getattr(random, name)(own, 5.0))(random.split(key, 4))

    check(keyed({name: several}), SEEDS, packs=[1, 8], rtol=1e-4)


@pytest.mark.parametrize("name", ROUNDED)
@pytest.mark.slow
def test_samplers_of_other_laws_differ_only_by_rounding(name):
    check(keyed({name: ROUNDED[name]}), SEEDS, packs=[8], rtol=1e-4, atol=1e-6)


def test_samplers_in_float64():
    with jax.enable_x64(True):
        samplers = EXACT | {"normal": ROUNDED["normal"]}
        check(keyed(samplers), SEEDS, packs=[4], rtol=1e-12)
