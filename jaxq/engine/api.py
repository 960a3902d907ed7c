"""`run` and `sweep`."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import jax
import numpy as np
from jax.tree_util import Partial

from jaxq.core import checks
from jaxq.core.digests import digest
from jaxq.core.keywords import suggesting
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import is_traced, is_tracing
from jaxq.core.warn import warn
from jaxq.engine import protocol, streams
from jaxq.engine.batches.checkpoint import Checkpoint, as_begun, claim
from jaxq.engine.batches.driver import drive
from jaxq.engine.batches.family import Grid, Values, families
from jaxq.engine.batches.hosts import Hosts
from jaxq.engine.batches.program import Engine, Program
from jaxq.engine.batches.wave import EPISODES, Output, Wave
from jaxq.engine.loops.hardware import Hardware
from jaxq.engine.protocol import Algorithm
from jaxq.engine.record import Record, as_record
from jaxq.results import archive
from jaxq.results.result import Result
from jaxq.results.verdict import assessor


class Interrupted(KeyboardInterrupt):
    """Raised by Ctrl-C in `run` or `sweep`. The work so far is in `result` and any checkpoint."""

    def __init__(self, result: Result) -> None:
        share = result.steps_done.mean() / result.steps
        if "episode_returns" in result.final:
            share = np.isfinite(result.episode_returns).mean()
        super().__init__(
            f"Stopped {share:.0%} of the way. The runs so far are this exception's .result "
            "(sys.last_value.result in a notebook or at the prompt)."
        )
        self.result = result


@suggesting
def run(
    learner: Algorithm,
    *,
    steps: int | None = None,
    episodes: int | None = None,
    runs: int = 1,
    seed: int = 0,
    record: Record | str | Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    engine: Engine | None = None,
) -> Result:
    """Train a learner in one or more independent runs, and return a `Result`.

    With `episodes`, a run's records are NaN after its last step. A run that meets the limit on
    steps gets a warning, and NaN for its unfinished episodes. A checkpoint cannot add episodes.

    Options set by `jax.config` or a `with` block apply to every run. `jax_debug_nans` checks the
    state after each round of about 0.3 s, and `jax.disable_jit` has no effect: call `learner.step`
    to debug. A result that would take over half the machine's memory is refused before it runs.

    Several hosts share out the batches of runs, and each gets the whole result. Give them one
    shared checkpoint folder, or the same local one on each restart. `devices=jax.local_devices()`
    keeps a call to its own host.

    Args:
        learner: from `q_learning` or `root_finding`, or any object with `init(key)` and
            `step(state, key) -> (state, info)`.
        steps: the length of each run, up to 2³¹ − 1. In Q-learning it counts transitions. A learner
            that takes several at a time stops, and records, after the last whole batch that fits.
        episodes: stop each run after this many episodes, and keep their totals in
            `episode_returns`. `steps` is then a limit, by default 10,000 for each episode and at
            least 10⁷.
        runs: how many runs to make. Run i of a seed draws the same random numbers however many runs
            there are.
        seed: a whole number that fixes all the random draws.
        record: a `Record`, or names to record at log-spaced steps. By default, nothing.
        checkpoint: a folder in which to save the work, about every 10 seconds. The same call
            carries on from it, and a call with more steps extends it.
        progress: whether to show a bar. By default, in terminals and notebooks after a second.
        devices: local devices to use. By default, all the devices of all the hosts.
        engine: "native" is jaxq's own compiled loop for a CPU, and "xla" is JAX's compiler. The
            default is the faster of those that can run this learner, and `result.engine` says which
            that was.

    Raises:
        Interrupted: on Ctrl-C, holding the work done so far.
        NotImplementedError: if "native" is asked for and cannot compile the step. It says why.
    """
    protocol.check_methods(learner, "learner")
    return sweep(
        lambda: learner,
        {},
        steps=steps,
        episodes=episodes,
        runs=runs,
        seed=seed,
        record=record,
        checkpoint=checkpoint,
        progress=progress,
        devices=devices,
        engine=engine,
    )


@with_usual_options
def sweep(
    make_learner: Callable[..., Algorithm],
    grid: Mapping[str, Values],
    *,
    steps: int | None = None,
    episodes: int | None = None,
    runs: int = 1,
    seed: int = 0,
    record: Record | str | Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    engine: Engine | None = None,
) -> Result:
    """Train a learner for each combination of the values in `grid`, and return one `Result`.

    Every setting sees the same random numbers. Settings that differ only in numbers share one
    compilation, and one that changes the structure, such as the kind of rule, gets its own. The
    other arguments are those of `run`.

    A grid has at most 100,000 settings, which must all give arrays of one shape. The numbers in an
    Optax schedule are hidden in its closure, so sweep a `PowerLaw` to compile only once.

    Args:
        make_learner: builds a learner from one value of each name, given by keyword.
        grid: the values of each name. The result has one axis for each name, and then the runs.
    """
    built = Grid.of(make_learner, grid)
    if is_traced(built.learners) or is_tracing():
        raise TypeError(
            "run and sweep control their compiled loops from Python, so they cannot be called "
            "under jit or vmap. There, use jaxq.simulate."
        )
    if steps is None and episodes is None:
        raise TypeError("Say how long a run is, with steps= or episodes=.")
    if episodes is not None:
        episodes = checks.count("episodes", episodes, 1, 10**7)
        built = built.replaced([protocol.for_episodes(each, episodes) for each in built.learners])
        steps = min(max(10**4 * episodes, 10**7), checks.MAX_STEPS) if steps is None else steps
    if checkpoint is not None:
        built = built.replaced(as_begun(Path(checkpoint).expanduser(), built.learners))
    steps, runs = checks.count("steps", steps), checks.count("runs", runs)
    if steps < (stride := max(map(protocol.stride, built.learners))):
        raise ValueError(
            f"This learner takes {stride:,} transitions at a time, so steps must be at least that."
        )
    if engine is not None and engine not in get_args(Engine):
        raise ValueError(f"engine must be 'native', 'xla', or None for the faster, not {engine!r}.")
    seed, record = streams.check_seed(seed), as_record(record)
    times = np.zeros(0, np.int64) if record is None else record.times(steps)
    observers = [record._observers(each) if record else {} for each in built.learners]
    if episodes is not None:
        observers = [each | {EPISODES: Partial(protocol.episodes_done)} for each in observers]
    hardware, hosts = Hardware.of(devices), Hosts(alone=devices is not None)
    programs = [Program(family, observers, runs, seed, hardware) for family in families(built)]
    fitting = min(hardware.wave(program.footprint) for program in programs)
    output = Output(programs, len(built.learners) * runs, times, episodes)

    with contextlib.ExitStack() as stack:
        store, experiment = None, {}
        if checkpoint is not None or hosts.count > 1:
            experiment = _describe(built, programs, runs, seed)
        if checkpoint is not None:
            folder = Path(checkpoint).expanduser()
            stack.enter_context(claim(folder))
            store = Checkpoint(folder, experiment, steps, times, built.learners)
        largest = max(len(program.lanes) for program in programs)
        count = hosts.count * math.ceil(largest / (hosts.count * fitting))
        stored = None if store is None else store.wave_size
        size = hosts.agree([experiment, steps], stored, math.ceil(largest / count))
        if store is not None:
            store.wave_size = size
        for program in programs:
            program.fit(min(size, len(program.lanes)), engine)
        waves = [Wave(p, p.lanes[n : n + size], output) for p in programs for n in p.lanes[::size]]
        interrupted, seconds = drive(waves[hosts.index :: hosts.count], steps, store, progress)

    if interrupted:
        output.blank_the_unreached()
    else:
        hosts.gather(waves)

    if episodes is not None:
        steps, times = output.trim_to_episodes(), output.times

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape(*built.shape, runs, *array.shape[1:])

    first = assessor(built.learners[0])
    labels = first.labels() if hasattr(first, "labels") else {"learner": type(first).__name__}
    result = Result(
        settings={name: _as_array(values) for name, values in built.axes.items()},
        steps=steps,
        seed=seed,
        steps_done=shaped(output.done),
        final={name: shaped(array) for name, array in output.final.items()},
        records={name: shaped(array) for name, array in output.records.items()},
        record_steps=times,
        labels=labels | ({"stride": stride} if stride > 1 else {}),
        versions=archive.library_versions(),
        seconds=seconds,
        learners=built.learners,
        engine="+".join(sorted({program.loop.name for program in programs})),
    )
    if interrupted:
        raise Interrupted(result)
    for fault in sorted(output.faults):
        warn(fault)
    if episodes is not None and (unfinished := np.isnan(result.episode_returns[..., -1])).any():
        warn(
            f"{unfinished.sum():,} of {unfinished.size:,} runs had not ended {episodes:,} episodes "
            f"after {steps:,} steps, so their last returns are NaN. Raise steps, or set a "
            "time_limit."
        )
    return result


def _as_array(values: list[object]) -> np.ndarray:
    """Numbers as they are; anything else as a short text or its position, which need no pickle."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    texts = [str(value) for value in values]
    if len(set(texts)) < len(texts) or any("\n" in text or len(text) > 40 for text in texts):
        texts = [f"#{index}" for index in range(len(values))]
    return np.array(texts)


def _describe(grid: Grid, programs: list[Program], runs: int, seed: int) -> dict[str, Any]:
    """All that decides the numbers, but for how many steps are taken."""
    return {
        "runs": runs,
        "seed": seed,
        "grid": [[name, len(values)] for name, values in grid.axes.items()],
        "record": sorted(programs[0].observed),
        "x64": bool(jax.config.values["jax_enable_x64"]),
        "values": digest(grid.learners),
        "behaviour": [program.behaviour() for program in programs],
    }
