"""A policy and its values, for a model whose states lie on a grid."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.mdps import MDP, solve
from jaxq.mdps.ends import end_states
from jaxq.mdps.model import on_host
from jaxq.mdps.solvers import greedy_actions
from jaxq.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 10**4
_MOST_NAMED = 150


def policy_grid(
    mdp: MDP,
    q_values: ArrayLike | None = None,
    *,
    shape: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each state's greedy action on its value, which is a reward if the model is in rewards.

    An action is an arrow if it tends to move one way on the grid, and otherwise its name. A state
    in which every action ends the episode alike has neither, and one whose Q diverged is grey.

    Args:
        mdp: a model whose states fill the grid row by row from the top left, as Gymnasium's do. The
            limit is 10,000 states.
        q_values: one run's [S, A] table in costs, such as `result.q_values[0]`. The default is Q*.
        shape: (rows, columns). The default is a square.
    """
    from matplotlib import colormaps, ticker

    mdp = on_host(mdp, "policy_grid")
    rows, columns = _shape(mdp.num_states, shape)
    table = np.asarray(solve(mdp).q_values if q_values is None else q_values, np.float64)
    if table.shape != mdp.allowed.shape:
        raise ValueError(
            f"q_values must have shape {list(mdp.allowed.shape)}, not {list(table.shape)}. For a "
            "result, pick one run: result.q_values[0]."
        )
    known = (np.isfinite(table) | ~mdp.allowed).all(1)
    table = np.where(mdp.allowed, table, np.inf)
    known |= (q_values is None) & np.isfinite(table.min(1))  # Q* is +inf on the way into a trap
    values = np.where(known, 0 - table.min(1) if mdp.rewards else table.min(1), np.nan)

    ax = style.axes(ax)
    colours = colormaps["cividis" if mdp.rewards else "cividis_r"].with_extremes(bad="0.85")
    image = ax.imshow(values.reshape(rows, columns), cmap=colours)
    unit = "reward" if mdp.rewards else "cost"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=f"{unit} to go")
    ax.set(xlabel="column", ylabel="row")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))

    shade = image.to_rgba(np.ma.masked_invalid(values))[:, :3].mean(1)
    ink = np.where(shade < 0.5, "white", "black")
    acting = known & ~end_states(mdp) & ~_ends_alike(mdp)
    _draw_actions(ax, mdp, columns, np.flatnonzero(acting), greedy_actions(mdp, table), ink)
    if mdp.state_names is not None and mdp.num_states <= _MOST_NAMED:
        for state, name in enumerate(mdp.state_names):
            row, column = divmod(state, columns)
            corner = (column - 0.46, row - 0.46)
            ax.text(*corner, style.plain(name), color=ink[state], size="x-small", va="top")
    return ax


def _ends_alike(mdp: MDP) -> np.ndarray:
    """[S] flags for where every action ends the episode, and at the same mean cost."""
    goes_on = (mdp.probabilities * ~mdp.terminal).any(-1) & mdp.allowed
    costs = np.ma.masked_array(mdp.expected_costs, ~mdp.allowed)
    return ~goes_on.any(1) & np.asarray(costs.min(1) == costs.max(1))


def _shape(states: int, shape: tuple[int, int] | None) -> tuple[int, int]:
    if states > _MOST_CELLS:
        raise ValueError(f"{states:,} states are past the {_MOST_CELLS:,} that a grid can show.")
    shape = (math.isqrt(states),) * 2 if shape is None else shape
    if np.shape(shape) == (2,):
        rows, columns = (checks.count("Each side of shape", side) for side in shape)
        if rows * columns == states:
            return rows, columns
    raise ValueError(f"Give shape=(rows, columns), with rows × columns = {states} states.")


def _directions(mdp: MDP, columns: int) -> np.ndarray:
    """Each action's unit step (right, down), [A, 2]; zero if it has no one direction.

    It is the mean over the whole grid, since beside a wall or on ice one state's would mislead.
    """
    here = np.arange(mdp.num_states)[:, None, None]
    there = mdp.next_states
    steps = np.stack([there % columns - here % columns, there // columns - here // columns], -1)
    weights = mdp.probabilities * (np.abs(steps).max(-1) == 1)
    mean = np.einsum("sak,sakd->ad", weights, steps) / weights.sum((0, 2)).clip(1e-300)[:, None]
    length = np.linalg.norm(mean, axis=1, keepdims=True)
    compass = np.round(mean / length.clip(1e-300))
    return (length > 0.2) * compass / np.linalg.norm(compass, axis=1, keepdims=True).clip(1)


def _draw_actions(
    ax: Axes, mdp: MDP, columns: int, states: np.ndarray, policy: np.ndarray, ink: np.ndarray
) -> None:
    directions = _directions(mdp, columns)[policy]
    arrows, words = (states[directions[states].any(1) == moves] for moves in (True, False))
    if len(arrows):
        ax.quiver(
            arrows % columns,
            arrows // columns,
            *(0.5 * directions[arrows].T),
            color=ink[arrows],
            angles="xy",
            pivot="middle",
            scale=1,
            scale_units="xy",
            units="xy",
            width=0.045,
        )
    for state in words:
        name = policy[state] if mdp.action_names is None else mdp.action_names[policy[state]]
        row, column = divmod(state, columns)
        ax.text(column, row, style.plain(name), color=ink[state], ha="center", va="center")
