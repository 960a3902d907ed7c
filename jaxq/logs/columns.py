"""Which of a log's columns are which. A state may take up several."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence

from jaxq.core.remedies import Option
from jaxq.tables import Schema, key_of

Columns = Mapping[str, str | int | Sequence[str | int] | None]

_STATE = "state states observation observations obs s fromstate currentstate from idstatefrom"
_SPELLINGS = {
    "state": _STATE,
    "action": "action actions a act idaction",
    "next_state": "nextstate nextstates nextobservation nextobservations nextobs newstate tostate "
    "statenext state' s' sp snext nexts sprime next to idstateto",
    "reward": "reward rewards r rew",
    "cost": "cost costs",
    "terminal": "terminal terminated terminals terminations isterminal isterminated done dones "
    "isdone",
    "truncated": "truncated truncations truncation istruncated timeout timeouts",
    "episode": "episode episodeid episodes ep trajectory trajectoryid traj trajid",
    "step": "step timestep t timestamp",
}
_CLOCK = re.compile("timestamp|datetime|date|id|index")  # which is no part of a state
_ROLES = "state", "next_state"


@dataclasses.dataclass(frozen=True)
class LogSchema(Schema):
    """The parts of a state get keys such as "state x". `lists` are the user's own, by role."""

    lists: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        lists = {role: list(headings) for role, headings in self.lists.items()}
        for role in _ROLES:  # a column of arrays has been spread over several
            name = self.names.get(role)
            if name and name not in header and (spread := _numbered(header, [key_of(name)])):
                lists[role] = spread
        found = self._with(lists).positions(header)
        free = [heading for at, heading in enumerate(header) if at not in found.values()]
        following = _numbered(free, _SPELLINGS["next_state"].split())
        if "state" not in found and "state" not in lists:
            # Without episodes, s0 and s1 could as well be a state and the next.
            numbered = _numbered(free, _STATE.split())
            numbered *= len(numbered) > 2 or bool(
                following or {"episode", "terminal"} & found.keys()
            )
            paired = [x for x in free if _successor(x, free) and not _CLOCK.fullmatch(key_of(x))]
            in_order = _numbered(paired, [key_of(x).rstrip("0123456789") for x in paired[:1]])
            lists["state"] = (in_order if len(in_order) == len(paired) else paired) or numbered
            if not lists["state"]:
                raise ValueError(
                    f"the header has no column for state; it has {list(header[:20])}. Say which it "
                    f"is, or which several they are, with {Option('names')}."
                )
        if "next_state" not in (*found, *lists, *self.names):
            own = lists.get("state") or [header[found["state"]]]
            paired = [_successor(heading, free) for heading in own]
            if all(paired) or len(following) == len(own):
                lists["next_state"] = paired if all(paired) else following
        return self._with(lists).positions(header)

    @property
    def groups(self) -> list[tuple[str, ...]]:
        return [("state",), *super().groups]

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """Those of the columns that are named or spelled as usual, with or without a state."""
        return Schema(self.spellings, self.labels, self.required, self.numbers, self.names).locate(
            header
        )

    def _with(self, lists: Mapping[str, Sequence[str]]) -> LogSchema:
        parts = {f"{role} {heading}": heading for role in lists for heading in lists[role]}
        return dataclasses.replace(self, names={**self.names, **dict.fromkeys(lists), **parts})


def schema_for(columns: Columns | None) -> LogSchema:
    if not isinstance(columns := {} if columns is None else columns, Mapping):
        raise TypeError("columns maps our names to yours, as in columns={'state': 'origin'}.")
    lists = {
        ours: list(map(str, theirs))
        for ours, theirs in columns.items()
        if isinstance(theirs, list | tuple)
    }
    if others := [ours for ours in lists if ours not in _ROLES or not lists[ours]]:
        raise ValueError(
            f"Give {others[0]} one column. Only state and next_state take a list of several."
        )
    spellings = {ours: tuple(words.split()) for ours, words in _SPELLINGS.items()}
    payoffs = "reward", "cost"
    schema = LogSchema(spellings, ("action",), (payoffs,), payoffs, spreads=True, lists=lists)
    return schema.renamed({ours: x for ours, x in columns.items() if ours not in lists})  # type: ignore[misc]


def _numbered(headings: Sequence[str], stems: Sequence[str]) -> list[str]:
    """Such as obs_0 and obs_1, by their numbers."""
    groups = ([x for x in headings if re.fullmatch(rf"{stem}\d+", key_of(x))] for stem in stems)
    return sorted(next(filter(None, groups), []), key=lambda x: (len(key_of(x)), key_of(x)))


def _successor(heading: str, headings: Sequence[str]) -> str:
    """Such as next_x for x; or nothing."""
    key = key_of(heading)
    keys = (f"next{key}", f"{key}next", f"new{key}", f"{key}'") if key else ()
    return next((other for other in headings if key_of(other) in keys), "")
