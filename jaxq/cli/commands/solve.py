"""`jaxq solve`."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from jaxq import mdps, tables
from jaxq.cli.arguments import UsageError
from jaxq.cli.model import Model, load_model
from jaxq.cli.outputs import check_output
from jaxq.cli.report import Report, number, state_table
from jaxq.core.warn import warn
from jaxq.judging.policy_values import Solved, optimise
from jaxq.mdps.solvers import from_the_start
from jaxq.results.table import counted

_MOST_ACTIONS = 6  # whose Q-values fit on a line
_FINAL = tables.Schema(
    {"state": ("state", "s"), "cost": ("cost", "finalcost"), "reward": ("reward", "finalreward")},
    labels=("state",),
    required=(("cost", "reward"),),
    numbers=("cost", "reward"),
)


def solve(options: argparse.Namespace, report: Report) -> None:
    average, horizon = options.average_cost, options.horizon
    if average and options.discount not in (None, 1):
        raise UsageError("--average-cost has no discount: leave out --discount.")
    if options.final and not horizon:
        raise UsageError("--final is paid when the horizon is reached: give --horizon too.")
    check_output("--out", options.out, [".csv"], [options.model, options.final])
    model = load_model(options, average)
    solution: Solved
    now: Solved
    if horizon:
        final = _final_costs(options.final, model) if options.final else None
        solution = mdps.solve(model.mdp, horizon=horizon, final_costs=final)
        now = mdps.Solution(solution.q_values[0], solution.values[0], solution.policy[0])
        optimum = from_the_start(model.mdp, now.values)
    else:
        solution, optimum = optimise(model.mdp, average)
        now = solution
    report.save("policy", options.out, lambda path: _write(path, model, solution))

    report.lines = [
        model.heading() + (f", over {counted(horizon, 'step')}" if horizon else ""),
        f"Optimal {model.objective()}: {number(model.shown(optimum), 8)}",
        *traps(model, now.values),
        "",
        *_table(model, now, options.all),
    ]
    if horizon and horizon > 1:
        report.lines.append("This is the first step. --out and --json give every step.")
    report.data = model.data() | {
        "horizon": horizon,
        "optimal_value": model.shown(optimum),
        "policy": np.where(model.has_no_action, None, solution.policy),  # type: ignore[call-overload]
        "values": model.shown(solution.values),
        "q_values": model.shown(solution.q_values),
        "saved": report.saved,
    }


def traps(model: Model, values: np.ndarray) -> list[str]:
    if not (trapped := np.isinf(values)).any():
        return []
    words = f"From {counted(int(trapped.sum()), 'state')}, every policy risks paying for ever."
    if model.mdp.initial[trapped].any():
        words += " The model can start there: give it an `initial` that does not."
    return [words]


def _table(model: Model, solution: Solved, everything: bool) -> list[str]:
    mdp = model.mdp
    values = model.shown(solution.values)
    q_values = model.shown_q(solution.q_values)
    actions = range(mdp.num_actions if mdp.num_actions <= _MOST_ACTIONS else 0)
    heading = ["state", "action", "relative value" if model.average else "value"]
    heading += [f"Q({model.action(action)})" for action in actions]

    def row(state: int) -> list[str]:
        numbers = map(number, [values[state], *q_values[state, : len(actions)]])
        return [model.state(state), model.advice(state, solution.policy[state]), *numbers]

    return state_table(heading, np.arange(mdp.num_states), row, everything)


def _write(path: Path, model: Model, solution: Solved) -> None:
    mdp, policy = model.mdp, solution.policy
    step, state = np.divmod(np.arange(policy.size), mdp.num_states)
    actions = tables.cell_texts(mdp.action_names, mdp.num_actions)
    q_values = model.shown_q(solution.q_values)
    columns = {"steps_to_go": len(policy) - step} if policy.ndim == 2 else {}
    columns |= {
        "state": tables.cell_texts(mdp.state_names, mdp.num_states)[state],
        "action": np.where(model.has_no_action, "", actions[policy]).ravel(),
        "value": model.shown(solution.values).ravel(),
    }
    columns |= {f"Q({model.action(a)})": q_values[..., a].ravel() for a in range(mdp.num_actions)}
    tables.write(path, columns)


def _final_costs(name: str, model: Model) -> np.ndarray:
    """From a table of states, each with a cost or a reward. A state with no row pays nothing."""
    costs = np.zeros(model.mdp.num_states)
    index = {model.state(state): state for state in range(len(costs))}
    try:
        table = tables.read(Path(name).expanduser(), _FINAL)
        labels, (codes,) = table.labels("state")
        table.insist("state", codes >= 0)
        states = np.array([index.get(tables.name_of(label), -1) for label in labels])[codes]
        if (unknown := states < 0).any():
            label = labels[codes[unknown][0]]
            raise ValueError(f"{table.where(unknown.argmax())}: the model has no state {label!r}.")
        if (twice := np.bincount(states)[states] > 1).any():
            raise ValueError(f"{table.where(states == states[twice][0])}: give each state once.")
        costs[states] = table.numbers("cost") if "cost" in table else -table.numbers("reward")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    if table.unread:
        warn(f"{name}: the columns {table.unread} are ignored.")
    return costs
