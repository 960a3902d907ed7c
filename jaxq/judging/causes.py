"""The likely cause of a bad result, and a change that helps."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxq.core.part import is_trusted
from jaxq.core.remedies import Command, Default, Option, Use
from jaxq.judging import suspects
from jaxq.judging.findings import BAD, Findings, times
from jaxq.qlearning.directions.outcomes import is_separable
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.novelty import Novelty
from jaxq.qlearning.sources.environment import horizon
from jaxq.qlearning.sources.rows import Rows
from jaxq.qlearning.targets.base import innermost
from jaxq.results.verdict import Change, Clause, Runs, Verdict
from jaxq.sa import Optax, RobbinsMonro, Watkins, Zap

_FEW_VISITS = 100
_OFF = 3  # a step is too large or too small at this many times the default
_MOST_FOR_MATRICES = 500  # the d up to which Zap's d × d forms are advised

_ZAP, _TABLE, _DEFAULT_STEP = Use(rule="Zap"), Use(q="Tabular"), Default("step_size")


class Cause(NamedTuple):
    """Why, and what to do. If it is `chosen` and no fault, a good policy excuses the error."""

    reason: Clause
    change: Change
    chosen: bool = False


class Causes:
    """Each cause is a method that answers only if the facts bear it out. The first is given."""

    def __init__(self, learner: QLearner, seen: Runs) -> None:
        self.learner, self.seen, self.found = learner, seen, Findings(learner, seen)
        self.shifted = learner.needs.follows_policy or learner.needs.ridge  # which move the limit
        self.separable = is_separable(learner.target)  # so Zap's sparse form can take it
        self.tabular = learner.q.traits(None).tabular
        self.sparse = bool(getattr(learner.rule, "sparse", False))
        self.blew_up = bool(self.found.diverged.any() or self.found.grown.any())

    def verdict(self) -> Verdict | None:
        found = self.found
        if not (clause := found.clause()):
            if found.share <= BAD:
                return None
            policy = "given" if self.learner.target.values_a_policy else "optimal"
            felt = "under 1% of" if found.felt < 0.01 else times(found.felt)
            where = f"the pairs that the {policy} policy takes"
            aside = f"the large errors matter little: on {where}, the mean is {felt} {found.name}"
            return Verdict("aside", aside)
        wild = [self.low_limit, self.own_part, self.long_trace, self.overshoot, self.unstable]
        lasting = [self.early_average, self.other_limit, self.poor_class, self.free_loop]
        slow = [self.wrong_step, self.rare_pairs, self.few_steps]
        asked = wild * self.blew_up + lasting + slow
        if not self.seen.stepped:
            asked = [self.poor_class, self.few_steps]
        name, cause = next((ask.__name__, cause) for ask in asked if (cause := ask()))
        if cause.chosen and found.loss <= BAD and not found.diverged.any():
            return Verdict(name, f"some error will stay, because {cause.reason}")
        return Verdict(name, clause, cause.reason, cause.change)

    def low_limit(self) -> Cause | None:
        exact, limit = self.found.exact, self.learner.diverged_above
        if exact is None or limit is None or limit > 2 * exact.size:
            return None
        reason = f"diverged_above is too low for a {self.found.name} that reaches {exact.size:.3g}"
        return Cause(reason, ("leaving it out",)) if self.found.diverged.any() else None

    def own_part(self) -> Cause | None:
        """A policy's only way to end a run is by chances that do not sum to 1, which give NaN."""
        has_nan = np.isnan(self.found.kept["theta"]).any()
        for role in ("rule", "target", "policy")[: 2 + has_nan]:
            if not is_trusted(part := getattr(self.learner, role)):
                fault = "gives chances that do not sum to 1" if role == "policy" else "is unstable"
                return Cause(f"{type(part).__name__} {fault}", (f"the default {role}",))
        return None

    def long_trace(self) -> Cause | None:
        if not (self.tabular and getattr(self.learner.target, "cut", None) is False):
            return None
        untraced = Use(target="Greedy", python="leaving out Traces")
        change = _both((untraced,), (_DEFAULT_STEP,) * bool(self._steps))
        return Cause("a trace that is never cut is unstable here", change)

    def overshoot(self) -> Cause | None:
        if isinstance(self.learner.rule, Optax):
            return Cause("the step is too large", ("a tenth of the learning rate",))
        if self._steps and self._steps.overshoots:
            return Cause("the step is too large", self._better_step)
        return None

    def unstable(self) -> Cause | None:
        learner, rule = self.learner, self.learner.rule
        plain = type(rule) in (Watkins, RobbinsMonro)
        if self.tabular and (plain or self.sparse):  # these contract, whatever is visited
            return None
        if self._misfit > BAD / 10:  # then no rule is sure to find a root
            return Cause(f"the features cannot represent {self.found.name}", (_TABLE,))
        reason = f"{type(rule).__name__} is unstable with this function class and policy"
        if self.tabular:
            reason = f"{type(rule).__name__} is unstable here"
            return Cause(reason, self._zap or (Use(rule="Watkins"),))
        other = "a smaller step size" if learner.mdp is None else _TABLE
        return Cause(reason, self._zap or (other,))

    def early_average(self) -> Cause | None:
        found, start, steps = self.found, self.learner.average_from, self.seen.steps
        if start is None or start >= steps // 4 or "error_share" not in found.measures:
            return None
        if not found.measures["error_share"].mean() < found.share / 2:
            return None
        reason = "the average holds early estimates that were far off"
        return Cause(reason, (Option("average_from", steps // 2),))

    def other_limit(self) -> Cause | None:
        target = innermost(self.learner.target)
        if target.values_a_policy or not (self.shifted or suspects.has_own_limit(target)):
            return None
        needs_zap = self._rare and not self.sparse
        change = Use(target="Greedy", rule="Zap") if needs_zap else Use(target="Greedy")
        return Cause(f"the limit of {type(target).__name__} need not be Q*", (change,), True)

    def poor_class(self) -> Cause | None:
        """At the limit, a misfit can have grown by the horizon. A network's is not known."""
        found, discount = self.found, self.learner.environment.discount
        if self.tabular or found.exact is None:
            return None
        if self._misfit > found.share / 10:
            reason = f"the features cannot represent {found.name}"
            return Cause(reason, ("richer features, or ", _TABLE), not self.blew_up)
        if self._misfit * horizon(discount) <= found.share / 10:
            return None
        reason = f"the function class cannot represent {found.name}, or needs more steps"
        return Cause(reason, (_TABLE,))

    def free_loop(self) -> Cause | None:
        found = self.found
        if found.exact is None or self.blew_up or self.learner.target.values_a_policy:
            return None
        if not suspects.is_held_by_a_free_loop(found.exact, found.q_values):
            return None
        reason = "at discount 1 a loop that costs nothing keeps any value that is too hopeful"
        return Cause(reason, (Option("discount", 0.99),))

    def wrong_step(self) -> Cause | None:
        if not self._steps or self._blind:  # no step helps at a pair that has no samples
            return None
        if self._steps.total < 1 / _OFF:
            return Cause("the step is too small to forget the start", self._better_step)
        if self._steps.last > _OFF:
            return Cause("the step is too large to average out the noise", self._better_step)
        return None

    def rare_pairs(self) -> Cause | None:
        exact = self.found.exact
        if exact is None or not self._rare:
            return None
        mdp, few = exact.policies.mdp, exact.counted & (self._visits < _FEW_VISITS)
        reason = f"{few.sum():,} of {exact.counted.sum():,} pairs were hardly visited"
        is_logged = isinstance(self.learner.environment, Rows)  # its rows are drawn at random
        if not is_logged and (few & suspects.left_for_ever(mdp)).sum() > few.sum() / 2:
            if mdp.time_limit is not None:
                longer = "a longer ", Option("time_limit", python="time limit")
                return Cause(f"{reason}, most being past the time limit", longer)
            reason += ", most of which a run leaves for ever"
            return Cause(reason, ("restarting it, with a time_limit on the model",))
        # Zap draws all that it can from the samples, but nothing from a pair that has none.
        change = self._zap
        can_explore = not is_logged and not isinstance(self.learner.policy, Novelty)
        each = self.seen.steps / exact.counted.sum()  # if the visits were spread evenly
        if each < _FEW_VISITS / 10:
            change = _both(change, self._longer)
        elif each > _FEW_VISITS and can_explore and (self._blind or not change):
            change = _both((Use(policy="Novelty"),), change)
        return Cause(reason, change or self._longer)

    def few_steps(self) -> Cause:
        is_noisy = self.seen.stepped and self._steps and self._steps.last > _OFF / 2
        reason = "it needs more steps than it had" + ", at so large a step size" * bool(is_noisy)
        if (
            self.seen.stepped
            and self.learner.rule.limiting_gain() is None
            and not is_trusted(self.learner.rule)
        ):
            reason += f", or {type(self.learner.rule).__name__} has a limit of its own"
        if not self.tabular and self.seen.stepped and not isinstance(self.learner.rule, Zap):
            diagnose = Command("diagnose", python="jaxq.theory.diagnose")
            unsure = f"{reason}, or never settles (", diagnose, " can tell)"
            return Cause(unsure, self._zap or self._longer)
        return Cause(reason, self._zap or self._longer)

    @property
    def _longer(self) -> Change:
        return (f"10 times the {'episodes' if 'episode_returns' in self.found.kept else 'steps'}",)

    @property
    def _better_step(self) -> Change:
        """The default is slow until its step has fallen well below 1 − γ, and can be unstable."""
        is_slow = self._rare or self._count < horizon(self.learner.environment.discount) ** 2
        return ((is_slow or not self.tabular) and self._zap) or (_DEFAULT_STEP,)

    @functools.cached_property
    def _zap(self) -> Change:
        """Zap as a change, if it is one and is quick here; else nothing."""
        learner, is_zap = self.learner, isinstance(self.learner.rule, Zap)
        if not self.seen.stepped or self.sparse or learner.target.objective == "average":
            return ()
        is_small = learner.q.traits(None).linear and learner.q.dimension <= _MOST_FOR_MATRICES
        if not ((self.tabular and self.separable) or (is_small and not is_zap)):
            return ()
        return _both((_ZAP,), (_DEFAULT_STEP,) * bool(is_zap or self._steps))

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        """To each pair in a typical run, [S, A]."""
        counts = self.found.kept["visits"][self.found.looked_at]
        return np.median(self.learner.q.table(counts), axis=0)

    @property
    def _has_visits(self) -> bool:
        found = self.found
        return found.exact is not None and "visits" in found.kept and len(found.looked_at) > 0

    @functools.cached_property
    def _rare(self) -> bool:
        """Whether some pairs were hardly visited, and the optimal policy or the error is there."""
        if (exact := self.found.exact) is None or not self._has_visits:
            return False
        few = exact.counted & (self._visits < _FEW_VISITS)
        return bool(exact.use[few].sum() > BAD / 5 or few.flat[self.found.by_pair.argmax()])

    @property
    def _blind(self) -> bool:
        """Whether the optimal policy leans on pairs that were never tried."""
        exact = self.found.exact
        return bool(exact and self._has_visits and exact.use[self._visits == 0].sum() > BAD / 2)

    @functools.cached_property
    def _misfit(self) -> float:
        exact = self.found.exact
        return 0.0 if self.tabular or exact is None else suspects.misfit(self.learner, exact)

    @property
    def _count(self) -> int:
        """How far the schedule has run: for Watkins, at a typical pair on the policy's way."""
        exact = self.found.exact
        if isinstance(self.learner.rule, Watkins) and exact and self._has_visits:
            return int(np.exp((exact.use * np.log1p(self._visits)).sum()))
        return self.seen.steps

    @functools.cached_property
    def _steps(self) -> suspects.Steps | None:
        return suspects.own_steps(self.learner, max(self._count, 2))


def _both(one: Change, other: Change) -> Change:
    return (*one, " and ", *other) if one and other else one or other
