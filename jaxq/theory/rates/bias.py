"""The bias that a constant step size leaves in θ, and in its average."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core.matrices import dense, from_entries, is_hurwitz
from jaxq.core.types import Floats, Tree
from jaxq.core.warn import warn
from jaxq.mdps.model import labels_of
from jaxq.sa.learner import Learner
from jaxq.theory.averages.coverage import PartlyCovered, check_size
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.rates.linearization import Linearization
from jaxq.theory.roots.equilibria import check_basis, is_sliding, point_at

_NUDGE = 1e-5  # of a finite difference, as a share of the size of Q

_KINK = (
    "The bias is not in proportion to the step size α here, but of order √α: the mean flow has a "
    "kink at this equilibrium, as where two actions tie in the arg min and the noise decides "
    "between them. Smooth it with target=jaxq.Soft(temperature) or a Gibbs policy, or measure "
    "the bias by runs."
)


def bias(learner: Learner, *, theta: ArrayLike | None = None) -> np.ndarray:
    """The bias that a constant step size α leaves in θ, for each unit of α: [d].

    It is V = lim (E θ − θ*)/α as α falls to 0. In steady state θ is off from the equilibrium θ* by
    about αV, and so is its average, however long the run (Lauand and Meyn, arXiv 2309.02944). Let
    f(θ, Φ) be the update direction for a sample Φ, f̄ its mean, A = ∂f̄/∂θ, and G the rule's matrix
    gain. Then

        V = −A⁻¹(E[∂h/∂θ·Gf] + ½∇²f̄ : Σ).

    The first term comes from the dependence between samples:
    h(θ, Φ₀) = Σₖ₌₁ E[f(θ, Φₖ) − f̄(θ) | Φ₀] is what one sample foretells of later ones. The second
    is the curvature of f̄, summed against θ's covariance, which is αΣ.

    Where f̄ has a kink at θ*, as when two actions tie, the bias is of order √α, and this raises a
    ValueError. It warns if the learner's own α is so large that the noise reaches a kink nearby.

    The rule's steps must be exactly α·G·f, as those of `RobbinsMonro` and `Watkins` are, and the
    target may have a trace but no other memory. Pairs × d², times any time limit, may be up to 2²⁷.

    Args:
        theta: an equilibrium. The default is the learner's own, if it has just one that is stable.
    """
    problem = Problem(learner)
    check_basis(problem)
    root = point_at(problem, theta)
    linearization = _covered(root)
    inverse = root.solver(root.jacobian).inverse()
    gain = root.span.expand(linearization.drift @ inverse)
    inverse = root.span.expand(inverse)
    if abs(root.gradients @ (inverse @ root.mean_flow)).max() > _NUDGE * root.scale:
        raise ValueError("theta is not an equilibrium. Take it from jaxq.theory.equilibria.")
    assert linearization.gain is not None
    variances, axes = np.linalg.eigh(linearization.covariance()[0] / linearization.gain)
    axes, with_future = root.span.lift(axes.T), _correlator(root)
    moves_q = abs(root.gradients @ axes.T).max(0) > 0  # f is linear along any other axis
    variances, axes = variances[moves_q], axes[moves_q]

    def by_differences(share: float) -> Floats:
        total = np.zeros(problem.dimension)
        for variance, axis in zip(variances, axes, strict=True):
            step = share * root.scale / abs(root.gradients @ axis).max()
            up, down = (Point(problem, root.theta + sign * step * axis) for sign in (1, -1))
            total += with_future(axis @ gain, up, down) / (2 * step)
            total += variance / 2 * (up.mean_flow - 2 * centre + down.mean_flow) / step**2
        return -inverse @ total

    # Across a kink, a second difference doubles as its step is halved.
    centre = Point(problem, root.theta).mean_flow
    found, coarse = by_differences(_NUDGE), by_differences(2 * _NUDGE)
    size, change = (abs(root.gradients @ x).max() for x in (found, found - coarse))
    if change > 0.01 * (size + ((root.gradients @ axes.T) ** 2 @ variances).max() / root.scale):
        raise ValueError(_KINK)
    _check_gaps(root, axes.T * np.sqrt(linearization.gain * variances.clip(0)))
    return found


def _check_gaps(root: Point, deviations: Floats) -> None:
    """Warn if θ's noise, with the covariance `deviations`·`deviations`ᵀ, changes the arg min."""
    p = root.problem
    if not ("piecewise constant" in p.claims or (p.holds_greedy and not p.is_affine)):
        return
    noise, best = root.features @ deviations, np.flatnonzero(p.first_least(root.q_values))
    spreads = np.linalg.norm(noise - noise[best[p.states]], axis=1)
    swaps = (p.gaps(root.q_values) + _NUDGE * root.scale < 3 * spreads) & (root.law > 0)
    if swaps.any():
        warn(
            "At this step size the noise often changes the best action of "
            f"{labels_of(p.mdp).state(int(p.states[swaps.argmax()]))}, which adds a bias that "
            "this answer leaves out. The answer holds for a smaller step size."
        )


def _covered(root: Point) -> Linearization:
    """The rule at this root, if it is θₙ = θₙ₋₁ + αG·f(θₙ₋₁, Φₙ) there and is stable."""
    problem, linearization = root.problem, Linearization(root)
    learner, declared = problem.learner, linearization.rule
    if linearization.power != 0:
        raise ValueError(
            "theory.bias is for a constant step size, and this learner's is not known to be one. "
            "Give it as a number, as in rule=jaxq.RobbinsMonro(0.01)."
        )
    linearization.check_asymptotics()
    # Momentum, or any other change of order α² a step, keeps the limiting gain but not the bias.
    gaps = {
        f"{type(learner.rule).__name__}, which does not declare that each step is exactly α·G·f, "
        "as Gain(..., exact=True) would": not declared.exact or declared.block > 1,
        f"{problem.outcomes.name}, whose memory lags behind θ": (
            jax.eval_shape(learner.target.init, np.float32(root.theta)) is not None
        ),
    }
    for what in filter(gaps.get, gaps):
        raise PartlyCovered(
            f"theory.bias does not cover {what}. Measure the bias by runs, with average_from=, at "
            "two step sizes."
        )
    if is_sliding(root):
        raise ValueError(_KINK)
    if root.span.rotation is not None:
        raise ValueError(
            f"The updates move θ in only {root.span.rank} of {problem.dimension} directions here, "
            "so the equilibrium is not unique and θ has no definite bias. Use fewer parameters."
        )
    if not linearization.gain:
        raise ValueError("With a step size of 0, θ never moves. Give a positive one.")
    if not is_hurwitz(linearization.eigenvalues):
        raise ValueError(
            "This equilibrium does not attract θ under the learner's rule, so θ has no steady "
            "state around it. See jaxq.theory.diagnose(learner)."
        )
    work = len(root.weights) * root.chain.ages.shape[1] * problem.dimension**2
    check_size("pairs × parameters² (times any time limit)", work, 2**27)
    return linearization


class _Future(NamedTuple):
    """h = `fresh` [N, T, d] + `traced` [N, T, 1] times the trace so far, at each next pair."""

    fresh: Floats
    traced: Floats


def _future(point: Point) -> _Future:
    """Up to a constant; and the mean over the next action, unless that is already drawn."""
    p, returns = point.problem, point.carried(point.errors[:, None, None])
    fresh = point.chain.poisson(point.by_pair(dense(point.zeta)[:, None] * returns))
    traced = 0 * fresh[..., :1] if point.keep is None else point.keep[:, None, None] * returns
    if p.target.takes_next_action:
        return _Future(fresh, traced)
    mean = (p.average(point.acting, x.reshape(len(x), -1)) for x in (fresh, traced))
    return _Future(*(x[p.states].reshape(len(fresh), fresh.shape[1], -1) for x in mean))


def _correlator(root: Point) -> Callable[[Floats, Point, Point], Floats]:
    """(a, up, down) ↦ E[aᵀf·(h at `up` − h at `down`)], [d], with f and its sample at the root."""
    p, chain, keep, outcomes = root.problem, root.chain, root.keep, root.problem.outcomes
    zeta, rows = dense(root.zeta)[:, None], np.arange(len(root.errors))[:, None]
    commits = p.target.takes_next_action
    places: Tree = outcomes.next_pairs if commits else p.first_pairs[outcomes.next_states]
    chances, shape = root.chances * ~outcomes.terminal, (len(rows), len(p.pairs))
    moves = from_entries(chances, rows, places, shape)
    differences = from_entries(chances * root.differences, rows, places, shape)

    def mean(values: Floats) -> Floats:
        return chain.weighted(values, outcomes.pairs).sum(0)

    def correlation(a: Floats, up: Point, down: Point) -> Floats:
        fresh, traced = map(np.subtract, _future(up), _future(down))
        along = (zeta @ a)[..., None]
        total = mean(along * root.carried(chain.following(differences, fresh)))
        if p.eta:
            later = chain.following(moves, fresh)
            if keep is not None:
                later = later + zeta * root.carried(chain.following(moves, traced))
            total -= p.eta * (a @ root.theta) * mean(later)
        if keep is None:
            return total
        # The trace is in both f and h: sum over the pairs of earlier steps that it holds.
        both = chain.ahead(chain.following(differences, traced), keep**2)
        onward = (root.carried(chain.onward(x * both, keep * root.acting)) for x in (zeta, along))
        return total + mean(along * (zeta * both + next(onward)) + zeta * next(onward))

    return correlation
