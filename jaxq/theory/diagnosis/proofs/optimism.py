"""The paper's own theorems, for training that is nearly greedy (Meyn 2023, sections 6.2 and 6.3).

Let a² = E[Q(x, u)²] = θᵀR(θ)θ in steady state. If the greedy part of the policy has a share p, the
mean of Q(x′, ·) under that part has a mean square of at most a²/p. Under tamed Gibbs that mean is
within ‖θ‖·log|U|/κ₀ of min Q(x′, ·), for |U| actions. So by the Cauchy–Schwarz inequality

    θᵀA(θ)θ ≤ −(1 − γ/√p)·a² + γ·a·‖θ‖·log|U|/κ₀,

with no second term for ε-greedy. The paper has 1 + √(ε/(1−ε)) in place of 1/√p, which is larger,
and so needs ε < ε_γ where p = 1 − ε > γ² is enough. An episode's end only removes terms. A time
limit is not covered: x′ then lacks the law of x. An on-policy target has p = 1 and no second term.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np
import scipy

from jaxq.core.matrices import dense
from jaxq.sa.learner import Learner
from jaxq.theory.averages.chain import Chain, NoStationaryLaw, transitions
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.proofs import base
from jaxq.theory.diagnosis.proofs.base import (
    A_ROOT,
    BOUNDED_FLOW,
    BOUNDED_RUNS,
    MARGIN,
    Proof,
    Undecided,
    Unmet,
    need,
)
from jaxq.theory.roots.search import always_explores, widest
from jaxq.theory.roots.stability import epsilon_bound

_MOST_POLICIES = 512
_MOST_WORK = 2e9  # multiplications


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """The stability theorem's assumptions, checked. Printing it gives a list.

    Attributes:
        checks: whether each assumption holds, by its statement.
        conclusion: what follows, in words.
        kappa: a κ₀ that is proved large enough for `TamedGibbs`; None if none is known.
        unneeded: the checks that only the theorem for another policy needs. `hold` and the printed
            list leave them out.
    """

    checks: dict[str, bool]
    conclusion: str
    kappa: float | None = None
    unneeded: frozenset[str] = dataclasses.field(default=frozenset(), repr=False, kw_only=True)

    @property
    def hold(self) -> bool:
        """Whether all that the theorem needs hold. That leaves out the size of κ₀."""
        return all(self._needed.values())

    @property
    def _needed(self) -> dict[str, bool]:
        return {text: holds for text, holds in self.checks.items() if text not in self.unneeded}

    def __str__(self) -> str:
        lines = [f"{'yes' if holds else 'no ':3}  {text}" for text, holds in self._needed.items()]
        return "\n".join([*lines, self.conclusion])


def assumptions(learner: Learner) -> Assumptions:
    """Check a learner against the paper's theorem for its policy (Meyn 2023, sections 6.2 and 6.3).

    Under `TamedGibbs` the theorem bounds θ, if κ₀ > γ·log|U|/((1 − γ/√(1−ε))·√λ). Here |U| is the
    number of actions, and λ the least eigenvalue of E[ψψᵀ] under any policy that explores as this
    one does. Under `EpsilonGreedy` it gives an equilibrium. Neither gives convergence.
    """
    problem = Problem(learner)
    on_policy, is_tamed = problem.needs.follows_policy, not _is_epsilon_greedy(problem)
    bound = 1.0 if on_policy else float(epsilon_bound(problem.discount))
    limit = "1" if on_policy else f"ε_γ = {bound:.3g}"
    unichain, full_rank = _exploration_checks(problem)
    tamed = {
        "the policy is TamedGibbs, with κ₀ > 0": "tamed" in problem.claims,
        "the rule is RobbinsMonro, with a power in (½, 1]": base.has_falling_steps(
            problem.learner.rule.limiting_gain()
        ),
    }
    held = {
        "Q is linear in θ": problem.linear,
        "the target is Greedy or on-policy": "standard" in problem.claims,
        **(tamed if is_tamed else {"the policy is ε-greedy": True}),
        f"0 < ε < {limit}": problem.settles and 0 < problem.epsilon < bound,
        "γ < 1, with no episode end or time limit": (
            problem.discount < 1 and not problem.learner.environment.has_episodes
        ),
        "exploring alone gives one recurrent class": unichain,
        "the features have full rank under that exploration": full_rank,
    }
    kappa, holds = None, all(held.values())
    checks, unneeded = held | tamed, frozenset(tamed.keys() - held.keys())
    try:
        if is_tamed:
            need(all(tamed.values()), "tamed Gibbs and plain steps")
            follows = _tamed_conclusion(problem, kappa := _enough_kappa(problem))
        else:
            epsilon_greedy(problem)
            follows = (
                "An equilibrium exists, perhaps where actions tie, and the mean flow is stable at "
                "any that has no tie. It is not proved that runs stay bounded."
            )
    except Unmet as reason:
        follows = str(reason) if holds else "It is only sufficient, so θ may still be bounded."
        return Assumptions(checks, f"The theorem does not apply. {follows}", unneeded=unneeded)
    sharper = "The theorem does not apply as printed, but a sharper form of its proof does. "
    return Assumptions(checks, sharper * (not holds) + follows, kappa, unneeded=unneeded)


def tamed_gibbs(problem: Problem) -> Proof:
    """θᵀA(θ)θ ≤ −β‖θ‖² for ‖θ‖ ≥ 1 and some β > 0, and f̄ is Lipschitz."""
    enough = _enough_kappa(problem)
    if not _has_kappa(problem, enough):
        level = "a level that could not be computed" if enough is None else f"{enough:g}"
        raise Undecided(
            f"The theorem for tamed Gibbs needs κ₀ to be at least {level}. A smaller κ₀ may keep θ "
            "bounded too, but is not proved to.",
            BOUNDED_RUNS,
        )
    because = "training is by tamed Gibbs, and the target follows that policy"
    if not problem.needs.follows_policy:
        because = f"training is by tamed Gibbs, with ε < 1 − γ² and κ₀ ≥ {enough:g}"
    return Proof({BOUNDED_RUNS, BOUNDED_FLOW, A_ROOT}, because)


def epsilon_greedy(problem: Problem) -> Proof:
    """Every A(θ) is negative definite. But f̄ jumps, so nothing follows for runs."""
    need(_is_epsilon_greedy(problem), "a policy that depends only on the arg min of Q")
    _need_optimism(problem, share=problem.responses.diagonal()[base.occurring(problem)].min())
    because = "training is greedy with a chance above γ²"
    because = "the target follows the training policy" if problem.needs.follows_policy else because
    because += ", which also makes the flow stable at any equilibrium where no actions tie"
    return Proof({BOUNDED_FLOW, A_ROOT}, because)


def _is_epsilon_greedy(problem: Problem) -> bool:
    return "piecewise constant" in problem.claims and not problem.oblivious


def _need_optimism(problem: Problem, share: float) -> None:
    base.need_linear(problem)
    need("standard" in problem.claims and not problem.eta, "a greedy or on-policy target")
    need(problem.mdp.time_limit is None, "a model with no time limit")
    explores = problem.epsilon > 0 or always_explores(problem)
    need(problem.settles and explores, "a policy that keeps exploring, at a rate that settles")
    is_enough = problem.needs.follows_policy or share > problem.discount**2 * (1 + MARGIN)
    need(is_enough, f"a greedy choice with a chance above γ² = {problem.discount**2:.6g}")
    need(all(_exploration_checks(problem)), "one recurrent class and features of full rank")


def _enough_kappa(problem: Problem) -> float | None:
    """The level, rounded up to three digits; None if no λ > 0 was found."""
    need("tamed" in problem.claims and problem.epsilon > 0, "the tamed Gibbs policy, with ε > 0")
    _need_optimism(problem, share=1 - problem.epsilon)
    entropy = problem.discount * math.log(problem.mdp.allowed.sum(1).max())
    if problem.needs.follows_policy or not entropy:
        return 0.0
    if not (root := _least_singular_value(problem)) > 0:
        return None
    level = (1 + MARGIN) * entropy / (1 - problem.discount / (1 - problem.epsilon) ** 0.5) / root
    unit = 10.0 ** (math.floor(math.log10(level)) - 2)
    return float(f"{math.ceil(level / unit) * unit:.3g}")


def _has_kappa(problem: Problem, enough: float | None) -> bool:
    return enough is not None and bool(getattr(problem.policy, "kappa", 0) >= enough)


def _tamed_conclusion(problem: Problem, enough: float | None) -> str:
    words = "θ stays bounded with probability one, and an equilibrium exists"
    if enough is None:
        return f"{words}, if κ₀ is above a level that could not be computed for this model."
    if _has_kappa(problem, enough):
        return f"{words}, since κ₀ is at least {enough:g}." if enough else f"{words}."
    return f"{words}, if κ₀ is raised to {enough:g}. A smaller κ₀ may do, but is not proved to."


def _least_singular_value(problem: Problem) -> float:
    """A lower bound on √λ.

    λ is concave in the stationary law, and those laws are the mixtures of the ones whose greedy
    part is deterministic. If these are too many, the bound counts only the exploring steps.
    """
    features, epsilon = dense(problem.features), problem.epsilon
    exploring = _exploring(problem).acting
    states = np.unique(problem.states[base.occurring(problem)])
    options = [np.flatnonzero(problem.states == state) for state in states]
    work = problem.mdp.num_states**3 + features.size * problem.dimension
    if math.prod(map(len, options)) <= min(_MOST_POLICIES, _MOST_WORK / work):
        elsewhere = exploring * ~np.isin(problem.states, states)
        greedy = (elsewhere + np.isin(problem.pairs, x) for x in itertools.product(*options))
        policies = ((1 - epsilon) * each + epsilon * exploring for each in greedy)
        laws = [Chain(problem, acting).law[problem.states] * acting for acting in policies]
    else:
        laws = [epsilon * exploring * _least_shares(problem, exploring, states)[problem.states]]
    values = np.array([scipy.linalg.svdvals(features * law[:, None] ** 0.5) for law in laws])
    return float((values[:, -1] - base.ROUNDING * values[:, 0]).min())


def _least_shares(problem: Problem, exploring: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Below each state's stationary chance μ(x), whatever the greedy part is: [S].

    For any h, μ(x) = μ·(1ₓ + Ph − h), which is at least the least entry that any P gives. Value
    iteration improves h, for every x at once.
    """
    size, epsilon = problem.mdp.num_states, problem.epsilon
    values, least = np.zeros((size, size)), np.zeros(size)
    for _ in range(int(min(1000, _MOST_WORK / (len(problem.pairs) * size * max(size, 50))))):
        onward = problem.continuing @ values
        onward += np.outer(problem.ending, problem.mdp.initial @ values)
        change = np.eye(size) - values + epsilon * problem.average(exploring, onward)
        change += (1 - epsilon) * np.minimum.reduceat(onward, problem.first_pairs)
        least = np.maximum(least, change[states].min(0) - base.ROUNDING * (1 + abs(values).max()))
        values += change / 2  # a whole step would never settle on a periodic chain
    return least


def _exploring(problem: Problem) -> Point:
    return widest(problem if np.isnan(problem.epsilon) else problem.with_epsilon(1.0))


def _exploration_checks(problem: Problem) -> tuple[bool, bool]:
    """Whether exploring gives one recurrent class, wherever greed has led; and a full rank."""
    from jaxq.mdps.graphs import closed_classes

    point = _exploring(problem)
    try:
        visited = point.usage > 0
    except NoStationaryLaw:
        return False, False
    classes = closed_classes(scipy.sparse.csr_array(transitions(problem, point.acting) > 0))
    classes = classes[problem.states[base.occurring(problem)]]
    unichain = problem.mdp.time_limit is not None or len(set(classes[classes >= 0])) == 1
    moved = bool((visited @ abs(point.gradients)).all())
    return unichain, moved and point.span.rank == problem.dimension
