"""The words around a result's table: headings, what the columns mean, and what is bad."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxq.core.remedies import Option
from jaxq.core.types import Json
from jaxq.results import table
from jaxq.results.verdict import Verdict

_MOST_SENTENCES = 3
_MARK = "!"
_NOTES = {
    "error": "error is the largest |Q − Q*|.",
    "error_share": "“of Q*” is the largest error as a share of {size}.",
    "gain": "gain estimates the best long-run average per step; the error is up to a constant.",
    "unvisited": "unvisited counts the pairs that can occur but were never tried.",
    "episode_return": "episode return is the total {unit} of the last training episode.",
    "greedy_value": "greedy value is the greedy policy's true expected {unit} {counted}.",
}


def heading(name: str, labels: Json) -> str:
    is_share = name.endswith("error_share")
    return f"of {labels.get('exact', 'Q*')}" if is_share else name.replace("_", " ")


def setting(value: Json) -> str:
    return f"{value:g}" if type(value) is float else str(value)


def cell(row: Json, name: str) -> str:
    if not name.endswith("error_share") or math.isnan(row[name]):
        return table.show(row, name)
    return f"{100 * row[name]:.3g}%" if row[name] < 9.99 else f"{row[name]:.3g}×"


def legend(measures: Sequence[str], labels: Json) -> list[str]:
    """What the columns mean."""
    per_step = labels.get("per_step")
    words = {
        "unit": "reward" if labels.get("rewards") else "cost",
        "size": "half the range of Q*" if per_step else "the largest |Q*|",
        "counted": "per step" if per_step else "from the start",
    }
    lines = [_NOTES[name].format(**words) for name in measures if name in _NOTES]
    if labels.get("counted") and "error" in measures:
        lines.append(
            "These hold for the model counted from the log, started at a random row. The system "
            "that made the log may differ."
        )
    return [line.replace("Q*", labels.get("exact", "Q*")) for line in lines]


def left_out(measures: dict[str, np.ndarray], sound: np.ndarray) -> list[str]:
    """That some of the `sound` runs had their policy passed over, if so."""
    if np.isnan(measures.get("optimum", np.nan)).all():
        return []
    done = (sound & ~np.isnan(measures["greedy_value"])).sum()
    if done == sound.sum():
        return []
    return [
        f"To be quick, greedy value covers {done:,} of {sound.sum():,} runs. A result's "
        "evaluate_policies() takes all."
    ]


def warning(verdict: Verdict | None) -> str | None:
    return verdict.sentence() if verdict and verdict.change else None


def marked(cells: list[list[str]], verdicts: Sequence[Verdict | None]) -> list[list[str]]:
    """The table with a mark after each bad row, if it has several rows and some are bad."""
    marks = [_MARK * bool(verdict and verdict.change) for verdict in verdicts[: len(cells) - 1]]
    if len(marks) == 1 or not any(marks):
        return cells
    return [[*row, mark] for row, mark in zip(cells, ["bad", *marks], strict=True)]


def sentences(verdicts: Sequence[Verdict | None], places: Sequence[str], noun: str) -> list[str]:
    """A sentence for each of the first few causes, said of the first place that has it."""
    groups: dict[tuple[bool, str], list[tuple[Verdict, str]]] = {}
    for verdict, place in zip(verdicts, places, strict=True):
        if verdict is not None:
            groups.setdefault((not verdict.change, verdict.cause), []).append((verdict, place))
    ranked = [groups[key] for key in sorted(groups, key=lambda key: key[0])]
    lines = []
    for (verdict, place), *alike in ranked[:_MOST_SENTENCES]:
        if alike:
            place += f" (and likewise {table.counted(len(alike), f'other {noun}')})"
        text = table.printable(verdict.sentence(place))
        lines.append(table.WARNING + text if verdict.change else text)
    if rest := sum(len(group) for group in ranked[_MOST_SENTENCES:] if group[0][0].change):
        more = table.counted(rest, f"more bad {noun}")
        rows = Option("json", python="result.table()")
        lines.append(f"Other causes are behind {more}; {rows} has each.")
    return lines
