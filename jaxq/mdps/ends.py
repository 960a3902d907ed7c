"""What ends an episode: a terminal outcome, or a state that keeps a run for ever at no cost."""

from __future__ import annotations

import numpy as np

from jaxq._pytree import is_traced
from jaxq.mdps.model import MDP


def end_states(mdp: MDP) -> np.ndarray:
    """`[S]` flags for each group of states that no action leaves, and where nothing is paid."""
    from scipy import sparse

    from jaxq.mdps.graphs import closed_classes

    possible = np.nonzero(np.asarray(mdp.probabilities))
    state, following = possible[0], np.asarray(mdp.next_states)[possible]
    goes_on = ~np.asarray(mdp.terminal)[possible]
    matters = (np.asarray(mdp.costs)[possible] != 0) | (~goes_on & (following != state))
    entries = np.ones(goes_on.sum()), (state[goes_on], following[goes_on])
    moves = sparse.csr_array(entries, shape=(mdp.num_states,) * 2)
    return closed_classes(moves, np.bincount(state, matters, mdp.num_states) > 0) >= 0


def with_endings(mdp: MDP) -> MDP:
    """At γ = 1, the same problem with each arrival at an end state made terminal.

    A run then starts again there, and the end is worth 0 whatever θ says. A model that has both
    terminal outcomes and a time limit restarts already, and is left as it is.
    """
    restarts = mdp.episodic and mdp.time_limit is not None
    if is_traced(mdp) or np.ndim(mdp.discount) or mdp.discount < 1 or restarts:
        return mdp
    arrives = end_states(mdp)[mdp.next_states] & (mdp.probabilities > 0) & mdp.allowed[..., None]
    if not (arrives & ~mdp.terminal).any():
        return mdp
    return mdp._replace(terminal=np.asarray(mdp.terminal | arrives), episodic=True)
