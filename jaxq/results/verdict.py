"""What a learner says of the runs of one setting, for a result to print and to keep."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxq.core.spelling import spelled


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
        change: what helps, in pieces that are spelled one by one. A mere remark has none.
    """

    cause: str
    finding: str
    reason: str = ""
    change: tuple[str, ...] = ()

    def sentence(self, where: str = "") -> str:
        text = f"{where}, {self.finding}" if where else self.finding
        if self.change:
            text += f", likely because {self.reason}; try {''.join(map(spelled, self.change))}"
        return f"{text[0].upper()}{text[1:]}."
