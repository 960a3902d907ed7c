"""Which of an archive's arrays are which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from jaxq.core.remedies import Option
from jaxq.core.warn import warn
from jaxq.mdps.formats import DISCOUNT_SPELLINGS
from jaxq.tables import Names, header, key_of

MOVES, PAYOFFS = ("transitions", "probabilities", "P"), ("costs", "rewards", "R")
_OPTIONAL = "terminal allowed initial discount time_limit state_names action_names format_version"
KNOWN = (*MOVES, "next_states", *PAYOFFS, *_OPTIONAL.split())
_SPELLINGS = {  # besides the name itself, as `key_of` gives them
    "transitions": "q",  # QuantEcon's
    "P": "transition transitionmatrix transitionprobabilities transitionprobs txmat",
    "costs": "cost costmatrix",
    "rewards": "reward rewardmatrix rmat",
    "initial": "initialdistribution initialstatedistribution initialprobabilities d0",
    "discount": " ".join(DISCOUNT_SPELLINGS),
}


class Choice:
    """Called with the file's names, it gives `theirs`, which maps our names to them."""

    def __init__(self, names: Names | None) -> None:
        self.given = header.check_names(names, KNOWN)
        self.theirs = {ours: name for ours, name in self.given.items() if name is not None}
        self.listed: Sequence[str] = ()

    def __call__(self, listed: Sequence[str]) -> Mapping[str, str]:
        self.listed = listed
        if lacking := [name for name in self.theirs.values() if name not in listed]:
            raise ValueError(
                f"{Option('names')} has {lacking[0]!r}, but the file holds {list(listed[:20])}."
            )
        self._require(MOVES)
        if not self.theirs.keys() & PAYOFFS:
            self._choose(("R",) if "P" in self.theirs and "R" in listed else PAYOFFS[:2])
        self._require(PAYOFFS)
        if "probabilities" in self.theirs:
            self._require(("next_states",))
        for ours in _OPTIONAL.split():
            self._choose((ours,))
        return self.theirs

    def warn_of_unread(self) -> None:
        if unread := [f"`{name}`" for name in self.listed if name not in self.theirs.values()]:
            absent = [ours for ours in _OPTIONAL.split() if ours not in self.theirs]
            warn(header.unread("array", unread, absent, "`"))

    def _require(self, group: tuple[str, ...]) -> None:
        self._choose(group)
        if not self.theirs.keys() & group:
            wanted = " or ".join(f"`{ours}`" for ours in group)
            raise ValueError(
                f"The file has no array named {wanted}; it holds {list(self.listed[:20])}. Say"
                f" which is which with {Option('names')}. The simplest model is `transitions`"
                " [S, A, S] with `costs` [S, A]."
            )

    def _choose(self, group: tuple[str, ...]) -> None:
        """One of the group: that in `names`, or else by its own name, or by another spelling."""
        free = [name for name in self.listed if name not in self.theirs.values()]
        sought = [ours for ours in group if ours not in self.given]
        found = [(ours, self.theirs[ours]) for ours in group if ours in self.theirs]
        found = found or [(ours, ours) for ours in sought if ours in free]
        if len(found) > 1:
            raise ValueError(
                f"The file has both `{found[0][1]}` and `{found[1][1]}`: keep one, or choose with"
                f" {Option('names')}."
            )
        keys = {key_of(name): name for name in free}
        spelt = [(ours, key_of(ours)) for ours in sought]
        spelt += [(ours, key) for ours in sought[::-1] for key in _SPELLINGS.get(ours, "").split()]
        self.theirs.update((found or [(x, keys[key]) for x, key in spelt if key in keys])[:1])
