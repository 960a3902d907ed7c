"""The default network on simulators: python scripts/bench/networks.py SECTION [--only TASK ...]

scores   the default's score on each task, from each seed
parts    the same with one ingredient left out, and under other rules
speed    CPU seconds to compile and to run, and the peak memory
"""

from __future__ import annotations

import argparse
import functools
import resource
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from decisions import TUNED_ON, UNSEEN

import jaxq

DECISIONS = TUNED_ON | UNSEEN
GAMES = {"CartPole-v1": 51_200, "Acrobot-v1": 51_200, "MountainCar-v0": 51_200}
STEPS = dict.fromkeys(DECISIONS, 204_800) | GAMES | {"Breakout-MinAtar": 1_000_000}
NETWORK = functools.partial(jaxq.MLP, (64, 64), activation=jax.nn.relu)
CHANGES: dict[str, Callable[[], dict]] = {
    "the default": dict,
    "no λ-return": lambda: {"replay": jaxq.Replay(length=1)},
    "no wider gap": lambda: {"target": jaxq.Greedy()},
    "no held actions": lambda: {"policy": jaxq.Persistent(longest=1)},
    "no normalising": lambda: {"q": NETWORK(normalize=False), "rule": jaxq.GaussNewton()},
    "no scales": lambda: {"q": NETWORK(scale=1.0), "rule": jaxq.GaussNewton()},
    "no replay": lambda: {"replay": False},
    "no average": lambda: {"average_from": 2**30},
    "Zap": lambda: {"rule": jaxq.Zap()},
    "ZapZero": lambda: {"rule": jaxq.ZapZero()},
}


@functools.cache
def simulator(task: str):
    return DECISIONS[task].simulator if task in DECISIONS else jaxq.from_gymnax(task)


def scores(task: str, steps: int | None, runs: int, seed: int, **parts) -> np.ndarray:
    """The percent by which each run is short of the optimum; where none is known, its own score."""
    learner = jaxq.q_learning(simulator(task), **parts)
    result = jaxq.run(learner, steps=steps or STEPS[task], runs=runs, seed=seed, progress=False)
    if task not in DECISIONS:
        return jaxq.greedy_returns(learner, result.theta_average, episodes=50).mean(1)

    @jax.jit
    def cost(theta):
        mask, values = learner.environment.mask, learner.q.values
        return DECISIONS[task].cost(lambda x: jnp.argmin(mask(x, values(theta, x))))

    return shown(task, np.array([cost(theta) for theta in result.theta_average]))


def shown(task: str, costs: np.ndarray) -> np.ndarray:
    optimum = DECISIONS[task].optimum
    return costs if optimum is None else 100 * (costs - optimum) / abs(optimum)


def speed(task: str) -> None:
    learner, seconds = jaxq.q_learning(simulator(task)), []
    for seed in range(4):
        began = time.process_time()
        jaxq.run(learner, steps=51_200, seed=seed, progress=False)
        seconds.append(time.process_time() - began)
    jaxq.run(learner, steps=200_000, runs=8, progress=False)
    peak, later = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, np.median(seconds[1:])
    print(f"{task} runs in {later:.1f} s, compiles in {seconds[0] - later:.1f} s; {peak:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("section", choices=["scores", "parts", "speed"])
    parser.add_argument("--only", nargs="+", choices=list(STEPS), default=list(STEPS))
    parser.add_argument("--changes", nargs="+", choices=list(CHANGES), default=list(CHANGES))
    parser.add_argument("--steps", type=int)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="the defaults were chosen at 100")
    options = parser.parse_args()
    measure = functools.partial(scores, steps=options.steps, runs=options.runs, seed=options.seed)
    if options.section == "parts":
        for name in options.changes:
            medians = (np.median(measure(task, **CHANGES[name]())) for task in options.only)
            print(f"| {name} |", *(f"{x:.3g} |" for x in medians), flush=True)
        return
    for task in options.only:
        if options.section == "speed":
            speed(task)
            continue
        found, known = measure(task), DECISIONS.get(task)
        thumb = f"{shown(task, known.cost(known.rule_of_thumb)):.3g}" if known else ""
        each = ", ".join(f"{x:.3g}" for x in found)
        print(f"| {task} | {thumb} | {np.median(found):.3g} | {each} |", flush=True)


if __name__ == "__main__":
    main()
