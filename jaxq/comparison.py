"""`compare`: several methods on one problem, with common random numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxq.convex import check_convex, convex_q_learning
from jaxq.core import checks
from jaxq.core.types import Json
from jaxq.engine import Record, Result, run
from jaxq.judging import Assessor, reference_q
from jaxq.mdps import bellman_error, span_error
from jaxq.mdps.model import MDP, on_host
from jaxq.plot import quantity, style
from jaxq.qlearning import recipes
from jaxq.qlearning.building.build import model_for
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.results import table, wording
from jaxq.results.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {name: quantity.ERRORS[name] for name in ("error", "span_error", "bellman_error")}
_PER_DECADE = 5
_BESIDE = ("error_share", "greedy_value", "optimum")


@dataclasses.dataclass(eq=False, repr=False)
class Comparison(table.Printable):
    """What `compare` returns. Printing it gives a table.

    Attributes:
        results: each method's `Result`, by label.
        errors: each method's `measure`, [runs, times], by label.
        seconds: the time that one run took to reach each of `steps`, [times], by label. It is the
            time of the whole batch, without compilation, divided by the number of runs. So it is
            larger when there are few runs.
        steps: the steps at which the errors were taken, [times].
        measure: the name of the error.
    """

    results: dict[str, Result]
    errors: dict[str, np.ndarray]
    seconds: dict[str, np.ndarray]
    steps: np.ndarray
    measure: str

    def table(self) -> list[dict[str, Json]]:
        """One row for each method, ready for `pandas.DataFrame` or JSON.

        The last error has its mean over the runs that did not diverge, and `diverged` is their
        share; NAME_low and NAME_high bound a 95% confidence interval. `error_share`,
        `greedy_value`, `optimum` and `warning` are as in `Result.table`, and are of the average
        where a learner averages.
        """
        rows = []
        for (label, result), verdict in zip(self.results.items(), self._verdicts(), strict=True):
            missing, own = np.full(result.runs, np.nan), result.measures
            measures = {self.measure: self.errors[label][:, -1]}
            measures |= {x: own.get(f"average_{x}", own.get(x, missing)) for x in _BESIDE}
            (row,) = table.rows({}, measures, result.diverged, result.steps_done)
            rest = {"seconds": float(self.seconds[label][-1]), "warning": wording.warning(verdict)}
            rows.append({"method": label, **row, **rest})
        return rows

    def plot(self, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Draw the median error and its quartiles against samples, and against time.

        Takes a pair of Matplotlib Axes, or makes one, and returns it.
        """
        if axes is None:
            import matplotlib.pyplot as plt

            axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")[1]
        if np.asarray(axes).shape != (2,):
            raise ValueError("plot draws two panels: give a pair of Axes, from plt.subplots(1, 2).")
        for label, errors in self.errors.items():
            low, middle, high = _quartiles(errors)
            lost = self.results[label].diverged.mean()
            name = style.plain(f"{label} ({lost:.0%} diverged)" if lost else label)
            for ax, x in zip(axes, (self.steps, self.seconds[label]), strict=True):
                look = style.next_series(ax)
                ax.plot(x, middle, label=name, **look)
                ax.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
        for ax, name in zip(axes, ("samples", "seconds for one run"), strict=True):
            ax.set(xscale="log", yscale="log", xlabel=name, ylim=self._range())
        axes[0].set_ylabel(_MEASURES[self.measure])
        axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return axes

    def _contents(self) -> tuple[str, list[list[str]], list[str]]:
        first, rows = next(iter(self.results.values())), self.table()
        names = [
            self.measure,
            *(x for x in _BESIDE if not np.isnan([row[x] for row in rows]).all()),
        ]
        headings = [wording.heading(name, first.labels) for name in names]
        cells = [["method", *headings, "diverged", "ns per step"]]
        for row in rows:
            means = [wording.cell(row, name) for name in names]
            lost = table.show(row, "diverged", as_share=True)
            pace = f"{1e9 * row['seconds'] / self.steps[-1]:,.0f}"
            cells.append([row["method"], *means, lost, pace])
        title = f"{table.counted(first.runs, 'run')} of {first.steps:,} steps, seed {first.seed}"
        note = f"{cells[0][1]} is the {_MEASURES[self.measure]}, over runs that did not diverge."
        notes = [f"{note} Intervals are 95%.", *wording.legend(names[1:], first.labels)]
        verdicts = self._verdicts()
        valued = [x for x in self.results.values() if "optimum" in x.measures]
        both = {name: np.array([x.measures[name] for x in valued]) for name in _BESIDE[1:]}
        notes += wording.left_out(both, ~np.array([x.diverged for x in valued], bool))
        notes += wording.sentences(verdicts, [f"with {label}" for label in self.results], "method")
        return title, wording.marked(cells, verdicts), notes

    def _verdicts(self) -> list[Verdict | None]:
        """Where some method did well, no advice is surer than to use that one."""
        found = {label: result.verdicts[0] for label, result in self.results.items()}
        good = [label for label, verdict in found.items() if not wording.warning(verdict)]
        if not good:
            return list(found.values())
        best = min(good, key=lambda label: self.errors[label][:, -1].mean())
        change = (f"{best}, which did well here",)
        return [x._replace(change=change) if x and x.change else x for x in found.values()]

    def _range(self) -> tuple[float, float] | None:
        """Limits for the error's axis, without diverged runs, which would flatten the rest."""
        kept = [_quartiles(x[~self.results[name].diverged]) for name, x in self.errors.items()]
        shown = np.concatenate(kept, axis=None)
        shown = shown[shown > 0]
        return (shown.min() / 2, shown.max() * 3) if shown.size else None


def _quartiles(errors: np.ndarray) -> np.ndarray:
    """[3, times], in which a run at NaN counts as the worst; NaN where that leaves no number."""
    if not len(errors):
        return np.full((3, errors.shape[1]), np.nan)
    ranked = np.where(np.isnan(errors), np.inf, errors)
    quartiles = np.quantile(ranked, [0.25, 0.5, 0.75], axis=0, method="nearest")
    return np.where(quartiles < 1e30, quartiles, np.nan)


def compare(
    mdp: MDP,
    methods: Sequence[str] | Mapping[str, str | QLearner],
    *,
    steps: int,
    runs: int = 16,
    seed: int = 0,
    q: Any = None,
    policy: Any = None,
    theta0: ArrayLike | Callable[[jax.Array], ArrayLike] | None = None,
    measure: str = "error",
    progress: bool | None = None,
) -> Comparison:
    """Run several methods on one model, and keep the error of each against samples and time.

    Run i of every method draws the same random numbers. So if they share an `Oblivious` policy,
    they all see the same transitions.

    Args:
        mdp: the model.
        methods: command-line names such as "watkins" and "zap", each with its default settings; or
            a mapping from a label to such a name or to a learner built on `mdp`.
        steps, runs, seed, progress: as for `run`.
        q, policy, theta0: as for `q_learning`, given to each method that is listed by name.
        measure: "error", "span_error" or "bellman_error". For a learner that averages, "error" is
            that of the average.
    """
    mdp, steps = on_host(mdp, "compare"), checks.count("steps", steps)
    if measure not in _MEASURES:
        raise ValueError(f"measure must be one of {', '.join(_MEASURES)}, not {measure!r}.")
    # Everything is built first, so that a slip in the last method does not waste the others' runs.
    learners = {
        label: _learner(label, method, mdp, measure, q=q, policy=policy, theta0=theta0)
        for label, method in _labelled(methods).items()
    }
    times = Record(measure, per_decade=_PER_DECADE).times(steps)
    times = times[times >= min(100, steps // 100)]
    options: dict[str, Any] = {"runs": runs, "seed": seed, "progress": progress}
    found = Comparison({}, {}, {}, times, measure)
    for label, learner in learners.items():
        if learner is None:
            stages = [convex_q_learning(mdp, steps=n, q=q, policy=policy, **options) for n in times]
            result, seconds = stages[-1], np.maximum.accumulate([s.seconds for s in stages])
            errors = np.stack([_measured(stage, measure) for stage in stages], axis=-1)
        else:
            averaged = measure == "error" and learner.average_from is not None
            name = "average_error" if averaged else measure
            result = run(learner, steps=steps, record=Record(name, at=times), **options)
            errors, seconds = result.records[name], result.seconds * times / steps
        found.results[label], found.errors[label] = result, errors
        found.seconds[label] = seconds / result.runs
    return found


def _labelled(methods: object) -> dict[str, str | QLearner]:
    if isinstance(methods, Mapping):
        labelled = {str(label): method for label, method in methods.items()}
    elif isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        labelled = {name: name for name in methods}
    else:
        raise TypeError(
            "methods must be a list of names, as in ['watkins', 'zap'], or a dict that gives each "
            "learner a label, as in {'mine': learner, 'zap': 'zap'}."
        )
    if len(labelled) != len(methods) or not labelled:
        raise ValueError("methods must name at least one method, and none of them twice.")
    return labelled


def _learner(
    label: str, method: str | QLearner, mdp: MDP, measure: str, **options: Any
) -> QLearner | None:
    """The learner for one method, or None for the linear program."""
    try:
        if isinstance(method, str):
            if method == recipes.CONVEX:
                check_convex(mdp, options["q"], options["policy"])
                return None
            method = recipes.make_learner(method, mdp, **options)
        checks.instance("it", method, QLearner, "a name, or a learner from jaxq.q_learning")
        if method.mdp is None or not _is_run_of(method, mdp):
            raise ValueError("it was built on another model, so its errors would not compare.")
        if measure not in Assessor(method).observers():
            raise ValueError(f"it has no {measure}; use measure='span_error'.")
    except (TypeError, ValueError) as error:
        raise type(error)(f"Method {label!r}: {error}") from None
    return method


def _is_run_of(learner: QLearner, mdp: MDP) -> bool:
    assert learner.mdp is not None
    own = on_host(learner.mdp, "compare")
    return _same(own, mdp) or (
        own.discount == mdp.discount and _same(own, model_for(learner.target, mdp))
    )


def _same(one: MDP, other: MDP) -> bool:
    these, those = jax.tree.leaves(one), jax.tree.leaves(other)
    return len(these) == len(those) and all(map(np.array_equal, these, those))


def _measured(result: Result, measure: str) -> np.ndarray:
    (learner,) = result.learners
    if measure == "error":
        return result.measures["error"]
    if measure == "span_error":
        return span_error(result.q_values, reference_q(learner))
    errors = bellman_error(learner.mdp, result.q_values)
    return abs(errors[:, reachable_pairs(learner.mdp)]).max(-1)
