"""Step sizes and other numbers that change with the step count n, which counts from 1."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.core.part import Kind, Part, check_shape, is_trusted, missing, trying
from jaxq.core.pytree import Function, is_traced
from jaxq.core.types import Scalar

ScheduleLike = Scalar | Callable[[jax.Array], Scalar]


class Schedule(Part, kind=Kind(behaviour=("__call__",), derived=("asymptote",))):
    """The base class of numbers that change with the step, such as a step size or ε.

    To write one, list its numbers as fields and define `__call__`.
    """

    def __call__(self, n: jax.Array) -> Scalar:
        """The number at step n = 1, 2, …"""
        raise missing(self, "__call__(self, n)")

    def asymptote(self) -> tuple[float, float] | None:
        """(g, ρ) such that the schedule behaves as g·n^−ρ for large n, or None if unknown."""
        return None


class PowerLaw(Schedule, trusted=True):
    """The schedule gain/(n + delay)^power at step n = 1, 2, …, kept between `floor` and `cap`.

    It serves as a step size or as ε. The usual conditions for a step size to give convergence hold
    for a power in (½, 1] (Meyn 2023, section 2.2).
    """

    gain: Scalar
    power: Scalar
    cap: Scalar | None
    floor: Scalar | None
    delay: Scalar | None

    def __init__(
        self,
        gain: Scalar = 1.0,
        power: Scalar = 1.0,
        cap: Scalar | None = None,
        *,
        floor: Scalar | None = None,
        delay: Scalar | None = None,
    ) -> None:
        self.gain = checks.number("gain", gain, 0, above=True)
        self.power = checks.number("power (the ρ of n^−ρ)", power, 0)
        self.cap = checks.optional(checks.number, "cap", cap, low=0, above=True)
        highest = math.inf if cap is None or is_traced(cap) else cap
        self.floor = checks.optional(checks.number, "floor", floor, low=0, high=highest)
        self.delay = checks.optional(checks.number, "delay", delay, low=0)

    def __call__(self, n: jax.Array) -> jax.Array:
        n = jnp.asarray(n, float) if self.delay is None else jnp.asarray(n, float) + self.delay
        return jnp.clip(self.gain * _inverse_power(n, self.power), self.floor, self.cap)

    def asymptote(self) -> tuple[float, float]:
        gain, floor = float(self.gain), float(self.floor or 0)
        if self.power == 0:
            return min(max(gain, floor), float(self.cap or math.inf)), 0.0
        return (floor, 0.0) if floor else (gain, float(self.power))


def _inverse_power(n: jax.Array, power: Scalar) -> jax.Array:
    """n^−power. Both engines vectorise exp and log, but call `pow` once for each run."""
    return jnp.where(power == 1, 1 / n, jnp.exp(-power * jnp.log(n)))


class Constant(Schedule, trusted=True):
    """The same number at every step."""

    value: Scalar

    def __call__(self, n: jax.Array) -> jax.Array:
        return jnp.asarray(self.value, float)

    def asymptote(self) -> tuple[float, float]:
        return float(self.value), 0.0

    def __repr__(self) -> str:
        return str(self.value)


class FromZero(Schedule, trusted=True):
    """An Optax schedule, or any function of a count that starts at 0."""

    function: Function

    def __call__(self, n: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(n - 1), float)

    def __repr__(self) -> str:
        return repr(self.function)


@with_usual_options
def as_schedule(name: str, value: ScheduleLike, *, high: float = math.inf) -> Schedule:
    """A number, a `PowerLaw` or an Optax schedule, as a `Schedule` that starts in [0, high]."""
    if isinstance(value, type):
        checks.instance(name, value, Schedule, "a number or a schedule")
    if isinstance(value, Schedule) and not is_trusted(value):
        with trying(value), jax.ensure_compile_time_eval():
            check_shape(value, "__call__'s result", first := value(jnp.int32(1)), ())
        checks.number(f"{name}, a {type(value).__name__} at n = 1,", first, 0, high)
    elif isinstance(value, PowerLaw) and not is_traced(value):
        first = value.gain * (1 + (value.delay or 0)) ** -value.power
        if max(min(first, value.cap or math.inf), value.floor or 0) > high:
            raise ValueError(f"{name} must not exceed {high:g}; give {value} a cap={high:g}.")
    if isinstance(value, Schedule):
        return value
    if callable(value):
        with jax.ensure_compile_time_eval():
            start = value(jnp.int32(0))
        if not is_traced(start) and not np.isfinite(start).all():
            raise ValueError(
                f"{name} is {start} at the first step, since a function's count starts at 0, as "
                "in Optax. For 1/n write lambda k: 1 / (k + 1), or jaxq.PowerLaw()."
            )
        return FromZero(Function(value))
    return Constant(checks.number(name, value, 0, high))
