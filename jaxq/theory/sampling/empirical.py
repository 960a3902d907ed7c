"""Covariances and confidence intervals from a `Result`, to set beside the exact ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.types import Tree
from jaxq.core.warn import warn
from jaxq.results.result import Result
from jaxq.theory.sampling.running_mean import STRETCHES, RunningEstimate, Stretches, critical_value

Place = tuple[int, ...]

MAX_ENTRIES = 2**27  # of the covariances returned: 1 GiB
_BATCHES = 20
# How many times as long as its noise's memory a batch has to be, and a run for random scaling.
_BATCH_MEMORIES, _RUN_MEMORIES = 20, 100


class Interval(NamedTuple):
    """An estimate and its confidence limits, each of the same shape."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


def empirical_covariance(
    result: Result, theta: ArrayLike | None = None, *, averaged: bool = False, power: float = 1.0
) -> np.ndarray:
    """The covariance of the last θ over a result's runs, times n^power for runs of n steps.

    The answer is [*settings, d, d], and measures what `covariance` predicts. Diverged runs are left
    out, and a setting with fewer than two others gives inf.

    Args:
        theta: the centre, [d] or [*settings, d]. If it is the true equilibrium, the bias counts
            too. The default is the runs' own mean.
        averaged: use `theta_average`, with n the number of steps averaged.
        power: the power at which the step size falls, to compare with `covariance`.
    """
    estimates, steps = _estimates(result, averaged), _steps(result)
    power = checks.number("power", power, 0)
    if result.runs < 2:
        raise ValueError("A covariance over runs needs runs > 1. For one run, use batch_means.")
    *settings, _, dimension = estimates.shape
    _check_size(settings, dimension)
    centres = None if theta is None else checks.finite_array("theta", theta)
    if centres is not None and centres.shape not in ((dimension,), (*settings, dimension)):
        raise ValueError(f"theta must have shape [{dimension}], not {list(centres.shape)}.")
    found = np.full((*settings, dimension, dimension), np.inf)
    for index in np.ndindex(*settings):
        runs = estimates[index][~result.diverged[index]]
        if len(runs) > 1:
            centre = runs.mean(0) if centres is None else centres[index * (centres.ndim > 1)]
            errors, count = runs - centre, len(runs) - (centres is None)
            n = steps - (int(_learner(result, index).average_from) if averaged else 0)
            found[index] = max(n, 1) ** power * errors.T @ errors / count
    return found


def batch_means(result: Result, *, batches: int = _BATCHES) -> np.ndarray:
    """Estimate the asymptotic covariance, lim n·Cov θₙ, from each run alone, by batch means.

    The answer is [*settings, runs, d, d], and inf for a run that diverged. The run must have
    recorded, at evenly spaced steps, an estimate that is a running mean: "theta_average", or
    "theta" under Zap or Zap Zero with a step size that tends to 1/n.

    With mₖ the mean over batch k of Lₖ steps, and m the mean over all, the estimate is
    Σ Lₖ(mₖ − m)(mₖ − m)ᵀ/(batches − 1). It warns if the batches are too short to be independent.
    """
    dimension, batches = _estimates(result, False).shape[-1], checks.count("batches", batches, 2)
    _check_size(result.diverged.shape, dimension)
    found = np.full((*result.diverged.shape, dimension, dimension), np.inf)
    for index, run in _each_run(result, None, batches):
        found[index] = run.errors.T @ run.errors / (batches - 1)
    return found


def confidence_intervals(
    result: Result,
    of: str = "theta",
    *,
    level: float = 0.95,
    method: Literal["random-scaling", "batch-means"] | None = None,
    batches: int | None = None,
) -> Interval:
    """Confidence intervals for each entry of θ or Q. They allow for noise, and not for bias.

    By default they are Student's intervals for the mean over the runs that did not diverge, of
    shape [*settings, ...]. Where fewer than two runs are left, the limits are ±inf.

    A `method` gives each run its own interval, [*settings, runs, ...], around the running mean θ̄ₙ
    that `batch_means` describes. It warns where the runs show that `level` may not hold.

    The warning comes if over a tenth of the runs show one of these signs:
    - The errors last too long. Random scaling needs a run 100 times as long as they last, and batch
      means need batches 20 times as long.
    - The first steps still move the estimate by more than its noise. Under Zap, the first tenth of
      the run is left out of the noise.
    - Most of the noise came in a few stretches, or there was none, or some pair was never tried.
    - An average was taken under a step size that is constant, g/n, or above 10/√n at the end.
    - The target keeps a running mean, whose error lasts for the whole run.

    Args:
        of: "theta", "theta_average" or "q_values".
        level: the confidence, in (0, 1).
        method: "random-scaling" is θ̄ₙ ± c·√(Vₙ/n), with Vₙ = n⁻²Σₛ s²(θ̄ₛ − θ̄ₙ)² and c = 6.747 at
            95% (Lee, Liao, Seo and Shin 2022). "batch-means" is Student's interval over the
            batches, which is narrower but needs a longer run.
        batches: how many, by default 20. Giving it selects "batch-means".
    """
    if of not in ("theta", "theta_average", "q_values"):
        raise ValueError(f"of must be 'theta', 'theta_average' or 'q_values', not {of!r}.")
    if method not in (None, "random-scaling", "batch-means"):
        raise ValueError(f"method must be 'random-scaling', 'batch-means' or None, not {method!r}.")
    if method == "random-scaling" and batches is not None:
        raise ValueError("Random scaling has no batches: leave them out, or use 'batch-means'.")
    if method == "batch-means" or batches is not None:
        batches = checks.count("batches", _BATCHES if batches is None else batches, 2)
    level = checks.number("level", level, 0, 1 - 1e-12, above=True)
    values = _estimates(result, of == "theta_average")
    values = np.asarray(result.q_values, np.float64) if of == "q_values" else values
    alone = bool(method or batches)
    if not alone and result.runs < 2:
        raise ValueError(
            "Intervals over runs need runs > 1. For one run, pass method='random-scaling'."
        )

    def student(count: int) -> float:
        return float(scipy.special.stdtrit(count - 1, (1 + level) / 2))

    outer = result.diverged.shape[: None if alone else -1]
    shape = (*outer, *values.shape[result.diverged.ndim :])
    estimate, half = np.full(shape, np.nan), np.full(shape, np.inf)
    with np.errstate(invalid="ignore"):  # a forbidden action's Q is inf in every run
        if alone:
            factor = student(batches) if batches else critical_value(level)
            for index, run in _each_run(result, of, batches):
                scale = run.standard_error() if batches else run.random_scale()
                estimate[index], half[index] = run.estimate, factor * scale
        else:
            for index in np.ndindex(outer):
                runs = values[index][~result.diverged[index]]
                if count := len(runs):
                    estimate[index] = runs.mean(0)
                if count > 1:
                    half[index] = student(count) * runs.std(0, ddof=1) / count**0.5
        half[np.isinf(estimate)] = 0
        known = np.isfinite(half)
        low = np.where(known, estimate - half, -np.inf)
        return Interval(estimate, low, np.where(known, estimate + half, np.inf))


def _each_run(
    result: Result, of: str | None, batches: int | None
) -> Iterator[tuple[Place, Stretches]]:
    """Each run that did not diverge, in batches or else for random scaling; then any warning."""
    _steps(result)
    memories = _BATCH_MEMORIES * batches if batches else _RUN_MEMORIES
    for setting in np.ndindex(result.diverged.shape[:-1]):
        learner = _learner(result, setting)
        mean, doubts = RunningEstimate(result, learner, batches or _BATCHES), list[str]()
        if of not in (None, "q_values", mean.name):
            raise ValueError(
                f"An interval from one run alone needs the running mean: pass of={mean.name!r}."
            )
        measure = learner.q_values if of == "q_values" else np.asarray
        runs = [(*setting, int(run)) for run in np.flatnonzero(~result.diverged[setting])]
        for index in runs:
            record = result.records[mean.name][index]
            fine = mean.cut(record, max(STRETCHES, 5 * (batches or 0)), measure)
            yield index, mean.cut(record, batches, measure) if batches else fine
            if doubt := _known_doubt(result, index, mean) or fine.doubt(memories):
                doubts.append(doubt)
        if len(doubts) > len(runs) / 10:  # each check also fails now and then by chance
            named = zip(result.settings.items(), setting, strict=True)
            where = "".join(f" with {name} = {values[i]}" for (name, values), i in named)
            warn(
                f"{'Batch means' if batches else 'Random scaling'} may misjudge the error in "
                f"{len(doubts)} of {len(runs)} runs{where}: {Counter(doubts).most_common(1)[0][0]}"
            )


def _known_doubt(result: Result, index: Place, mean: RunningEstimate) -> str | None:
    if mean.is_biased:
        return (
            "a step size this large can bias the average by more than its noise. Let it fall "
            "faster, or use rule=jaxq.Zap() without averaging."
        )
    if mean.lingers:
        return (
            "under a step size of g/n, the errors that are averaged last as long as the run. Use "
            "rule=jaxq.Zap() without averaging, or a PowerLaw with a power near 0.6."
        )
    if "offset" in result.final:
        return (
            "the target keeps a running mean, whose error lasts as long as the run. Fix it with "
            "nu=, or take the interval over several runs."
        )
    if "unvisited" in result.measures and result.measures["unvisited"][index]:
        return "some pairs were never tried, so nothing is known of them. Explore more."
    return None


def _learner(result: Result, setting: Place) -> Tree:
    if not result.learners:
        raise ValueError(
            "This needs the learner's own settings, which a loaded result does not hold. Use the "
            "result that run or sweep returned."
        )
    return result.learners[
        np.ravel_multi_index(setting, result.diverged.shape[:-1]) if setting else 0
    ]


def _estimates(result: Result, averaged: bool) -> np.ndarray:
    if not hasattr(result, "record_steps"):
        raise TypeError(f"This takes the result of jaxq.run or sweep, not {type(result).__name__}.")
    if averaged and result.theta_average is None:
        raise ValueError("This result has no average: build the learner with average_from=.")
    return np.asarray(result.theta_average if averaged else result.theta, np.float64)


def _steps(result: Result) -> int:
    if np.ptp(result.steps_done):
        raise ValueError("The runs were interrupted at different steps. Finish them first.")
    return int(result.steps_done.max())


def _check_size(outer: Place | list[int], dimension: int) -> None:
    entries = int(np.prod(outer)) * dimension**2
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"These covariances would hold {entries:,} numbers, past the limit of {MAX_ENTRIES:,}. "
            "confidence_intervals needs only their diagonals."
        )
