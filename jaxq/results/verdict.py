"""What a learner says of the runs of one setting, for a result to print and to keep."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.core.remedies import Remedy, in_python

Change = tuple[str | Remedy, ...]
Clause = Sequence[str | Remedy]  # text, or pieces to be joined when it is shown


@functools.singledispatch
def assessor(learner: object) -> Any:
    """What judges a learner's runs: the learner itself, unless one is registered for its type.

    Its methods are all optional: `labels`, `observers`, `assess`, `assess_policies` and `review`.
    """
    return learner


class Runs(NamedTuple):
    """The runs of one setting that have started. Each array of the dicts is [runs, ...].

    Attributes:
        steps: the most that one of them took.
        stepped: whether the learner's own steps made the estimates, and no linear program.
    """

    kept: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    steps: int
    stepped: bool


class Verdict(NamedTuple):
    """One sentence.

    Attributes:
        cause: a name, which settings that went wrong in the same way share.
        finding, reason: what is wrong, and why, as clauses.
        change: what helps, as words and remedies to be joined. A mere remark has none.
    """

    cause: str
    finding: str
    reason: Clause = ""
    change: Change = ()

    def sentence(self, where: str = "") -> str:
        text = f"{where}, {self.finding}" if where else self.finding
        if self.change:
            reason, change = ("".join(map(str, x)) for x in (self.reason, self.change))
            text += f", likely because {reason}; try {change}"
        return f"{text[0].upper()}{text[1:]}."

    def stored(self) -> list[str | list[str]]:
        """As a result's file holds it: worded for Python, whoever saves it."""
        reason = "".join(map(in_python, self.reason))
        return [self.cause, self.finding, reason, [in_python(x) for x in self.change]]
