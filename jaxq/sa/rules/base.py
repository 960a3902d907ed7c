"""What a rule is."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core.part import Kind, Part, check_shape, missing, trying
from jaxq.core.pytree import is_tracing
from jaxq.core.types import Scalar, Tree
from jaxq.sa.gain import Gain
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.sparsity import with_sparse_change
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Weights

_NO_VISITS = "If it reads sample.visits: that is None, but for one transition of a table."


class Revision(NamedTuple):
    """Whether it is `due` at this step, which must depend on n alone; and from θ to the new θ."""

    due: jax.Array
    revised: Callable[[jax.Array], jax.Array]


class RuleHints:
    """What few rules have to say."""

    @property
    def compensated(self) -> bool:
        """Whether θ needs a Kahan sum, because its changes can be near its rounding error."""
        return True

    @property
    def corrects_rounding(self) -> bool:
        """Whether its later steps make up for what rounding has lost, so that no run is warned."""
        return False

    @property
    def score_decay(self) -> Scalar | None:
        """The decay of the score-function term to add to the Jacobian (see `Zap`), or None."""
        return None


_KIND = Kind(
    behaviour=("update",),
    derived=("limiting_gain", "compensated", "claims"),
    claims=("pytree", "batch"),
)


class Rule(RuleHints, Part, kind=_KIND):
    """The base class of update rules, which decide how each sample moves θ.

    A rule is given the sample's update direction f, which in Q-learning is the temporal difference
    times ∇Q(x, u). To write one, list its numbers as fields and define `update`.

    A learner calls `bind` once when it is built, `init` once for each run, and `update` at every
    step. The learner itself adds the change to θ, by Kahan's summation. A change that only
    adds and scales `sample.f` stays as sparse as f, so a table's step still takes O(1) time.

    Attributes:
        claims: a set of what it can take. With "pytree", a network's θ, f and change are its own
            pytree of parameters, and not flat. With "batch", the transitions of several `actors`
            come as one sample, whose f is their mean. Any other rule is given them in turn.
    """

    def update(self, state: Tree, sample: Sample, n: jax.Array) -> tuple[Tree, Tree]:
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


def change_by(rule: Rule, state: Tree, sample: Sample, n: jax.Array) -> tuple[Vector, Tree]:
    """The rule's update, checked, with a change that is as sparse as it can be."""

    def update() -> tuple[Tree, Tree]:
        with trying(rule, _NO_VISITS * (sample.visits is None)):
            output, name = rule.update(state, sample, n), type(rule).__name__
        if not (isinstance(output, tuple) and len(output) == 2):
            raise TypeError(
                f"{name}.update must return a pair: the change of θ, and its next state."
            )
        if not isinstance(sample.point, Weights):
            check_shape(rule, "update's change of θ", output[0], sample.theta.shape)
        for what, *trees in (
            ("change like θ", sample.theta, output[0]),
            (f"state like that of {name}.init", state, output[1]),
        ):
            wanted, found = (jax.tree.map(lambda x: list(jnp.shape(x)), tree) for tree in trees)
            if wanted != found:
                raise ValueError(
                    f"{name}.update must return a {what}, whose shapes are {wanted}, but gave "
                    f"{found}."
                )
        return output

    if sample.vector.is_sparse and is_tracing():  # outside `jit`, a rule can be debugged
        return with_sparse_change(update)
    change, following = update()
    is_tree = isinstance(sample.point, Weights)
    return Vector.of(sample.point._replace(tree=change) if is_tree else change), following
