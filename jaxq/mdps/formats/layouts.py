"""The order of the axes of stored transitions: state, action and next state, or another."""

from __future__ import annotations

import re

import numpy as np

from jaxq.core.remedies import Option
from jaxq.core.warn import warn

_AXES = {"SAS": "sat", "ASS": "ast", "SSA": "sta"}  # t is the next state

Stored = np.ndarray | list  # or a sparse matrix


def check_layout(layout: str | None) -> str | None:
    """The three letters of a layout such as "[S, A, S]"."""
    letters = None if layout is None else re.sub("[^A-Z]", "", str(layout).upper())
    if letters is not None and letters not in _AXES:
        raise ValueError(f"layout must be one of {', '.join(_AXES)}, not {layout!r}.")
    return letters


def arranged(
    moves: Stored, payoffs: Stored, name: str, wanted: str, given: str | None, usual: str | None
) -> tuple[Stored, Stored]:
    """Both in the `wanted` layout, if dense with three axes.

    Without a `given` layout they are in the `usual` one, or the only one that fits. If none is
    usual, they must be as wanted.
    """
    layout, fitting = given or usual or wanted, _fitting(moves)
    if fitting and layout not in fitting and (given or not usual):
        raise ValueError(
            f"`{name}` has shape {np.shape(moves)}, which is not {_shown(layout)}. It looks like"
            f" {_shown(fitting[0])}: give the {Option('layout')} {fitting[0]}, or transpose it."
        )
    if not given and len(fitting) > 1 and len(moves) > 1:
        warn(
            f"`{name}` has as many actions as states, so its shape does not show its layout. It is"
            f" read as {_shown(layout)}. To choose, give a {Option('layout')}:"
            f" {', '.join(_AXES)}."
        )
    return _moved(moves, layout, wanted), _moved(payoffs, layout, wanted)


def _moved(array: Stored, layout: str, wanted: str) -> Stored:
    if not (fitting := _fitting(array)):
        return array
    axes = _AXES[layout if layout in fitting else fitting[0]]
    return np.transpose(array, [axes.index(axis) for axis in _AXES[wanted]])


def _fitting(array: Stored) -> list[str]:
    if not isinstance(array, np.ndarray) or array.ndim != 3:
        return []
    sizes = {name: dict(zip(axes, array.shape, strict=True)) for name, axes in _AXES.items()}
    return [name for name, size in sizes.items() if size["s"] == size["t"]]


def _shown(layout: str) -> str:
    return f"[{', '.join(layout)}]"
