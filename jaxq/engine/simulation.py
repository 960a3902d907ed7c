"""`simulate`: one run as a pure function."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import checks, randomness
from jaxq.core.options import with_usual_options
from jaxq.core.types import Tree
from jaxq.engine import protocol, streams
from jaxq.engine.record import Record, as_record

Recorded = dict[str, Array]


@with_usual_options
def simulate(
    learner: protocol.Algorithm,
    key: Array,
    *,
    steps: int,
    record: Record | str | Sequence[str] | None = None,
) -> tuple[Tree, Recorded]:
    """One run of `steps` steps, as a pure function for your own `jit`, `vmap` and `grad`.

    It is a `lax.scan` of `learner.step`, so XLA compiles it. For many steps on a CPU, `run` is much
    faster.

    A gradient holds the sampled states and actions fixed, and its memory grows with the steps. To
    record an error, the model itself must not be traced, since it has to be solved.

    Args:
        learner: from `q_learning` or `root_finding`, or any object with `init` and `step`.
        key: a JAX random key. `jax.random.key(s)` gives run 0 of `run(learner, seed=s)`.
        steps: a plain whole number, up to 2³¹ − 1.
        record: a `Record`, or names to record at log-spaced steps. By default, nothing.

    Returns:
        The last state, and the records by name, each [times, ...]. `record.times(steps)` gives
        their steps.
    """
    protocol.check(learner, "learner")
    steps, record = checks.count("steps", steps), as_record(record)
    origin = randomness.words(_checked_key(key), 0)
    times = np.zeros(0, int) if record is None else record.times(steps)
    observers = {} if record is None else record._observers(learner)
    # From here on they count calls of `step`, of which several times may share one.
    steps, times = steps // protocol.stride(learner), times // protocol.stride(learner)
    times, shared = np.unique(times, return_inverse=True)
    stride = math.gcd(steps, int(np.gcd.reduce(times))) or 1

    def step(carry: tuple[Tree, Array], _: None) -> tuple[tuple[Tree, Array], None]:
        state, done = carry
        key = streams.key_at(origin, 0, done + 1)
        return (protocol.next_state(learner, state, key), done + 1), None

    def noted(seen: Recorded, row: Array, state: Tree) -> Recorded:
        now = protocol.observe(learner, observers, state)
        return {name: rows.at[row].set(now[name]) for name, rows in seen.items()}

    def stretch(carry: tuple[Tree, Array, Array, Recorded], _: None) -> tuple[Tree, None]:
        """As many steps as can pass with no record, and then a record if one is due."""
        state, done, row, seen = carry
        (state, done), _ = lax.scan(step, (state, done), length=stride)
        due = jnp.asarray(np.append(times, -1))[row] == done
        seen = lax.cond(due, noted, lambda seen, *_: seen, seen, row, state)
        return (state, done, row + due, seen), None

    state = protocol.first_state(learner, streams.key_at(origin, 0, 0))
    first = protocol.observe(learner, observers, state)
    seen = {name: jnp.broadcast_to(x, (len(times), *x.shape)) for name, x in first.items()}
    carry = state, jnp.int32(0), jnp.int32(0 in times[:1]), seen
    (state, _, _, seen), _ = lax.scan(stretch, carry, length=steps // stride)
    return state, {
        name: rows[shared] if len(shared) > len(times) else rows for name, rows in seen.items()
    }


def _checked_key(key: Array) -> Array:
    if isinstance(key, jax.Array | np.ndarray):
        if protocol.is_key(key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise TypeError(
        "key must be one JAX random key, such as jax.random.key(0). For many runs, use jax.vmap "
        "over keys, or jaxq.run."
    )
