"""What a message advises, as data, so that each reader gets it in their own terms.

Put a remedy in an f-string. It reads as Python, unless a command line is running, which words it
as flags. It names parts and options by text, so that any layer can advise one from a layer above.
`tests/cli/test_flags.py` finds every remedy in the package, and checks that what it names exists.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar


@dataclasses.dataclass(frozen=True)
class Remedy:
    """`python` is the wording for Python, where that of its kind will not do."""

    python: str = dataclasses.field(default="", kw_only=True)

    def __str__(self) -> str:
        return _WORDING.get()(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Use(Remedy):
    """Set arguments of `q_learning` to the parts with these public names."""

    q: str = ""
    policy: str = ""
    target: str = ""
    rule: str = ""

    @property
    def parts(self) -> dict[str, str]:
        return {role: name for role, name in vars(self).items() if name and role != "python"}


@dataclasses.dataclass(frozen=True)
class EitherPolicy(Remedy):
    """Train with one of two policies, by their public names."""

    one: str
    other: str


@dataclasses.dataclass(frozen=True)
class Option(Remedy):
    """An argument that is also a flag, and perhaps the value to give it."""

    name: str
    value: float | str | None = None


@dataclasses.dataclass(frozen=True)
class Supply(Remedy):
    """Give an option that was left out. It starts a sentence."""

    name: str


@dataclasses.dataclass(frozen=True)
class Default(Remedy):
    """Leave an argument to its default."""

    name: str


@dataclasses.dataclass(frozen=True)
class Command(Remedy):
    """A command of `jaxq`. In Python it is the function of that name, unless `python` differs."""

    name: str


@dataclasses.dataclass(frozen=True)
class See(Remedy):
    """Where the rest of a shortened table is: a call, and the options that each show as much."""

    call: str
    options: tuple[str, ...]


def in_python(remedy: Remedy | str) -> str:
    match remedy:
        case str(text) | Remedy(python=text) if text:
            return text
        case Use():
            return " with ".join(f"{role}=jaxq.{name}()" for role, name in remedy.parts.items())
        case EitherPolicy(one, other):
            return f"{one} or {other}"
        case Option(name, value):
            return f"`{name}`" if value is None else f"{name}={value!r}"
        case Supply(name):
            return f"Pass `{name}`"
        case Default(name):
            return f"the default {name.replace('_', ' ')}"
        case Command(name):
            return f"jaxq.{name}"
        case See(call):
            return f"see {call}"
    raise TypeError(f"{remedy!r} has no wording in Python.")


_WORDING: ContextVar[Callable[[Remedy], str]] = ContextVar("wording", default=in_python)


@contextlib.contextmanager
def worded(wording: Callable[[Remedy], str]) -> Iterator[None]:
    token = _WORDING.set(wording)
    try:
        yield
    finally:
        _WORDING.reset(token)


def renamed(option: Option, argument: str) -> contextlib.AbstractContextManager[None]:
    """For a function that takes this option under another name. Its flag stays the same."""
    outer, own = _WORDING.get(), dataclasses.replace(option, python=f"`{argument}`")
    return worded(lambda remedy: outer(own if remedy == option else remedy))
