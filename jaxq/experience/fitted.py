"""What `fit` returns: Q with its standard errors, and a table that says how sure each choice is."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxq.core.remedies import See
from jaxq.core.types import Floats, Indices
from jaxq.logs import Log
from jaxq.results import table

if TYPE_CHECKING:
    from pandas import DataFrame

FEW = 30  # visits, below which a pair's standard error is only a rough guide
_MOST_ROWS = 24


class Ranking(NamedTuple):
    """Each state's best action and its runner-up, both [S]; −1 where there is none."""

    best: Indices
    second: Indices

    @staticmethod
    def of(q_values: Floats, policy: Indices | None = None) -> Ranking:
        states, best = np.arange(len(q_values)), q_values.argmin(1) if policy is None else policy
        rest = np.where(np.arange(q_values.shape[1]) == best[:, None], np.inf, q_values)
        picks = ((best, q_values), (rest.argmin(1), rest))
        return Ranking(*(np.where(np.isfinite(x[states, at]), at, -1) for at, x in picks))


@dataclasses.dataclass(eq=False, repr=False)
class Fit(table.Printable):
    """What `fit` returns: the Q-values and policy that a log supports. Printing it gives a table.

    S is the number of the log's states. If those are measurements, which are real numbers that
    hardly repeat, S is the number of its rows.

    Attributes:
        log: the log that was fitted.
        q_values: [S, A], in costs; +inf where a pair was never tried.
        standard_errors: those of `q_values`, [S, A]; +inf where a pair was never tried.
        policy: the index of the best action tried, [S]; −1 in a state where none was tried.
        lead, lead_error: how far that action is ahead of the next best, and the standard error of
            that lead: [S]. They are NaN where no other action was tried.
        visits: how often each pair was tried, [S, A]. For measurements, it is the count for the
            least visited of the pair's features.
        theta: the parameters, [d], as `q_learning(log, q=fit.q)` and `greedy_policy` take them.
        q: the function class, or None for a table.
        converged: whether θ solves the equation of `fit`. That can fail only with features.
        notes: what was assumed, and what not to trust.
    """

    log: Log
    q_values: Floats
    standard_errors: Floats
    ranking: Ranking
    lead_error: Floats
    visits: np.ndarray
    theta: Floats
    q: object = None
    converged: bool = True
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def policy(self) -> Indices:
        return self.ranking.best

    @property
    def values(self) -> Floats:
        """The least Q in each state, in costs, [S]; 0 in a state where no action was tried."""
        return np.where(self.visits.any(1) | (self.policy >= 0), self.q_values.min(1), 0)

    @property
    def never_left(self) -> Indices:
        """The states that an episode reaches without ending, and that have no row of their own."""
        return self.log.never_left

    @property
    def lead(self) -> Floats:
        return self._at(self.q_values, self.ranking.second) - self._at(self.q_values, self.policy)

    @functools.cached_property
    def verdicts(self) -> np.ndarray:
        """Whether each state's lead is more than noise, in words: [S]."""
        best, second = self.ranking
        fewest = np.minimum(self._at(self.visits, best), self._at(self.visits, second))
        rounding = 1e-9 * abs(self._at(self.q_values, best))
        cases = {
            "never ends": (best < 0) & self.visits.any(1),
            "never left": np.isin(np.arange(len(best)), self.never_left),
            "end": best < 0,
            "only one tried": second < 0,
            "too few visits": fewest < FEW,
            "clear": self.lead > table.Z * self.lead_error + rounding,
        }
        return np.select(list(cases.values()), list(cases), "within noise")

    def columns(self) -> dict[str, np.ndarray]:
        """The printed table's columns, for every state, in costs or rewards as the log is."""
        log, count = self.log, len(self.policy)
        actions = np.array([*log.action_names, ""], object)
        if log.state_names is None:
            assert log.observations is not None
            states = dict(enumerate(log.observations[log.states].T))
            named = {f"state_{place}": numbers for place, numbers in states.items()}
        else:
            named = {"state": np.array(log.state_names, object)}
        return named | {
            "action": actions[self.policy],
            "value": 0 - self.values if log.rewards else self.values,
            "standard_error": self._at(self.standard_errors, self.policy),
            "visits": self.visits.sum(1).reshape(count),
            "lead": self.lead,
            "lead_error": self.lead_error,
            "lead_is": self.verdicts.astype(object),
        }

    def to_frame(self) -> DataFrame:
        """The table as a pandas DataFrame, with a row for every state."""
        return table.data_frame(self.columns())

    def text(self, rows: int | None = None) -> str:
        """The printed table with this many states, or with all."""
        title, cells, notes = self._contents(rows)
        return "\n".join([title, *table.aligned(cells), *notes])

    def _contents(self, rows: int | None = _MOST_ROWS) -> tuple[str, list[list[str]], list[str]]:
        columns = self.columns()
        labels = [name for name in columns if name.startswith("state")]
        cells = [[*labels, "action", "value", "visits", "lead", "lead is"]]
        for at in range(len(self.policy))[:rows]:
            row = {name: column[at] for name, column in columns.items()}
            cells.append(
                [
                    *(_shown(row[name]) for name in (*labels, "action")),
                    _with_interval(row["value"], row["standard_error"]),
                    f"{row['visits']:,}",
                    _with_interval(row["lead"], row["lead_error"]),
                    row["lead_is"],
                ]
            )
        notes = []
        if (more := len(self.policy) + 1 - len(cells)) > 0:
            notes.append(f"… and {more:,} more: {See('fit.to_frame()', ('all', 'out', 'json'))}.")
        notes.append(
            f"value is the discounted {'reward' if self.log.rewards else 'cost'} to come, and lead "
            "is the action's advantage over the next best. Intervals are 95%."
        )
        words, counts = np.unique(self.verdicts, return_counts=True)
        tally = ", ".join(f"{word} ({count:,})" for word, count in zip(words, counts, strict=True))
        title = f"{'A table' if self.q is None else self.q} fitted to {self.log}"
        return (
            title,
            cells,
            [*notes, f"Counting the states by their lead: {tally}.", *self.notes],
        )

    def _at(self, array: np.ndarray, actions: Indices) -> Floats:
        return np.where(actions >= 0, array[np.arange(len(actions)), actions], np.nan)


def _shown(value: object) -> str:
    return table.printable(value) or "-" if isinstance(value, str) else f"{value:.4g}"


def _with_interval(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    return _rounded(value, 5) + ("" if np.isnan(error) else f" ± {_rounded(table.Z * error, 2)}")


def _rounded(value: float, digits: int) -> str:
    rounded = float(f"{value + 0.0:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e12 else f"{rounded:.{digits}g}"
