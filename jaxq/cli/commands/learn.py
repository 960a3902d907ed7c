"""`jaxq learn`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxq import plot
from jaxq.cli.arguments import UsageError
from jaxq.cli.budget import budget, step_seconds
from jaxq.cli.commands.play import play
from jaxq.cli.commands.solve import traps
from jaxq.cli.flags import flag
from jaxq.cli.learner import Learners
from jaxq.cli.model import Model, is_only_playable, load_model
from jaxq.cli.outputs import PICTURES, check_checkpoint, check_output, new_figure, save_figure
from jaxq.cli.policies import Learned, learned_policies
from jaxq.cli.report import Report, number, state_table, table, tell
from jaxq.convex import convex_q_learning
from jaxq.engine import Interrupted, Result, run, sweep
from jaxq.engine.batches.checkpoint import stored_runs
from jaxq.judging.exact import policy_values
from jaxq.judging.policy_values import PolicyValues
from jaxq.plot.style import MOST_SERIES, plain
from jaxq.qlearning import MLP, q_learning
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.recipes import CONVEX
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.results.table import counted, printable

_NEAR = 0.01  # of the optimum
_NOT_FOR_CONVEX = ("epsilon", "policy", "gain", "power", "average_from", "hidden", "plot")


def learn(options: argparse.Namespace, report: Report) -> None:
    if is_only_playable(options):
        play(options, report)
        return
    if options.episodes:
        raise UsageError("A model is learned for a number of --steps, and takes no --episodes.")
    convex = options.algorithm == CONVEX
    for name in _NOT_FOR_CONVEX * convex:
        if getattr(options, name) not in (None, "uniform"):
            raise UsageError(
                f"--algorithm convex solves one linear program, so it takes no {flag(name)}."
            )
    model = load_model(options, options.algorithm == "average-cost")
    learners = Learners(model, options)
    if options.plot and len(learners.epsilons) > MOST_SERIES:
        raise UsageError(f"--plot can tell apart at most {MOST_SERIES} values of --epsilon.")
    first = q_learning(learners.mdp, q=learners.q) if convex else learners(learners.epsilons[0])
    check_checkpoint(options.checkpoint, [options.out, options.plot])
    check_output("--out", options.out, [".npz"], [options.model, options.features])
    check_output("--plot", options.plot, PICTURES, [options.model, options.features])
    policies = policy_values(first)
    if policies.obstacle:
        if options.plot:
            raise ValueError(f"There is no optimum to plot an error against. {policies.obstacle}")
        tell(f"warning: There is no optimum to compare with. {policies.obstacle}")

    result, report.interrupted = _run(learners, first, with_errors=not policies.obstacle)
    settings = learned_policies(result)  # first, so that the file and the table have every run
    report.save("result", options.out, result.save)
    title = f"{options.algorithm} on {model.name}"
    report.save("picture", options.plot, lambda path: _draw(result, title, path))
    if report.interrupted and options.checkpoint:
        tell(f"interrupted. The same command carries on from {options.checkpoint}.")
    elif report.interrupted:
        tell("interrupted. This is the work so far; with --checkpoint a run can be carried on.")

    best = min(range(len(settings)), key=lambda i: _rank(settings[i]))
    lines = report.lines
    lines += [model.heading(), *learners.notes(), f"{options.algorithm}: {result}", ""]
    lines += _values(model, policies, learners.epsilons, settings)
    lines += [] if policies.solution is None else traps(model, policies.solution.values)
    if settings[best].policy is not None:
        where = f" at epsilon {learners.epsilons[best]:g}" if len(settings) > 1 else ""
        lines += ["", f"The learned policy{where}:"]
        lines += _policy(model, policies, settings[best], options.all)
    report.data = model.data() | {
        "algorithm": options.algorithm,
        "learner": result.labels["learner"],
        **{name: getattr(result, name) for name in ("steps", "runs", "seed", "seconds", "engine")},
        "time_limit": learners.mdp.time_limit,
        "steps_done": result.steps_done.min(),
        "interrupted": report.interrupted,
        "optimal_value": model.shown(policies.optimum),
        "optimal_policy": policies.solution and policies.solution.policy,
        **_data(model, policies, settings[best]),
    }
    report.data["results"] = [
        {"epsilon": epsilon} | row | _data(model, policies, learned)
        for epsilon, row, learned in zip(learners.epsilons, result.table(), settings, strict=True)
    ]
    report.data["saved"] = report.saved


def _run(learners: Learners, first: QLearner, with_errors: bool) -> tuple[Result, bool]:
    """The result, and whether Ctrl-C cut it short."""
    options = learners.options
    shared: dict[str, Any] = {"seed": options.seed, "checkpoint": options.checkpoint}
    shared |= _sizes(options, first)
    if options.algorithm == CONVEX:
        assert not isinstance(learners.q, MLP)  # --hidden was refused
        return convex_q_learning(learners.mdp, q=learners.q, **shared), False
    # Recorded with or without --plot, so that a checkpoint serves both.
    errors = ["error"] + ["average_error"] * (first.average_from is not None)
    shared["record"] = errors if with_errors else None
    try:
        if len(learners.epsilons) == 1:
            return run(first, **shared), False
        return sweep(learners, {"epsilon": learners.epsilons}, **shared), False
    except Interrupted as interruption:
        if not interruption.result.steps_done.any():
            raise
        return interruption.result, True


def _sizes(options: argparse.Namespace, learner: QLearner) -> dict[str, int]:
    default = budget(learner)
    if options.steps is None and default.steps < default.needed:
        need = f"A model of this size needs {default.needed:,} steps or more"
        if 100 * default.steps < default.needed and options.algorithm != "watkins":
            hours = default.needed * step_seconds(learner) / 3600
            raise ValueError(
                f"{need}, which would take {options.algorithm} some {hours:,.1f} hours a run. "
                "Use --algorithm watkins, or give --steps to go ahead."
            )
        tell(f"warning: {need}; to be quick this takes {default.steps:,}. Raise --steps.")
    steps = options.steps or default.steps
    if (options.average_from or 0) >= steps:
        tell(f"warning: Nothing is averaged, since the run ends at step {steps:,}.")
    begun = options.checkpoint and stored_runs(options.checkpoint)
    return {"steps": steps, "runs": options.runs or begun or default.runs}


def _draw(result: Result, title: str, path: Path) -> None:
    """The error of the estimate that the policy comes from, against steps."""
    figure = new_figure(7.5)
    name = "error" if result.theta_average is None else "average_error"
    plot.learning_curves(result, name, ax=figure.subplots()).set_title(plain(printable(title)))
    save_figure(figure, path)


def _rank(learned: Learned) -> tuple[bool, float]:
    """A setting with any policy comes before one whose runs all diverged."""
    return learned.policy is None, math.inf if math.isnan(learned.cost) else learned.cost


def _values(
    model: Model, policies: PolicyValues, epsilons: list[float | None], settings: list[Learned]
) -> list[str]:
    rows = [["epsilon", "learned", "optimal", "gap", "worst run", f"runs within {_NEAR:.0%}"]]
    for epsilon, learned in zip(epsilons, settings, strict=True):
        gap, costs = policies.gap(learned.cost), learned.run_costs
        rows.append(
            [
                f"{epsilon or 0:g}",
                number(model.shown(learned.cost)),
                number(model.shown(policies.optimum)),
                number(100 * gap, 3) + "%" * math.isfinite(gap),
                number(model.shown(costs.max())),
                f"{(policies.gap(costs) <= _NEAR).sum()} of {len(costs)}",
            ]
        )
    lines = [f"The greedy policy's true {model.objective()}:"]
    lines += table([row[len(settings) == 1 :] for row in rows])
    if len(costs) > 1:
        lines.append(f"learned is greedy for the mean Q of the {counted(len(costs), 'run')}.")
    if any(np.isnan(learned.run_costs).any() for learned in settings):
        lines.append("- marks a run that diverged, or a policy whose value cannot be found.")
    return lines


def _policy(model: Model, policies: PolicyValues, learned: Learned, everything: bool) -> list[str]:
    """A row for each state that can occur."""
    best = policies.solution
    heading = ["state", "action", "optimal action", "policy's true value", "optimal value"]
    columns = 2 if best is None else 3 if policies.average else 5

    def row(state: int) -> list[str]:
        assert learned.policy is not None
        assert learned.values is not None
        action = learned.policy[state]
        cells = [model.state(state), model.advice(state, action)]
        if best is not None:
            tied = np.isclose(best.q_values[state, action], best.values[state], 1e-9, 0)
            if model.mdp.discount == 1 and not policies.average:  # a tie may never end
                tied &= np.isclose(learned.values[state], best.values[state], 1e-9, 0)
            cells.append(model.advice(state, action if tied else best.policy[state]))
            cells += [number(model.shown(x[state])) for x in (learned.values, best.values)]
        return cells[:columns]

    states = np.flatnonzero(reachable_pairs(model.mdp).any(-1))
    return state_table(heading[:columns], states, row, everything)


def _data(model: Model, policies: PolicyValues, learned: Learned) -> dict[str, object]:
    return {
        "policy": learned.policy,
        "policy_value": model.shown(learned.cost),
        "gap": policies.gap(learned.cost),
        "run_values": model.shown(learned.run_costs),
        "q_values": None if learned.q_values is None else model.shown(learned.q_values),
    }
