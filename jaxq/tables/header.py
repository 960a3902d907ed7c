"""Which of a table's columns are which."""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Self

from jaxq.core.remedies import Option
from jaxq.tables.cells import MAX_WORD, clean

Names = Mapping[str, str | int | None]  # ours: theirs, or None to leave ours unread
_NAMES = Option("names")


def key_of(heading: str) -> str:
    """A heading without case, spacing, punctuation or a unit in brackets."""
    heading = clean(heading)[:MAX_WORD].casefold().replace("′", "'")
    heading = re.sub(r"\(.*\)|\[.*\]", "", heading)
    return re.sub(r"[^\w']|_", "", heading.strip("'") if heading.startswith("'") else heading)


def check_names(names: Names | None, known: Collection[str]) -> dict[str, str | None]:
    """`names`, as text. Each key must be one of the `known` names."""
    if not isinstance(names := {} if names is None else names, Mapping):
        raise TypeError("names maps our names to yours, as in names={'state': 'origin'}.")
    for ours, theirs in names.items():
        if ours not in known:
            hint = f" It takes ours first: {theirs}={ours}." if theirs in known else ""
            raise ValueError(f"{_NAMES} has {ours!r}, which is none of {', '.join(known)}.{hint}")
    given = [str(theirs) for theirs in names.values() if theirs is not None]
    if twice := [theirs for theirs in given if given.count(theirs) > 1]:
        raise ValueError(f"{_NAMES} uses {twice[0]!r} twice. Give each its own.")
    return {ours: None if theirs is None else str(theirs) for ours, theirs in names.items()}


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns that a reader looks for.

    Attributes:
        spellings: of each column, best first, as `key_of` gives them.
        labels: the columns that name what a row is about, and are filled in on every row.
        required: the other columns that must be there. Of each group, a table has exactly one.
        numbers: those of them that hold numbers.
        names: the user's own headings.
        spreads: a frame's column of arrays is read as several, such as obs_0 and obs_1.
        hints: what to add, by column, if that one is missing. It is worded when it is needed.
    """

    spellings: Mapping[str, tuple[str, ...]]
    labels: tuple[str, ...]
    required: tuple[tuple[str, ...], ...]
    numbers: tuple[str, ...]
    names: Mapping[str, str | None] = dataclasses.field(default_factory=dict)
    spreads: bool = False
    hints: Mapping[str, Callable[[], str]] = dataclasses.field(default_factory=dict)

    def renamed(self, names: Names | None) -> Self:
        return dataclasses.replace(self, names=check_names(names, self.spellings))

    @property
    def groups(self) -> list[tuple[str, ...]]:
        return [*((label,) for label in self.labels), *self.required]

    def merit(self, cells: Sequence[str]) -> tuple[int, int]:
        """How like a header a row is. A title may name columns too, so few cells are better."""
        keys = {key_of(cell) for cell in cells[:1000]}
        found = {ours for ours, spellings in self.spellings.items() if keys.intersection(spellings)}
        found |= {ours for ours, theirs in self.names.items() if theirs and key_of(theirs) in keys}
        return sum(bool(found.intersection(group)) for group in self.groups), -len(keys)

    def no_header(self, where: str, first: Sequence[str]) -> ValueError:
        example = ",".join(group[0] for group in self.groups)
        shown = [cell[:30] for cell in first[:12]]
        return ValueError(
            f"There is no header {where}. Start the table with the line: {example}"
            + f". Or say with {_NAMES} which of {shown} is which." * (len(shown) > 1)
        )

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each of our columns that the header has."""
        keys = [key_of(cell) for cell in header]
        columns = {
            ours: _position(theirs, header, keys)
            for ours, theirs in self.names.items()
            if theirs is not None
        }
        taken = set(columns.values())
        keys = ["" if at in taken else key for at, key in enumerate(keys)]
        rivals = {ours for group in self.required if columns.keys() & group for ours in group}
        for ours, spellings in self.spellings.items():
            key = next((key for key in spellings if key in keys), None)
            if key and ours not in self.names and ours not in rivals:
                if keys.count(key) > 1:
                    raise ValueError(f"two columns are headed {ours!r}. Keep one.")
                columns[ours] = keys.index(key)
        for group in self.required:
            present = [ours for ours in group if ours in columns]
            for ours in present[:]:  # a heading of one letter gives way to a word
                if len(present) > 1 and len(keys[columns[ours]]) == 1:
                    present.remove(ours)
                    del columns[ours]
            if len(present) > 1:
                raise ValueError(
                    f"the header has both {present[0]} and {present[1]}. Keep one, or choose with"
                    f" {_NAMES}."
                )
        if missing := [group for group in self.groups if not columns.keys() & group]:
            lacking = ", ".join(" or ".join(group) for group in missing)
            raise ValueError(
                f"the header has no column for {lacking}; it has {list(header[:20])}. Say which is"
                f" which with {_NAMES}."
                + "".join(f" {self.hints[x]()}" for x, *_ in missing if x in self.hints)
            )
        return columns

    def unread(self, headings: Sequence[str], found: Collection[str]) -> str:
        """A warning about these columns."""
        absent = [ours for ours in self.spellings if ours not in found]
        absent = [ours for ours in absent if not any(ours in group for group in self.required)]
        return unread("column", [repr(heading[:MAX_WORD]) for heading in headings], absent, "'")


def unread(noun: str, names: Sequence[str], absent: Sequence[str], quote: str) -> str:
    """Name what was left, with a guess at which of the `absent` names it was meant to have."""
    shown = ", ".join(names[:20]) + f" and {len(names) - 20:,} more" * (len(names) > 20)
    words = f"The {noun}s {shown} are ignored." if names[1:] else f"The {noun} {shown} is ignored."
    for name in names[:20]:
        if near := difflib.get_close_matches(key_of(name.strip("'`")), absent, 1, 0.75):
            words += f" Is {name if names[1:] else 'it'} {quote}{near[0]}{quote}?"
            break
    return f"{words} To have one read, rename it or give it in {_NAMES}; if not, remove it."


def _position(theirs: str, header: Sequence[str], keys: list[str]) -> int:
    exact = [at for at, cell in enumerate(header) if clean(cell) == clean(theirs)]
    found = exact or [at for at, key in enumerate(keys) if key and key == key_of(theirs)]
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise ValueError(
            f"{_NAMES} has {theirs!r}, and {list(header[:20])} has {count} such column."
        )
    return found[0]
