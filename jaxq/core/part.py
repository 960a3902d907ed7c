"""What the five kinds of part share: claims, and shortcuts that cannot outlive their method."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Set
from typing import ClassVar, NamedTuple

import jax

from jaxq.core.pytree import Node, fields
from jaxq.core.types import Tree


class Kind(NamedTuple):
    """What `Target`, `Rule`, `Policy`, `QFunction` and `Schedule` each say of their subclasses.

    Attributes:
        behaviour: the methods that say what a part does.
        derived: what only describes or speeds up those methods. A subclass that replaces one of
            the first loses its parent's versions of these, which might no longer be true.
        claims: what a part may claim.
    """

    behaviour: tuple[str, ...]
    derived: tuple[str, ...]
    claims: tuple[str, ...] = ()


class Part(Node):
    """The base of the five classes that a user may subclass.

    A class that is declared with `trusted=True` is known to be sound and to read no global, so
    the checks that cost time are skipped for it. A subclass does not inherit that.
    """

    _kind: ClassVar[Kind]
    trusted: ClassVar[bool]
    claims: ClassVar[Set[str]] = frozenset()

    def __init_subclass__(cls, kind: Kind | None = None, trusted: bool = False) -> None:
        super().__init_subclass__()
        cls.trusted = trusted
        if kind is not None:
            cls._kind = kind
            return

        def depth(name: str) -> int:
            return next(k for k, base in enumerate(cls.__mro__) if name in vars(base))

        for name in cls._kind.derived:
            if min(map(depth, cls._kind.behaviour)) < depth(name):
                setattr(cls, name, getattr(cls.__mro__[depth("_kind")], name))
        claims = () if isinstance(cls.claims, property) else cls.claims
        if unknown := set(claims) - set(cls._kind.claims):
            raise ValueError(
                f"{cls.__name__}.claims must be a set of some of {list(cls._kind.claims)}, "
                f"but holds {sorted(unknown)}."
            )


def missing(part: object, signature: str) -> TypeError:
    return TypeError(f"{type(part).__name__} must define {signature}.")


def is_trusted(*parts: Part) -> bool:
    """Whether these parts are all declared to be, and so are any that they hold."""
    trusted = True
    for part in parts:
        name, held = type(part).__name__, {field.name for field in fields(part)}
        if lost := sorted(set(vars(part)) - held):
            raise TypeError(
                f"{name} sets self.{lost[0]}, which JAX would lose. Declare it in the class, as "
                f"in `{lost[0]}: float`."
            )
        inner = [value for value in vars(part).values() if isinstance(value, Part)]
        trusted &= is_trusted(*inner) and part.trusted
    return trusted


def check_shape(part: object, what: str, value: Tree, shape: tuple[int, ...]) -> None:
    """Refuse by name a part's result that is not an array of this shape."""
    found = getattr(value, "shape", () if isinstance(value, int | float) else None)
    if found != shape:
        found = type(value).__name__ if found is None else f"shape {list(found)}"
        wanted = f"an array of shape {list(shape)}" if shape else "one number"
        raise ValueError(f"{type(part).__name__}.{what} must be {wanted}, but is of {found}.")


@contextlib.contextmanager
def trying(part: Part, hint: str = "") -> Iterator[None]:
    """Name the part whose code fails."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise TypeError(
            f"{type(part).__name__} must be pure JAX: use jnp.where for `if` and for masks, and "
            "jax.numpy for NumPy. A field that sets a shape must be annotated as an int."
        ) from error
    except Exception as error:
        error.add_note(f"In {type(part).__name__}. {hint}".strip())
        raise
