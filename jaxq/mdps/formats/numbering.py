"""From the labels in a table's rows to numbered states and actions."""

from __future__ import annotations

import difflib
import re
import unicodedata

import numpy as np

from jaxq.core.warn import warn
from jaxq.mdps.building.validity import Names, check_names
from jaxq.mdps.formats.settings import Settings
from jaxq.tables import MISSING, Table, cells, name_of

# How many there are, their names, and for each column the index on each row.
Numbered = tuple[int, Names, list[np.ndarray]]

_MOST_COMPARED = 10_000  # names, in the search for a like one


def states_of(table: Table, terminal: np.ndarray, settings: Settings) -> Numbered:
    labels, (state, following) = table.labels("state", "next_state")
    table.insist("state", state >= 0)
    listed = np.bincount(state, minlength=len(labels) + 1) > 0  # the last stands for a blank
    is_gap = np.array([*(label in MISSING for label in labels), True]) & ~listed
    following = np.where(terminal & is_gap[following], state, following)
    table.insist("next_state", following >= 0)
    if (stray := ~listed[following] & ~terminal).any():
        name = name_of(labels[following[stray][0]])
        known = [
            name_of(labels[x])[: cells.MAX_WORD] for x in np.flatnonzero(listed)[:_MOST_COMPARED]
        ]
        near = [] if name.isdigit() else difflib.get_close_matches(name[: cells.MAX_WORD], known, 1)
        raise ValueError(
            f"{table.where(stray.argmax())}: next_state {name!r} has no rows of its own. "
            + (f"Is it {near[0]!r}? If not, add" if near else "Add")
            + " them, or mark the outcome as terminal."
        )
    # Named states keep the order of the state column, which next_state may run ahead of.
    order = by_appearance(np.concatenate([state, following]))
    return _numbered(table, "state", labels, order, [state, following], settings)


def actions_of(table: Table, settings: Settings) -> Numbered:
    used, (action,) = table.labels("action")
    table.insist("action", action >= 0)
    (declared,) = cells.read_labels([list(filter(cells.clean, settings.actions))])
    index = {label: code for code, label in enumerate(dict.fromkeys([*declared, *used]))}
    stale, new = set(declared).difference(used), list(index)[len(set(declared)) :]
    if stale and new:  # an action renamed in the rows alone leaves its old name behind
        warn(
            f"The line `# actions` lists {name_of(min(stale))!r}, which no row has, and lacks"
            f" {name_of(new[0])!r}. Both are kept: correct that line, or remove it."
        )
    action = np.array([index[label] for label in used])[action]
    return _numbered(table, "action", list(index), np.arange(len(index)), [action], settings)


def natural_order(labels: list[str]) -> tuple[np.ndarray, bool]:
    """Integers go by value and others stay as they are; and whether they are just 0 to n − 1."""
    if not all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in labels):
        return np.arange(len(labels)), False
    values = np.array([int(label) for label in labels])
    order = np.argsort(values, kind="stable")
    return order, bool((values[order] == np.arange(len(labels))).all())


def by_appearance(codes: np.ndarray) -> np.ndarray:
    return codes[np.sort(np.unique(codes, return_index=True)[1])]


def _numbered(
    table: Table,
    kind: str,
    labels: list[str],
    order: np.ndarray,
    columns: list[np.ndarray],
    settings: Settings,
) -> Numbered:
    if not settings.is_saved:
        warn_of_lookalikes([labels[code] for code in order], kind)
    if f"{kind}_index" in table:  # whatever was added later has none, and goes last
        places = np.full(len(labels), np.inf)
        np.fmin.at(places, columns[0], table.numbers(f"{kind}_index", optional=True))
        rearranged, is_range = np.argsort(places[order], kind="stable"), False
    else:
        rearranged, is_range = natural_order([labels[code] for code in order])
    order = order[rearranged]
    index = np.zeros(len(labels), np.intp)
    index[order] = np.arange(len(order))
    names = check_names(None if is_range else (name_of(labels[x]) for x in order), len(order), kind)
    return len(order), names, [index[column] for column in columns]


def warn_of_split_states(names: Names, allowed: np.ndarray, entered: np.ndarray) -> None:
    """A slip in a state's name moves an action to a new state, to which no other leads."""
    if names is None or len(names) > _MOST_COMPARED:
        return
    for state in np.flatnonzero(~entered & ~allowed.all(1))[:20]:
        name = names[state][: cells.MAX_WORD]
        lacking = (names[x][: cells.MAX_WORD] for x in np.flatnonzero(~(allowed @ allowed[state])))
        peers = [x for x in lacking if re.findall(r"\d+", x) == re.findall(r"\d+", name)]
        if near := difflib.get_close_matches(name, peers, 1, 0.75):
            warn(
                f"Nothing leads to the state {name!r}, and {near[0]!r} lacks its actions. Are "
                "they one?"
            )
            return


def warn_of_lookalikes(labels: list[str], kind: str) -> None:
    """A slip such as `Low` for `low` makes a second state, and often still a valid model."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        other = seen.setdefault(plain.lstrip("#").rstrip("."), label)
        if other != label:
            warn(f"{other!r} and {label!r} are read as two {kind}s. Are they one?")
            return
