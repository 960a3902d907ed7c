"""What Zap's forms share."""

from __future__ import annotations

from typing import Protocol

import jax

from jaxq.core.pytree import Node
from jaxq.core.types import Scalar, Tree
from jaxq.sa.gain import Gain
from jaxq.sa.rules.base import Revision
from jaxq.sa.sample import Sample
from jaxq.sa.schedules import Schedule

_UNSETTLED = (
    "Zap's covariance is known only if its matrix_step_size falls, so that its estimate of the "
    "Jacobian settles. Give it as a PowerLaw."
)


class Settings(Protocol):
    """The numbers of a `Zap`, which its form reads and does not hold."""

    step_size: Schedule
    matrix_step_size: Schedule
    regularization: Scalar


class ZapForm(Node):
    """A way to keep Â and to divide by it. Its methods are those of `Rule`."""

    def init(self, theta: jax.Array) -> Tree:
        raise NotImplementedError

    def update(
        self, zap: Settings, state: Tree, sample: Sample, n: jax.Array
    ) -> tuple[jax.Array, Tree]:
        raise NotImplementedError

    def revision(self, state: Tree, sample: Sample, n: jax.Array) -> Revision | None:
        return None

    def faults(self, state: Tree) -> dict[str, jax.Array]:
        return {}

    def limiting_gain(self, zap: Settings) -> Gain | None:
        beta, power = zap.matrix_step_size.asymptote() or (1, 0)
        settles = power != 0 or 0 < beta <= 1e-3
        return Gain(zap.step_size, newton=True, doubt=None if settles else _UNSETTLED)
