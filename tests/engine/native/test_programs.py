"""Random small programs, as the steps of a learner, on both engines.

They work on int32, which wraps, so the engines must agree exactly however long they run.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from jax import lax

import jaxq

# Each takes two vectors and a number, all drawn from what has been computed so far.
VECTORS = {
    "add": lambda x, y, i: x + y,
    "scale": lambda x, y, i: x * i - y,
    "divide": lambda x, y, i: x // y + x % i,
    "shift": lambda x, y, i: (x >> (y & 63)) ^ (y << 3),
    "choose": lambda x, y, i: jnp.where(x > y, x, i),
    "through floats": lambda x, y, i: (x.astype(float) / (y % 3)).astype(int),
    "reverse": lambda x, y, i: x[::-1],
    "rotate": lambda x, y, i: jnp.concatenate([x[1:], y[:1]]),
    "gather": lambda x, y, i: x[y % 50 - 20],
    "set": lambda x, y, i: x.at[i % 50 - 20].set(y[0]),
    "add at": lambda x, y, i: x.at[y[:2] % 30 - 5].add(i),
    "add all": lambda x, y, i: x.at[y % 30].add(x),
    "window": lambda x, y, i: lax.dynamic_update_slice(x, y[1:], [i % 3]),
    "outer": lambda x, y, i: jnp.outer(x, y).at[i % 9].add(x).T @ x,
    "cumsum": lambda x, y, i: jnp.cumsum(x),
    "maybe": lambda x, y, i: lax.cond(i % 3 == 0, lambda x: x.at[1].add(y[0]) + y, lambda x: x, x),
    "either": lambda x, y, i: lax.cond(i > 0, lambda: x, lambda: y),
    "repeat": lambda x, y, i: lax.fori_loop(0, i % 3, lambda k, z: z.at[k].add(y[k])[::-1], x),
    "thrice": lambda x, y, i: lax.fori_loop(0, 3, lambda k, z: z.at[k].set(y[k + 1] + z[0]), x),
}
NUMBERS = {
    "entry": lambda x, y, i: x[i % 50 - 20],
    "wild entry": lambda x, y, i: x[i],
    "dot": lambda x, y, i: x @ y,
    "place": lambda x, y, i: jnp.argmin(x) + y.max(),
    "mix": lambda x, y, i: i * 31 + x[0],
}
PLACES = st.integers(1, 6)
LINES = st.tuples(st.sampled_from([*VECTORS, *NUMBERS]), PLACES, PLACES, PLACES)


@dataclasses.dataclass(frozen=True)
class Program:
    size: int
    lines: list
    kept: tuple

    def init(self, key):
        words = jax.random.randint(key, (3, self.size), -99, 99)
        return {"a": words[0], "b": words[1], "c": words[2], "n": words[0, 0]}

    def step(self, state, key):
        vectors = [jnp.asarray(np.arange(self.size) ** 3 % 17), state["a"], state["b"], state["c"]]
        numbers = [jnp.int32(4), jax.random.bits(key).astype(int), state["n"]]
        for name, x, y, i in self.lines:
            operands = (
                vectors[-x % len(vectors)],
                vectors[-y % len(vectors)],
                numbers[-i % len(numbers)],
            )
            (vectors if name in VECTORS else numbers).append((VECTORS | NUMBERS)[name](*operands))
        a, b = (vectors[-place % len(vectors)] for place in self.kept)
        return {"a": a, "b": b, "c": vectors[-1], "n": numbers[-1]}, None


SIZES, KEPT = st.sampled_from([4, 9, 19]), st.tuples(PLACES, PLACES)
PROGRAMS = st.builds(Program, SIZES, st.lists(LINES, min_size=3, max_size=10), KEPT)


@pytest.mark.parametrize("examples", [15, pytest.param(80, marks=pytest.mark.slow)])
def test_the_engines_agree_on_random_programs(examples):
    options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    trial = given(PROGRAMS, st.sampled_from([1, 7, 33]))(assert_the_engines_agree)
    seed(examples)(settings(max_examples=examples, **options)(trial))()


def assert_the_engines_agree(program, runs):
    record = jaxq.Record(c=lambda state: state["c"] + state["n"], at=[0, 1, 2, 35])
    ours, theirs = (
        jaxq.run(program, steps=37, runs=runs, record=record, engine=engine)
        for engine in ("native", "xla")
    )
    np.testing.assert_equal((ours.final, ours.records), (theirs.final, theirs.records))
