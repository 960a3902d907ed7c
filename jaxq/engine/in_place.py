"""Pure functions compiled to work on one state in place, for a loop that Python has to drive.

A call of `jax.jit` costs more than a whole step of most environments. A call here costs about a
microsecond, since the caller writes its numbers straight into the state's memory.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxq.core.options import with_usual_options
from jaxq.core.types import Tree
from jaxq.core.warn import warn
from jaxq.engine import protocol
from jaxq.engine.loops.stage import Kind, Stage
from jaxq.engine.native import NativeLoop, Unsupported, block_of, suits_xla
from jaxq.engine.native.host import side_by_side

Buffers = dict[str, jax.Array]
Change = Callable[[Tree, Buffers], tuple[Tree, Buffers]]


class InPlace:
    """`functions` each map (state, buffers) to the next.

    Attributes:
        buffers: short flat arrays of numbers, which the caller may read and write between calls.
        calls: for each function, what applies it once.
        engine: "native" or "xla".
    """

    def __init__(
        self, functions: Mapping[str, Change], state: Tree, buffers: dict[str, np.ndarray]
    ) -> None:
        whole = {"buffers": buffers, "state": state}
        kinds = jax.tree.map(lambda x: Kind(x.shape, x.dtype), whole)
        arrays = {name: np.array(x) for name, x in protocol.named_arrays(whole).items()}
        self._names, stored = list(arrays), [Kind(x.shape, x.dtype) for x in arrays.values()]

        def staged(function: Callable[[list[jax.Array]], list[jax.Array]]) -> Stage:
            return Stage.of(
                lambda _, __, now, ___: function(now), [], [Kind((), np.uint32)], stored
            )

        flat = [functools.partial(_flat, function, kinds) for function in functions.values()]
        stages = list(map(staged, flat))
        try:
            if jax.default_backend() != "cpu" or suits_xla(block_of(stages[0].traced), 1):
                raise Unsupported("this step at a good speed")
            loops = [NativeLoop(stage, staged(lambda _: []), 1, pack=1) for stage in stages]
            views, calls, self._read = side_by_side(loops, list(arrays.values()))
            self.engine = "native"
        except Exception as error:  # a newer JAX may write a primitive in a form no rule expects
            if not isinstance(error, Unsupported):
                warn(f"The native engine failed to compile this step ({error!r}), so XLA runs it.")
            views, calls, self._read = _by_xla(flat, list(arrays.values()), len(buffers))
            self.engine = "xla"
        self.buffers = dict(zip(sorted(buffers), views, strict=False))
        self.calls = dict(zip(functions, calls, strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of the state, as `protocol.named_arrays` names it."""
        named = zip(self._names, self._read(), strict=True)
        return {name[6:]: np.array(x) for name, x in named if name.startswith("state.")}


def _flat(function: Change, kinds: Tree, arrays: list[jax.Array]) -> list[jax.Array]:
    whole = protocol.from_arrays(kinds, arrays)
    state, buffers = function(whole["state"], whole["buffers"])
    after = protocol.named_arrays({"buffers": buffers, "state": state}).values()
    return [jax.numpy.asarray(new, old.dtype) for new, old in zip(after, arrays, strict=True)]


def _by_xla(
    functions: list[functools.partial[list[jax.Array]]], arrays: list[np.ndarray], count: int
) -> tuple[list[np.ndarray], list[Callable[[], None]], Callable[[], list[Tree]]]:
    """The first `count` arrays stay on the host."""
    buffers, state = arrays[:count], list(map(jax.numpy.array, arrays[count:]))

    def compiled(function: Callable[[list[jax.Array]], list[jax.Array]]) -> Callable[[], None]:
        jitted = jax.jit(lambda buffers, state: function([*buffers, *state]), donate_argnums=1)

        @with_usual_options
        def call() -> None:
            after = jitted([x.copy() for x in buffers], state)
            state[:] = after[count:]
            for old, new in zip(buffers, after, strict=False):
                old[...] = new

        return call

    return buffers, list(map(compiled, functions)), lambda: [*buffers, *state]
