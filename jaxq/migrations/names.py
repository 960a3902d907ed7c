"""The name under which a file holds each array of a state. To move a field, edit its line here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

_T = TypeVar("_T")

_PLACES = {  # in checkpoints 4 and agents 2: (its path in a `State`, its name in older formats)
    "theta": ("iterate.total", "iterate.total"),
    "residue": ("iterate.residue", "iterate.residue"),
    "average_lag": ("average.lag.total", "average.lag.total"),
    "average_residue": ("average.lag.residue", "average.lag.residue"),
    "average_from": ("average.start", "average.start"),
    "sample": ("source.sample", "chain"),
    "position": ("source.position", "chain.position"),
    "policy": ("source.policy", "chain.policy"),
    "next_action": ("source.chosen", "chain.chosen"),
    "episodes": ("source.tally", "chain.tally"),
    "target": ("memory.target", "chain.memory"),
    "trace": ("memory.trace", "chain.trace"),
    "scores": ("memory.scores", "chain.scores"),
    "visits": ("memory.visits", "chain.visits"),
}
_NOW = {path: name for name, (path, _) in _PLACES.items()}
_NOW |= {"average.lag": "recent_lag", "source.replay": "replay"}  # which no older format has
_BEFORE = dict(_PLACES.values())
_MASKS = "source.position.hidden"


def stored(arrays: Mapping[str, _T]) -> dict[str, _T]:
    """The arrays of a `State`, from their paths to their names in a file."""
    return {_renamed(path, _NOW if _is_ours(arrays) else {}): x for path, x in arrays.items()}


def restored(
    arrays: dict[str, np.ndarray], paths: Mapping[str, object], kind: str, version: int
) -> dict[str, np.ndarray]:
    """A file's arrays by their `paths` in a `State`. Any that fits no path keeps its name."""
    if not _is_ours(paths):
        return arrays
    names = _NOW if version >= {"checkpoint": 4, "agent": 2}[kind] else _BEFORE
    if kind == "checkpoint" and version < 3:  # the target's memory held its trace or next action
        memory = "chain.memory.inner" if "memory.trace" in paths else "chain.memory"
        names = names | {
            "memory.trace": "chain.memory.trace",
            "source.chosen": memory,
            "memory.target": memory,
        }
    places = {_renamed(path, names): path for path in paths}
    found = {places.get(name, name): x for name, x in arrays.items()}
    if names is not _NOW and "iterate.residue" in paths and "iterate.total" in found:
        # A subclass of Watkins had none.
        found.setdefault("iterate.residue", np.zeros_like(found["iterate.total"]))
    if (kind, version) == ("agent", 1) and _MASKS in paths:  # which only Zap once kept
        found.setdefault(_MASKS, np.ones(np.shape(paths[_MASKS]), bool))  # type: ignore[call-overload]
    return found


def _is_ours(paths: Mapping[str, object]) -> bool:
    """The state of a user's own algorithm keeps its own names."""
    return any(path.startswith("iterate.total") for path in paths)


def _renamed(path: str, names: dict[str, str]) -> str:
    for start, name in names.items():
        if f"{path}.".startswith(f"{start}."):
            return name + path.removeprefix(start)
    return path
