"""A wave: as many runs as are held at once, cut into tiles that advance together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np

from jaxq.core.memory import gibibytes, host_memory
from jaxq.engine.batches.program import FAULT, Program
from jaxq.engine.loops.hardware import size_of
from jaxq.engine.loops.stage import Kind, Tile

Map = Callable[[Callable[[int], None], Sequence[int]], Iterable[None]]
EPISODES = "episodes done"  # what a run that counts them is asked at each stop


class Output:
    """What is kept, with row s·runs + i for run i of setting s.

    Attributes:
        times: the steps to record, [T].
        final: each run's last report, [N, ...].
        records: [N, T, ...].
        done: the steps that each run has taken, [N].
        faults: the warnings that some run's last state calls for.
        episodes: after how many a run is complete, or None.
    """

    def __init__(
        self, programs: list[Program], size: int, times: np.ndarray, episodes: int | None = None
    ) -> None:
        first, self.episodes = programs[0], episodes
        for other in programs[1:]:
            if other.shapes != first.shapes:
                raise ValueError(
                    "The settings of a sweep must give arrays of one shape, but one gives "
                    f"{first.shapes} and another {other.shapes}. Run them apart, or with "
                    "jaxq.compare."
                )
        recorded = size * len(times) * size_of(first.observed)
        final, room = size * (8 + size_of(first.final)), host_memory() // 2
        if final + recorded > room:
            remedy = (
                "Record less often or a smaller quantity, or use" if recorded > final else "Use"
            )
            raise MemoryError(
                f"The result would take {gibibytes(final + recorded)}, of which the recording is "
                f"{gibibytes(recorded)}; the limit is {gibibytes(room)}, half of this machine's "
                f"memory. {remedy} fewer runs or settings."
            )

        def zeros(kinds: dict[str, Kind], *axes: int) -> dict[str, np.ndarray]:
            return {name: np.zeros((*axes, *x.shape), x.dtype) for name, x in kinds.items()}

        self.times, self.done = times, np.zeros(size, np.int64)
        self.faults: set[str] = set()
        self.final, self.records = zeros(first.final, size), zeros(first.observed, size, len(times))

    def blank_the_unreached(self) -> None:
        """Put NaN in the rows of runs that never started, and in records that were not reached."""
        for arrays, missing in (
            (self.final, self.done == 0),
            (self.records, np.maximum(self.times, 1) > self.done[:, None]),
        ):
            for array in arrays.values():
                if jax.dtypes.issubdtype(array.dtype, np.inexact):
                    array[missing] = np.nan

    def trim_to_episodes(self) -> int:
        """Count each run's steps only up to the end of its episodes. Gives the most of those."""
        self.done = np.where(self.done > 0, self.final.pop("steps"), 0).astype(np.int64)
        del self.records[EPISODES]
        self.blank_the_unreached()
        count = int(np.searchsorted(self.times, self.done.max(), "right"))
        self.times = self.times[:count]
        self.records = {name: x[:, :count].copy() for name, x in self.records.items()}
        return max(1, int(self.done.max()))


class Wave:
    """The `lanes` of one program, all `done` steps along.

    Attributes:
        rows: where each lane goes in the output.
        progress: the least share of its episodes that a run has had, if they are counted.
    """

    def __init__(self, program: Program, lanes: range, output: Output) -> None:
        self.program, self.lanes, self.output, self.done = program, lanes, output, 0
        self._parts = [slice(n, n + program.width) for n in range(0, len(lanes), program.width)]
        self._tiles: list[Tile] = []
        self._episodes = np.zeros(len(lanes))

    @property
    def progress(self) -> float:
        return float(self._episodes.min() / (self.output.episodes or np.inf))

    @property
    def rows(self) -> np.ndarray:
        members, runs = np.divmod(np.arange(self.lanes.start, self.lanes.stop), self.program.runs)
        return np.array(self.program.family.members)[members] * self.program.runs + runs

    def begin(self, done: int = 0, stored: dict[str, np.ndarray] | None = None) -> None:
        """Start the runs, or take them up from `stored` states after `done` steps."""
        program, self.done = self.program, done
        for part in self._parts:
            state = None if stored is None else [stored[name][part] for name in program.state]
            self._tiles.append(program.tile(self.lanes[part], state))

    def advance(self, end: int, each: Map) -> None:
        """Take every run to step `end`, recording on the way. `each` maps over the tiles."""
        times, loop, all_rows = self.output.times, self.program.loop, self.rows
        stride = self.program.stride
        first, last = np.searchsorted(times, [self.done or -1, end], "right")
        stops = times[first:last]
        stops = stops if len(stops) and stops[-1] == end else np.append(stops, end)

        def advance_tile(index: int) -> None:
            done, rows = self.done, all_rows[self._parts[index]]
            for start in range(0, len(stops), loop.stops):
                some = stops[start : start + loop.stops]
                seen, done = self._tiles[index].advance(done // stride, some // stride), some[-1]
                columns = slice(first + start, min(first + start + len(some), last))
                for name, values in zip(self.program.observed, seen, strict=True):
                    self.output.records[name][rows, columns] = values[:, : last - first - start]
                    if name == EPISODES:
                        self._episodes[self._parts[index]] = values[:, -1]

        tiles = range(len(self._tiles))
        list((each if loop.concurrent and len(tiles) > 1 else map)(advance_tile, tiles))
        self.done = end
        self._heed_debug_options()

    def states(self) -> dict[str, np.ndarray]:
        """The states on the host, by path, [lanes, ...]."""
        columns = zip(*(tile.state() for tile in self._tiles), strict=True)
        return dict(zip(self.program.state, map(np.concatenate, columns), strict=True))

    def finish(self) -> None:
        """Write the last reports to the output, and free the states."""
        rows = self.rows
        for tile, part in zip(self._tiles, self._parts, strict=True):
            kept = self.program.report(self.lanes[part], tile.state(), self.done)
            for name, values in zip(self.program.reported, kept, strict=True):
                if name in self.output.final:
                    self.output.final[name][rows[part]] = values
                elif values.any():
                    self.output.faults.add(name.removeprefix(FAULT))
        self.output.done[rows], self._tiles = self.done - self.done % self.program.stride, []

    def _heed_debug_options(self) -> None:
        for option, finds in (("jax_debug_nans", np.isnan), ("jax_debug_infs", np.isinf)):
            for name, array in self.states().items() if jax.config.values[option] else ():
                if finds(array).any():
                    raise FloatingPointError(
                        f"The state's {name} holds {array[finds(array)][0]} by step {self.done:,}, "
                        f"and {option} is set. To find where it arose, scan learner.step over "
                        "jaxq.replay_keys."
                    )
