"""Random words from a key, and discrete draws from those words."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxq.core.pytree import namespace
from jaxq.core.types import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LARGEST = 2**31 - 1
_SHORT_ROW = 8  # up to here, comparing with every entry beats a search


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[Any, Any]:
    """Threefry-2x32 (Salmon and others 2011), equal to JAX's own, on JAX or NumPy `uint32`.

    JAX lowers it to a loop on the CPU; written out, the 20 rounds become one vectorised kernel.
    """
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + key[0], counter[1] + key[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits))) ^ x
        x = x + schedule[(group + 1) % 3]
        y = y + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return x, y


_traced_once = jax.jit(threefry)  # tracing its 120 operations anew would slow each call of `run`


def words(key: jax.Array, stream: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Two independent `uint32` words. Each `stream` of a key gives another two."""
    data = jax.random.key_data(key)
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), jnp.uint32)
    counter = np.uint32(stream) if isinstance(stream, int) else jnp.asarray(stream, jnp.uint32)
    return _traced_once((data[0], data[1]), (np.uint32(0), counter))


def subkey(key: jax.Array, stream: ArrayLike) -> jax.Array:
    """A key for a user's function: `fold_in(key, stream)`, by the faster Threefry."""
    return jax.random.wrap_key_data(jnp.stack(words(key, stream)), impl="threefry2x32")


def subkeys(key: jax.Array, count: int) -> jax.Array:
    """Those of the first `count` streams."""
    return jax.vmap(subkey, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def uniform(word: jax.Array) -> jax.Array:
    """A multiple of 2⁻²⁴ in [0, 1), the same in float32 and float64."""
    return (word >> 8).astype(jnp.int32).astype(float) * 2.0**-24


def below(word: jax.Array, bound: ArrayLike) -> jax.Array:
    """⌊word · bound / 2³²⌋ for a bound under 2¹⁶, in halves so that nothing overflows."""
    bound = jnp.asarray(bound, jnp.uint32)
    return (((word >> 16) * bound + (((word & 0xFFFF) * bound) >> 16)) >> 16).astype(jnp.int32)


def choose(weights: jax.Array, word: jax.Array) -> jax.Array:
    """An index drawn in proportion to `weights` [A]; never one of weight 0, and 0 for NaN."""
    if len(weights) > 4 * _SHORT_ROW:
        totals = jnp.cumsum(weights)
        # A parallel cumulative sum can round unevenly, so equal neighbours are not guaranteed.
        return jnp.argmax((weights > 0) & (uniform(word) * totals[-1] < totals)).astype(jnp.int32)
    running = [weights[0]]
    for index in range(1, len(weights)):
        running.append(running[-1] + weights[index])
    level = uniform(word) * running[-1]
    return sum(((level >= total).astype(jnp.int32) for total in running[:-1]), jnp.int32(0))


def thresholds(probabilities: Array) -> Array:
    """For rows of `probabilities` [R, K], the last 31-bit word of each outcome but the last.

    They are int32 [R, K − 1], and resolve a probability to 2⁻³¹ where float32 would stop at 2⁻²⁴.
    """
    xp = namespace(probabilities)
    totals = xp.cumsum(probabilities, axis=-1)
    scaled = xp.round(totals[..., :-1] / totals[..., -1:] * 2.0**31)
    full = scaled >= 2.0**31
    return xp.where(full, _LARGEST, xp.where(full, 0, scaled).astype(np.int32) - 1).astype(np.int32)


def outcome(table: Array, row: tuple[ArrayLike, ...], word: jax.Array) -> jax.Array:
    """The outcome in [0, K) that `word` selects in one row of a table of `thresholds`."""
    table, width = jnp.asarray(table), table.shape[-1]
    level, found = (word >> 1).astype(jnp.int32), jnp.int32(0)
    if width == 0:
        return found
    if width < _SHORT_ROW:
        limits = table[row]
        return sum(((level > limits[k]).astype(jnp.int32) for k in range(width)), found)
    for bit in reversed(range(width.bit_length())):  # a bisection of fixed depth
        probe = lax.min(found + (1 << bit), jnp.int32(width))
        found = jnp.where(level > table[*row, probe - 1], probe, found)
    return found
