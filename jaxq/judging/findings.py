"""Whether the runs of one setting ended badly, and how."""

from __future__ import annotations

import functools

import jax
import numpy as np

from jaxq.judging.exact import Exact, answers, exact_of
from jaxq.qlearning.learner import QLearner
from jaxq.results.verdict import Runs

BAD = 0.1  # an error or a policy's loss past this share
_GROWN = 2  # times the error at the start
_LOOKED_AT = 16  # runs whose Q is read pair by pair


class Findings:
    """The facts about some runs. Good ones are judged by their measures alone, at no cost.

    Attributes:
        shares, share: each run's largest error over the size of Q*, 0 if unknown; and their mean.
    """

    def __init__(self, learner: QLearner, seen: Runs) -> None:
        self.learner, self.kept, self.measures = learner, seen.kept, seen.measures
        self.diverged = seen.kept["diverged"]
        self.looked_at = np.flatnonzero(~self.diverged)[:_LOOKED_AT]
        self.name = "Qπ" if learner.target.values_a_policy else "Q*"
        shares = seen.measures.get("average_error_share", seen.measures.get("error_share", 0))
        self.shares = np.where(self.diverged, 0, shares)
        self.share = float(self.shares.sum() / max(1, (~self.diverged).sum()))
        values = seen.measures.get("greedy_value", np.zeros(0))
        self._values = values[~np.isnan(values)]

    def clause(self) -> str:
        """What is bad about them; empty if nothing is."""
        if self.diverged.any():
            lost = f"{_some(self.diverged)} diverged"
            more = f"{self.grown.sum():,} more"
            return f"{lost}, and in {more} {self._growth()}" if self.grown.any() else lost
        if self.grown.any():
            return f"in {_some(self.grown)} {self._growth()}"
        error = f"the error is {times(self.share)} {self.name}"
        if self.loss > BAD:
            return f"{error} and {self._loss()}" if self.share > BAD else self._loss()
        if self.share > BAD and self.felt > BAD:
            return error + ", though the greedy policy is near the optimum" * (self.loss < BAD / 10)
        return ""

    @functools.cached_property
    def exact(self) -> Exact | None:
        return exact_of(self.learner) if "error_share" in self.measures else None

    @functools.cached_property
    def q_values(self) -> np.ndarray:
        return answers(self.learner, self.kept, self.looked_at)

    @functools.cached_property
    def by_pair(self) -> np.ndarray:
        """The mean error of each pair as a share, [S, A]."""
        return exact_of(self.learner).shares(self.q_values).mean(0)

    @property
    def felt(self) -> float:
        """The mean error along the way of the optimal policy, or of the one that is valued."""
        return float((exact_of(self.learner).use * self.by_pair).sum())

    @functools.cached_property
    def loss(self) -> float:
        """The greedy policies' mean loss as a share; NaN if none was evaluated."""
        if "error_share" not in self.measures or not len(self._values):
            return np.nan
        optimum = float(self.measures["optimum"][0])
        lost = float(abs(self._values.mean() - optimum))
        if lost <= BAD * abs(optimum):
            return lost and lost / abs(optimum)
        return lost / exact_of(self.learner).worth

    @functools.cached_property
    def grown(self) -> np.ndarray:
        """The runs that are not marked diverged, but ended far further off than they began."""
        large = self.shares > BAD
        return large & (self.shares > _GROWN * self._first_share) if large.any() else large

    @functools.cached_property
    def _first_share(self) -> float:
        """Where the start is random, the worst of a few draws."""
        learner = self.learner
        theta = np.stack([learner.initial_theta(jax.random.key(seed)) for seed in range(4)])
        first = {"theta": theta} | ({"offset": np.zeros(4)} if "offset" in self.kept else {})
        return float(exact_of(learner).shares(answers(learner, first)).max())

    def _growth(self) -> str:
        shares, size = self.shares[self.grown], exact_of(self.learner).size
        last = f"{'as much as ' * (len(shares) > 1)}{shares.max() * size:.3g}"
        return (
            f"the error has grown from {self._first_share * size:.3g} at the start to {last}, "
            f"which is {times(shares.max())} {self.name}"
        )

    def _loss(self) -> str:
        values, optimum = self._values, self.measures["optimum"][0]
        if (endless := np.isinf(values)).any():
            return f"the greedy policy of {_some(endless)} may never end"
        verb = "earns" if self.learner.environment.rewards else "costs"
        return f"the greedy policy {verb} {values.mean():.3g} where the optimum is {optimum:.3g}"


def times(share: float) -> str:
    return f"{share:.0%} of" if share < 2 else f"{float(f'{share:.2g}'):,g} times"


def _some(runs: np.ndarray) -> str:
    if len(runs) == 1:
        return "the run"
    return "every run" if runs.all() else f"{runs.sum():,} of {len(runs):,} runs"
