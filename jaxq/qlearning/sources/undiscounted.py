"""What a run needs of a model at γ = 1, to learn the totals that `solve` gives."""

from __future__ import annotations

import numpy as np

from jaxq.core.pytree import is_traced
from jaxq.core.remedies import Use
from jaxq.core.warn import warn
from jaxq.mdps import MDP, solve
from jaxq.mdps.ends import dead_ends, end_states, free_loops
from jaxq.mdps.model import labels_of
from jaxq.qlearning.sources.reachability import reachable_pairs, with_restarts


def for_totals(mdp: MDP) -> MDP:
    """The model as it is run. At γ = 1 its end states end episodes, and a trap holds no run."""
    if is_traced(mdp.discount) or np.any(mdp.discount != 1):
        return mdp
    if mdp.episodic:
        run = with_endings(mdp)
    else:
        try:
            solve(mdp)
        except ValueError as error:
            raise ValueError(
                "With discount 1 and no terminal outcome, the total cost is unbounded, unless the "
                "best policy comes to rest where nothing is paid. Lower the discount, or use "
                f"{Use(target='AverageCost')} to learn relative values."
            ) from error
        run = with_restarts(with_endings(mdp))
    if not is_traced(run) and (danger := free_loop_danger(run)):
        warn(danger)
    return run


def with_endings(mdp: MDP) -> MDP:
    """At γ = 1, the same problem with each arrival at an end state made terminal.

    A run then starts again there, and the end is worth 0 whatever θ says. A model that has both
    terminal outcomes and a time limit restarts already, and is left as it is.
    """
    if is_traced(mdp) or mdp.discount < 1 or (mdp.episodic and mdp.time_limit is not None):
        return mdp
    arrives = end_states(mdp)[mdp.next_states] & (mdp.probabilities > 0) & mdp.allowed[..., None]
    if not (arrives & ~mdp.terminal)[reachable_pairs(mdp)].any():
        return mdp
    return mdp._replace(terminal=np.asarray(mdp.terminal | arrives), episodic=True)


def has_trap(mdp: MDP) -> bool:
    """Whether at γ = 1 a run can meet a state where it pays for ever, so that Q* is infinite."""
    if is_traced(mdp) or np.any(mdp.discount != 1):
        return False
    return bool(reachable_pairs(mdp)[dead_ends(mdp)].any())


def never_overshoots(mdp: MDP) -> bool:
    """Whether plain steps from θ₀ = 0 keep every Q from beating a free loop's true value.

    They do where nothing is ever gained, or where gains are all there is and certain.
    """
    costs, is_certain = np.asarray(mdp.costs), mdp.probabilities.shape[-1] == 1
    return bool(costs.min() >= 0 or (is_certain and costs.max() <= 0))


def free_loop_danger(mdp: MDP) -> str | None:
    """A free loop keeps the best value that it ever saw, which misleads if Q can overshoot Q*."""
    if never_overshoots(mdp):
        return None
    if not (loops := free_loops(mdp) & reachable_pairs(mdp)).any():
        return None
    return (
        f"At discount 1, {labels_of(mdp).pair(*np.argwhere(loops)[0])} is on a free loop, whose Q"
        " keeps the best estimate that it ever sees. So a run can settle away from Q*. Use a"
        " discount just below 1, or give the loop a small cost."
    )
