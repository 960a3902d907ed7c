"""Q-learning's own target."""

from jaxq.qlearning.reader import least
from jaxq.qlearning.targets.base import Target


class Greedy(Target, trusted=True):
    """The target of ordinary Q-learning, which values the next state by its best action.

    For a move from state x by action u to x′ at cost c, the temporal difference is
    D = c + γ·min Q(x′, ·) − Q(x, u) (Watkins 1989; Meyn 2023, section 1).
    """

    claims = frozenset({"piecewise linear", "contraction", "averaging", "standard"})
    next_value = staticmethod(least)  # type: ignore[assignment]
