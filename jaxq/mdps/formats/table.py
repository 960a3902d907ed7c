"""A model as a table with one row for each outcome."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jaxq import tables
from jaxq.core.remedies import Command
from jaxq.core.warn import warn
from jaxq.mdps.building import validity
from jaxq.mdps.building.packing import Outcomes, packed
from jaxq.mdps.formats import TABLE_VERSION, numbering
from jaxq.mdps.formats.settings import SPELLINGS, Settings
from jaxq.mdps.model import MDP, assembled
from jaxq.tables import Table, limits

_SPELLINGS = {
    "state": "state fromstate currentstate from s statefrom idstatefrom idstate",
    "action": "action a idaction",
    "next_state": "nextstate tostate newstate successor next to state' s' stateto idstateto sp",
    "probability": "probability transitionprobability prob p probabilities",
    "cost": "cost costs",
    "reward": "reward rewards r",
    "terminal": "terminal terminated isterminal done isdone isterminated dones",
    "initial": "initial initialprobability",
    "state_index": "stateindex",
    "action_index": "actionindex",
}
_FIT = Command("fit", python="jaxq.Log and jaxq.fit")
SCHEMA = tables.Schema(
    {ours: tuple(words.split()) for ours, words in _SPELLINGS.items()} | SPELLINGS,
    labels=("state", "action"),
    required=(("next_state",), ("probability",), ("cost", "reward")),
    numbers=("probability", "cost", "reward"),
    hints={"probability": lambda: f"If each row is a logged step, use {_FIT}."},
)
_CERTAIN = 1 - 5e-7  # a lone outcome's probability, to float32's rounding


def to_model(table: Table, discount: float | None) -> MDP:
    table = _without_comments(table)
    chances = table.numbers("probability", chances=True)
    if "%" in table.headings["probability"] and chances.max() > 1:
        chances /= 100
    settings = Settings(table)
    for column in ("state_index", "action_index"):  # in anyone else's table, they are notes
        if column in table and not settings.is_saved:
            table.unread.append(table.headings[column])
            del table.columns[column]
    starts = table.numbers("initial", chances=True, optional=True) if "initial" in table else None
    payoffs = table.numbers("reward" if "reward" in table else "cost")
    terminal = table.flags("terminal") if "terminal" in table else np.zeros(len(table), bool)
    states, state_names, (state, following) = numbering.states_of(table, terminal, settings)
    actions, action_names, (action,) = numbering.actions_of(table, settings)
    validity.check_size(states, actions, 1)
    labels, pairs = validity.Labels(state_names, action_names), state * actions + action
    kept = _rows_of_allowed_pairs(table, chances, pairs, actions, labels, settings.is_saved)
    initial = None if starts is None else _initial(table, starts, state, states, labels)
    if unread := table.unread + settings.unread:
        warn(SCHEMA.unread(unread, table.columns))
    if discount is None:
        discount = settings.discount()

    listed = np.bincount(state, minlength=states) > 0
    ends = np.flatnonzero(~listed)  # only terminal outcomes arrive, so any free action will do
    stubs = np.ones(len(ends)), ends, np.zeros(len(ends)), np.ones(len(ends), bool)
    columns = zip((chances, following, payoffs, terminal), stubs, strict=True)
    outcomes = Outcomes(*(np.append(column[kept], stub) for column, stub in columns))
    pairs = np.append(pairs[kept], ends * actions)
    allowed = np.bincount(pairs, minlength=states * actions).reshape(states, actions) > 0
    allowed = validity.check_allowed(allowed, (states, actions), labels)
    if not settings.is_saved:
        entered = np.bincount(following, following != state, states) > 0
        numbering.warn_of_split_states(state_names, allowed, entered)
    arrays = packed(pairs, outcomes, allowed, "reward" in table, labels)
    return assembled(
        MDP,
        arrays,
        bool(arrays.terminal.any()),
        allowed,
        labels,
        "reward" in table,
        discount,
        listed / listed.sum() if initial is None else initial,  # no episode starts at an end
        int(settings.values["time_limit"]) if "time_limit" in settings.values else None,
    )


def _without_comments(table: Table) -> Table:
    """A whole row that starts with `# ` has a name such as `# 1`, or is switched off.

    `# x` is a state if some row leads to it, or if its rows are sound and no state is `x`.
    """
    if not table.commented.any():
        return table
    labels, (state, following) = table.labels("state", "next_state")
    known = set(labels)
    is_marked = np.array([*(x.startswith("# ") for x in labels), False])
    has_twin = np.array([*(x[1:].strip() in known for x in labels), False])
    marked = table.commented & is_marked[state]
    sure = marked & np.isin(state, following)
    likely = marked & ~sure & ~has_twin[state]
    if likely.any():
        rows = table.select(likely)
        _, (action,) = rows.labels("action")
        pairs = np.unique(state[likely] * (action.max() + 1) + action, return_inverse=True)[1]
        totals = np.bincount(pairs, rows.numbers("probability", chances=True))
        broken = validity.is_far_from_one(totals)
        ends = rows.flags("terminal") if "terminal" in rows else False
        leads_on = np.isin(following[likely], state[~table.commented | sure | likely]) | ends
        likely &= ~np.isin(state, state[likely][broken[pairs] | ~leads_on])
    if likely.any():
        warn(
            f"{table.where(likely)}: {labels[state[likely][0]]!r} is read as a state's name. If it"
            " starts a comment, delete the line; if not, an apostrophe before it says so."
        )
    if (skipped := table.commented & ~sure & ~likely).all():
        raise ValueError("The table has a header but no rows.")
    if skipped.any():
        warn(
            f"{table.where(skipped)}: a row that starts with '# ' is skipped as a comment. If that"
            " is part of a name, put an apostrophe before it; if not, delete the line."
        )
    return table.select(~skipped)


def _rows_of_allowed_pairs(
    table: Table,
    chances: np.ndarray,
    pairs: np.ndarray,
    actions: int,
    labels: validity.Labels,
    is_saved: bool,
) -> np.ndarray:
    """Flags for the rows of each pair whose probabilities sum to 1. Any other's must all be 0."""

    def of_pair(rows: np.ndarray) -> str:
        pair = pairs[rows.argmax()]
        name = labels.pair(*divmod(pair, actions))
        return f"{table.where(pairs == pair)}: the probabilities of {name}"

    low, high = -validity.NEGATIVE_TOLERANCE, 1 + validity.SUM_TOLERANCE
    if (bad := (chances < low) | (chances > high)).any():
        raise ValueError(
            f"{table.where(bad.argmax())}: the probability {chances[bad][0]:g} is outside [0, 1]."
            + (" Write a percentage with its % sign." if chances[bad][0] > 1 else "")
        )
    totals = np.bincount(pairs, chances)[pairs]
    if (bad := validity.is_far_from_one(totals) & (totals != 0)).any():
        raise ValueError(
            f"{of_pair(bad)} sum to {totals[bad][0]:.6g}, not 1 (± {validity.SUM_TOLERANCE})."
        )
    if (bad := (np.bincount(pairs)[pairs] == 1) & (totals > 0) & (totals < _CERTAIN)).any():
        raise ValueError(
            f"{of_pair(bad)} sum to {totals[bad][0]:.10g}, and with only one outcome, rounding "
            "cannot explain the gap. Add the missing outcome, or write 1."
        )
    if (unused := totals == 0).any() and not is_saved:
        warn(f"{of_pair(unused)} are all 0, so it is forbidden. Leave out such rows to say so.")
    return ~unused


def _initial(
    table: Table, starts: np.ndarray, state: np.ndarray, states: int, labels: validity.Labels
) -> np.ndarray | None:
    """Each state's chance of being first, from whichever of its rows give it."""
    given = ~np.isnan(starts)
    if not given.any():
        return None
    initial = np.zeros(states)
    initial[state[given][::-1]] = starts[given][::-1]
    if (clash := given & (initial[state] != starts)).any():
        row = clash.argmax()
        raise ValueError(
            f"{table.where(row)}: initial is {starts[row]:g}, but another row of"
            f" {labels.state(state[row])} says {initial[state[row]]:g}. Give it once, or the same"
            " on each."
        )
    return initial


def write(mdp: MDP, path: Path) -> None:
    """The settings are columns, since pandas takes a file's first line for its header."""
    shown = (mdp.probabilities > 0) & mdp.allowed[..., None]
    shown[0, ~mdp.allowed.any(axis=0), 0] = True  # an action that no state allows needs a row too
    state, action, _ = np.nonzero(shown)
    states = tables.cell_texts(mdp.state_names, mdp.num_states)
    actions = tables.cell_texts(mdp.action_names, mdp.num_actions)
    limits.check_count(len(state) + 1, limits.MAX_LINES, "lines in a table")
    longest = max(map(len, (*states, *actions)))
    limits.check_count(longest, limits.MAX_NAME, "characters in a table's name")
    payoff, sign = ("reward", -1) if mdp.rewards else ("cost", 1)
    columns = {
        "state": states[state],
        "action": actions[action],
        "next_state": states[mdp.next_states[shown]],
        "probability": mdp.probabilities[shown] * mdp.allowed[state, action],
        payoff: sign * mdp.costs[shown] + 0.0,
    }
    if mdp.episodic:
        columns["terminal"] = mdp.terminal[shown].astype(int)
    if (mdp.initial != 1 / mdp.num_states).any():
        columns["initial"] = mdp.initial[state]
    if not _is_natural(states, state, mdp.state_names):
        columns["state_index"] = state
    if not _is_natural(actions, action, mdp.action_names):
        columns["action_index"] = action
    settings = {
        "discount": mdp.discount,
        "time_limit": mdp.time_limit,
        "format_version": TABLE_VERSION,
    }
    columns |= {name: np.full(len(state), x) for name, x in settings.items() if x is not None}
    tables.write(path, columns, to_load=True)


def _is_natural(texts: np.ndarray, column: np.ndarray, names: validity.Names) -> bool:
    """Whether a reader would give these their order and their names without being told."""
    appearance = numbering.by_appearance(column)
    order, is_range = numbering.natural_order(texts[appearance].tolist())
    return bool((appearance[order] == np.arange(len(texts))).all()) and is_range == (names is None)
