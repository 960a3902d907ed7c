"""From a log's table to its transitions."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from jaxq.core.remedies import Option
from jaxq.core.types import Flags, Floats, Indices
from jaxq.core.warn import warn
from jaxq.mdps.formats.numbering import natural_order, warn_of_lookalikes
from jaxq.tables import MISSING, Table, key_of, name_of

_SAMPLE = 2000  # rows from which to tell measurements from labels
_MOST_LABELS = 50  # among those, past which fractions are measurements
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_FRACTION = re.compile(r"[.,]\d*[1-9]|\de-")


class States(NamedTuple):
    """Each row's state and next state, as indices among S; the next is −1 where it is not given.

    Attributes:
        names: [S], or None for measurements, where each row has states of its own.
        numbers: [S, k], or [S] for one column of ids; None if the states are not numbers.
    """

    present: Indices
    following: Indices
    names: tuple[str, ...] | None
    numbers: np.ndarray | None


class Transitions(NamedTuple):
    """N of them, with each episode's in order. `follows`: the row goes on from the one before."""

    states: States
    actions: Indices
    action_names: tuple[str, ...]
    costs: Floats
    terminal: Flags
    follows: Flags
    in_rewards: bool


def transitions_of(table: Table) -> Transitions:
    if table.commented.any():
        warn(
            f"{table.where(table.commented)}: a row that starts with '# ' is skipped as a comment."
        )
        if not len(table := table.select(~table.commented)):
            raise ValueError("The table has a header but no rows.")
    table, same_episode = _in_order(table)
    terminal, truncated = _ends(table)
    goes_on = same_episode & ~terminal & ~truncated
    states, kept = _states(table), np.ones(len(table), bool)
    if not _parts(table, "next_state"):
        kept, terminal = _trajectory(table, terminal, truncated, same_episode)
        following = np.where(goes_on & ~terminal, np.roll(states.present, -1), -1)
        states = states._replace(following=following)
    elif (gaps := (states.following < 0) & ~terminal).any():
        raise ValueError(
            f"{table.where(gaps.argmax())}: next_state is empty. Fill it in, mark the row as "
            "terminal if the episode ended there, or leave the row out."
        )
    following = np.where(states.following < 0, states.present, states.following)
    if states.names is None:
        assert states.numbers is not None
        leads_on = (states.numbers[following] == states.numbers[np.roll(states.present, -1)]).all(1)
    else:
        leads_on = following == np.roll(states.present, -1)
    if "episode" not in table and _parts(table, "next_state"):
        # Rows that were shuffled or sorted lead on only by chance, or where the state stays.
        is_grouped = (
            np.count_nonzero(np.diff(states.present)) < len(states.names or ()) < len(table) / 4
        )
        leads_on &= 3 * (goes_on & leads_on).sum() >= 2 * goes_on.sum() and not is_grouped
    follows = np.roll(goes_on & leads_on & kept, 1)[kept]

    table = table.select(kept)
    action_names, (actions,) = _labels(table, "action")
    table.insist("action", actions >= 0)
    if len(action_names) > _MOST_LABELS and _are_measurements(table, "action"):
        raise ValueError(
            f"The actions are {len(action_names):,} different real numbers, and Q-learning needs a "
            "few discrete ones. Round them into bins first."
        )
    payoffs = _numbers(table, ["reward" if "reward" in table else "cost"], False)[:, 0]
    return Transitions(
        states._replace(present=states.present[kept], following=following[kept]),
        actions,
        action_names,
        0 - payoffs if "reward" in table else payoffs,
        terminal[kept],
        follows,
        "reward" in table,
    )


def _in_order(table: Table) -> tuple[Table, Flags]:
    """The rows by episode and step, and whether the next row is the next step of each."""
    episode, step = np.zeros(len(table), np.intp), np.arange(len(table))
    if "episode" in table:
        episode = table.labels("episode")[1][0]
        table.insist("episode", episode >= 0)
    is_trajectory = not _parts(table, "next_state")
    if is_timed := is_trajectory and "step" in table:
        step = _times(table)
    elif is_trajectory and (back := np.diff(episode, prepend=0) < 0).any():
        warn(
            f"{table.where(back.argmax())}: an earlier episode's id comes again, and its rows are "
            "joined in the order given. If this is another episode, give it an id of its own."
        )
    order = np.lexsort((step, episode)) if "episode" in table else np.arange(len(table))
    same, gaps = np.append(np.diff(episode[order]) == 0, False), np.append(np.diff(step[order]), 1)
    table = table.select(order)
    if is_timed and "episode" in table and (twice := same & (gaps == 0)).any():
        raise ValueError(
            f"{table.where(twice.argmax())}: its episode has this step twice. Give each episode an "
            "id of its own."
        )
    if is_timed and (gaps[same] == 1).sum() > same.sum() / 2 and (same & (gaps > 1)).any():
        warn(
            f"{table.where(same & (gaps > 1))}: the next step is missing, and the row after it is "
            "taken for the next. If steps were lost, start a new episode there."
        )
    return table, same & (gaps > 0) if is_timed and "episode" not in table else same


def _times(table: Table) -> np.ndarray:
    """Numbers as they are, and dates such as 2024-03-01 09:30 by their order."""
    given = table.columns["step"]
    if given.dtype.kind in "iu":  # nanoseconds would merge as floats
        return given.astype(np.int64)
    texts = list(map(str, given.tolist()))
    if all(map(_ISO_DATE.match, texts)):
        return 2 * np.unique(texts, return_inverse=True)[1]  # so that none seems to be missing
    try:
        return table.numbers("step")
    except ValueError as error:
        raise ValueError(
            f"{str(error).split('. ')[0].rstrip('.')}. A step is a number, or a date such as "
            "2024-03-01 09:30."
        ) from None


def _ends(table: Table) -> tuple[Flags, Flags]:
    """Which rows are terminal, and which are truncated."""
    terminal, truncated = (
        table.flags(name) if name in table else np.zeros(len(table), bool)
        for name in ("terminal", "truncated")
    )
    is_done = "done" in key_of(table.headings.get("terminal", ""))
    if is_done and truncated.any() and terminal[truncated].all():
        warn(
            "Every truncated row is also done, so `done` is read as either kind of end, and those "
            "rows as only cut short. If they are true ends, head that column `terminal`."
        )
        terminal = terminal & ~truncated
    return terminal, truncated


def _trajectory(
    table: Table, terminal: Flags, truncated: Flags, same_episode: Flags
) -> tuple[Flags, Flags]:
    """Without a next_state column: which rows are transitions, and which of them are terminal."""
    last, option = ~same_episode | truncated, Option("names")
    idle = (last | terminal) & (_labels(table, "action")[1][0] < 0)  # it only gives the last state
    is_split = "episode" in table or not same_episode[:-1].all()
    if "terminal" not in table and is_split:
        terminal = last & ~truncated
        if "truncated" not in table:
            warn(
                "Each episode is taken to end at its last row. If some were only cut short, say "
                "which in a column `truncated`."
            )
    elif not is_split and "terminal" not in table:
        warn(
            "There is no column next_state or episode, so the rows are read as one trajectory. If "
            f"there is one by another name, give it in {option}."
        )
    terminal = terminal | (np.roll(idle & terminal, -1) & ~last)
    kept = (terminal | ~last) & ~idle
    if not kept.any():
        raise ValueError("No row has a next state. Add a column next_state, or more rows.")
    if (lost := ~kept & ~idle).sum() > 1:
        warn(f"{table.where(lost)}: an episode is cut short with no next state, so it is left out.")
    return kept, terminal


def _parts(table: Table, role: str) -> list[str]:
    return [name for name in table.columns if name.split(" ")[0] == role]


def _states(table: Table) -> States:
    present, following = _parts(table, "state"), _parts(table, "next_state")
    if following and len(following) != len(present):
        raise ValueError(
            f"The state has {len(present)} columns and the next state has {len(following)}. List "
            f"the same number for each in {Option('names')}."
        )
    if any(_are_measurements(table, column) for column in present):
        numbers = [
            _numbers(table, present, False),
            *[_numbers(table, following, True)] * bool(following),
        ]
        rows = np.arange(len(table))
        given = np.isfinite(numbers[-1]).all(1) & bool(following)
        return States(rows, np.where(given, rows + len(rows), -1), None, np.concatenate(numbers))

    columns = zip(present, following, strict=True) if following else zip(present)
    names, codes = zip(*(_labels(table, *pair) for pair in columns), strict=True)
    for column, code in zip(present, codes, strict=True):
        table.insist(column, code[0] >= 0)
    flat = np.array(codes).reshape(len(codes), -1)  # [columns, present and then following]
    index, given = flat[0], flat.min(0) >= 0
    texts = [np.array(each, object) for each in names]
    if len(codes) > 1:
        distinct, inverse = np.unique(flat[:, given], axis=1, return_inverse=True)
        index = np.full(len(given), -1)
        index[given] = inverse.ravel()
        texts = [text[code] for text, code in zip(texts, distinct, strict=True)]
    joined = names[0] if len(codes) == 1 else map(joined_name, zip(*texts, strict=True))
    after = index[len(table) :] if following else np.full(len(table), -1)
    return States(index[: len(table)], after, tuple(joined), _as_numbers(texts))


def joined_name(parts: tuple[str, ...]) -> str:
    return f"({', '.join(parts)})"


def _labels(table: Table, *columns: str) -> tuple[tuple[str, ...], list[Indices]]:
    """Whole numbers go by value, and names as they first appear. A gap has the index −1."""
    labels, codes = table.labels(*columns)
    uses = np.bincount(codes[0] + 1, minlength=len(labels) + 1)[1:]
    # `None` is a fine name for an action, but among numbers or only in next_state it is a gap.
    is_numeric = all(x in MISSING or x.lstrip("-").isdecimal() for x in labels)
    real = [k for k, x in enumerate(labels) if x not in MISSING or (uses[k] and not is_numeric)]
    order = np.array(real, np.intp)[natural_order([labels[k] for k in real])[0]]
    warn_of_lookalikes([labels[k] for k in order], columns[0].split(" ")[0])
    index = np.full(len(labels) + 1, -1)
    index[order] = np.arange(len(order))
    return tuple(name_of(labels[k]) for k in order), [index[code] for code in codes]


def _are_measurements(table: Table, column: str) -> bool:
    """Whether a column holds real numbers that hardly repeat, and so are no labels."""
    rows = table.columns[column][:: 1 + len(table) // _SAMPLE]
    texts = set(map(str, rows.tolist()))
    fractions = sum(bool(_FRACTION.search(text)) and len(text) < 40 for text in texts)
    return fractions > max(_MOST_LABELS, len(rows) / 4)


def _numbers(table: Table, columns: list[str], optional: bool) -> Floats:
    def read(column: str) -> Floats:
        words = {str(x).strip().lower() for x in table.columns[column][:100].tolist()}
        if words & {"true", "false"}:
            return 1.0 * table.flags(column)
        if column.startswith("state ") and all(map(str.isalpha, words)):
            raise ValueError(
                f"The {column} holds names, and another part of the state holds measurements. Turn "
                "the names into numbers, or round the measurements."
            )
        return table.numbers(column, optional=optional)

    return np.transpose([read(column) for column in columns])


def _as_numbers(texts: list[np.ndarray]) -> np.ndarray | None:
    flags = {"true": "1", "false": "0"}
    try:
        numbers = np.array([[flags.get(x.lower(), x) for x in text] for text in texts], float).T
    except ValueError:
        return None
    are_ids = len(texts) == 1 and (numbers % 1 == 0).all() and abs(numbers).max() < 2**31
    return numbers[:, 0].astype(np.int32) if are_ids else numbers
