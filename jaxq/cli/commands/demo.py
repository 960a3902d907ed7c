"""`jaxq demo`: on Baird's star, Q-learning diverges with much exploration and not with little."""

from __future__ import annotations

import argparse
from pathlib import Path

import jax
import numpy as np

from jaxq import mdps, plot, theory
from jaxq.cli.outputs import PICTURES, check_output, new_figure, save_figure
from jaxq.cli.report import Report, number, table, tell
from jaxq.engine import Record, Result, sweep
from jaxq.plot import style
from jaxq.qlearning import EpsilonGreedy, Linear, q_learning
from jaxq.qlearning.learner import QLearner
from jaxq.sa import PowerLaw, RobbinsMonro

EPSILONS = [0.01, 0.05, 0.1, 0.5, 0.7, 0.9]
STEPS, RUNS = 100_000, 64
_BOUNDED, _DIVERGED = style.COLOURS[:2]
_WATCHED = (6, 0)  # staying in the one state that pays: the paper's Q(7, 0)


def make_learner(epsilon: float) -> QLearner:
    """The paper's experiment."""
    return q_learning(
        mdps.baird(discount=0.99),
        q=Linear(mdps.baird_features()),
        policy=EpsilonGreedy(epsilon, explore=[0.33, 0.67]),
        rule=RobbinsMonro(PowerLaw(gain=100, power=0.85, cap=0.1)),
        theta0=_random_start,
    )


def _random_start(key: jax.Array) -> jax.Array:
    return 100 * jax.random.uniform(key, (14,))


def demo(options: argparse.Namespace, report: Report) -> None:
    check_output("--plot", options.plot, PICTURES)
    tell(f"Sweeping {len(EPSILONS)} values of epsilon on Baird's star...")
    record = Record("error", per_decade=12)
    result = sweep(make_learner, {"epsilon": EPSILONS}, steps=STEPS, runs=RUNS, record=record)
    learner = make_learner(EPSILONS[0])
    critical = theory.critical_epsilon(learner)
    exact = float(mdps.solve(mdps.baird(discount=0.99)).q_values[_WATCHED])
    found = zip(
        result.table(),
        theory.largest_eigenvalue(learner, EPSILONS),
        np.median(np.nan_to_num(result.q_values[(..., *_WATCHED)], nan=np.inf), axis=-1),
        strict=True,
    )
    rows = [row | {"largest_eigenvalue": rate, "median_q": q} for row, rate, q in found]

    report.save("picture", options.plot, lambda path: _draw(result, critical, path))
    heading = ["epsilon", "outcome", "runs diverged", "learned value", "exact theory"]
    report.lines = [
        "Linear Q-learning on Baird's star, discount 0.99, exploring with probability epsilon",
        f"{RUNS} runs of {STEPS:,} steps at each epsilon, in {result.seconds:.1f} s once compiled",
        "",
        *table([heading, *map(_cells, rows)]),
        "",
        "The learned value is the median run's Q for staying in the best state, whose true "
        f"cost is {number(exact)}.",
        "Rarely tried actions are learned far more slowly, so the largest error stays large.",
        f"Exact theory finds learning stable for epsilon below {critical:.4f}.",
    ]
    report.data = {"steps": STEPS, "runs": RUNS, "seconds": result.seconds, "engine": result.engine}
    report.data |= {"exact_q": exact, "critical_epsilon": critical, "results": rows}
    report.data["saved"] = report.saved


def _cells(row: dict[str, float]) -> list[str]:
    return [
        f"{row['epsilon']:g}",
        "DIVERGED" if row["diverged"] > 0.5 else "bounded",
        f"{row['diverged'] * RUNS:.0f} of {RUNS}",
        number(row["median_q"], 4) if np.isfinite(row["median_q"]) else "overflow",
        "stable" if row["largest_eigenvalue"] < 0 else "unstable",
    ]


def _draw(result: Result, critical: float, path: Path) -> None:
    figure = new_figure(11)
    title = (
        "Q-learning on Baird's star stays bounded with little exploration, and diverges with much"
    )
    figure.suptitle(title, fontweight="bold")
    curves, rates = figure.subplots(1, 2, width_ratios=[3, 2])
    lost = result.diverged.mean(-1) > 0.5
    colours = np.where(lost, _DIVERGED, _BOUNDED)

    plot.learning_curves(result, "error", band=None, ax=curves)
    for line, colour, dashes in zip(curves.get_lines(), colours, [":", "--", "-"] * 2, strict=True):
        line.set(color=colour, linestyle=dashes, linewidth=2)
    curves.set(title=f"Simulation: the median of {RUNS} runs at each ε", xlim=(10, STEPS))
    curves.set(ylabel="largest error in the learned Q-values", ylim=(100, 1e9))
    style.legend(curves)

    learner, grid = make_learner(EPSILONS[0]), np.linspace(0.01, 1, 100)
    rates.plot(grid, theory.largest_eigenvalue(learner, grid), color="black")
    rates.scatter(EPSILONS, theory.largest_eigenvalue(learner, EPSILONS), c=colours, zorder=3)
    rates.axhline(0, color="0.5", linewidth=0.8)
    for low, high, colour, word in [
        (0, critical, _BOUNDED, "stable"),
        (critical, 1, _DIVERGED, "unstable"),
    ]:
        rates.axvspan(low, high, color=colour, alpha=0.1, linewidth=0)
        where = {"transform": rates.get_xaxis_transform(), "horizontalalignment": "center"}
        rates.text((low + high) / 2, 0.93, word, color=colour, fontweight="bold", **where)
    rates.set(
        title=f"Exact theory: stable for ε < {critical:.2f}",
        xlabel="ε, the share of actions that explore",
        ylabel="growth rate of a small error",
        xlim=(0, 1),
    )
    save_figure(figure, path)
