"""Primitives that are written in JAX, in terms of the others."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.extend.random import threefry_prng_impl as threefry

from jaxq.engine.native.arrays import Shape
from jaxq.engine.native.blocks import Expansion
from jaxq.engine.native.graph import SHORT, Unsupported

_LONGEST_SORT = 256  # ranks are found by comparing every pair
_Turn = tuple[Array, list[Array], list[Array]]  # a scan's count, state and stacked outputs

# Giles (2010), "Approximating the erfinv function", from the highest power down.
_CENTRAL = [
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
]
_TAIL = [
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
]


def _scan(
    *operands: Array, jaxpr: core.ClosedJaxpr, length: int, reverse: bool, **layout: Any
) -> list[Array]:
    if "ft_in" in layout:
        fixed, carried, _ = map(len, layout["ft_in"].unpack())
    else:
        fixed, carried = layout["num_consts"], layout["num_carry"]
    constants, rest = operands[:fixed], operands[fixed:]
    first, rows = rest[:carried], rest[carried:]
    stacks = [jnp.zeros((length, *x.shape), x.dtype) for x in jaxpr.out_avals[carried:]]

    def turn(loop: _Turn) -> _Turn:
        count, state, stacks = loop
        i = length - 1 - count if reverse else count
        made = core.jaxpr_as_fun(jaxpr)(*constants, *state, *(x[i] for x in rows))
        pairs = zip(stacks, made[carried:], strict=True)
        stacks = [lax.dynamic_update_index_in_dim(stack, x, i, 0) for stack, x in pairs]
        return count + 1, made[:carried], stacks

    loop = jnp.int32(0), list(first), stacks
    loop = lax.while_loop(lambda loop: loop[0] < length, turn, loop) if length else loop
    return [*loop[1], *loop[2]]


def _cumulative(merge: Callable[[Array, Array], Array]) -> Expansion:
    def expansion(x: Array, *, axis: int, reverse: bool) -> Array:
        rows = jnp.moveaxis(lax.rev(x, [axis] * reverse), axis, 0)
        if len(rows) <= SHORT:
            totals = list(rows)
            for i in range(1, len(totals)):
                totals[i] = merge(totals[i - 1], totals[i])
            rows = jnp.stack(totals) if totals else rows
        else:
            rows = lax.fori_loop(
                1, len(rows), lambda i, x: x.at[i].set(merge(x[i - 1], x[i])), rows
            )
        return lax.rev(jnp.moveaxis(rows, 0, axis), [axis] * reverse)

    return expansion


def _first_of(extreme: Callable[..., Array]) -> Expansion:
    """The first place of the extreme value, or of a NaN."""

    def expansion(x: Array, *, axes: Shape, index_dtype: np.dtype) -> Array:
        (axis,) = axes
        found = (x == lax.expand_dims(extreme(x, axes), axes)) | (x != x)
        places = lax.broadcasted_iota(index_dtype, x.shape, axis)
        return lax.reduce_min(
            lax.select(found, places, lax.full_like(places, x.shape[axis] - 1)), axes
        )

    return expansion


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    if (length := rows[0].shape[-1]) > _LONGEST_SORT:
        raise Unsupported(f"the primitive sort, on over {_LONGEST_SORT} entries")
    square = (*rows[0].shape, length)
    precedes = lax.broadcasted_iota(int, square, len(square) - 1) < jnp.arange(length).reshape(
        (1,) * (len(square) - 2) + (length, 1)
    )
    for key in reversed(rows[:num_keys]):
        a, b = key[..., None, :], key[..., :, None]
        less, more = (a < b) | ((a == a) & (b != b)), (b < a) | ((b == b) & (a != a))
        precedes = less | (precedes & ~more)
    ranks = precedes.sum(-1, dtype=jnp.int32)
    ordered = [jnp.put_along_axis(x, ranks, x, -1, inplace=False) for x in rows]
    return [jnp.moveaxis(x, -1, dimension) for x in ordered]


def _top_k(x: Array, *, k: int, axis: int = -1, **_: object) -> list[Array]:
    axis, key = axis % x.ndim, x
    if jnp.issubdtype(x.dtype, jnp.floating):  # in IEEE's total order
        key = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        key = jnp.where(key < 0, key ^ np.iinfo(key.dtype).max, key)
    ordered = lax.sort([~key, x, lax.broadcasted_iota(jnp.int32, x.shape, axis)], axis)
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in ordered[1:]]


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Array:
    """By substitution, one row of the unknowns at a time."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, n = b.mT if left_side else b, a.shape[-1]

    def solve(a: Array, b: Array) -> Array:
        n = len(a)

        def substitute(count: Array, x: Array) -> Array:
            i = count if lower else n - 1 - count
            known = jnp.arange(n) < i if lower else jnp.arange(n) > i
            rest = x[i] - jnp.where(known, a[i] * x, 0).sum()
            return x.at[i].set(rest if unit_diagonal else rest / a[i, i])

        return lax.fori_loop(0, n, substitute, b)

    def by_halves(a: Array, b: Array) -> Array:
        """With many right sides, this leaves most of the work to products, which are faster."""
        if len(b) < 48 or n < 48:
            return jax.vmap(solve, (None, 0))(a, b)
        if len(a) < n / 3:
            return b @ jax.vmap(solve, (None, 0))(a, jnp.eye(len(a), dtype=a.dtype))
        first, last = np.s_[: len(a) // 2, len(a) // 2 :][:: 1 if lower else -1]
        x = by_halves(a[first, first], b[:, first])
        y = by_halves(a[last, last], b[:, last] - x @ a[last, first].T)
        return jnp.hstack([x, y] if lower else [y, x])

    x = jnp.vectorize(by_halves, signature="(n,n),(m,n)->(m,n)")(a, b)
    return x.mT if left_side else x


def _erf_inv(x: Array) -> Array:
    size = jnp.abs(x)
    if x.dtype == jnp.float64:  # Newton's step restores the digits that 1 − |x| loses near 0
        y = -jax.scipy.special.ndtri((1 - size) / 2) / math.sqrt(2)
        step = (lax.erf(y) - size) * math.sqrt(math.pi) / 2 * jnp.exp(y * y)
        return jnp.copysign(jnp.where(size < 0.5, y - step, y), x)
    w = -jnp.log1p(-x * x)
    central, tail = _horner(_CENTRAL, w - 2.5), _horner(_TAIL, jnp.sqrt(w) - 3)
    return x * jnp.where(size == 1, jnp.inf, jnp.where(w < 5, central, tail))


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _for_each_key(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    """`function` of one key's two words, and of one entry of each of the others."""
    if str(keys.dtype) != "key<fry>":
        raise Unsupported(f"random keys of type {keys.dtype}; use JAX's default, threefry2x32")
    shape = jnp.broadcast_shapes(keys.shape, *(x.shape for x in others))
    for _ in shape:
        function = jax.vmap(function)
    keys, *entries = (jnp.broadcast_to(x, shape) for x in (keys, *others))
    return function(jax.random.key_data(keys), *entries)


def _keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_seed(seeds: Array, *, impl: object) -> Array:
    if impl is not threefry:
        raise Unsupported("random keys other than JAX's default, threefry2x32")
    return _keys(jnp.vectorize(threefry.seed, signature="()->(2)")(seeds))


def _random_bits(
    keys: Array, *, bit_width: int, shape: Shape, num_streams: int = 1, **_: object
) -> Array:
    if num_streams != 1:
        raise Unsupported("the primitive random_bits, with several streams")
    return _for_each_key(lambda key: threefry.random_bits(key, bit_width, shape), keys)


def _iota_2x32(*, shape: Shape, **_: object) -> list[Array]:
    return [jnp.zeros(shape, jnp.uint32), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)]


def _sampler(primitive: str, *names: str) -> Callable[..., Array]:
    """A sampler that JAX writes in JAX but hides in a primitive. Its stream must be JAX's own."""
    try:
        module = importlib.import_module("jax._src.random.core")
        return next(getattr(module, name) for name in names if hasattr(module, name))
    except (ImportError, StopIteration):
        raise Unsupported(f"the primitive {primitive}, with this version of JAX") from None


def _random_gamma(keys: Array, a: Array, *, log_space: bool, **_: object) -> Array:
    one = _sampler("random_gamma", "_gamma_one")
    if keys.shape == a.shape[: keys.ndim]:
        count = math.prod(a.shape[keys.ndim :])
        keys = jax.vmap(lambda key: jax.random.split(key, count))(keys.ravel()).ravel()
    return lax.map(lambda pair: one(*pair, log_space=log_space), (keys, a.ravel())).reshape(a.shape)


def _random_poisson(key: Array, rate: Array, *, dtype: np.dtype, **_: object) -> Array:
    return _sampler("random_poisson", "_poisson_impl_local")(key, rate, dtype=dtype)


def _platform_index(*, platforms: Sequence[Sequence[str] | None], **_: object) -> Array:
    return jnp.int32(
        next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    )


def _custom_linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    """Of its four functions, only `solve` is needed once nothing is to be differentiated."""
    first = const_lengths.matvec + const_lengths.vecmat
    own, right = operands[first : first + const_lengths.solve], operands[sum(const_lengths) :]
    return core.jaxpr_as_fun(jaxprs.solve)(*own, *right)


def _mapped_while(
    *operands: Array,
    cond_jaxpr: core.ClosedJaxpr,
    body_jaxpr: core.ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Array]:
    """Under a `vmap` inside the step, the test is an array, and each row stops by itself."""
    count = cond_nconsts + body_nconsts

    def going(carried: list[Array]) -> Array:
        return core.jaxpr_as_fun(cond_jaxpr)(*operands[:cond_nconsts], *carried)[0]

    def turn(carried: list[Array]) -> list[Array]:
        after = core.jaxpr_as_fun(body_jaxpr)(*operands[cond_nconsts:count], *carried)
        rows = going(carried)
        return [
            lax.select(lax.broadcast_in_dim(rows, old.shape, range(rows.ndim)), new, old)
            for new, old in zip(after, carried, strict=True)
        ]

    return lax.while_loop(lambda carried: going(carried).any(), turn, list(operands[count:]))


def _tile(x: Array, *, reps: Shape) -> Array:
    spread = [n for pair in zip(reps, x.shape, strict=True) for n in pair]
    tiled = lax.broadcast_in_dim(x, spread, range(1, 2 * x.ndim, 2))
    return tiled.reshape(tuple(np.multiply(reps, x.shape, dtype=int)))


EXPANSIONS: dict[str, Expansion] = {
    "scan": _scan,
    "mapped_while": _mapped_while,
    "cumsum": _cumulative(lax.add),
    "cumprod": _cumulative(lax.mul),
    "cummin": _cumulative(lax.min),
    "cummax": _cumulative(lax.max),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "argmin": _first_of(lax.reduce_min),
    "argmax": _first_of(lax.reduce_max),
    "sort": _sort,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
    "custom_linear_solve": _custom_linear_solve,
    "erf_inv": _erf_inv,
    "stack": lambda *xs, axis: lax.concatenate([lax.expand_dims(x, [axis]) for x in xs], axis),
    "unstack": lambda x, axis: [lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])],
    "tile": _tile,
    "empty": lambda shape, dtype, **_: jnp.zeros(shape, dtype),
    "platform_index": _platform_index,
    "random_seed": _random_seed,
    "random_bits": _random_bits,
    "random_split": lambda keys, shape, **_: _keys(
        _for_each_key(lambda key: threefry.split(key, shape), keys)
    ),
    "random_fold_in": lambda keys, data: _keys(_for_each_key(threefry.fold_in, keys, data)),
    "random_gamma": _random_gamma,
    "random_poisson": _random_poisson,
    "iota_2x32_shape": _iota_2x32,
}
