"""What a rule is, and all that it may know about the problem whose root it seeks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.part import Kind, Part, missing
from jaxq.core.types import Floats, Scalar, Tree
from jaxq.sa.schedules import Schedule, as_schedule
from jaxq.sa.vector import Vector

Change = Vector | jax.Array
Onward = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Traits:
    """The facts from which a rule sets its defaults, or refuses a problem.

    Attributes:
        dimension: d, the length of θ.
        tabular: θ is a table, and each sample carries a visit count.
        linear: f is piecewise linear in θ.
        rank_one: each sample carries its `Factors`.
        horizon: about how many times slower than the rest the slowest mode is; 1 if unknown.
        feature_scale: the largest ‖ζ‖²; 1 if unknown.
        whitening: for linear features, computes U [d, r] such that the features Uᵀζ that can
            occur have full rank, are uncorrelated, and have a mean square length of 1.
        spread: in a table, f moves other entries besides the visited one.
        recurrent: in a table, computes which entries are visited for ever, bool [d].
        transitions: at most how many distinct ones there are, if each sample carries its `Outcome`.
            Where no model says, it is a guess.
        sample_cost: about how many steps of a compiled model take as long as one sample.
        continuing: the samples are known to come from one chain, which never ends or restarts.
    """

    dimension: int
    tabular: bool = False
    linear: bool = False
    rank_one: bool = False
    horizon: Scalar = 1.0
    feature_scale: Scalar = 1.0
    whitening: Callable[[], np.ndarray] | None = None
    spread: bool = False
    recurrent: Callable[[], np.ndarray] | None = None
    transitions: int | None = None
    sample_cost: int = 1
    continuing: bool = False


class Factors(NamedTuple):
    """f = difference·zeta and Aₙ = zeta·slopeᵀ, as in Q-learning with ζ held fixed."""

    zeta: Vector
    difference: jax.Array
    slope: Vector


class Outcome(NamedTuple):
    """In a table, f has the one entry D = cost + onward(θ, visits, successor) − θ[entry].

    `onward` is the same function at every step, so samples can be counted and used again. It may
    pass over the entries that have no `visits`, [d]. If the problem is `undiscounted`,
    the mean of f can have many roots.
    """

    entry: jax.Array
    cost: jax.Array
    successor: jax.Array
    onward: Onward
    successors: int
    undiscounted: Scalar


@dataclasses.dataclass(frozen=True)
class Sample:
    """What a rule is given at each step: the update direction f(θ, Φ), and its Jacobian Aₙ in θ.

    Here Φ is the step's random sample, which in Q-learning is a transition. Most rules read only
    `f`. What a rule does not use is never computed.

    Attributes:
        theta: the present θ, [d].
        vector: f(θ, Φ), as a sum of sparse pieces.
        function: θ ↦ f(θ, Φ) for automatic differentiation; None where `factors` say it all.
        factors: computes f and Aₙ in rank-one form, if they have one: at the present θ, or for the
            same Φ at the θ that it is given.
        visits: for a tabular problem, the visits to the present entry, this one included; or to
            every entry, [d], where f is dense.
        sparse: whether `f` is the `vector` itself, as it is for a rule that only scales it.
        outcome: where `Traits.transitions` is known, what the sample consists of.
    """

    theta: jax.Array
    vector: Vector
    function: Callable[[jax.Array], jax.Array] | None = None
    factors: Callable[..., Factors] | None = None
    visits: jax.Array | None = None
    sparse: bool = False
    outcome: Outcome | None = None

    @property
    def f(self) -> Change:
        """f(θ, Φ), [d]."""
        return self.like_f(self.vector)

    def like_f(self, vector: Vector) -> Change:
        """The vector as an array if `f` is one, for a subclass that goes on to use it."""
        return vector if self.sparse else vector.to_array(self.theta.size)

    def jacobian(self) -> jax.Array:
        """Aₙ = ∂f/∂θ, [d, d]."""
        if self.function is not None:
            return jax.jacfwd(self.function)(self.theta)
        zeta, _, slope = self.rank_one()
        return jnp.outer(zeta.to_array(self.theta.size), slope.to_array(self.theta.size))

    def jvp(self, v: jax.Array) -> jax.Array:
        """Aₙv, [d], without forming Aₙ."""
        return self.along(v).to_array(v.size)

    def along(self, v: jax.Array) -> Vector:
        """Aₙv, as sparse as ζ."""
        if self.function is not None:
            return Vector.of(jax.jvp(self.function, (self.theta,), (v,))[1])
        zeta, _, slope = self.rank_one()
        return zeta * slope.dot(v)

    def vjp(self, w: jax.Array) -> jax.Array:
        """Aₙᵀw, [d], without forming Aₙ."""
        if self.function is not None:
            return jax.vjp(self.function, self.theta)[1](w)[0]
        zeta, _, slope = self.rank_one()
        return (slope * zeta.dot(w)).to_array(w.size)

    def rank_one(self, theta: jax.Array | None = None) -> Factors:
        """`factors`, for a rule that has made sure of `Traits.rank_one`."""
        assert self.factors is not None
        return self.factors(theta)


class InnerLoop(NamedTuple):
    """A fast recursion that settles only if `gain`·E[Aₙ] is Hurwitz; and what to say if not.

    If `per_visit`, each row of a table's E[Aₙ] is first divided by its share of the visits.
    """

    gain: Floats
    fault: str
    remedy: str
    per_visit: bool = False


@dataclasses.dataclass(frozen=True)
class Gain:
    """A rule's long-run behaviour, from which `jaxq.theory` finds its stability and accuracy.

    It says that the rule comes to act as θₙ = θₙ₋₁ + αₙ·G·f, where f is a sample's update direction
    and the matrix gain G is the identity by default (Meyn 2023, section 2.2). A rule of your own
    returns one from `limiting_gain`.

    Attributes:
        step_size: αₙ, as a number or a schedule.
        matrix: a NumPy function that gives G [d, d] from A [d, d], the mean Jacobian of f in θ.
        whitens: whether `matrix` takes a second argument, the mean of ζζᵀ [d, d], where ζ is the
            eligibility vector.
        newton: whether G is −A⁻¹, or a `matrix` that is close to it.
        per_visit: whether n counts the visits to each entry of a table, and not all the steps.
        block: θ moves once in this many steps, by their mean f, and n counts those blocks.
        exact: whether the rule is this recursion from the first step on, so that theorems about the
            recursion apply to it.
        damped: set this if G is known only to be slower than stated, by a positive definite factor.
            It is a sentence that tells the user why.
        doubt: set this if the rule's covariance is not that of this recursion. It is a sentence
            that tells the user why.
        inner_loop: a faster recursion inside the rule, which has to be stable too.
    """

    step_size: Schedule | Scalar
    _: dataclasses.KW_ONLY
    matrix: Callable[..., Floats] | None = None
    whitens: bool = False
    newton: bool = False
    per_visit: bool = False
    block: int = 1
    exact: bool = False
    damped: str | None = None
    doubt: str | None = None
    inner_loop: InnerLoop | None = None

    @property
    def schedule(self) -> Schedule:
        return as_schedule("step_size", self.step_size)

    @property
    def power(self) -> float | None:
        """The power ρ at which the step size falls in the long run, αₙ ~ g·n^−ρ, if it is known."""
        return (self.schedule.asymptote() or (None, None))[1]

    @property
    def is_plain(self) -> bool:
        """Whether the rule is just θₙ = θₙ₋₁ + αₙf."""
        return self.exact and not (self.matrix or self.newton or self.per_visit or self.block > 1)


class Revision(NamedTuple):
    """Whether it is `due` at this step, which must depend on n alone; and from θ to the new θ."""

    due: jax.Array
    revised: Callable[[jax.Array], jax.Array]


class Rule(Part, kind=Kind(behaviour=("update",), derived=("limiting_gain",))):
    """The base class of update rules, which decide how each sample moves θ.

    A rule is given the sample's update direction f, which in Q-learning is the temporal difference
    times ∇Q(x, u). To write one, list its numbers as fields and define `update`.

    A learner calls `bind` once when it is built, `init` once for each run, and `update` at every
    step. The learner itself adds the change to θ, by Kahan's summation if `compensated` is true.
    """

    def update(self, state: Tree, sample: Sample, n: jax.Array) -> tuple[Change, Tree]:
        """The change of θ [d] and the rule's next state, from `sample.f` [d] at step n ≥ 1."""
        raise missing(self, "update(self, state, sample, n)")

    def init(self, theta: jax.Array) -> Tree:
        """The rule's own state at the start of a run, as a pytree of arrays."""
        return None

    def revision(self, state: Tree, sample: Sample, n: jax.Array) -> Revision | None:
        """An occasional change to all of θ after `update`, which takes no time at other steps.

        It returns whether the move is due, which must depend on n alone, and a function from θ to
        the new θ.
        """
        return None

    def faults(self, state: Tree) -> dict[str, jax.Array]:
        """Warnings for the end of a run, each with whether it applies to this state."""
        return {}

    def bind(self, traits: Traits) -> Self:
        """This rule with its defaults filled in. Raises ValueError if it does not suit."""
        return self

    def limiting_gain(self) -> Gain | None:
        """The rule's long-run behaviour as a `Gain`, for the theory, or None if it is unknown."""
        return None

    @property
    def compensated(self) -> bool:
        """Whether θ needs a Kahan sum, because its changes can be near its rounding error."""
        return True

    @property
    def score_decay(self) -> Scalar | None:
        """The decay of the score-function term to add to the Jacobian (see `Zap`), or None."""
        return None
