"""What the engine asks of an algorithm. Only `init` and `step` are required.

The optional methods, which `jaxq.sa.learner.Learner` documents, are those of `Clocked`, and
`report` and `faults`; `jaxq.results.verdict.assessor` lists the rest. One that counts episodes has
`for_episodes` and `episodes_done`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeGuard

import jax
import jax.numpy as jnp

from jaxq.core.types import Array, Key, Tree


class Algorithm(Protocol):
    def init(self, key: Key, /) -> Tree: ...
    def step(self, state: Tree, key: Key, /) -> tuple[Tree, Tree]: ...


class Clocked(Algorithm, Protocol):
    @property
    def stride(self) -> int: ...
    def at_step(self, state: Tree, steps: jax.Array | None, /) -> Tree: ...
    def check_precision(self) -> None: ...
    def for_stepping(self) -> Self: ...


Observer = Callable[[Algorithm, Tree], Tree]  # from a learner and its state to what is recorded


def check_methods(learner: Algorithm, what: str) -> None:
    if isinstance(learner, type) or not all(
        callable(getattr(learner, name, None)) for name in ("init", "step")
    ):
        raise TypeError(
            f"{what} must be an object with init(key) and step(state, key), such as "
            f"jaxq.q_learning(mdp), not {type(learner).__name__}."
        )


def check(learner: Algorithm, what: str) -> None:
    check_methods(learner, what)
    if has_clock(learner):
        learner.check_precision()


def has_clock(learner: Algorithm) -> TypeGuard[Clocked]:
    """Whether the learner has the optional methods, and `step` is ours, which counts steps."""
    return getattr(type(learner), "step", None) is getattr(type(learner), "split_step", False)


def stride(learner: Algorithm) -> int:
    """How many of a run's steps one call of `step` takes."""
    return learner.stride if has_clock(learner) else 1


def for_episodes(learner: Any, episodes: int) -> Algorithm:
    if not hasattr(learner, "for_episodes"):
        raise TypeError(
            f"Only a learner from q_learning has episodes. Run this {type(learner).__name__} with "
            "steps= instead."
        )
    return learner.for_episodes(episodes)


def episodes_done(learner: Any, state: Tree) -> jax.Array:
    return learner.episodes_done(state)


def first_state(learner: Algorithm, key: Key) -> Tree:
    # A weak type would change at the first step.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), learner.init(key))


def next_state(learner: Algorithm, state: Tree, key: Key) -> Tree:
    output = learner.step(state, key)
    is_pair = isinstance(output, tuple) and len(output) == 2
    if not is_pair or len({jax.tree.structure(output[0]), jax.tree.structure(state)}) > 1:
        raise TypeError("step(state, key) must return (state, info), with a state like init's.")

    def checked(path: jax.tree_util.KeyPath, old: jax.Array, new: jax.Array) -> jax.Array:
        before, after = (f"{x.dtype}{list(x.shape)}" for x in (old, jnp.asarray(new)))
        if before != after:
            raise TypeError(
                f"step must keep the shape and type of the state, but turns state"
                f"{jax.tree_util.keystr(path)} from {before} to {after}. For a real number, let "
                "init give 0.0 and not 0."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(checked, state, output[0])


def observe(
    learner: Algorithm, observers: dict[str, Observer], state: Tree
) -> dict[str, jax.Array]:
    """What one run records of a state."""
    seen = {name: observer(learner, state) for name, observer in sorted(observers.items())}
    for name, value in seen.items():
        if not jax.tree_util.treedef_is_leaf(jax.tree.structure(value)) or value is None:
            raise TypeError(f"The record {name!r} must be one array, not a {type(value).__name__}.")
    return {name: jnp.asarray(value) for name, value in seen.items()}


def clocked(learner: Algorithm, state: Tree, done: jax.Array | None) -> Tree:
    """The state with this step count, or none. Runs share one, so a schedule is computed once."""
    return learner.at_step(state, done) if has_clock(learner) else state


def report(learner: Algorithm, state: Tree) -> dict[str, jax.Array]:
    """What a result keeps of a last state. By default, each array under its path in the state."""
    if hasattr(learner, "report"):
        return learner.report(state)
    kept = named_arrays(state)
    finite = [jnp.isfinite(array).all() for array in kept.values()]
    if hasattr(state, "theta"):
        kept["theta"] = state.theta
    return kept | {"diverged": ~jnp.array(finite).all()}


def faults(learner: Algorithm, state: Tree) -> dict[str, jax.Array]:
    return learner.faults(state) if hasattr(learner, "faults") else {}


def named_arrays(state: Tree) -> dict[str, jax.Array]:
    """A state's leaves by path, with keys as their words."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "state": (
            jax.random.key_data(leaf) if is_key(leaf) else leaf
        )
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def from_arrays(kinds: Tree, arrays: Sequence[jax.Array]) -> Tree:
    """The state of these types whose `named_arrays` are `arrays`."""
    leaves, structure = jax.tree.flatten(kinds)
    wrapped = [
        jax.random.wrap_key_data(x, impl=_implementation(kind)) if is_key(kind) else x
        for x, kind in zip(arrays, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, wrapped)


def _implementation(kind: jax.ShapeDtypeStruct) -> Any:
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), kind)
    return found[0]


def is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
