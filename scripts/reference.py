"""Write docs/reference.md from the public names' signatures and docstrings."""

from __future__ import annotations

import functools
import inspect
import re
from pathlib import Path
from typing import Any

import jaxq
from jaxq.qlearning.learner import QLearner
from jaxq.sa.state import State

PAGE = Path(__file__).resolve().parent.parent / "docs" / "reference.md"
OPENING = """# Reference

This page lists every public name, with its methods and attributes. `help(name)` explains each
argument and attribute, and gives the equations, defaults and sources. The symbols are those of the
[notation](notation.md). A name that is not listed here may change.
"""
HANDED = """## Objects that jaxq hands to you

You never build these yourself. `q_learning` returns the first, and its `init` the second.
[A part of your own](own-parts.md) receives `Reader`, `Step`, `Sample`, `Transition`, `Traits` and
`Environment`, which are listed above so that you can annotate it.
"""
PARTS = (jaxq.QFunction, jaxq.Policy, jaxq.Target, jaxq.Rule, jaxq.Schedule)
# These classes also have members that only jaxq uses, so the public ones are named.
MEMBERS = {
    jaxq.QFunction: "values init shape dimension claims",
    jaxq.Policy: "probabilities init observe exploration with_epsilon claims",
    jaxq.Target: "next_value terms init observe bind traits offset exact agreement "
    "estimates values_a_policy shares_memory claims",
    jaxq.Rule: "update init bind limiting_gain revision faults claims",
    jaxq.Schedule: "__call__ asymptote",
    jaxq.Gain: "step_size matrix newton per_visit exact",
    jaxq.MDP: "from_outcomes with_discount num_states num_actions probabilities next_states costs "
    "terminal expected_costs discount allowed initial rewards time_limit state_names action_names",
    QLearner: "init step q_values probabilities q policy target rule mdp",
    State: "theta theta_average steps source memory rule chain",
    jaxq.Reader: "value values allowed difference other lagged discount",
    jaxq.Step: "transition theta n starts next_probabilities next_action second successor key",
    jaxq.Sample: "jacobian jvp vjp f theta visits",
    jaxq.Traits: "dimension tabular linear horizon feature_scale",
    jaxq.Environment: "discount num_actions allowed blank",
}
INTERNAL = {"verdicts", "ranking", "columns", "text", "outcomes", "model_of", "pairs", "ends"}
UNEXPORTED = {"learner": QLearner, "state": State}


def signature(function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty, default=_shown(parameter.default))
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _shown(default: Any) -> Any:
    """A function as its name, since its repr holds an address."""
    if default is inspect.Parameter.empty or not callable(default):
        return default
    return type("Name", (), {"__repr__": lambda _: getattr(default, "__name__", "...")})()


def summary(value: Any) -> str:
    text = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
    return re.sub(r"`.*?`|\*", lambda found: r"\*" if found[0] == "*" else found[0], text)


def members(kind: type) -> list[str]:
    """What a class documents, apart from what a built-in part only overrides."""
    if kind in MEMBERS:
        return MEMBERS[kind].split()
    section = (inspect.getdoc(kind) or "").partition("\nAttributes:\n")[2]
    listed = re.findall(r"^    (\w[\w, ]*):", section, re.M)
    documented = [
        name
        for name, member in vars(kind).items()
        if isinstance(member, property | functools.cached_property | classmethod)
        or inspect.isfunction(member)
        if not name.startswith("_") and member.__doc__ and not issubclass(kind, PARTS)
    ]
    names = [*re.findall(r"\w+", " ".join(listed)), *getattr(kind, "_fields", ()), *documented]
    return [name for name in dict.fromkeys(names) if name not in INTERNAL]


def entry(name: str, value: Any) -> list[str]:
    is_class = inspect.isclass(value)
    arguments = signature(value) if not is_class or _is_built_by_users(value) else ""
    lines = [f"- `{name}{arguments}`<br>{summary(value)}"]
    found = {name: getattr(value, name, None) for name in members(value)} if is_class else {}
    methods = {name: member for name, member in found.items() if callable(member)}
    if attributes := [f"`{name}`" for name in found if name not in methods]:
        lines.append(f"  - Attributes: {', '.join(attributes)}.")
    return lines + [f"  - `.{name}{signature(f)}`<br>{summary(f)}" for name, f in methods.items()]


def _is_built_by_users(kind: type) -> bool:
    """Whether a class has a constructor of its own, unlike the records that jaxq returns."""
    code = getattr(kind.__init__, "__code__", None)
    returned = issubclass(kind, BaseException) or kind in (
        jaxq.Comparison,
        jaxq.Transition,
        *UNEXPORTED.values(),
    )
    return code is not None and code.co_filename.endswith(".py") and not returned


def page() -> str:
    lines, seen = [OPENING], set()
    for module in (jaxq, jaxq.mdps, jaxq.theory, jaxq.plot):
        lines.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            if callable(value := getattr(module, name)):
                lines += [f"- `{name}` is `jaxq.{name}`."] if value in seen else entry(name, value)
                seen.add(value)
        lines.append("")
    lines.append(HANDED)
    for name, kind in UNEXPORTED.items():
        lines += entry(name, kind)
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
