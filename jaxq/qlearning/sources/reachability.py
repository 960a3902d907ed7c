"""Which state-action pairs a learner can ever try."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxq.core.types import Array
from jaxq.mdps import MDP

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclasses.dataclass(frozen=True)
class Support:
    """A model, and the actions that a policy can take in it. Calling it gives `reachable_pairs`."""

    mdp: MDP
    tried: Array | None

    def __call__(self) -> np.ndarray:
        return reachable_pairs(self.mdp, self.tried)

    def recurrent(self) -> np.ndarray:
        """Bool [S, A]: the pairs that every run tries again and again, restarts included."""
        from jaxq.mdps.graphs import closed_classes

        mdp, pairs = self.mdp, self()
        if mdp.time_limit is not None:
            return pairs & (_distances(mdp, pairs) <= mdp.time_limit)[:, None]
        moves = _moves(mdp, pairs)
        classes = closed_classes(moves, moves.sum(1) == 0)[:-1]  # a state that never occurs is none
        if (count := classes.max() + 1) > 1:
            raise ValueError(
                f"A run is trapped in one of {count} separate parts of this model, so no "
                "pair is sure to recur. Give the model a time_limit, or learn each part alone."
            )
        return pairs & (classes == 0)[:, None]


def reachable_pairs(mdp: MDP, tried: Array | None = None) -> np.ndarray:
    """Bool [S, A]: the allowed pairs that can occur from `initial`, using only the `tried` ones."""
    tried = np.asarray(mdp.allowed if tried is None else mdp.allowed & tried)
    return tried if np.all(mdp.initial) else tried & np.isfinite(_distances(mdp, tried))[:, None]


def with_restarts(mdp: MDP) -> MDP:
    """The model, with a time limit if a run could otherwise leave some state for ever.

    A restart keeps the continuation, so it changes what is visited and not Q*.
    """
    if mdp.time_limit is not None or _all_recur(mdp):
        return mdp
    limit = 100
    while not _all_recur(mdp._replace(time_limit=limit // 2)):
        limit *= 10
    return mdp._replace(time_limit=limit)


def _all_recur(mdp: MDP) -> bool:
    support = Support(mdp, None)
    try:
        return bool((support.recurrent() == support()).all())
    except ValueError:  # there are several traps
        return False


def _distances(mdp: MDP, tried: np.ndarray) -> np.ndarray:
    """The first step of an episode, counting from 1, at which each state can occur."""
    from scipy.sparse import csgraph

    return csgraph.dijkstra(_moves(mdp, tried), indices=mdp.num_states, unweighted=True)[:-1]


def _moves(mdp: MDP, tried: np.ndarray) -> csr_array:
    """Where the `tried` pairs can lead. One more state, the last, joins each end to each start."""
    from scipy.sparse import csr_array

    possible = np.asarray(tried[..., None] & (mdp.probabilities > 0))
    root, starts = mdp.num_states, np.flatnonzero(mdp.initial)
    sources = np.append(np.nonzero(possible)[0], np.full(len(starts), root))
    targets = np.append(np.where(mdp.terminal, root, mdp.next_states)[possible], starts)
    return csr_array((np.ones(len(sources)), (sources, targets)), shape=(root + 1, root + 1))
