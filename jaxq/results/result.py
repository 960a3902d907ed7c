"""What `run` and `sweep` return, and its file."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxq.core.remedies import See
from jaxq.core.types import Json
from jaxq.results import archive, table, wording
from jaxq.results.verdict import Runs, Verdict, assessor

if TYPE_CHECKING:
    from pandas import DataFrame

_CHUNK_BYTES = 2**24  # runs are assessed a few at a time, since float64 copies of all might not fit
_MOST_ROWS = 60
_Columns = Callable[..., dict[str, np.ndarray]]


@dataclasses.dataclass(eq=False, repr=False)
class Result(table.Printable):
    """The outcome of many runs, as NumPy arrays with one axis for each swept name, then the runs.

    Printing it gives a table, and a sentence if the result is bad.

    The table has Student's 95% interval for each mean, and Wilson's for the share that diverged. It
    is computed when first printed, saved or asked for. To stay quick it evaluates at most 256
    distinct greedy policies, and as few as 4 on a large model. `evaluate_policies` does the rest.

    A result is bad if a run diverged; if a run's error is over 10% of Q* and twice what it was at
    the start; if the greedy policies lose over 10% of the optimum; or if the error is over 10% of
    Q* along the way of the optimal policy. A large error elsewhere gets only a remark.

    Attributes:
        settings: the values of each swept name.
        steps, seed: as asked for.
        steps_done: the steps that each run took, which is `steps` unless it was interrupted.
        final: what was kept of each run's last state, by name.
        records: what was recorded, by name, [..., runs, times, ...].
        record_steps: the step of each record, [times].
        labels: a description of the learner, whether the model is in rewards, and the names of its
            states and actions.
        versions: the versions of the libraries that computed it.
        seconds: the time that this call spent stepping, compilation aside.
        learners: the learner of each setting, with the last swept name varying fastest. A result
            from a file has none.
        engine: "native" or "xla", whichever ran; "native+xla" for a sweep that needed both.
    """

    settings: dict[str, np.ndarray]
    steps: int
    seed: int
    steps_done: np.ndarray
    final: dict[str, np.ndarray]
    records: dict[str, np.ndarray]
    record_steps: np.ndarray
    labels: dict[str, Json]
    versions: dict[str, str]
    seconds: float
    learners: list[Any]
    engine: str = "xla"

    @property
    def runs(self) -> int:
        return self.steps_done.shape[-1]

    @property
    def theta(self) -> np.ndarray:
        """The last θ, [..., runs, d]."""
        if "theta" not in self.final:
            raise AttributeError(
                f"The state has no theta. result.final holds {', '.join(self.final)}."
            )
        return self.final["theta"]

    @property
    def theta_average(self) -> np.ndarray | None:
        """The Polyak–Ruppert average, [..., runs, d]; None unless `average_from` was set."""
        return self.final.get("theta_average")

    @property
    def diverged(self) -> np.ndarray:
        """Whether each run ended past its learner's `diverged_above`, or at NaN: [..., runs]."""
        return self.final["diverged"]

    @property
    def episode_returns(self) -> np.ndarray:
        """Each training episode's total, in the problem's own sign: [..., runs, episodes]."""
        if "episode_returns" not in self.final:
            raise AttributeError(
                "This result has no episode returns. To keep them, run with episodes=n."
            )
        return self.final["episode_returns"]

    @functools.cached_property
    def q_values(self) -> np.ndarray:
        """The estimate of Q* from `theta`, in costs, [..., runs, S, A]; +inf where forbidden."""
        if not self.labels.get("finite"):
            raise AttributeError("Only Q-learning on a finite MDP has a table of Q-values.")

        def tabulate(learner: Any, kept: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            learned = {"offset": kept["offset"]} if "offset" in kept else {}
            q_values = learner.q_values(kept["theta"], **learned)
            return {"q": np.asarray(q_values, kept["theta"].dtype)}

        return self._for_each_run(tabulate)["q"]

    @functools.cached_property
    def measures(self) -> dict[str, np.ndarray]:
        """The numbers behind the table, such as "error", by name: each [..., runs]."""
        return self._measure(every_policy=False)

    def evaluate_policies(self) -> np.ndarray:
        """The true value of every run's greedy policy, [..., runs], however long that takes.

        `measures["greedy_value"]` otherwise stops at about a second's work, and is NaN after that.
        """
        if self.learners:
            self.measures = self._measure(every_policy=True)
            vars(self).pop("verdicts", None)
        if "greedy_value" not in self.measures:
            raise AttributeError(
                "Only Q-learning of Q* on a finite model has a policy to evaluate."
            )
        return self.measures["greedy_value"]

    @functools.cached_property
    def verdicts(self) -> list[Verdict | None]:
        """What is wrong with each setting, if anything, in the order of the rows of `table`."""
        found: list[Verdict | None] = [None] * (self.steps_done.size // self.runs)
        for index, learner in enumerate(map(assessor, self.learners)):
            done = self.steps_done.reshape(-1, self.runs)[index]
            if hasattr(learner, "review") and done.any():
                runs = slice(None) if done.all() else done > 0
                kept = self._of_setting(self.final, index, runs)
                measures = self._of_setting(self.measures, index, runs)
                seen = Runs(kept, measures, int(done.max()), self.labels.get("stepped", True))
                with np.errstate(all="ignore"):
                    found[index] = learner.review(seen)
        return found

    def table(self) -> list[dict[str, Json]]:
        """One row for each setting, ready for `pandas.DataFrame` or JSON.

        Each measure has its mean over the runs that did not diverge, and `diverged` is their
        share. NAME_low and NAME_high bound a 95% confidence interval. `warning` is the sentence
        that says what is bad about the setting, or None.
        """
        rows = table.rows(self.settings, self.measures, self.diverged, self.steps_done)
        name = "warning" + "_" * ("warning" in self.settings)
        return [
            row | {name: wording.warning(x)} for row, x in zip(rows, self.verdicts, strict=True)
        ]

    def to_frame(self, by: Literal["step", "episode"] | None = None) -> DataFrame:
        """A pandas DataFrame with a row for each setting, run and recorded step.

        Its columns are the swept names, "run", "step", each record, and whether the run "diverged".
        An array has a column for each entry, such as "theta[3]". With nothing recorded, each run
        has one row, with its last measures.

        Args:
            by: "episode" gives a row for each episode instead, with its "episode_return". That is
                the default for a run by episodes that recorded nothing else.
        """
        counts_episodes = "episode_returns" in self.final and not self.records
        if by not in ("step", "episode", None):
            raise ValueError(f"by must be 'step' or 'episode', not {by!r}.")
        if by == "episode" or (by is None and counts_episodes):
            times = np.arange(self.episode_returns.shape[-1]) + 1
            columns = {"episode": times, "episode_return": self.episode_returns}
        elif self.records:
            columns = {"step": self.record_steps} | self.records
        else:
            last = {"step": self.steps_done} | (self.measures or {"theta": self.theta})
            columns = {name: np.expand_dims(x, self.diverged.ndim) for name, x in last.items()}
        return table.frame(self.settings, columns, self.diverged)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, which `load_result` or NumPy alone can open."""
        arrays = {"steps_done": self.steps_done, "record_steps": self.record_steps}
        for group in ("settings", "records", "measures"):
            arrays |= archive.prefixed(group, getattr(self, group))
        arrays |= {
            name if name in _AT_TOP else f"final/{name}": x for name, x in self.final.items()
        }
        if self.labels.get("finite"):
            arrays["q_values"] = self.q_values
        metadata = {name: getattr(self, name) for name in _IN_METADATA} | {"arrays": list(arrays)}
        metadata["verdicts"] = [x and x.stored() for x in self.verdicts]
        archive.write(Path(path).expanduser(), "result", metadata, arrays)

    @property
    def _sound(self) -> np.ndarray:
        return ~self.diverged & (self.steps_done > 0)

    def _contents(self) -> tuple[str, list[list[str]], list[str]]:
        measures = [name for name, x in self.measures.items() if name != "unvisited" or x.any()]
        cells = [[*self.settings, *(wording.heading(x, self.labels) for x in measures), "diverged"]]
        *keys, lost = (name + "_mean" * (name in self.settings) for name in (*measures, "diverged"))
        found = self.table()
        values = [[wording.setting(row[name]) for name in self.settings] for row in found]
        for row, setting in zip(found[:_MOST_ROWS], values, strict=False):
            means = [wording.cell(row, key) for key in keys]
            cells.append([*setting, *means, table.show(row, lost, as_share=True)])

        done, length = self.steps_done, f"{self.steps:,} steps"
        span = f"{done.min():,} to " * bool(np.ptp(done)) + f"{done.max():,} steps"
        if by_episodes := "episode_returns" in self.final:
            length = f"{table.counted(self.episode_returns.shape[-1], 'episode')} ({span})"
        elif "stride" in self.labels and self.steps % self.labels["stride"]:
            length += f" (in whole batches, {span})"
        title = f"{table.counted(self.runs, 'run')} of {length}, seed {self.seed}"
        if (done <= self.steps - self.labels.get("stride", 1)).any() and not by_episodes:
            title += f"; interrupted after {span}"
        notes = wording.legend(measures, self.labels) + wording.left_out(self.measures, self._sound)
        some_diverged = bool(self.diverged.any())
        notes.append("Intervals are 95%" + "; means leave out diverged runs" * some_diverged + ".")
        if len(found) > _MOST_ROWS:
            see = See("result.table()", ("json",))
            notes.insert(0, f"… and {len(found) - _MOST_ROWS:,} more settings: {see}.")
        places = [" and ".join(map("{}={}".format, self.settings, each)) for each in values]
        places = [place and f"at {place}" for place in places]
        notes += wording.sentences(self.verdicts, places, "setting")
        return title, wording.marked(cells, self.verdicts), notes

    def _measure(self, every_policy: bool) -> dict[str, np.ndarray]:
        if not (self.learners and hasattr(assessor(self.learners[0]), "assess")):
            return {}
        sound = self._sound.reshape(-1, self.runs)

        def judged(index: int, learner: Any) -> dict[str, np.ndarray]:
            if not hasattr(learner := assessor(learner), "assess_policies"):
                return {}
            share = None if every_policy else (index, len(self.learners))
            runs = np.flatnonzero(sound[index])
            return learner.assess_policies(self._of_setting(self.final, index), runs, share)

        return self._for_each_run(lambda learner, kept: assessor(learner).assess(kept), judged)

    def _of_setting(
        self, arrays: dict[str, np.ndarray], index: int, runs: slice | np.ndarray = slice(None)
    ) -> dict[str, np.ndarray]:
        place = np.unravel_index(index, self.steps_done.shape[:-1])
        return {name: x[place][runs] for name, x in arrays.items()}

    def _for_each_run(
        self, function: _Columns, of_whole_setting: _Columns = lambda index, learner: {}
    ) -> dict[str, np.ndarray]:
        """Both are called for one setting before the next, so that a model is solved once."""
        size = sum(x.nbytes for x in self.final.values()) // self.steps_done.size
        chunk = max(1, _CHUNK_BYTES // size)
        found: dict[str, np.ndarray] = {}

        def put(computed: dict[str, np.ndarray], index: int, runs: slice) -> None:
            for name, x in computed.items():
                if name not in found:
                    shape = (len(self.learners), self.runs, *x.shape[1:])
                    found[name] = np.full(shape, np.nan, np.promote_types(x.dtype, np.float32))
                found[name][index, runs] = x

        with np.errstate(all="ignore"):  # a diverged run gives NaN, quietly
            for index, learner in enumerate(self.learners):
                for runs in (slice(n, n + chunk) for n in range(0, self.runs, chunk)):
                    put(function(learner, self._of_setting(self.final, index, runs)), index, runs)
                put(of_whole_setting(index, learner), index, slice(None))
        return {name: x.reshape(*self.steps_done.shape, *x.shape[2:]) for name, x in found.items()}


_AT_TOP = ("theta", "theta_average", "diverged")
_IN_METADATA = ("steps", "seed", "labels", "versions", "seconds", "engine")


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save` wrote. It needs none of the code that made it."""
    path = Path(path).expanduser()
    metadata, arrays = archive.read(path, "result")
    with archive.decoding(path, "result"):
        metadata.setdefault("engine", "xla")  # a file without it is from before there were two
        arrays = {name: arrays[name] for name in metadata["arrays"]}
        result = Result(
            settings=archive.under("settings", arrays),
            steps_done=arrays["steps_done"],
            final={name: arrays[name] for name in _AT_TOP if name in arrays}
            | archive.under("final", arrays),
            records=archive.under("records", arrays),
            record_steps=arrays["record_steps"],
            learners=[],
            **{name: metadata[name] for name in _IN_METADATA},
        )
        result.measures = archive.under("measures", arrays)
        if result.labels.get("finite"):
            result.q_values = arrays["q_values"]
        shape = (*map(len, result.settings.values()), result.runs)
        count = math.prod(shape[:-1])
        stored = metadata.get("verdicts", [None] * count)
        result.verdicts = [x and Verdict(x[0], x[1], x[2], tuple(x[3])) for x in stored]
        if len(stored) != count:
            raise ValueError(f"it has {len(stored)} verdicts for {count} settings")
        groups = result.final, result.records, result.measures
        for array in (result.steps_done, result.diverged, *(x for g in groups for x in g.values())):
            if array.shape[: len(shape)] != shape:
                raise ValueError(f"it has an array of shape {array.shape} for {shape} runs")
    return result
