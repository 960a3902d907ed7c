"""Q-learning and stochastic approximation in JAX: thousands of compiled runs, and exact theory.

`q_learning` builds a learner, `run` and `sweep` simulate it, and `theory.diagnose` says whether it
converges, to what and how fast. `fit` learns from a log, and `Agent` from a Gymnasium environment.

Values are costs to come, so the best action has the least Q, and a reward r is the cost −r. The
docstrings share this notation, and give the shape of an array in brackets, as in [S, A].

    x, u, c, x′   a state, the action taken, its cost and the next state; (x, u) is a "pair"
    S, A, γ       the number of states, the number of actions, and the discount factor
    θ, d          the parameters of Q as one flat array, and its length
    ψ(x, u)       the features, where Q(x, u) = θᵀψ(x, u) is linear
    D             the temporal difference, such as c + γ·min Q(x′, ·) − Q(x, u)
    ζ             the eligibility vector, which is usually the gradient ∇Q(x, u) in θ
    f, f̄          the update direction ζ·D of one sample, and its long-run mean: the "mean flow"
    θ*            a root of f̄, or "equilibrium"
    Aₙ, A         the Jacobians in θ of the n-th f and of f̄; in a shape, A counts actions
    αₙ            the step size at step n = 1, 2, …

"Meyn 2023" is S. Meyn, "Stability of Q-Learning Through Design and Optimism", arXiv 2307.02632.
"""

from typing import NoReturn as _NoReturn

from jaxq import mdps, plot, qlearning, sa, theory
from jaxq.comparison import Comparison, compare
from jaxq.convex import convex_q_learning
from jaxq.core.version import __version__
from jaxq.engine import Interrupted, Record, Result, load_result, replay_keys, run, simulate, sweep
from jaxq.experience import Agent, Fit, fit
from jaxq.logs import Log
from jaxq.mdps import MDP, solve
from jaxq.qlearning import *  # noqa: F403
from jaxq.sa import *  # noqa: F403

__all__ = [
    "MDP",
    "Agent",
    "Comparison",
    "Fit",
    "Interrupted",
    "Log",
    "Record",
    "Result",
    "__version__",
    "compare",
    "convex_q_learning",
    "fit",
    "load_result",
    "mdps",
    "plot",
    "replay_keys",
    "run",
    "simulate",
    "solve",
    "sweep",
    "theory",
]
__all__ += qlearning.__all__
__all__ += sa.__all__


def __getattr__(name: str) -> _NoReturn:
    homes = [module.__name__ for module in (theory, mdps, plot) if name in module.__all__]
    hint = f". Use {homes[0]}.{name}" if homes else ""
    raise AttributeError(f"module 'jaxq' has no attribute {name!r}{hint}")
