"""Time and peak memory to load, solve and learn a large sparse model, and how loading scales.

    python scripts/bench/large_model.py [--states 100000] [--only loading|stages]

Each measurement runs in a fresh process, so its peak memory is its own. The exit status is 1 if
the model needs 2 GB or more. Peak memory comes from `resource`, which Windows lacks.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxq

ACTIONS, SUCCESSORS, DISCOUNT = 4, 3, 0.9
FORMATS = (".npz", ".mat", ".csv", ".csv.gz", "DataFrame", ".xlsx")
MEMORY_LIMIT = 2e9  # bytes


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def write_model(stem: Path, states: int, kind: str) -> Path:
    mdp = jaxq.mdps.garnet(states, ACTIONS, SUCCESSORS, discount=DISCOUNT)
    jaxq.mdps.save(mdp, path := stem.with_suffix(kind if kind in FORMATS[:4] else ".csv"))
    if kind == ".xlsx":
        import pandas as pd

        pd.read_csv(path).to_excel(path := stem.with_suffix(kind), index=False)
    return path


def time_loading(path: Path, kind: str) -> tuple[float, int]:
    """The better of two loads, and the memory that the first added to the peak."""
    source = path
    if kind == "DataFrame":
        import pandas as pd

        source = pd.read_csv(path)
    before, first = peak_bytes(), timed(jaxq.mdps.load, source)[1]
    added = peak_bytes() - before
    return min(first, timed(jaxq.mdps.load, source)[1]), added


def load_solve_and_learn(path: Path, steps: int, runs: int) -> list[tuple[str, float, int, str]]:
    """For each stage: its name, its seconds, the peak memory so far, and what it reached."""
    mdp, seconds = timed(jaxq.mdps.load, path)
    stages = [("load the .npz", seconds, peak_bytes(), "")]

    solution, seconds = timed(jaxq.solve, mdp)
    residual = np.abs(jaxq.mdps.bellman_error(mdp, solution.q_values)).max()
    stages.append(("solve", seconds, peak_bytes(), f"largest Bellman error {residual:.0e}"))

    def learn() -> np.ndarray:
        result = jaxq.run(jaxq.q_learning(mdp), steps=steps, runs=runs, progress=False)
        return np.asarray(result.q_values).argmin(axis=-1)

    policies, seconds = timed(learn)
    learnt, myopic = (
        jaxq.mdps.evaluate_policy(mdp, actions).mean() / solution.values.mean() - 1
        for actions in (policies, mdp.expected_costs.argmin(axis=-1))
    )
    reached = f"policy {learnt:.1%} above the optimal cost (cheapest action: {myopic:.1%})"
    return [*stages, (f"learn, {runs} × {steps:,} steps", seconds, peak_bytes(), reached)]


def print_loading(folder: Path, states: int) -> None:
    print("\n| format | outcomes | seconds | added MB | ten times as many: seconds | added MB |")
    print("| --- " * 6 + "|")
    for kind in FORMATS:
        small, cells = states // (100 if kind == ".xlsx" else 10), []  # a sheet has 2²⁰ rows
        for size in (small, 10 * small):
            path = in_fresh_process(write_model, folder / "model", size, kind)
            seconds, added = in_fresh_process(time_loading, path, kind)
            cells += [f"{seconds:.2g}", f"{added / 1e6:.0f}"]
        print(f"| {kind} | {small * ACTIONS * SUCCESSORS:,} | {' | '.join(cells)} |", flush=True)


def print_stages(path: Path, steps: int, runs: int) -> int:
    """Print the table of stages, and return the last peak."""
    stages = in_fresh_process(load_solve_and_learn, path, steps, runs)
    print("\n| stage | time | peak memory so far | result |\n" + "| --- " * 4 + "|")
    for stage, seconds, peak, reached in stages:
        print(f"| {stage} | {seconds:.1f} s | {peak / 1e9:.2f} GB | {reached} |")
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--states", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--only", choices=["loading", "stages"], help="print just one table")
    options = parser.parse_args()
    print(f"Garnet: {options.states:,} states, {ACTIONS} actions, {SUCCESSORS} successors")
    with tempfile.TemporaryDirectory() as name:
        if options.only != "stages":
            print_loading(Path(name), options.states)
        if options.only == "loading":
            return 0
        path = in_fresh_process(write_model, Path(name) / "model", options.states, ".npz")
        return int(print_stages(path, options.steps, options.runs) >= MEMORY_LIMIT)


if __name__ == "__main__":
    sys.exit(main())
