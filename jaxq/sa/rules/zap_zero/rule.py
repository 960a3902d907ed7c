"""Zap Zero: the Newton–Raphson flow with no matrix inverse, in O(d) time and memory."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import derived, namespace, static
from jaxq.core.types import Floats, Scalar, Tree
from jaxq.sa.gain import Gain, InnerLoop
from jaxq.sa.rules.base import Revision, Rule
from jaxq.sa.rules.gauss_newton import USUAL_STEP
from jaxq.sa.rules.zap import HeadStart
from jaxq.sa.rules.zap_zero import clocked, dual, scaling
from jaxq.sa.rules.zap_zero.clocked import Averaging, Clocks, Settling
from jaxq.sa.rules.zap_zero.scaling import Jacobian, Map, Moments, dot, times
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule
from jaxq.sa.vector import product

FORMS = ("centred", "printed", "first-order")  # those that suit any problem
LARGEST_DENSE = 4  # up to this d, one `jacfwd` costs no more than the four products of a step
LARGEST_UNDAMPED = 32  # up to this d, a table gets no δ by default
LONGEST_MIXING = 70.0  # the steps that the clocked form allows a chain without episodes

_CENTRED = 'rule=jaxq.ZapZero(form="centred")'
_DAMPED = (
    "jaxq.theory does not cover the gain of a regularised ZapZero, which depends on the "
    "residual_gain and direction_gain that a run learns. Give it regularization=0, or use "
    "jaxq.run."
)
_PRINTED = (
    "jaxq.theory does not cover the covariance of Zap Zero as printed, whose inner recursion "
    "carries the noise of the sampled Jacobian into θ. It covers the centred and first-order "
    "forms."
)
_UNEVEN = (
    "jaxq.theory covers the gain of a clocked ZapZero only for a step size that ends as g/n. Under "
    "any other, each entry has a gain of its own. Use a PowerLaw of power 1, or jaxq.run."
)
_ONE_TIME_SCALE = (
    "Zap Zero's covariance is known only on two time scales, with the inner recursion the "
    "faster. Give inner_step_size as a PowerLaw with a lower power than step_size."
)


class Inner(NamedTuple):
    """The fast variables, each [d], and what scales them. The printed form calls `v` z."""

    w: jax.Array
    v: jax.Array
    moments: Moments


class ZapZero(Rule, trusted=True):
    """Zap Zero, a rule that takes Newton steps as `Zap` does, but stores and inverts no matrix.

    Let f be a sample's update direction and Aₙ its Jacobian in θ, with means f̄ and A. An inner
    recursion, whose step size β is larger than θ's step size α, finds the Newton direction A⁻¹f̄
    (Meyn 2023). It keeps the vectors w, and v or z, each as long as θ. With K and M positive
    definite gains, L = MAₙᵀK, and every right side taken before the step, three of its forms are:

        centred      θ −= αv;         w −= β(Aₙv − f + δw);   v −= β(v − Lw)
        printed      θ −= α(θ + Lw);  w −= β(Aₙ(θ + z) − f);  z −= β(z − Lw)
        first-order  θ −= αw;         w += βK(Aₙw − f)

    The first two need only an invertible A. The last needs every eigenvalue of KA to have a
    negative real part. The printed form is the one in the paper. Its w does not tend to 0, and so
    magnifies the noise in Aₙ; the centred form cures that by a change of variables.

    The fourth form, "clocked", adapts the first-order one to a table, and moves only the visited
    entry. Each entry has a clock τ, which counts its visits, but is at most 1.3ᵏ after its Aₙw − f
    has changed sign k times. Where there are no episodes, a constant added to all of Q is learned
    as one more entry. These steps are taken in turn:

        clocked      w += min(1, βn/τ)(Aₙw − f);   θ −= α(τ)w;   w −= α(τ)w

    In that form w gives up what θ takes, since as a momentum it would be unstable. The constant
    direction also moves pairs that were never visited, so an optimistic θ₀ does not last. To change
    a step size of this form, also give `form="clocked"`.

    The form "batch" is the default for a network with a `Replay`. It seeks the step of `Zap`'s
    batch form, by 16 passes of the first-order recursion with Nesterov's momentum, in a w as long
    as the batch. It takes that form's `step_size` and `regularization`.

    The centred form slows by the square of A's condition number, and drifts at pairs that are
    visited less often than once in 1/β steps. Keep α below β. The printed form is there for study,
    and works on small, well-conditioned problems with gains set by hand.

    Args:
        step_size: αₙ, as a number, a `PowerLaw` or an Optax schedule. The default starts at 0.001,
            or at 1 in the clocked form, is near 4/n early in a run, and tends to 1/n.
        form: "clocked", "batch", "centred", "printed" or "first-order". If a gain or a step size is
            given, the default is centred. If not, it is clocked for a table whose samples each move
            one entry.
        inner_step_size: βₙ, at most 1. The default is 10(n + 1000)^−⅔, a tenth of that in
            Q-learning, min(½, 100·n^−⅔) in the first-order form, and (h + (n/d)^⅓)/n in the clocked
            form, where h is 1/(1−γ), but at most 70 if there are no episodes.
        residual_gain: K, positive definite, as a number, a diagonal [d] or a matrix [d, d]. By
            default it is learned from the samples, except in the printed form, where it is 1.
        direction_gain: M, given in the same ways. By default it is learned from the samples.
        coupling: ηₙ, which sets the size of the learned M, so that βKM is about η on the scale of
            Aₙ. A larger η settles sooner and a smaller one is less noisy; above 1 it is unstable.
            The default is min(½, 20·n^−⅓). It is min(0.7, 70·n^−⅓) for linear or neural Q, and βₙ
            in the printed form.
        regularization: δ, in the centred form. It damps the directions in which A is nearly
            singular, as Zap's λ does, and moves no root. With a learned M the default is 0.02 for
            linear or neural Q and for a table of over 32 entries. Otherwise it is 0.
        matrix_free: take Aₙv and Aₙᵀw from `jvp` and `vjp` (True), or form Aₙ with `jacfwd`
            (False). The default uses Aₙ's rank-one factors in Q-learning, and otherwise forms Aₙ
            only for d ≤ 4. The choice changes the cost and not the result, and the clocked form
            always uses the factors.
    """

    step_size: Schedule
    inner_step_size: Schedule
    residual_gain: Scalar | None
    direction_gain: Scalar | None
    coupling: Schedule
    regularization: Scalar | None
    relaxation: Scalar = derived()
    form: str | None = static()
    levelled: bool | None = static(repr=False)
    matrix_free: bool | None = static()

    def __init__(
        self,
        step_size: ScheduleLike | None = None,
        *,
        form: str | None = None,
        inner_step_size: ScheduleLike | None = None,
        residual_gain: ArrayLike | None = None,
        direction_gain: ArrayLike | None = None,
        coupling: ScheduleLike | None = None,
        regularization: Scalar | None = None,
        matrix_free: bool | None = None,
    ) -> None:
        if form not in (None, *(forms := ("clocked", "batch", *FORMS))):
            raise ValueError(f"form must be one of {', '.join(map(repr, forms))}, not {form!r}.")
        gains = residual_gain, direction_gain, coupling, regularization
        if form is None and any(x is not None for x in (step_size, inner_step_size, *gains)):
            form = "centred"
        if form == "clocked" and any(x is not None for x in gains):
            raise ValueError(
                "The clocked form takes only step_size and inner_step_size. Drop the other "
                "settings, or use the centred form."
            )
        if form == "batch" and any(x is not None for x in (inner_step_size, *gains[:3])):
            raise ValueError("The batch form takes only step_size and regularization.")
        if form == "first-order" and not (direction_gain is None and coupling is None):
            raise ValueError(
                "The first-order form has no M, the matrix that direction_gain and coupling set. "
                "Leave those out."
            )
        if direction_gain is not None and coupling is not None:
            raise ValueError(
                "coupling scales the learned direction_gain, so give one or the other, not both."
            )
        if form not in ("centred", "batch") and regularization is not None:
            raise ValueError(
                f"The {form} form takes no regularization. Leave it out, or use the centred form."
            )
        if not isinstance(matrix_free, bool | None):
            raise TypeError(f"matrix_free must be True, False or None, not {matrix_free!r}.")
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.inner_step_size = checks.optional(
            as_schedule, "inner_step_size", inner_step_size, high=1
        )
        self.residual_gain = checks.optional(
            scaling.positive_definite, "residual_gain", residual_gain
        )
        self.direction_gain = checks.optional(
            scaling.positive_definite, "direction_gain", direction_gain
        )
        self.coupling = checks.optional(as_schedule, "coupling", coupling)
        self.regularization = checks.optional(
            checks.number, "regularization", regularization, low=0
        )
        self.relaxation = 1.0
        self.form, self.levelled = form, None
        self.matrix_free = matrix_free

    def bind(self, traits: Traits) -> Self:
        one_entry = traits.tabular and traits.rank_one and not traits.spread
        # A subclass's own `update` may count on the centred form's state and dense change.
        plain = type(self).update is ZapZero.update
        form = self.form or ("clocked" if one_entry and plain else "centred")
        if form == "batch" or (not self.form and plain and traits.takes_batches):
            return self._for_batches(traits)
        if form != "clocked":
            return self._replace(form=form)._with_gains(traits)
        if not one_entry:
            raise ValueError(
                "The clocked form needs q=Tabular() and a target that moves only the visited "
                "entry. Traces, Residual and Regularized move more. Leave out form."
            )
        horizon = traits.horizon
        if traits.continuing:  # the level takes the slowest mode, and a larger gain adds noise
            horizon = namespace(horizon).minimum(horizon, LONGEST_MIXING)
        return self._replace(
            form=form,
            step_size=self.step_size or Averaging(20 * horizon),
            inner_step_size=self.inner_step_size or Settling(horizon, float(traits.dimension)),
            levelled=traits.continuing,
        )

    @property
    def claims(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"batch"} if self.form == "batch" else ())

    def _for_batches(self, traits: Traits) -> Self:
        if not traits.rank_one:
            raise ValueError(
                "The batch form needs an update that is a temporal difference times a gradient of "
                "Q, which Regularized, full_jacobian and root_finding do not give. Leave out form."
            )
        delta = 1.0 if self.regularization is None else self.regularization
        alpha = self.step_size or USUAL_STEP
        return self._replace(form="batch", step_size=alpha, regularization=delta)

    def _with_gains(self, traits: Traits) -> Self:
        for name in ("residual_gain", "direction_gain"):
            shape = getattr(getattr(self, name), "shape", ())
            if shape and shape[0] != traits.dimension:
                raise ValueError(
                    f"{name} has shape {list(shape)}, but θ has {traits.dimension} entries."
                )
        first_order, printed = self.form == "first-order", self.form == "printed"
        centred_q = traits.rank_one and self.form == "centred"
        # Features that overlap leave A badly conditioned, and so the inner loop slow.
        overlapping = centred_q and not traits.tabular
        settling = 100 if overlapping else 20
        eta = PowerLaw(70, 1 / 3, 0.7) if overlapping else PowerLaw(20, 1 / 3, 0.5)
        # So do a large table's rare pairs. Undamped, noise builds up in such slow modes of w.
        damped = overlapping or (centred_q and traits.dimension > LARGEST_UNDAMPED)
        alpha = HeadStart(3.0, 1000.0 * max(traits.dimension, settling), 4000.0)
        # A sample of rank one sees one row of A, so its averages must be long. Otherwise f may
        # curve sharply, and v must keep up with θ.
        beta: Schedule = PowerLaw(1 if traits.rank_one else 10, 2 / 3, delay=1000)
        beta = self.inner_step_size or (PowerLaw(100, 2 / 3, 0.5) if first_order else beta)
        learns_m = self.direction_gain is None and not first_order
        delta = 0.02 if damped and learns_m else None
        return self._replace(
            step_size=self.step_size or alpha,
            inner_step_size=beta,
            residual_gain=1.0 if printed and self.residual_gain is None else self.residual_gain,
            coupling=(self.coupling or (beta if printed else eta)) if learns_m else None,
            regularization=delta if self.regularization is None else self.regularization,
            relaxation=1.0 if traits.linear else 0.02,
        )

    def init(self, theta: jax.Array) -> Inner | Clocks | None:
        if self.form == "batch":
            return None
        if self.form == "clocked":
            return Clocks.init(theta, levelled=bool(self.levelled))
        zeros = jnp.zeros_like(theta)
        # In the printed form θ + z is the Newton direction, which starts at 0 in every form.
        return Inner(zeros, -theta if self.form == "printed" else zeros, Moments.init(theta))

    def update(
        self, state: Inner | Clocks, sample: Sample, n: jax.Array
    ) -> tuple[jax.Array, Inner | Clocks]:
        if self.form == "batch":
            assert self.regularization is not None
            return self.step_size(n) * dual.direction(sample, self.regularization), state
        if isinstance(state, Clocks):
            return clocked.update(state, sample, n, self.step_size, self.inner_step_size)
        f, a = sample.f, self._jacobian(sample)
        k, moments = self._k(state.moments, a, n)
        m, moments = (None, moments) if self.form == "first-order" else self._m(moments, a, k, n)
        rates = _rates(self.form, sample.theta, state.w, state.v, f, a, k, m, self.regularization)
        beta = self.inner_step_size(n)
        inner = Inner(state.w + beta * rates[1], state.v + beta * rates[2], moments)
        return self.step_size(n) * rates[0], inner

    def revision(self, state: Inner | Clocks, sample: Sample, n: jax.Array) -> Revision | None:
        return clocked.revision(state, n) if isinstance(state, Clocks) else None

    def limiting_gain(self) -> Gain | None:
        if self.form == "batch":
            return None
        inner, outer = (
            (schedule.asymptote() or (0, 0))[1]
            for schedule in (self.inner_step_size, self.step_size)
        )
        doubt = None if 0 < inner < outer else _ONE_TIME_SCALE
        loop = InnerLoop(
            np.asarray(1.0 if self.residual_gain is None else self.residual_gain, np.float64),
            "first-order Zap Zero needs a Hurwitz Jacobian",
            f"Use the centred form, {_CENTRED}.",
            per_visit=self.form == "clocked",
        )
        uneven = _UNEVEN if self.form == "clocked" and outer != 1 else None
        return Gain(
            self.step_size,
            newton=True,
            damped=_DAMPED if self.regularization else uneven,
            doubt=_PRINTED if self.form == "printed" else doubt,
            inner_loop=loop if self.form in ("first-order", "clocked") else None,
        )

    def _k(self, moments: Moments, a: Jacobian, n: jax.Array) -> tuple[Scalar, Moments]:
        if self.residual_gain is not None:
            return self.residual_gain, moments
        learn = scaling.learn_scalar_k if self.form == "first-order" else scaling.learn_k
        return learn(moments, a, n, self._averaging_rate(n))

    def _m(self, moments: Moments, a: Jacobian, k: Scalar, n: jax.Array) -> tuple[Map, Moments]:
        if self.direction_gain is not None:
            return lambda x: times(self.direction_gain, x), moments
        rate = self._averaging_rate(n)
        m_times, moments = scaling.learn_m(moments, a, k, n, rate, self.relaxation)
        return lambda x: self.coupling(n) / self.inner_step_size(n) * m_times(x), moments

    def _averaging_rate(self, n: jax.Array) -> jax.Array:
        """At least β, so that a sample far larger than any before lowers its own gain in time."""
        return jnp.maximum(self.inner_step_size(n), 1 / jnp.asarray(n, float))

    def _jacobian(self, sample: Sample) -> Jacobian:
        d, factors = sample.theta.size, None
        if sample.factors is not None:
            own = sample.rank_one()
            factors = zeta, slope = own.zeta.to_array(d), own.slope.to_array(d)
            if self.matrix_free is None:
                return Jacobian(
                    lambda v: zeta * dot(slope, v), lambda w: slope * dot(zeta, w), factors
                )
        if self.matrix_free or (self.matrix_free is None and d > LARGEST_DENSE):
            return Jacobian(sample.jvp, sample.vjp, factors)
        matrix = sample.jacobian()
        return Jacobian(lambda v: product(matrix, v), lambda w: product(w, matrix), factors)


def _rates(
    form: str | None,
    theta: jax.Array,
    w: jax.Array,
    v: jax.Array,
    f: jax.Array,
    a: Jacobian,
    k: Scalar,
    m: Map | None,
    delta: Scalar | None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The changes of θ, w and v, before their step sizes."""
    if m is None:
        return -w, times(k, a.times(w) - f), 0 * v
    # K acts on w and not on its increments, so that the old samples in w are rescaled with it.
    target = m(a.transpose_times(times(k, w)))
    if form == "printed":
        return -(theta + target), f - a.times(theta + v), target - v
    return -v, f - a.times(v) - (0 if delta is None else delta * w), target - v


def mean_rates(rule: Rule, form: str, state: Tree, f: Tree, a: Floats) -> Floats:
    """The rates [3, d] of `state` = (θ, w, v) with each sample replaced by its mean.

    K, M and δ are those that `rule` was given if it is a Zap Zero, and else I, I and 0.
    """
    own = rule if isinstance(rule, ZapZero) else ZapZero()
    k, m = (1.0 if gain is None else gain for gain in (own.residual_gain, own.direction_gain))
    jacobian = Jacobian(a.__matmul__, a.T.__matmul__, None)  # type: ignore[arg-type]
    m_times = None if form == "first-order" else lambda x: times(m, x)
    theta, w, v = state
    return np.array(_rates(form, theta, w, v, f, jacobian, k, m_times, own.regularization))
