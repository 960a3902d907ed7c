"""What one run tells of its own error, where its estimate is a running mean of noisy terms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxq.core.options import with_usual_options
from jaxq.core.types import Floats, Indices
from jaxq.qlearning.learner import QLearner
from jaxq.results.result import Result
from jaxq.sa.gain import Gain
from jaxq.sa.learner import Learner
from jaxq.theory.averages import autodiff

STRETCHES = 100  # the most into which a run is cut for random scaling, and for the checks
_MOST_BIAS = 10  # of α√n, at which a table's bias is about half a standard error


class Stretches(NamedTuple):
    """A run cut into K stretches, after a first one that holds the transient.

    Attributes:
        estimate: the last one, [...].
        errors: √Lₖ·(mₖ − m), with mₖ the mean of stretch k and m that of them all, [K, ...].
        lengths: Lₖ, [K].
        steps: the n for which the estimate's variance is that of a mean of n terms.
        shift: how far the first stretch moves the estimate, [...].
    """

    estimate: Floats
    errors: Floats
    lengths: Floats
    steps: float
    shift: Floats

    def standard_error(self) -> Floats:
        return np.sqrt((self.errors**2).sum(0) / (len(self.lengths) - 1) / self.steps)

    def random_scale(self) -> Floats:
        """√(V/n), where V = N⁻²Σₛ s²(θ̄ₛ − θ̄_N)² over the N steps of these stretches."""
        sums = np.cumsum(self.errors.T * self.lengths**0.5, -1)
        return np.sqrt(sums**2 @ self.lengths / self.steps).T / self.lengths.sum()

    def doubt(self, memories: float) -> str | None:
        """Any sign that the run is not this many times as long as its noise's memory, or steady."""
        error = self.standard_error()
        noisy = error > np.finfo(np.float32).eps * abs(self.estimate)
        if not noisy.any():
            return (
                "the estimate stood still, so there seems to be no noise. Unless the problem has "
                "none, explore more or run for longer."
            )
        errors = self.errors[:, noisy] / np.linalg.norm(self.errors[:, noisy], axis=0)
        # A slow mode that all entries share can hide in each one's own noise.
        shared = np.linalg.svd(errors, full_matrices=False)[0][:, :1]
        if any(_are_many(_memory(x) * memories > 1) for x in (errors, shared)):
            return (
                "the estimate's errors last too long for a run of this length. Run for longer, "
                "or use rule=jaxq.Zap() without averaging."
            ) + " More records would make this check surer." * (len(errors) < STRETCHES)
        if _are_many(abs(self.shift[noisy]) > 1.5 * error[noisy]):
            return (
                "the first steps still bias the estimate. Run for longer, start any average "
                "later, or raise the first step sizes."
            )
        if _are_many((errors**4).sum(0) > 10 / len(errors)):  # normal noise gives 3/K
            return "most of the noise came in a few stretches of the run. Run for longer."
        return None


def _memory(errors: Floats) -> Floats:
    """About how long the noise of each unit column [K, m] lasts, as a share of the run."""
    correlation = 1 - (np.diff(errors, axis=0) ** 2).sum(0) / 2
    return correlation / (2 * len(errors) * (1 - correlation))


def _are_many(flags: np.ndarray) -> bool:
    return bool(flags.mean() > 0.1)


class RunningEstimate:
    """A learner's estimate as Σ wₙyₙ / Σ wₙ, seen at a result's recorded steps.

    An average has equal weights. Zap's θ has them if αₙ = 1/n, and in general has
    Σ w = exp(Σ α), which forgets the start faster where the first steps are larger.

    Attributes:
        name: of the record that holds the estimate.
        is_biased: whether an average's step size is so large that its bias, of order α, may
            rival its noise, of order 1/√n. The run itself cannot show that.
        lingers: whether an average is of a θ whose errors last as long as the run, as under g/n.
    """

    def __init__(self, result: Result, learner: Learner, least: int) -> None:
        """It has to be cut into at least `least` stretches."""
        gain = rule.limiting_gain() if (rule := getattr(learner, "rule", None)) else None
        averaged = result.theta_average is not None
        if not (averaged or (gain and gain.newton and gain.schedule.asymptote() == (1, 1))):
            raise ValueError(
                "To judge the error from one run alone, jaxq needs an estimate that is a running "
                "mean. Build the learner with average_from=, or use Zap with a step size of 1/n."
            )
        self.name = name = "theta_average" if averaged else "theta"
        start = int(np.asarray(learner.average_from)) if averaged else 0
        self._places = np.flatnonzero(result.record_steps > start)
        if name not in result.records or len(self._places) <= least:
            every = max((result.steps - start) // (2 * max(least, STRETCHES)), 1)
            raise ValueError(
                f"This needs {name} at more than {least} steps after step {start:,}. Run with "
                f"record=jaxq.Record({name!r}, every={every})."
            )
        self._counts = counts = result.record_steps[self._places].astype(float) - start
        self._totals, self._first, self.is_biased = counts, 0, False
        self.lingers = bool(gain and averaged and gain.power == 1)
        dimension = result.theta.shape[-1]
        if gain and averaged:
            alpha = _step_sizes(gain, dimension, start + counts[-1:])[0] / gain.block
            if isinstance(learner, QLearner) and not (gain.newton or gain.matrix):
                alpha *= learner.q.traits(None).feature_scale
            self.is_biased = gain.power == 0 or alpha * counts[-1] ** 0.5 > _MOST_BIAS
        elif gain:  # its matrix gain is still being learned in the first tenth
            self._totals = _total_weights(gain, dimension, counts)
            self._first = min(int((counts < counts[-1] / 10).sum()), len(counts) - 1 - least)
        weights, lengths = np.diff(self._totals, prepend=0), np.diff(counts, prepend=0)
        self._steps = float(self._totals[-1] ** 2 / (weights**2 / lengths).sum())

    def cut(self, record: Floats, count: int, measure: Callable[[Floats], Floats]) -> Stretches:
        """`measure` of one run's `record` [times, d], in at most `count` stretches."""
        last = len(self._counts) - 1
        edges: Indices = np.unique(np.linspace(self._first, last, count + 1).round().astype(int))
        values = np.asarray(measure(record[self._places[edges]].astype(np.float64))).T
        totals, lengths = self._totals[edges], np.diff(self._counts[edges])
        sums = totals * (values - values[..., -1:])
        means = np.diff(sums) / np.diff(totals)
        errors = (means - means @ lengths[:, None] / lengths.sum()) * lengths**0.5
        shift = sums[..., 0] / (totals[-1] - totals[0])
        return Stretches(values[..., -1].T, errors.T, lengths, self._steps, shift.T)


def _period(gain: Gain, dimension: int) -> int:
    """The steps for each count of the rule's clock; for a mean entry, if it counts visits."""
    return gain.block * (dimension if gain.per_visit else 1)


@with_usual_options
def _step_sizes(gain: Gain, dimension: int, steps: Floats) -> Floats:
    counts = np.maximum(steps / _period(gain, dimension), 1)
    with autodiff.float64():
        return np.asarray(autodiff.schedule_values(autodiff.widened(gain.schedule), counts))


def _total_weights(gain: Gain, dimension: int, steps: Floats) -> Floats:
    """exp(Σ α) at these steps, up to a factor. The sum is taken as ∫ nαₙ d(log n)."""
    grid = np.geomspace(steps[0], steps[-1], 1000)
    counts = np.maximum(np.round(grid / _period(gain, dimension)), 1)
    rates = counts * _step_sizes(gain, dimension, grid)
    sums = scipy.integrate.cumulative_trapezoid(rates, np.log(grid), initial=0)
    return np.exp(np.interp(np.log(steps), np.log(grid), sums - sums[-1]))


@functools.cache
def critical_value(level: float) -> float:
    """The c with P(|W(1)| ≤ c·‖B‖) = level, for Brownian motion W and its bridge B: 6.747 at 95%.

    The two are independent. Craig's form of the normal tail, and E exp(−s²‖B‖²/2) = √(s/sinh s),
    make the chance of a miss the mean of that root at s = c/sin φ, over φ in (0, π/2).
    """

    def root(angle: float, c: float) -> float:
        s = c / math.sin(angle)
        return math.sqrt(2 * s * math.exp(-s) / -math.expm1(-2 * s))

    def excess(c: float) -> float:
        return 1 - scipy.integrate.quad(root, 0, math.pi / 2, (c,))[0] * 2 / math.pi - level

    return float(scipy.optimize.brentq(lambda c: excess(c) if c else -level, 0, 100))
