"""What to keep while runs go on, and when."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import Function, Node
from jaxq.core.types import Tree
from jaxq.engine import protocol
from jaxq.engine.protocol import Algorithm, Observer
from jaxq.results.verdict import assessor

MAX_TIMES = 10**8


class Record:
    """What a run records, and at which steps. The last step is included unless `at` is given.

    `result.records[name]` then has shape [*settings, runs, times, ...], and `result.record_steps`
    gives the times.

    "episode_return" is the total of the last whole episode. A record sees it more often before a
    long episode, so its mean is not the mean over episodes. For that, run with `episodes=`.

    Args:
        names: what the learner offers by name. Every learner has "theta", and with averaging
            "theta_average". A finite MDP adds "q_values", "error" (the largest |Q − Q*|),
            "average_error", "span_error" and "bellman_error", a table adds "visits", and episodes
            add "episode_return".
        every: record at each multiple of this many steps.
        per_decade: record at this many log-spaced steps in each power of ten. The default is 20.
        at: record at these steps, where 0 is the start.
        functions: each is a JAX function from a run's state to an array, kept under its keyword.
    """

    def __init__(
        self,
        *names: str,
        every: int | None = None,
        per_decade: int | None = None,
        at: ArrayLike | None = None,
        **functions: Callable[[Tree], ArrayLike],
    ) -> None:
        for name in names:
            if not isinstance(name, str):
                raise TypeError(
                    f"Record takes names such as 'theta', not {name!r}. Give a function a keyword: "
                    "Record(norm=lambda state: ...)."
                )
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(
                    f"{name} must be a function of the state. The times are set by every, "
                    "per_decade or at."
                )
            if name in names:
                raise ValueError(f"{name!r} is given both as a name and as a function.")
        if not (names or functions):
            raise ValueError("Say what to record, as in Record('theta').")
        if sum(option is not None for option in (every, per_decade, at)) > 1:
            raise ValueError("Give only one of every, per_decade and at.")
        self._names, self._functions = names, functions
        self._every = None if every is None else checks.count("every", every)
        self._per_decade = checks.count(
            "per_decade", 20 if per_decade is None else per_decade, 1, 10**5
        )
        self._at = None if at is None else [checks.count("at", n, 0) for n in np.ravel(at)]
        if self._at == []:
            raise ValueError("at is empty: list the steps at which to record.")

    def times(self, steps: int) -> np.ndarray:
        """The steps at which a run of this length records.

        Only the last depends on `steps`, so a longer run extends a shorter one's records.
        """
        if self._at is not None:
            if max(self._at) > steps:
                raise ValueError(
                    f"at holds step {max(self._at):,}, past the run's {steps:,} steps."
                )
            return np.unique(self._at)
        if self._every is None:
            exponents = np.arange(self._per_decade * len(str(steps))) / self._per_decade
            times = np.unique(np.rint(10.0**exponents).astype(np.int64))
        elif steps // self._every > MAX_TIMES:
            raise MemoryError(
                f"The recording has {steps // self._every:,} times, past the limit of "
                f"{MAX_TIMES:,}. Raise every, or use per_decade."
            )
        else:
            times = np.arange(self._every, steps, self._every)
        return np.append(times[times < steps], steps)

    def _observers(self, learner: Algorithm) -> dict[str, Observer]:
        """Pytrees that are called with (learner, state)."""
        learner = assessor(learner)
        offered = (
            learner.observers() if hasattr(learner, "observers") else {"theta": lambda: _theta}
        )
        for name in self._names:
            if name not in offered:
                near = difflib.get_close_matches(name, offered, 1, 0.75)
                raise ValueError(
                    f"This learner cannot record {name!r}. "
                    + (f"Did you mean {near[0]!r}? " if near else "")
                    + f"It offers {', '.join(offered)}; give anything else as a function."
                )
        named = {name: _as_pytree(offered[name]()) for name in self._names}
        return named | {name: _OfState(Function(f)) for name, f in self._functions.items()}


class _OfState(Node):
    function: Function

    def __call__(self, learner: Algorithm, state: Tree) -> Tree:
        try:
            return self.function(state)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "A recorded function runs inside the compiled loop, so write it with jax.numpy: "
                "no NumPy, float() or if on the state's arrays."
            ) from error


def _theta(learner: Algorithm, state: Tree) -> Tree:
    if not hasattr(state, "theta"):
        raise ValueError("This state has no theta. Record a function: Record(x=lambda state: ...).")
    return protocol.report(learner, state)["theta"]


def _as_pytree(observer: Observer) -> Observer:
    Partial = jax.tree_util.Partial
    return observer if isinstance(observer, Partial) else Partial(observer)


def as_record(record: Any) -> Record | None:
    """Accept a name, or a list of names, in place of a `Record`."""
    if record is None or isinstance(record, Record):
        return record
    return Record(*record) if isinstance(record, list | tuple) else Record(record)
