"""Those of JAX's options under which jaxq's own code is written."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_options() -> Iterator[None]:
    """Strict promotion and transfer guards are for the caller's code, and change no number.

    jaxq mixes counts with real numbers, and keeps a model's arrays on the host, by design. Each way
    in to its JAX code is decorated with this.
    """
    promotion, ranks = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
    with promotion, ranks, jax.transfer_guard("allow"):
        yield
