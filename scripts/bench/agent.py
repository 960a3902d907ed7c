"""jaxq.Agent on Gymnasium: python scripts/bench/agent.py [speed] [scores] [--seeds N]"""

from __future__ import annotations

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

import jaxq

# What it trains for, and the episodes on which its greedy policy is judged.
TASKS: dict[str, tuple[dict[str, int], int]] = {
    "Blackjack-v1": ({"episodes": 200_000}, 200_000),
    "CartPole-v1": ({"steps": 50_000}, 30),
    "MountainCar-v0": ({"steps": 50_000}, 100),
    "Acrobot-v1": ({"steps": 50_000}, 30),
    "LunarLander-v3": ({"steps": 300_000}, 30),
    "FrozenLake-v1": ({"steps": 200_000}, 2000),
    "CliffWalking-v1": ({"episodes": 500}, 1),
    "Taxi-v4": ({"steps": 200_000}, 1000),
}


class Nothing(gymnasium.Env):
    """It takes no time, so that only the learner's is left."""

    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(4)

    def reset(self, **_: Any) -> tuple[int, dict]:
        return 0, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        return action, -1.0, False, False, {}


def numpy_table(env: Any, steps: int) -> Iterator[None]:
    """Q-learning as it is usually written by hand, with the agent's ε, and without masks."""
    spaces = getattr(env.observation_space, "spaces", [env.observation_space])
    q, rng = np.zeros([*(x.n for x in spaces), env.action_space.n]), np.random.default_rng(0)
    x, _ = env.reset(seed=0)
    for n in itertools.count(1):
        if not n % steps:
            yield
        row = q[x]
        u = int(rng.integers(len(row))) if rng.random() < 0.2 else int(row.argmax())
        x, reward, terminated, truncated, _ = env.step(u)
        row[u] += 0.1 * (reward + (0 if terminated else 0.99 * q[x].max()) - row[u])
        if terminated or truncated:
            x, _ = env.reset()


def numpy_tiles(env: Any, steps: int) -> Iterator[None]:
    """The same over 8 tilings, with each observation's tiles found once."""
    low, high = env.observation_space.low.clip(-4), env.observation_space.high.clip(None, 4)
    offsets = np.outer(np.arange(8), 2 * np.arange(len(low)) + 1) % 8 / 8
    strides, scale = 9 ** np.arange(len(low)), 7.999 / (high - low)
    starts, rng = np.arange(8) * 9 ** len(low), np.random.default_rng(0)
    weights = np.zeros((8 * 9 ** len(low), env.action_space.n))

    def tiles(x: np.ndarray) -> np.ndarray:
        return ((x - low) * scale + offsets).astype(int) @ strides + starts

    active = tiles(env.reset(seed=0)[0])
    for n in itertools.count(1):
        if not n % steps:
            yield
        row = weights[active].sum(0)
        u = int(rng.integers(len(row))) if rng.random() < 0.05 else int(row.argmax())
        x, reward, terminated, truncated, _ = env.step(u)
        following = tiles(x)
        goal = reward + (0 if terminated else 0.99 * weights[following].sum(0).max())
        weights[active, u] += 0.1 / 8 * (goal - row[u])
        active = tiles(env.reset()[0]) if terminated or truncated else following


def own_loop(agent: jaxq.Agent, steps: int) -> None:
    x, _ = agent.env.reset(seed=0)
    for _ in range(steps):
        u = agent.act(x, explore=True)
        following, reward, terminated, truncated, _ = agent.env.step(u)
        agent.learn(x, u, reward, following, terminated, truncated)
        x = agent.env.reset()[0] if terminated or truncated else following


def speed(steps: int = 5000, rounds: int = 41) -> None:
    print("| environment | NumPy loop | `train` | `act` and `learn` | building the agent |")
    print("| --- | --- | --- | --- | --- |")
    gymnasium.register("Nothing-v0", Nothing, order_enforce=False, disable_env_checker=True)
    for name in ("Nothing-v0", "Blackjack-v1", "FrozenLake-v1", "Taxi-v4", "CartPole-v1"):
        env, began = gymnasium.make(name), time.perf_counter()
        agent = jaxq.Agent(env, target=jaxq.Greedy())  # so that measurements get tiles
        agent.train(steps=1)
        building, other = time.perf_counter() - began, jaxq.Agent(env, target=jaxq.Greedy())
        by_hand = numpy_table if isinstance(agent.q, jaxq.Tabular) else numpy_tiles
        loops: list[Callable[[], object]] = [
            by_hand(gymnasium.make(name), steps).__next__,
            lambda: agent.train(steps=steps, progress=False),  # noqa: B023
            lambda: own_loop(other, steps),  # noqa: B023
        ]
        times = np.array([[_seconds(loop) for loop in loops] for _ in range(rounds)])
        cells = " | ".join(f"{1e6 * statistics.median(x) / steps:.1f} µs" for x in times.T)
        print(f"| {name} | {cells} | {building:.1f} s |", flush=True)


def scores(seeds: int, names: list[str]) -> None:
    print(
        "| environment | training | median | worst | each seed |\n| --- | --- | --- | --- | --- |"
    )
    for name in names:
        (length, episodes), found = TASKS[name], []
        for seed in range(seeds):
            agent = jaxq.Agent(name, seed=seed)
            agent.train(**length, progress=False)
            found.append(agent.evaluate(episodes, seed=seed).mean())
        ((unit, count),), each = length.items(), ", ".join(f"{x:.3g}" for x in found)
        summary = f"{np.median(found):.3g} | {min(found):.3g}"
        print(f"| {name} | {count:,} {unit} | {summary} | {each} |", flush=True)


def _seconds(loop: Callable[[], object]) -> float:
    began = time.perf_counter()
    loop()
    return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["speed", "scores"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=list(TASKS))
    options = parser.parse_args()
    if "speed" in options.sections:
        speed()
    if "scores" in options.sections:
        scores(options.seeds, options.only)
