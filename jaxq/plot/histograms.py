"""Histograms of the last estimates, against the normal law that theory predicts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxq import theory
from jaxq.core import checks
from jaxq.core.warn import warn
from jaxq.engine import Result
from jaxq.plot import quantity, style
from jaxq.qlearning.learner import QLearner
from jaxq.results.table import counted
from jaxq.theory.averages.problem import Problem
from jaxq.theory.roots.equilibria import point_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = ("theta", "theta_average", "q_values")


def histogram(
    result: Result | Mapping[str, Result],
    name: str = "theta",
    *,
    entry: quantity.Entry = None,
    learner: QLearner | None = None,
    bins: ArrayLike = 40,
    ax: Axes | None = None,
) -> Axes:
    """Draw the density over the runs of one number at the last step, for each setting.

    Runs that diverged or lie outside the bins are left out, and counted in the legend. Errors get a
    log axis if they differ more than thirtyfold or `ax` has one, and a density per decade.

    Args:
        result: from `run` or `sweep`; or a mapping from labels to several.
        name: "theta", "theta_average", "q_values", a column of the result's table, or a record.
        entry: which number of an array to draw, as in `learning_curves`.
        learner: the learner behind a result of one setting. Its predicted law N(θ*, Σ/n^ρ) is then
            drawn too, with Σ from `theory.covariance`. Where Σ is infinite, θ* is drawn alone.
        bins: how many, or their edges.
    """
    results = quantity.labelled(result)
    series, title = quantity.split(results, name, entry, lambda each: _last(each, name))
    if learner is not None and (len(series) > 1 or name not in _ESTIMATES):
        raise ValueError(
            f"The predicted law needs a result of one setting, and one of {', '.join(_ESTIMATES)}."
        )
    law = None if learner is None else _predicted(learner, series[0].result, name, series[0].entry)

    samples = [each.values[~each.diverged & np.isfinite(each.values)] for each in series]
    pooled = np.concatenate(samples)
    spread = 1 if ax is not None and style.axes(ax).get_xscale() == "log" else 30
    log = name in quantity.ERRORS and pooled.size > 0
    log = log and bool(pooled.max() > spread * pooled.min() > 0)
    edges = _edges(pooled, bins, log)
    widths = np.diff(np.log10(edges) if log else edges)
    ax = style.axes(ax)
    for each, sample in zip(series, samples, strict=True):
        counts = np.histogram(sample, edges)[0]
        density = counts / widths / max(len(sample), 1)
        look = style.next_series(ax, each.label)
        label = each.legend or counted(len(sample), "run")
        if outside := len(sample) - counts.sum():
            label += f" ({outside:,} outside the bins)"
        ax.stairs(density, edges, label=label, linewidth=1.3, **look)
        ax.stairs(density, edges, color=look["color"], fill=True, alpha=0.25)
    ax.set(xlabel=title, ylabel="density" + " per decade" * log, xscale="log" if log else "linear")
    if law is not None:
        _draw_law(ax, *law)
    style.legend(ax)
    return ax


def _last(result: Result, name: str) -> np.ndarray:
    if name == "q_values" and result.labels.get("finite"):
        return result.q_values
    if name in result.final:
        return result.final[name]
    if name in result.records and result.record_steps[-1] == result.steps:
        return result.records[name].take(-1, axis=result.diverged.ndim)
    if name in result.measures:
        return result.measures[name]
    held = ["q_values"] * bool(result.labels.get("finite")) + [*result.final, *result.measures]
    raise ValueError(
        f"This result has no {name!r} at its last step. It has {', '.join(dict.fromkeys(held))}; "
        "record anything else."
    )


def _edges(values: np.ndarray, bins: ArrayLike, log: bool) -> np.ndarray:
    if np.ndim(bins):
        edges = checks.finite_array("bins", bins)
        if edges.ndim > 1 or len(edges) < 2 or (np.diff(edges) <= 0).any() or log > (edges[0] > 0):
            raise ValueError("bins must be a count or increasing edges, positive for an error.")
        return edges
    bins = checks.count("bins", bins, 1, 10**4)
    if log:
        return np.geomspace(values.min(), values.max(), bins + 1)
    if values.size and not np.ptp(values):  # NumPy's own ±½ is lost on a large number
        return values[0] + max(abs(values[0]) / 1000, 0.5) * np.linspace(-1, 1, bins + 1)
    return np.histogram_bin_edges(values, bins)


def _predicted(
    learner: Any, result: Result, name: str, index: tuple[int, ...]
) -> tuple[float, float]:
    """The mean and the variance that the central limit theorem gives the number drawn."""
    theta, averaged = point_at(Problem(learner)).theta, name == "theta_average"
    if theta.shape != result.theta.shape[-1:] or (averaged and learner.average_from is None):
        raise ValueError("learner must be the one that gave this result.")
    covariance = theory.covariance(learner, theta, averaged=averaged)
    is_slow = learner.rule.limiting_gain().power == 1
    if name == "q_values" and is_slow and learner.needs.mean:
        warn(
            "No bell is drawn, since the spread of Q is not known under a step size of g/n when "
            "the target keeps a running mean. Fix the mean with nu=, or draw theta."
        )
        covariance = np.full_like(covariance, np.nan)
    if averaged:
        scale = max(result.steps - int(learner.average_from), 1)
    else:
        scale = result.steps ** learner.rule.limiting_gain().power

    def number(theta: np.ndarray) -> np.ndarray:
        values = learner.q_values(theta) if name == "q_values" else theta
        return quantity.shown(result, name, values, index)

    nudges = 1e-3 * np.maximum(np.abs(theta), 1)
    slope = (number(theta + np.diag(nudges)) - number(theta - np.diag(nudges))) / (2 * nudges)
    used = slope != 0
    block = covariance[np.ix_(used, used)]
    variance = np.inf if np.isinf(block).any() else slope[used] @ block @ slope[used] / scale
    return float(number(theta)), float(variance)


def _draw_law(ax: Axes, mean: float, variance: float) -> None:
    if 0 < variance < np.inf:
        x = mean + np.sqrt(variance) * np.linspace(-4, 4, 201)
        density = np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        ax.plot(x, density, color="black", linewidth=1.3, label="predicted normal law")
    else:
        label = f"limit (predicted variance {'infinite' if variance > 0 else 'zero'})"
        ax.axvline(mean, color="black", linestyle="--", linewidth=1, label=label)
