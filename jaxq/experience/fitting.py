"""`fit`: the root of a log's own projected Bellman equation."""

from __future__ import annotations

import jax
import numpy as np

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.experience.counted import fit_table
from jaxq.experience.fitted import FEW, Fit
from jaxq.experience.projected import MAX_FEATURES, fit_features
from jaxq.logs import Log
from jaxq.qlearning import QFunction, Tabular, TileCoding
from jaxq.qlearning.building.build import for_log


@with_usual_options
def fit(log: Log, *, q: QFunction | None = None) -> Fit:
    """Find the Q-values and the best policy that a `Log` supports, with standard errors.

    It solves Σ ∇Q(x, u)·(c + γ·min Q(x′, ·) − Q(x, u)) = 0 for θ, where the sum is over the log's
    rows. That θ is the limit of Q-learning on the log. For a table it is the solution of
    `log.model()`, and with features it is found by Newton's method. The minimum is over the actions
    that were tried at x′, and is 0 if there were none.

    The standard errors come from the covariance A⁻¹ΣA⁻ᵀ/n (Meyn 2023, section 2.2). Here n counts
    the rows, A is the mean Jacobian of the sum's terms and Σ is their covariance, both estimated
    from the log.

    A pair with under 10 visits is given at least the log's usual variance. Past 2,000 states the
    standard errors come from 256 random draws, and so are good to about 4%. A tile that the log
    never touches has the log's average value. A feature function takes a state's numbers as an
    array, or its id, and returns [A, d].

    Args:
        q: a linear class, such as `Linear` or `TileCoding`, of which the log may use up to 4,096
            features. The default is a table. If the states are real numbers that hardly repeat, it
            is bins over their range.
    """
    checks.instance("log", log, Log, "a jaxq.Log, such as jaxq.Log('visits.csv', discount=0.95)")
    if log.state_names is not None and (q is None or type(q) is Tabular):
        return fit_table(log)
    notes = ["The states are measurements, so they were put in bins of equal width."] * (q is None)
    q = _bins(log) if q is None else q
    checks.instance("q", q, QFunction, "a function class such as jaxq.Linear(features)")
    with jax.enable_x64(True):
        bound = for_log(q, log)
    if isinstance(q, TileCoding) and log.observations is not None:
        points = log.observations[log.states].reshape(len(log), -1)
        if (outside := ((points < q.low) | (points > q.high)).any(1).mean()) > 0.05:
            notes.append(
                f"{outside:.0%} of the rows are past the tiles' bounds, and count as on them."
            )
    if not bound.traits(None).linear:
        raise TypeError(
            f"fit needs Q to be linear in θ, and {type(q).__name__} does not claim to be. Use "
            "jaxq.run(jaxq.q_learning(log, q=q), steps=...)."
        )
    found = fit_features(log, bound, notes)
    found.q = q
    return found


def _bins(log: Log) -> TileCoding:
    """As many as leave each action some visits. Bins have a root, which other features may not."""
    assert log.observations is not None
    low, high = np.nanmin(log.observations, 0), np.nanmax(log.observations, 0)
    most, varies = min(len(log) / (2 * FEW), MAX_FEATURES) / log.num_actions, high > low
    tiles = max(2, int(most ** (1 / varies.sum())))
    if tiles ** int(varies.sum()) * log.num_actions > MAX_FEATURES:
        raise ValueError(
            f"Each state is {len(low)} measurements, too many to put in bins. Choose fewer "
            "columns, or give features of your own, as in q=jaxq.Linear(function)."
        )
    return TileCoding(low, np.where(varies, high, low + 1), 1, np.where(varies, tiles, 1))
