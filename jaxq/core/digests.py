"""A digest of what a learner or a part is, by which a stored file knows it again."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Collection

import jax
import numpy as np

from jaxq.core.pytree import Node, fields, is_structure
from jaxq.core.types import Tree

PLAIN = (bool, int, str, bytes, type(None))


def is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUM"
    return isinstance(leaf, jax.Array | float | complex)


def numbers_of(value: object) -> np.ndarray:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


def held_by(node: Node) -> dict[str, Tree]:
    """Its fields, without those that are derived, or are structure with no plain value."""
    held = {field: getattr(node, field.name) for field in fields(node) if field.repr}
    return {f.name: x for f, x in held.items() if isinstance(x, PLAIN) or not is_structure(f)}


def digest(tree: Tree, held: Callable[[Node], dict[str, Tree]] = held_by) -> str:
    """It lasts across versions and machines, and a field that is None leaves it as it is.

    Of jaxq's own names it takes only the public: exported classes, and their arguments.
    """
    if not isinstance(tree, Node):
        inner = jax.tree.map(lambda x: digest(x, held) if is_node(x) else x, tree, is_leaf=is_node)
        return of_leaves(inner)
    kind = type(tree)
    is_public = kind.__name__ in sys.modules["jaxq"].__all__ or kind.__module__[:5] != "jaxq."
    arguments: Collection[str] = inspect.signature(kind).parameters if is_public else ()
    entries = [
        f"{name * (name in arguments)}={digest(value, held)}"
        for name, value in held(tree).items()
        if value is not None
    ]
    return hashlib.sha256(repr([kind.__name__ * is_public, *sorted(entries)]).encode()).hexdigest()


def is_node(value: object) -> bool:
    return isinstance(value, Node)


def of_leaves(tree: Tree) -> str:
    """With the path of each leaf, and the name of each container."""
    found = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        found.update(jax.tree_util.keystr(path).encode())
        if is_array(leaf):
            # In float32, since the last bits of a computed float64 depend on the machine.
            numbers = numbers_of(leaf)
            with np.errstate(over="ignore"):
                numbers = numbers.astype(np.float32) if numbers.dtype.kind == "f" else numbers
            found.update(f"{numbers.shape}".encode() + numbers.tobytes())
        else:
            found.update(repr(leaf if isinstance(leaf, PLAIN) else type(leaf).__name__).encode())
    found.update(repr(_classes(jax.tree.structure(tree))).encode())
    return found.hexdigest()


def _classes(structure: jax.tree_util.PyTreeDef) -> list[object]:
    data = structure.node_data()
    if data is None or data[0] is type(None):
        return []
    fixed = data[1] if isinstance(data[1], tuple) else ()
    plain = [value for value in fixed if isinstance(value, PLAIN) and value is not None]
    return [data[0].__name__, *plain, *filter(None, map(_classes, structure.children()))]
