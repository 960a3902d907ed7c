"""Those of JAX's options under which jaxq's own code is written."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_P = ParamSpec("_P")
_T = TypeVar("_T")


def with_usual_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Strict promotion and transfer guards are for the caller's code, and change no number.

    jaxq mixes counts with real numbers, and keeps a model's arrays on the host, by design. So each
    way in to its JAX code is decorated with this.
    """

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        promotion, ranks = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
        with promotion, ranks, jax.transfer_guard("allow"):
            return function(*arguments, **keywords)

    return call
