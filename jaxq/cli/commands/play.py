"""`jaxq learn`, on a Gymnasium environment that has no table of its moves."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxq import plot
from jaxq.cli.arguments import UsageError
from jaxq.cli.learner import chosen_policy, chosen_step_size, epsilons_of
from jaxq.cli.outputs import PICTURES, check_output, new_figure, save_figure
from jaxq.cli.report import Report, number, table, tell
from jaxq.experience import Agent
from jaxq.experience.defaults import design, for_tables
from jaxq.experience.spaces import Observations, discrete_actions
from jaxq.mdps.environments import reading
from jaxq.plot.style import plain
from jaxq.qlearning import MLP, Greedy
from jaxq.qlearning.recipes import CONVEX, METHODS
from jaxq.results import table as summary
from jaxq.sa import Zap

STEPS = 200_000
_JUDGING_STEPS = 20_000  # at least, in whole episodes
_NEED_A_TABLE = ("checkpoint", "features", "average_from")


def play(options: argparse.Namespace, report: Report) -> None:
    for name in _NEED_A_TABLE:
        if getattr(options, name) is not None:
            option = name.replace("_", "-")
            raise UsageError(
                f"{options.model} has no table of its moves and is learned by playing it, so it "
                f"takes no --{option}."
            )
    if options.algorithm == CONVEX or len(epsilons := epsilons_of(options)) > 1:
        raise UsageError(
            f"{options.model} is learned by playing it, so it takes neither --algorithm convex "
            "nor several values of --epsilon."
        )
    check_output("--out", options.out, [".npz"])
    check_output("--plot", options.plot, PICTURES)
    steps = options.steps or (None if options.episodes else STEPS)
    settings = dict(options.gym) | (
        {"max_episode_steps": options.time_limit} if options.time_limit else {}
    )
    agents, scores, began = [], [], time.perf_counter()
    with reading.make(options.model, **settings) as env:
        for seed in range(options.seed, options.seed + (options.runs or 1)):
            agents.append(_agent(env, options, epsilons[0], seed))
            try:
                agents[-1].train(steps=steps, episodes=options.episodes)
            except KeyboardInterrupt:
                report.interrupted = True
                tell("interrupted. This is the work so far.")
            scores.append(_judged(agents[-1]))
            if report.interrupted:
                break
    report.save("agent", options.out, agents[0].save)
    report.save("picture", options.plot, lambda path: _draw(agents, options.model, path))

    rows = [["seed", "steps", "episodes", "last tenth of training", "greedy policy"]]
    runs = [_facts(*each) for each in zip(agents, scores, strict=True)]
    for seed, run in enumerate(runs, options.seed):
        counts = f"{run['steps']:,}", f"{run['episodes']:,}"
        rows.append([str(seed), *counts, number(run["training"], 4), summary.show(run, "value")])
    report.lines = [
        f"{summary.printable(options.model)} has no table of moves, so it was learned by playing.",
        repr(agents[0]),
        "",
        "The mean reward of an episode:",
        *table(rows),
        f"The greedy policy played {len(scores[0]):,} fresh episodes. Intervals are 95%.",
    ]
    report.data = {
        "model": options.model,
        "discount": agents[0].discount,
        "unit": "reward",
        "algorithm": options.algorithm or ("zap" if isinstance(agents[0].rule, Zap) else "watkins"),
        "learner": repr(agents[0]),
        "steps": agents[0].steps,
        "runs": len(runs),
        "seed": options.seed,
        "seconds": time.perf_counter() - began,
        "interrupted": report.interrupted,
        "policy_value": np.mean([run["value"] for run in runs]),
        "results": runs,
        "saved": report.saved,
    }


def _agent(env: Any, options: argparse.Namespace, epsilon: float | None, seed: int) -> Agent:
    parts: dict[str, Any] = {
        role: build() for role, build in METHODS[options.algorithm or "watkins"].parts.items()
    }
    parts.pop("actors", None)  # there is one environment
    parts["policy"] = chosen_policy(options, epsilon) or parts.get("policy")
    parts["q"] = MLP(hidden=options.hidden) if options.hidden else parts.get("q")
    discount = 0.99 if options.discount is None else options.discount
    step_size = chosen_step_size(options)
    if "rule" not in parts and (options.algorithm or step_size):
        spaces = Observations.of(env.observation_space), discrete_actions(env.action_space)
        parts["target"] = parts.get("target") or Greedy()  # so that measurements get tiles
        usual = design(*spaces, discount, {"rule": None, "replay": None} | parts).parts["rule"]
        if isinstance(usual, Zap):  # a table's sparse form, which has no step size
            parts["rule"] = for_tables()
        elif step_size:
            parts["rule"] = usual or Zap()  # as for a network
    if step_size:
        parts["rule"] = type(parts["rule"])(step_size)
    return Agent(env, discount, seed, **parts)


def _judged(agent: Agent) -> np.ndarray:
    length = max(agent.steps, 1) / max(len(agent.returns), 1)
    return agent.evaluate(int(np.clip(_JUDGING_STEPS / length, 20, 10 * agent.steps + 20)))


def _facts(agent: Agent, scores: np.ndarray) -> dict[str, float]:
    late = agent.returns[-1 - len(agent.returns) // 10 :]
    return {
        "steps": agent.steps,
        "episodes": len(agent.returns),
        "training": float(np.mean(late)) if late else np.nan,
        **dict(zip(("value", "value_low", "value_high"), summary.mean(scores), strict=True)),
    }


def _draw(agents: list[Agent], title: str, path: Path) -> None:
    figure, count = new_figure(7.5), min(len(agent.returns) for agent in agents)
    returns = np.array([agent.returns[:count] for agent in agents])
    ax = plot.episode_returns(returns, window=max(1, count // 50), ax=figure.subplots())
    ax.set_title(plain(summary.printable(title)))
    save_figure(figure, path)
