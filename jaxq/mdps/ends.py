"""What ends an episode: a terminal outcome, or a state that keeps a run for ever at no cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxq.mdps.model import MDP, on_host

if TYPE_CHECKING:
    from jaxq.mdps.solvers.problem import DifferenceProblem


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


def dead_ends(mdp: MDP) -> np.ndarray:
    """`[S]` flags for the states that lead neither to an end nor to a loop that costs nothing."""
    from jaxq.mdps.graphs import mixer, steps_to

    problem = _undiscounted(mdp)
    goals = (problem.free_loops() | (problem.allowed & (problem.leaks > 0))).any(axis=-1)
    return np.isinf(steps_to(mixer(problem.allowed) @ problem.moves, goals))


def free_loops(mdp: MDP) -> np.ndarray:
    """`[S, A]` flags for the pairs that can be repeated for ever at no cost, outside any end."""
    return _undiscounted(mdp).free_loops() & ~end_states(mdp)[:, None]


def _undiscounted(mdp: MDP) -> DifferenceProblem:
    from jaxq.mdps.solvers.bellman import Bellman

    return Bellman(on_host(mdp.with_discount(1), "The search for free loops")).problem()
