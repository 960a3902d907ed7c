"""Where a model can lead, whatever its probabilities.

`moves` is sparse, with an entry for each possible move: `[S, S]` for a chain, and `[S·A, S]` for
a model, with pair (s, a) in row s·A + a. `pairs` is `[S, A]` flags.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def mixer(weights: np.ndarray) -> sparse.csr_array:
    """The `[S, S·A]` matrix that sums over actions with these `[S, A]` weights."""
    pairs = np.flatnonzero(weights)
    entries = weights.ravel()[pairs].astype(float), (pairs // weights.shape[1], pairs)
    return sparse.csr_array(entries, shape=(len(weights), weights.size))


def rows_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def entries_in(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """Where some rows are in `data` and `indices`, without the overhead of slicing the matrix."""
    ends = matrix.indptr[rows + 1]
    counts = ends - matrix.indptr[rows]
    return np.repeat(ends - counts.cumsum(), counts) + np.arange(counts.sum())


def steps_to(moves: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """The fewest moves from each state of a chain to one of the `goals`, or +inf."""
    if goals.all() or not goals.any():
        return np.where(goals, 0, np.inf)
    return csgraph.dijkstra(moves.T, indices=np.flatnonzero(goals), unweighted=True, min_only=True)


def closed_classes(moves: sparse.csr_array, leaks: np.ndarray | None = None) -> np.ndarray:
    """Number each state's recurrent class from 0, with −1 for a transient state.

    `leaks` marks the states from which the chain can end, if any.
    """
    count, component = csgraph.connected_components(moves, connection="strong")
    source, target = moves.nonzero()
    closed = np.ones(count, bool)
    closed[component[source[component[source] != component[target]]]] = False
    if leaks is not None:
        closed[component[leaks]] = False
    return np.where(closed, closed.cumsum() - 1, -1)[component]


def sustainable(moves: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    """The most `pairs` that lead only to states which have one of them."""
    pairs, arrivals = pairs.copy(), moves.T.tocsr()
    lost = np.flatnonzero(~pairs.any(axis=-1))
    while lost.size:
        arriving = arrivals.indices[entries_in(arrivals, lost)]
        arriving = arriving[pairs.flat[arriving]]
        pairs.flat[arriving] = False
        touched = np.unique(arriving // pairs.shape[1])
        lost = touched[~pairs[touched].any(axis=-1)]
    return pairs


def repeatable(moves: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    """The `pairs` that some policy, using only `pairs`, takes again and again: end components."""
    rows = rows_of(moves)
    # Staying put is always repeatable, and would keep a state from being ruled out early.
    still = pairs & (np.diff(moves.indptr) == 0).reshape(pairs.shape)
    pairs = pairs & ~still
    while True:
        pairs = sustainable(moves, pairs)
        component = csgraph.connected_components(mixer(pairs) @ moves, connection="strong")[1]
        leaving = rows[component[rows // pairs.shape[1]] != component[moves.indices]]
        if not pairs.flat[leaving].any():
            return pairs | still
        pairs.flat[leaving] = False
