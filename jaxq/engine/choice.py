"""Which engine compiles a loop."""

from __future__ import annotations

from typing import Literal, get_args

from jaxq.engine.hardware import Hardware
from jaxq.engine.native import NativeLoop, Unsupported
from jaxq.engine.stage import Loop, Stage
from jaxq.engine.xla import XlaLoop

Engine = Literal["native", "xla"]


def check(engine: object) -> None:
    if engine is not None and engine not in get_args(Engine):
        raise ValueError(f"engine must be 'native', 'xla', or None for the faster, not {engine!r}.")


def compiled(
    step: Stage,
    observe: Stage,
    width: int,
    hardware: Hardware,
    engine: Engine | None,
    *,
    once: bool = False,
) -> Loop:
    """The loop from the given engine, or else from the faster of those that can compile it.

    One that runs only `once` is not worth the longer compilation that several runs to a register
    would take.
    """
    try:
        if engine != "xla" and not hardware.is_cpu:
            raise Unsupported("devices other than a CPU")
        if engine != "xla":
            return NativeLoop(step, observe, 1 if once else width)
    except Unsupported as error:
        if engine == "native":
            raise Unsupported(
                f"The native engine cannot compile this learner: it does not support {error}. "
                "Leave out engine=, and XLA will run it."
            ) from error
    return XlaLoop(step, observe, width, hardware)
