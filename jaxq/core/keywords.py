"""What to say when a call uses another library's word for an argument."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")

_OURS = {  # their words; our argument, and what it is given
    "gamma": ("discount", "..."),
    "epsilon eps": ("policy", "jaxq.EpsilonGreedy(...)"),
    "alpha lr learning_rate step_size": ("rule", "jaxq.Watkins(...)"),
    "features": ("q", "jaxq.Linear(...)"),
    "seeds n_runs num_runs": ("runs", "..."),
    "names": ("columns", "..."),
    "columns": ("names", "..."),
}


def suggesting(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """The function, whose TypeError for an unknown keyword says which one to use."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        name = function.__qualname__.removesuffix(".__init__")
        for word in keywords.keys() - known.keys():
            raise TypeError(f"{name} got an unexpected keyword {word!r}. {_remedy(word, known)}")
        if "rewards" in keywords and "costs" not in [*keywords, *list(known)[: len(arguments)]]:
            raise TypeError(f"{name} needs costs. Give the rewards there, and add rewards=True.")
        return function(*arguments, **keywords)

    return checked


def _remedy(word: str, known: Mapping[str, object]) -> str:
    for theirs, (ours, value) in _OURS.items():
        if word in theirs.split() and ours in known:
            return f"Use {ours}={value}."
    names = [name for name in known if name != "self"]
    near = difflib.get_close_matches(word, names, 1)
    return f"Is it {near[0]!r}?" if near else f"It takes {', '.join(names)}."
