"""The base of every jaxq object: an immutable dataclass that JAX can map over."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import pickle
import re
from collections.abc import Callable, Hashable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxq.core.options import with_usual_options
from jaxq.core.types import Tree

_STRUCTURAL = re.compile(r"(int|bool|str|tuple\[int, \.\.\.\])( \| None)?|[\w.]*Callable.*")


def static(**options: Any) -> Any:
    """Declare a field as structure: hashable, never traced, and part of the compilation's key."""
    return dataclasses.field(metadata={"static": True}, **options)


class Node:
    """An immutable pytree whose annotated fields are its children, unless they are structure.

    Structure is what is `static`, or is annotated as an int, a bool, a str or a Callable. JAX
    rebuilds a node without calling `__init__`, so a constructor is free to check its input.
    """

    if TYPE_CHECKING:  # `dataclass_transform` would hide a constructor that is inherited

        def __init__(self, *fields: object, **named: object) -> None: ...

    def __init_subclass__(cls) -> None:
        _make_dataclass(cls)
        structure = tuple(field.name for field in fields(cls) if is_structure(field))
        children = tuple(field.name for field in fields(cls) if not is_structure(field))

        def flatten(node: Node) -> tuple[list[tuple[Hashable, Tree]], tuple[Hashable, ...]]:
            keyed: list[tuple[Hashable, Tree]] = [
                (jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children
            ]
            return keyed, tuple(getattr(node, name) for name in structure)

        def unflatten(fixed: tuple[Hashable, ...], values: Iterable[Tree]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(structure + children, (*fixed, *values), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one.")
        object.__setattr__(self, name, value)

    def _replace(self, **changes: object) -> Self:
        """Copy the node with some fields changed, without the constructor's checks."""
        node, held = (
            object.__new__(type(self)),
            {x.name: getattr(self, x.name) for x in fields(self)},
        )
        if unknown := changes.keys() - held.keys():
            raise TypeError(
                f"{type(self).__name__} has no field {min(unknown)!r}. It has {', '.join(held)}."
            )
        vars(node).update(held | changes)
        return node

    def __repr__(self) -> str:
        shown = [(field.name, getattr(self, field.name)) for field in fields(self) if field.repr]
        body = ", ".join(f"{name}={_brief(value)}" for name, value in shown if value is not None)
        return f"{type(self).__name__}({body})"


def derived(*, is_static: bool = False, **options: Any) -> Any:
    """Declare a field that follows from the others, so that no repr or stored digest has it."""
    return dataclasses.field(repr=False, metadata={"static": is_static}, **options)


def fields(node: Node | type[Node]) -> tuple[dataclasses.Field[object], ...]:
    return dataclasses.fields(node)  # type: ignore[arg-type]


def is_structure(field: dataclasses.Field[object]) -> bool:
    annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    return bool(field.metadata.get("static") or _STRUCTURAL.fullmatch(annotation))


def _make_dataclass(cls: type[Node]) -> None:
    """A constructor that was written by hand is inherited, and takes any new fields by keyword."""
    known = dict(getattr(cls, "__dataclass_fields__", {}))
    added = [name for name in inspect.get_annotations(cls) if name not in known]
    redefined = set(known) & set(vars(cls))
    writer = next(base for base in cls.__mro__ if "__init__" in vars(base))
    generated = writer is object or vars(writer).get("_generated_init", False)
    dataclasses.dataclass(cls, init=generated, eq=False, repr=False)
    cls._generated_init = generated  # type: ignore[attr-defined]
    added_fields = [field for field in fields(cls) if field.name in added]
    if generated or writer is cls:
        return
    if ignored := [each.name for each in fields(cls) if each.name in redefined]:
        raise TypeError(
            f"{cls.__name__}.{ignored[0]} would be ignored, since {writer.__name__}'s constructor "
            "sets it. Define __init__, and pass it to super().__init__."
        )
    if not added_fields:
        return

    def initialize(self: Node, *args: object, **options: object) -> None:
        for field in added_fields:
            factory = field.default_factory
            default = field.default if factory is dataclasses.MISSING else factory()
            if (value := options.pop(field.name, default)) is dataclasses.MISSING:
                raise TypeError(f"{cls.__name__} needs its own field by name: {field.name}=...")
            setattr(self, field.name, value)
        writer.__init__(self, *args, **options)  # type: ignore[misc]
        getattr(self, "__post_init__", lambda: None)()

    cls.__init__ = initialize  # type: ignore[method-assign, assignment]


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        return str(value.tolist()) if value.size <= 4 else f"array{list(value.shape)}"
    return getattr(value, "__name__", None) or repr(value)


def is_traced(*trees: Tree) -> bool:
    """Whether any leaf is a JAX tracer, whose value the host cannot check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def differ(one: Tree, other: Tree) -> bool:
    """Whether two pytrees may differ, in structure or in any number."""
    (first, form), (second, other_form) = jax.tree.flatten(one), jax.tree.flatten(other)
    if len({form, other_form}) > 1:
        return True
    pairs = [(x, y) for x, y in zip(first, second, strict=True) if x is not y]
    return is_traced(pairs) or not all(np.array_equal(x, y) for x, y in pairs)


@with_usual_options
def is_tracing() -> bool:
    """Whether this call is inside `jit`, `scan` or their like."""
    return is_traced(jax.device_put(0))


@with_usual_options
def compiled_call(function: Callable[..., Tree], *args: Tree, version: Hashable = None) -> Tree:
    """As `jax.jit(function)(*args)`, but a leaf that is not a number counts as structure."""
    leaves, structure = jax.tree.flatten(args)
    fixed = tuple(x if callable(x) or isinstance(x, str) else None for x in leaves)
    numbers = [x if other is None else None for x, other in zip(leaves, fixed, strict=True)]
    return _call((function, structure, fixed, version), numbers)


@functools.partial(jax.jit, static_argnums=0)
def _call(known: Tree, numbers: list[Tree]) -> Tree:
    function, structure, fixed, _ = known
    leaves = [x if other is None else other for x, other in zip(numbers, fixed, strict=True)]
    return function(*structure.unflatten(leaves))


def namespace(*trees: Tree) -> ModuleType:
    """NumPy for concrete input, which keeps float64 and starts no backend; else `jax.numpy`.

    While JAX traces, its own arrays are not concrete: whatever is computed from them is a tracer.
    """
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return jax.numpy if is_traced(arrays) or (arrays and is_tracing()) else np


def _unpickled(data: bytes) -> Function:
    return Function(pickle.loads(data))


class Function(Node):
    """A user's function as a pytree without leaves.

    A sweep looks for these: one that closes over a swept number has to be rebuilt for each run.
    """

    function: Callable[..., Tree] = static()

    def __call__(self, *args: Tree) -> Tree:
        # A GPU's default precision for products drops digits that 1/(1−γ) then magnifies.
        chosen = jax.config.values["jax_default_matmul_precision"]
        with jax.default_matmul_precision(chosen or "highest"):
            return self.function(*args)

    def __reduce__(self) -> tuple[Callable[[bytes], Function], tuple[bytes]]:
        """Plain pickle refuses a lambda, a closure, and most of JAX's own functions."""
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.function),)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)
