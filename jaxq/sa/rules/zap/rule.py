"""Zap: stochastic approximation along the Newton–Raphson flow."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp

from jaxq.core import checks
from jaxq.core.pytree import derived, is_traced
from jaxq.core.remedies import Use
from jaxq.core.types import Scalar, Tree
from jaxq.sa.gain import Gain
from jaxq.sa.rules.base import Revision, Rule
from jaxq.sa.rules.gauss_newton import USUAL_STEP
from jaxq.sa.rules.zap.blocks import InBlocks
from jaxq.sa.rules.zap.counts import Counts
from jaxq.sa.rules.zap.dual import Dual
from jaxq.sa.rules.zap.form import ZapForm
from jaxq.sa.rules.zap.rank_one import RankOne
from jaxq.sa.rules.zap.sparse import Sparse
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule

MAX_DIMENSION = 16_384  # one float32 matrix of this side takes 1 GiB
_MOST_KEPT = 2**20  # the entries of a block's factors, past which their sum is kept instead
_NEEDS = "needs a table, and a target such as Greedy, Soft, Evaluate, Relative or a next_value"
_UNSET = dict.fromkeys(("step_size", "matrix_step_size", "regularization"))


class HeadStart(Schedule, trusted=True):
    """αₙ = (1 + extra·fade/(fade + n)) / (n + delay): a larger gain at first, then the optimal 1/n.

    Under 1/n alone, errors made while the Newton direction is still wrong fade only as 1/n.
    """

    extra: Scalar
    fade: Scalar
    delay: Scalar

    def __call__(self, n: jax.Array) -> jax.Array:
        n = jnp.asarray(n, float)
        return (1 + self.extra * self.fade / (self.fade + n)) / (n + self.delay)

    def asymptote(self) -> tuple[float, float]:
        return 1.0, 1.0


class Zap(Rule, trusted=True):
    """Zap Q-learning, a rule that takes Newton steps and so wastes no samples in the long run.

    With f a sample's update direction and Aₙ its Jacobian in θ, Zap keeps a running estimate Â of
    the mean Jacobian, and divides each step by it (Devraj and Meyn 2017):

        Âₙ = Âₙ₋₁ + βₙ(Aₙ − Âₙ₋₁)
        θₙ = θₙ₋₁ − αₙÂₙ⁻¹f

    With αₙ ~ 1/n its asymptotic covariance is the least possible. It has four forms, and picks one
    to suit the problem.

    The sparse form serves a table of any size. It counts each distinct transition, and from time to
    time repeats Newton's step until θ solves the model that those counts make. It takes no step
    size, and shows 1/n for both α and β, since it weighs all samples alike.

    The batch form serves a network with a `Replay`, unless a setting of the other forms is given.
    With J and J′ [B, d] the gradients of Q at B transitions and at their next states, it takes

        θ += αJᵀ((J − γJ′)Jᵀ + δI)⁻¹D,   δ = regularization·trace(JJᵀ)/B,

    so d may be large. Its default α is `GaussNewton`'s, and its default `regularization` is 1.
    The same rows make both the matrix and D, so a small batch leaves a bias in its limit.

    The other two keep d × d matrices, and refuse a d above 16,384. The rank-one form serves tabular
    and linear Q on a finite MDP. It updates Â⁻¹ directly, from Â₀ = −I, in O(d²) time a step. The
    block form serves any problem. It averages f and Aₙ over a block of steps, and uses
    (λI + ÂᵀÂ)⁻¹Âᵀ in place of Â⁻¹ (Chen and others 2020); n then counts blocks.

    The rank-one form first whitens linear features, which removes redundant ones. The block form
    damps any direction whose singular value is under about 10⁻³‖Â‖, so give a simulator's features
    similar sizes. In float32 a `regularization` much below 10⁻⁶ can make its solve fail.

    Each form skips work by `lax.cond` on the step count. Under a `vmap` over states that each hold
    their own count, JAX runs both branches, so put the `vmap` outside both `init` and the scan.

    Args:
        step_size: αₙ, as a number, a `PowerLaw` or an Optax schedule. The default is near 4/n early
            in a run, and tends to 1/n.
        matrix_step_size: βₙ, at most 1, and cut to ½ in the rank-one form.
            The default falls as n^−0.85.
        newton_raphson: set β = α, which is stochastic Newton–Raphson (Ruppert 1985).
        block: the steps in a block. Giving it selects the block form for any problem. The default
            is the larger of d/2 and 100 in Q-learning, or 50 where Aₙ is not of rank one.
        regularization: what keeps Â invertible. In the rank-one form Â tracks
            A − regularization·βₙ·I, and the default is 10⁻³. In the block form
            λ = regularization·‖Â‖², by Frobenius' norm, and the default is 10⁻⁶.
        whiten: whether to use the block form with Â and f multiplied by L⁻¹, so that λ damps far
            fewer directions. Here LLᵀ = Ĉ/trace Ĉ + 10⁻³I, and Ĉ is a running mean of ∇Q·∇Qᵀ with
            the same weights as Â. By default it is done for a network, unless `regularization` is
            given.
        score: under a Gibbs policy, let Â also track how the policy changes with θ, by adding a
            score-function term to Aₙ. That term uses a decaying sum of ∇log(the chance of the
            action taken), and this number, in [0, 1), is the decay. Nearer to 1 the term is more
            exact, and noisier.
        sparse: whether to use the sparse form. By default it is used for a table if no setting is
            given, and the target reads only the cost, Q(x, u) and a value of the next state.
        transitions: how many distinct transitions the sparse form has room for. By default there is
            room for all of a model's or a log's, and for a simulator 8 a pair or 16,384. A run that
            uses up its room gives a warning.
    """

    step_size: Schedule
    matrix_step_size: Schedule
    regularization: Scalar
    score: Scalar | None
    block: int | None
    whiten: bool | None
    sparse: bool | None
    transitions: int | None
    form: ZapForm = derived()

    def __init__(
        self,
        step_size: ScheduleLike | None = None,
        *,
        matrix_step_size: ScheduleLike | None = None,
        newton_raphson: bool = False,
        block: int | None = None,
        regularization: Scalar | None = None,
        whiten: bool | None = None,
        score: Scalar | None = None,
        sparse: bool | None = None,
        transitions: int | None = None,
    ) -> None:
        for name, flag in {"whiten": whiten, "sparse": sparse}.items():
            if not isinstance(flag, bool | None):
                raise TypeError(f"{name} must be True, False or None, not {flag!r}.")
        if newton_raphson:
            if matrix_step_size is not None:
                raise ValueError(
                    "newton_raphson makes matrix_step_size equal to step_size, so leave out "
                    "matrix_step_size."
                )
            matrix_step_size = step_size = PowerLaw(delay=1) if step_size is None else step_size
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.matrix_step_size = checks.optional(
            as_schedule, "matrix_step_size", matrix_step_size, high=1
        )
        self.regularization = checks.optional(
            checks.number, "regularization", regularization, low=0
        )
        self.score = None if score is None else checks.number("score", score, 0, 1)
        if not is_traced(self.score) and self.score == 1:
            raise ValueError("score must be below 1, or the trace of scores grows without bound.")
        self.block = None if block is None else checks.count("block", block)
        self.whiten = whiten
        if transitions is not None:
            if sparse is False:
                raise ValueError("transitions is for the sparse form. Leave out sparse=False.")
            sparse, transitions = True, checks.count("transitions", transitions, 1, 2**27)
        self.sparse, self.transitions = sparse, transitions
        self.form = None  # type: ignore[assignment]
        if self.sparse and self._has_settings:
            raise ValueError(
                "Zap's sparse form takes no step size, block, regularization, whiten or score. "
                "Either leave those out, or leave out sparse and transitions."
            )

    @property
    def _has_settings(self) -> bool:
        given = self.step_size, self.matrix_step_size, self.regularization, self.score, self.block
        return self.whiten or any(setting is not None for setting in given)

    @property
    def compensated(self) -> bool:
        return not self.corrects_rounding

    @property
    def corrects_rounding(self) -> bool:
        return bool(self.sparse or self.claims)

    @property
    def claims(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"batch", "pytree"} if isinstance(self.form, Dual) else ())

    @property
    def score_decay(self) -> Scalar | None:
        return self.score

    def __repr__(self) -> str:
        return Rule.__repr__(self._replace(**_UNSET) if self.sparse else self)

    def bind(self, traits: Traits) -> Self:
        # A subclass's own `update` would not see the moves that the solves make.
        counts = traits.transitions is not None and type(self).update is Zap.update
        if counts and (self.sparse or (self.sparse is None and not self._has_settings)):
            room = Counts.room_for(self.transitions or traits.transitions or 0)
            form = Sparse(traits.horizon, room, traits.sample_cost)
            return self._with_defaults(PowerLaw(), PowerLaw(), 0.0)._replace(sparse=True, form=form)
        if self.sparse and self.form is None:
            raise ValueError(f"Zap's sparse form {_NEEDS}. Leave out sparse=True.")
        of_matrices = self.matrix_step_size, self.score, self.block, self.whiten
        if traits.takes_batches and all(x is None for x in of_matrices):
            return self._with_defaults(USUAL_STEP, None, 1.0)._replace(form=Dual())
        unset = _UNSET if self.sparse else {}
        return self._replace(sparse=None, transitions=None, **unset)._with_matrices(traits)

    def _with_matrices(self, traits: Traits) -> Self:
        d = traits.dimension
        if d > MAX_DIMENSION:
            raise ValueError(
                f"Zap keeps d × d matrices, {4 * d * d / 2**30:,.1f} GiB each at d = {d:,}; its "
                f"limit is d = {MAX_DIMENSION:,}. Use {Use(rule='ZapZero')}, whose "
                "memory grows as d."
                + f" Zap's sparse form has no limit, but {_NEEDS}, and no settings."
                * traits.tabular
            )
        if self.whiten and not traits.rank_one:
            raise ValueError(
                "whiten needs each sample's Jacobian to have rank one, which full_jacobian, "
                "Regularized and root_finding do not give. Leave out whiten=True."
            )
        asks_blocks = self.block or self.whiten
        if not asks_blocks and traits.rank_one and (traits.tabular or traits.whitening):
            # Below β's floor, float32 could not tell (1 − β)Â from Â.
            beta = PowerLaw(1, 0.85, floor=1e-6, delay=d)
            bound = self._with_defaults(HeadStart(3.0, 150.0 * d, 10.0 * d), beta, 1e-3)
            return bound._replace(
                whiten=None, form=RankOne(traits.whitening and traits.whitening())
            )
        # A regularization that was given was chosen for Â as it stands.
        by_default = traits.rank_one and not traits.linear and self.regularization is None
        whitens = by_default if self.whiten is None else self.whiten
        block = self.block or max(100 if traits.rank_one else 50, d // 2)
        factored = traits.rank_one and block * d <= max(d * d, _MOST_KEPT)
        form = InBlocks(block, whitens, factored, equilibrated=not traits.rank_one)
        bound = self._with_defaults(HeadStart(3.0, 300.0, 30.0), PowerLaw(1, 0.85), 1e-6)
        return bound._replace(block=block, whiten=whitens or None, form=form)

    def _with_defaults(self, alpha: Schedule, beta: Schedule | None, regularization: float) -> Self:
        return self._replace(
            step_size=self.step_size or alpha,
            matrix_step_size=self.matrix_step_size or beta,
            regularization=regularization if self.regularization is None else self.regularization,
        )

    def init(self, theta: jax.Array) -> Tree:
        return self.form.init(theta)

    def update(self, state: Tree, sample: Sample, n: jax.Array) -> tuple[jax.Array, Tree]:
        return self.form.update(self, state, sample, n)

    def revision(self, state: Tree, sample: Sample, n: jax.Array) -> Revision | None:
        return self.form.revision(state, sample, n)

    def faults(self, state: Tree) -> dict[str, jax.Array]:
        return self.form.faults(state)

    def limiting_gain(self) -> Gain | None:
        return self.form.limiting_gain(self)
