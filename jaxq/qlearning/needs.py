"""What a target turns out to use. It is found by tracing the target once, and is not declared."""

from __future__ import annotations

from typing import NamedTuple


class Needs(NamedTuple):
    """`along`, `keep` and `ridge` say which of the optional `Terms` it gives.

    Attributes:
        draws: what it asks of a `Step`.
        memory: whether it has one.
        mean: whether that is a running mean of Q, which settles as the visits do.
        lags: the theory turns this off, so that Q at an earlier θ is read at the present one.
    """

    draws: frozenset[str] = frozenset()
    along: bool = False
    keep: bool = False
    ridge: bool = False
    memory: bool = False
    mean: bool = False
    lags: bool = True

    @property
    def follows_policy(self) -> bool:
        return bool(self.draws & {"next_action", "next_probabilities"})
