"""`Log`, and the model that it counts."""

from __future__ import annotations

import functools
import os
from pathlib import Path

import numpy as np

from jaxq import tables
from jaxq.core.keywords import suggesting
from jaxq.core.remedies import Command, Option, Supply, renamed
from jaxq.core.types import Flags, Floats, Indices
from jaxq.core.warn import warn
from jaxq.logs.columns import Columns, schema_for
from jaxq.logs.reading import Transitions, transitions_of
from jaxq.mdps import MDP
from jaxq.mdps.building import validity
from jaxq.mdps.building.packing import Outcomes, packed
from jaxq.mdps.formats import DEFAULT_DISCOUNT
from jaxq.mdps.model import assembled

_MOST_SLOTS = 2**24  # of a model's tables, past which costs are averaged to narrow them


class Log:
    """A table of transitions that happened, to learn from with `fit` or `q_learning`.

    It has a row for each step, with the columns state, action, and reward or cost. The next state
    is in next_state, or else in the next row of the same episode. The columns terminal, truncated,
    episode and step are optional. Whatever is assumed or left unread is named in a warning.

    A state may take up several columns. Pairs of headings such as x and next_x are found unaided,
    and so is a column of arrays. States whose numbers repeat are counted, and real numbers that
    hardly repeat are measurements, which need features.

    Without next_state, an episode's last row is left out unless it is terminal. Without a terminal
    column, an episode ends at its last row unless that is truncated. A row that is both is
    terminal, unless the heading is "done" and every truncated row has it, as in older replay
    buffers.

    Args:
        source: a path as for `mdps.load`, a pandas or Polars DataFrame, or a dict of columns.
        discount: γ in [0, 1].
        columns: maps our names to the table's, as in `{"state": ["x", "speed"], "cost": "fuel"}`.
        sheet, encoding: as for `mdps.load`.

    Attributes:
        state_names: [S], as text. They are None where the states are measurements, which are real
            numbers that hardly repeat.
        action_names: [A], as text.
        observations: each state as numbers, [S, k], or [S] for ids; None for names. Measurements
            are not compared, so each has a row of its own here.
        states, actions, next_states: of each transition, as indices, [N].
        costs, terminal: of each transition, [N]. The costs are minus any rewards.
        follows: whether each transition goes on from the one before, [N].
    """

    @suggesting
    def __init__(
        self,
        source: str | os.PathLike[str] | tables.Frame,
        discount: float | None = None,
        *,
        columns: Columns | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.discount = float(
            validity.check_discount(DEFAULT_DISCOUNT if discount is None else discount)
        )
        with renamed(Option("names"), "columns"):
            found = _read(source, columns, sheet, encoding)
        if discount is None:
            warn(f"No discount was given, so {self.discount} is used. {Supply('discount')}.")
        self.states, self.next_states, self.state_names, self.observations = found.states
        self.actions, self.action_names = found.actions, found.action_names
        self.costs, self.terminal, self.follows = found.costs, found.terminal, found.follows
        self.rewards = found.in_rewards

    def __len__(self) -> int:
        return len(self.actions)

    def __repr__(self) -> str:
        if self.state_names is None:
            assert self.observations is not None
            states = f"states of {self.observations.shape[1]} numbers"
        else:
            states = f"{self.num_states:,} states"
        parts = f"{len(self):,} rows, {states}, {self.num_actions:,} actions"
        return f"Log({parts}, discount={self.discount:g}{', in rewards' * self.rewards})"

    @property
    def num_states(self) -> int:
        if self.state_names is None:
            raise ValueError(
                "This log's states are measurements that hardly repeat, so they cannot be counted "
                "in a table. Give features, such as q=jaxq.TileCoding(low, high), or round them."
            )
        return len(self.state_names)

    @property
    def num_actions(self) -> int:
        return len(self.action_names)

    @functools.cached_property
    def visits(self) -> Indices:
        """How often each pair was tried, [S, A]."""
        validity.check_size(self.num_states, self.num_actions, 1)
        size = self.num_states * self.num_actions
        return np.bincount(self.pairs, minlength=size).reshape(self.num_states, -1)

    @property
    def pairs(self) -> Indices:
        """The index of each transition's pair, which is state·A + action: [N]."""
        return self.states * self.num_actions + self.actions

    @functools.cached_property
    def ends(self) -> Flags:
        """Which transitions are terminal, or lead to a state that has no row: [N]."""
        if self.state_names is None:
            return self.terminal
        return self.terminal | (self.visits.sum(1) == 0)[self.next_states]

    @property
    def never_left(self) -> Indices:
        """The states that an episode reaches without ending, and that have no row."""
        return np.unique(self.next_states[self.ends & ~self.terminal])

    def model(self) -> MDP:
        """The `MDP` counted from the log: an outcome's probability is its share of its pair's rows.

        A pair that was never tried is forbidden, and arriving at a state that has no row ends the
        episode. The first state is drawn as the log's episodes begin.
        """
        pairs, outcomes = self.outcomes(self.costs)
        if self.visits.size * np.bincount(pairs).max() > _MOST_SLOTS:
            count, (pairs, outcomes) = len(pairs), self.outcomes(None)
            if len(pairs) < count:
                warn(
                    "To keep the counted model small, it has the mean cost of each move. That "
                    "changes no Q-value, but the theory then leaves out the noise in the costs."
                )
        return self.model_of(pairs, outcomes)

    def outcomes(self, costs: Floats | None) -> tuple[Indices, Outcomes]:
        """The distinct outcomes, sorted by pair.

        If `costs` is None, outcomes that differ only in cost are merged, and have the mean cost. A
        state with no rows gets one action that ends at no cost, since a model needs one.
        """
        keys: list[np.ndarray] = [self.ends, self.next_states, self.pairs]
        keys = keys if costs is None else [costs, *keys]
        order = np.lexsort(keys)
        is_new = np.any([np.append(True, key[order][1:] != key[order][:-1]) for key in keys], 0)
        starts = np.flatnonzero(is_new)
        first, counts = order[starts], np.diff(starts, append=len(self))
        means = (
            np.add.reduceat(self.costs[order], starts) / counts if costs is None else costs[first]
        )
        idle = np.flatnonzero(~self.visits.any(1))
        pairs = np.append(self.pairs[first], idle * self.num_actions)
        chances = counts / self.visits.ravel()[self.pairs[first]]
        seen = chances, self.next_states[first], means, self.ends[first]
        stubs = np.ones(len(idle)), idle, np.zeros(len(idle)), np.ones(len(idle), bool)
        order = np.argsort(pairs, kind="stable")
        columns = (np.append(*both)[order] for both in zip(seen, stubs, strict=True))
        return pairs[order], Outcomes(*columns)

    def model_of(self, pairs: Indices, outcomes: Outcomes) -> MDP:
        """The model with this log's states and actions, and these outcomes, in costs."""
        labels = validity.Labels(self.state_names, self.action_names)
        allowed = np.bincount(pairs, minlength=self.visits.size).reshape(self.visits.shape) > 0
        arrays = packed(pairs, outcomes, allowed, False, labels)
        starts = np.bincount(self.states[~self.follows], minlength=self.num_states)
        facts = bool(outcomes.terminal.any()), allowed, labels, self.rewards, self.discount
        return assembled(MDP, arrays, *facts, starts / starts.sum(), None)


def _read(
    source: str | os.PathLike[str] | tables.Frame,
    columns: Columns | None,
    sheet: str | None,
    encoding: str | None,
) -> Transitions:
    def read(source: Path | tables.Frame) -> Transitions:
        table = tables.read(source, schema, encoding=encoding, sheet=sheet)
        found = transitions_of(table)
        if any(tables.key_of(heading).startswith("prob") for heading in table.unread):
            warn(
                "Each row counts as one step, whatever its probability. If this is a model and "
                f"not a log, use {Command('solve', python='jaxq.mdps.load')}."
            )
        if table.unread:
            warn(schema.unread(table.unread, [name.split(" ")[0] for name in table.columns]))
        return found

    schema = schema_for(columns)
    if not isinstance(source, str | os.PathLike):
        if not tables.is_frame(source):
            raise TypeError(
                f"Log takes a file's path, a DataFrame or a dict of columns, not "
                f"{type(source).__name__}. For a list of tuples, pass dict(zip(names, zip(*rows)))."
            )
        return read(source)
    path = Path(source).expanduser()
    path.stat()
    try:
        if not (path.is_file() and tables.is_table(path)):
            raise ValueError(
                f"A log is a file that ends in {tables.SUFFIXES}. Read any other with pandas, and "
                "pass the DataFrame."
            )
        return read(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
