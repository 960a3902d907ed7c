"""The XLA engine: jit(vmap(loop(step))). It is the reference, the fallback and the GPU's path."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxq.core.options import with_usual_options
from jaxq.engine.identity import kind_of
from jaxq.engine.loops.hardware import Hardware, size_of
from jaxq.engine.loops.stage import Kind, Stage, Stops, Traced

_EACH, _ALL = PartitionSpec("runs"), PartitionSpec()
_Arrays = list[Array]
_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)


class XlaLoop:
    """`step` and `observe`, compiled for tiles of `width` runs."""

    name = "xla"

    def __init__(self, step: Stage, observe: Stage, width: int, hardware: Hardware) -> None:
        mesh, room = hardware.mesh, 2**20 if hardware.is_cpu else 2**29
        self.width = -(-width // mesh.size) * mesh.size
        seen = size_of(observe.traced.results) * self.width // mesh.size
        self.stops = min(256, max(1, room // max(1, seen)))
        self.split = NamedSharding(mesh, _EACH)
        self.shared = jax.device_put([step.shared, observe.shared], NamedSharding(mesh, _ALL))
        self.x64 = bool(jax.config.values["jax_enable_x64"])
        unroll = 1 if hardware.is_cpu else 8  # a GPU asks the host before each pass of a loop
        self.traced = _traced(step.traced, observe.traced, self.width, self.stops, unroll, mesh)
        self.concurrent = not _batches_lapack(self.traced.jaxpr)
        self.function = _compiled(self.traced)

    def load(self, own: Sequence[ArrayLike], state: Sequence[np.ndarray]) -> XlaTile:
        return XlaTile(self, own, state)


class XlaTile:
    """Some runs on the devices. The last is repeated to fill the tile, and the copies ignored."""

    def __init__(
        self, loop: XlaLoop, own: Sequence[ArrayLike], state: Sequence[np.ndarray]
    ) -> None:
        self._loop, self._count = loop, np.shape(own[0])[0]
        rows = np.minimum(np.arange(loop.width), self._count - 1)
        with self._settings():
            padded = jax.tree.map(lambda x: x[rows], (list(own), list(state)))
            self._own, self._state = jax.device_put(padded, loop.split)

    @with_usual_options
    def advance(self, done: int, stops: Stops) -> list[np.ndarray]:
        times = np.full(self._loop.stops + 1, -1, np.int32)
        times[0], times[1 : len(stops) + 1] = done, stops
        with self._settings():
            self._state, seen = jax.block_until_ready(
                self._loop.function(self._loop.shared, self._own, self._state, times)
            )
        return [np.asarray(x)[: self._count, : len(stops)] for x in seen]

    def state(self) -> list[np.ndarray]:
        return [np.array(x)[: self._count] for x in self._state]

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        """For a worker thread. A record may hold NaN by right; the wave checks the state itself."""
        x64 = jax.enable_x64(self._loop.x64)
        with (
            x64,
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
        ):
            yield


@functools.lru_cache(128)
def _traced(
    step: Traced, observe: Traced, width: int, stops: int, unroll: int, mesh: Mesh
) -> jax.stages.Traced:
    def one_run(
        shared: list[_Arrays], own: _Arrays, state: _Arrays, times: Array
    ) -> tuple[_Arrays, _Arrays]:
        """From step `times[0]` to each later entry in turn, until one is negative."""

        def stop(index: Array, carry: tuple[_Arrays, _Arrays]) -> tuple[_Arrays, _Arrays]:
            (state, seen), begin, end = carry, times[index], times[index + 1]
            one_step = functools.partial(_call, step, shared[0], own)
            state = _repeat(one_step, begin, end, state, unroll)
            now = _call(observe, shared[1], own, end, state)
            return state, [rows.at[index].set(row) for rows, row in zip(seen, now, strict=True)]

        seen = [jnp.zeros((stops, *x.shape), x.dtype) for x in observe.results]
        return lax.fori_loop(0, (times[1:] >= 0).sum(), stop, (state, seen))

    tile: Callable[..., object] = jax.vmap(one_run, (None, 0, 0, None))
    if mesh.size > 1:  # each device has runs of its own, and nothing in the loop communicates
        inputs = (_ALL, _EACH, _EACH, _ALL)
        tile = jax.shard_map(tile, mesh=mesh, in_specs=inputs, out_specs=_EACH, check_vma=False)

    def kinds(traced: Traced, part: slice, *axes: int) -> list[Kind]:
        sharding = NamedSharding(mesh, _EACH if axes else _ALL)
        some = traced.arguments[part]
        return [x.update(shape=(*axes, *x.shape), sharding=sharding) for x in some]

    state = -1 - len(step.jaxpr.outvars)
    own = state - step.owned
    each = NamedSharding(mesh, _EACH)
    with jax.disable_jit(False):
        return jax.jit(tile, donate_argnums=2, out_shardings=each).trace(
            [kinds(traced, slice(own)) for traced in (step, observe)],
            kinds(step, slice(own, state), width),
            kinds(step, slice(state, -1), width),
            Kind((stops + 1,), np.int32),
        )


@functools.lru_cache(128)
def _compiled(traced: jax.stages.Traced) -> jax.stages.Compiled:
    return traced.lower().compile()


def _call(traced: Traced, shared: _Arrays, own: _Arrays, done: Array, state: _Arrays) -> _Arrays:
    count = len(traced.jaxpr.constvars)
    return jax.core.eval_jaxpr(traced.jaxpr, shared[:count], *shared[count:], *own, *state, done)


def _repeat(
    step: Callable[[Array, _Arrays], _Arrays], begin: Array, end: Array, state: _Arrays, unroll: int
) -> _Arrays:
    """A scan whose length is data, so that one program serves every number of steps."""

    def several(index: Array, state: _Arrays) -> _Arrays:
        counts = begin + index * unroll + jnp.arange(unroll, dtype=jnp.int32)
        return lax.scan(lambda state, n: (step(n, state), None), state, counts, unroll=True)[0]

    if unroll == 1:
        return lax.fori_loop(begin, end, step, state)
    state = lax.fori_loop(jnp.int32(0), (end - begin) // unroll, several, state)
    return lax.fori_loop(end - (end - begin) % unroll, end, step, state)


def _batches_lapack(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether it gives LAPACK a batch of matrices, which a CPU cannot safely do on many threads.

    jaxlib splits the batch over its thread pool and waits. When every thread of the pool is itself
    waiting in such a call, the process hangs. One matrix at a time never uses the pool.
    """
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name == "custom_linear_solve":
            inner.append(equation.params["jaxprs"].solve.jaxpr)
        batched = name in _LAPACK and any(kind_of(v).ndim > 2 for v in equation.invars)
        if batched or any(map(_batches_lapack, inner)):
            return True
    return False
