"""The key of each step of each run. It depends on the seed, the run and the step alone."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.core.randomness import threefry
from jaxq.core.types import Array


def check_seed(seed: object) -> int:
    if isinstance(seed, jax.Array) and seed.dtype not in (jnp.int32, jnp.int64):
        raise TypeError("seed must be a whole number such as 0, not a key or another JAX array.")
    return checks.count("seed", seed, 0, 2**63 - 1)


def origin(seed: int) -> np.ndarray:
    """Where a seed's runs and steps start in the plane of keys: uint32 [2].

    Hashing puts neighbouring seeds far apart, so that they share no key.
    """
    halves = np.array([[seed >> 32], [seed & 0xFFFFFFFF]], np.uint32)
    zero = np.zeros(1, np.uint32)
    return np.concatenate(threefry((halves[0], halves[1]), (zero, zero)))


def key_at(start: Array | Sequence[Array], run: ArrayLike, n: ArrayLike) -> jax.Array:
    """The key of step n ≥ 1, or of `init` for n = 0.

    It costs no hash. Threefry is a block cipher, so its outputs under adjacent keys are unrelated.
    """
    words = [start[0] + jnp.asarray(run, jnp.uint32), start[1] + jnp.asarray(n, jnp.uint32)]
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


@with_usual_options
def replay_keys(*, steps: int, run: int = 0, seed: int = 0) -> tuple[jax.Array, jax.Array]:
    """The random keys that `jaxq.run` gives to one run: one for `init`, and one for each step.

    Calling `learner.step` with them in turn repeats that run, up to rounding, and lets you see
    every transition. With several actors, `steps` here counts those calls.
    """
    start, run = origin(check_seed(seed)), checks.count("run", run, 0)
    counts = jnp.arange(checks.count("steps", steps, 0) + 1)
    keys = jax.vmap(lambda n: key_at(start, run, n))(counts)
    return keys[0], keys[1:]
