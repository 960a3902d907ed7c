"""Any Optax optimiser as a rule."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp

from jaxq.core.pytree import Function
from jaxq.core.types import Tree
from jaxq.core.warn import warn
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.weights import Point, bare

if TYPE_CHECKING:
    from optax import GradientTransformation


class Optax(Rule, trusted=True):
    """A rule that moves θ with an Optax optimiser, such as Adam.

    Each step is θₙ = θₙ₋₁ + optimiser(−f), where f is the sample's update direction. An optimiser
    descends, so −f plays the part of the gradient.

    The optimiser sees a network's parameters as the pytree that its `init` gave, so masks and
    Muon work as they do in plain Optax. An `MLP`'s is a list of (weight, bias) layers. It
    sees one flat array for any other class, or if it cannot take a pytree. With several `actors`,
    f is the mean over their transitions.

    It takes any transformation that needs no loss value, so not a line search.

    Args:
        optimizer: a gradient transformation such as `optax.adam(1e-3)`.
    """

    start: Function
    transform: Function
    is_flat: bool | None

    def __init__(self, optimizer: GradientTransformation) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"Optax needs a gradient transformation like optax.adam(1e-3), not {optimizer!r}."
            )
        self.start = Function(optimizer.init)
        self.transform = Function(optimizer.update)
        self.is_flat = None

    @property
    def claims(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"batch"} if self.is_flat else {"batch", "pytree"})

    def bind(self, traits: Traits) -> Self:
        def first_update(arranged: Callable[[jax.Array], Point]) -> Tree:
            theta = bare(arranged(jnp.zeros(traits.dimension)))
            return self.transform(theta, self.start(theta), theta)

        on_tree = None
        if traits.arranged is not None and not self.is_flat:
            try:
                jax.eval_shape(functools.partial(first_update, traits.arranged))
                return self
            except (TypeError, AttributeError) as error:  # it may be written for one array
                on_tree = error
        try:
            jax.eval_shape(functools.partial(first_update, lambda theta: theta))
        except TypeError as error:
            raise ValueError(
                "This optimiser cannot work from −f and θ alone. There is no loss to give to a "
                f"line search, so choose one that needs only gradients. It said: {error}"
            ) from error
        except AttributeError as error:
            raise ValueError(
                "This optimiser wants parameters of a type of its own, as optax.lookahead does "
                "with its fast and slow copies. Use its inner optimiser, "
                f"with average_from= for a slow copy. It said: {error}"
            ) from error
        if on_tree is None:
            return self
        warn(f"This optimiser is given θ as one flat array, since on a pytree it said: {on_tree}")
        return self._replace(is_flat=True)

    def init(self, theta: Tree) -> Tree:
        return self.start(theta)

    def update(self, state: Tree, sample: Sample, n: jax.Array) -> tuple[Tree, Tree]:
        return self.transform(jax.tree.map(jnp.negative, sample.f), state, sample.theta)

    def __repr__(self) -> str:
        return "Optax(...)"
