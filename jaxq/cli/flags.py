"""The library's remedies, worded as commands and flags."""

from __future__ import annotations

import re

from jaxq.cli.arguments import POLICIES
from jaxq.core.remedies import (
    Command,
    Default,
    EitherPolicy,
    Option,
    Remedy,
    See,
    Supply,
    Use,
    in_python,
)
from jaxq.qlearning.recipes import RECIPES

_SET_BY = {"step_size": ("gain", "power"), "q": ("features", "hidden")}
_PLAIN = ("Greedy", "Watkins")  # the defaults, which no recipe lists


def in_flags(remedy: Remedy) -> str:
    """What no flag can ask for is left in Python."""
    match remedy:
        case Command(name):
            return f"`jaxq {name}`"
        case Option(name, value):
            return flag(name) if value is None else f"{flag(name)} {value}"
        case Supply(name):
            return f"Give {flag(name)}"
        case See(_, options):
            return f"add {_any_of(options)}"
        case Default(name):
            return f"{in_python(remedy)} (no {_any_of(_SET_BY[name])})"
        case EitherPolicy(one, other):
            return f"--policy {_policy(one)} or {_policy(other)}"
        case Use() if remedy.parts == {"q": "Tabular"}:
            return f"a table (no {_any_of(_SET_BY['q'])})"
        case Use(q="", target="", rule="") if _policy(remedy.policy) in POLICIES:
            return f"--policy {_policy(remedy.policy)}"
        case Use() if algorithm := _algorithm(remedy.parts):
            return f"--algorithm {algorithm}"
    return in_python(remedy)


def flag(argument: str) -> str:
    return f"--{argument.replace('_', '-')}"


def _any_of(options: tuple[str, ...]) -> str:
    *others, last = map(flag, options)
    return f"{', '.join(others)} or {last}" if others else last


def _policy(part: str) -> str:
    return "uniform" if part == "Oblivious" else re.sub(r"\B(?=[A-Z])", "-", part).lower()


def _algorithm(parts: dict[str, str]) -> str | None:
    """The recipe that sets these parts and no others."""
    wanted = {role: name for role, name in parts.items() if name not in _PLAIN}
    for name, recipe in RECIPES.items():
        if wanted == {role: getattr(x, "__name__", "") for role, x in recipe.parts.items()}:
            return name
    return None
