"""What a chain that never ends pays in the long run, for any period and any number of classes."""

from __future__ import annotations

import functools

import numpy as np

from jaxq.mdps.graphs import closed_classes
from jaxq.mdps.solvers.linear import ChainTotals, Inverse, jumps
from jaxq.mdps.solvers.problem import DifferenceProblem, Values

_LOOKING = 0.999  # the discount under which visits are counted: enough to follow a drift
DOUBT = 1e-13  # the share of a cycle's own stakes within which its average is rounding


class LongRun:
    """Solves g = Pg and h = c − gτ + Ph, where τ is the time that a step takes.

    Each recurrent class is cut at one anchor state. A long-run average is then the sum over one
    return to the anchor, divided by the time of that return.

    Attributes:
        gain: g, the average cost from each state, `[S]`.
        doubt: how much of the gain may be rounding, `[S]`.
        returns: the mean time between visits to an anchor, and 0 at any other state, `[S]`.
    """

    def __init__(self, chain: DifferenceProblem, durations: np.ndarray | None = None) -> None:
        self.chain, self.costs = chain, chain.costs[:, 0]
        self.durations = np.ones_like(self.costs) if durations is None else durations
        self.anchors = _anchors(chain)
        self._totals = ChainTotals(chain.stopped_at(self.anchors))
        self.returns = np.where(self.anchors, self._per_return(self.durations), 0)
        rough = self._average(self.costs)
        self.gain = rough + self._average(self.costs - rough * self.durations)
        self.doubt = DOUBT * self._average(chain.stakes[:, 0])

    @functools.cached_property
    def bias(self) -> Values:
        """h, of mean zero over each recurrent class."""
        excess = self.costs - self.gain * self.durations
        relative = self._totals(np.where(self.anchors, 0, excess))
        mean = self._average(relative.high * self.durations)
        return self._totals(np.where(self.anchors, -mean, excess), relative.plus(-mean))

    def _per_return(self, costs: np.ndarray) -> np.ndarray:
        return costs + self.chain.moves @ self._totals(np.where(self.anchors, 0, costs)).high

    def _average(self, costs: np.ndarray) -> np.ndarray:
        by_class = np.zeros_like(costs)
        np.divide(self._per_return(costs), self.returns, out=by_class, where=self.anchors)
        if np.ptp(by_class[self.anchors]) == 0:
            return np.full_like(costs, by_class[self.anchors.argmax()])
        return self._totals(by_class).high


def _anchors(chain: DifferenceProblem) -> np.ndarray:
    """Flags for the most visited state of each recurrent class.

    Any state would do in exact arithmetic, but the far end of a queue can take 10¹⁰⁰ steps to
    come round again.
    """
    anchors = np.zeros(len(chain.costs), bool)
    classes = closed_classes(chain.moves)
    recurrent = np.flatnonzero(classes >= 0)
    inside = jumps(chain)[recurrent][:, recurrent]
    visits = Inverse(_LOOKING * inside.T)(np.ones(recurrent.size), 1e-6)
    by_visits = recurrent[np.argsort(-visits)]
    anchors[by_visits[np.unique(classes[by_visits], return_index=True)[1]]] = True
    return anchors
