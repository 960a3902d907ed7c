"""A result's summary: a row for each setting, with 95% confidence intervals."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxq.core.types import Json

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS = 2**28
Z = 1.959964  # standard errors in half of a normal 95% interval
WARNING = "Warning: "
_BOUNDS = ("", "_low", "_high")  # after the name of an estimate


def rows(
    settings: dict[str, np.ndarray],
    measures: dict[str, np.ndarray],
    diverged: np.ndarray,
    done: np.ndarray,
) -> list[dict[str, Json]]:
    found = []
    for index in np.ndindex(diverged.shape[:-1]):
        row = {
            name: values[i].item()
            for (name, values), i in zip(settings.items(), index, strict=True)
        }
        started = done[index] > 0
        row["runs_started" if "runs" in settings else "runs"] = int(started.sum())
        estimates = {
            name: mean(x[index][started & ~diverged[index]]) for name, x in measures.items()
        }
        for name, estimate in (estimates | {"diverged": share(diverged[index][started])}).items():
            name += "_mean" * (name in settings)
            row |= {name + suffix: x for suffix, x in zip(_BOUNDS, estimate, strict=True)}
        found.append(row)
    return found


def frame(
    settings: dict[str, np.ndarray], columns: dict[str, np.ndarray], diverged: np.ndarray
) -> DataFrame:
    """The first column holds the times. The rest are [*settings, runs, times, ...]."""
    (clock, times), *others = columns.items()
    shape = (*diverged.shape, times.shape[-1])
    entries = math.prod(shape) * (2 + len(shape)) + sum(x.size for _, x in others)
    if entries > _MOST_CELLS:
        raise ValueError(
            f"The frame would have {entries:,} cells, past the limit of {_MOST_CELLS:,}. Use "
            "result.records, or record less."
        )
    places = np.indices(shape, sparse=True)
    found = {name: x[at] for (name, x), at in zip(settings.items(), places, strict=False)}
    own = {"run": places[-2], clock: times}
    for name, x in others:
        for entry in np.ndindex(x.shape[len(shape) :]):
            own[f"{name}{list(entry) or ''}"] = x[(..., *entry)]
    own["diverged"] = diverged[..., None]
    found |= {name + "_" * (name in settings): x for name, x in own.items()}
    return data_frame({name: np.broadcast_to(x, shape).ravel() for name, x in found.items()})


def data_frame(columns: dict[str, np.ndarray]) -> DataFrame:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    return pandas.DataFrame(columns)


def mean(values: np.ndarray) -> tuple[float, float, float]:
    """The mean, NaNs aside, and Student's interval for it; NaN where there are too few."""
    from scipy.special import stdtrit

    values = values[~np.isnan(values)].astype(np.float64)
    count = len(values)
    with np.errstate(invalid="ignore"):
        centre = float(values.mean()) if count else math.nan
    if count < 2 or not math.isfinite(centre):
        return centre, math.nan, math.nan
    if values.min() == values.max():  # so that rounding makes no interval
        return (float(values[0]),) * 3
    half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5)
    return centre, centre - half, centre + half


def share(flags: np.ndarray) -> tuple[float, float, float]:
    """The share that are true and Wilson's interval for it, which is not empty at 0 or 1."""
    if not len(flags):
        return math.nan, math.nan, math.nan
    p, weight = float(flags.mean()), Z**2 / len(flags)
    centre = (p + weight / 2) / (1 + weight)
    half = math.sqrt(weight * p * (1 - p) + weight**2 / 4) / (1 + weight)
    return p, max(0.0, centre - half), min(1.0, centre + half)


def show(row: Json, name: str, *, as_share: bool = False) -> str:
    """One estimate of a row, with its interval."""
    centre, low, high = (row[name + suffix] for suffix in _BOUNDS)
    if math.isnan(centre):
        return "-"
    if as_share:
        return f"{100 * centre:.3g}% ({100 * low:.3g} to {100 * high:.3g})"
    is_wide = high - low > 1e-7 * abs(centre)
    return f"{centre:.4g}" + (f" ± {(high - low) / 2:.2g}" if is_wide else "")


def aligned(cells: list[list[str]]) -> list[str]:
    """Rows of cells as lines of text, in right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(map(str.rjust, row, widths)).rstrip() for row in cells]


def printable(text: str) -> str:
    """A name from a file may hold line breaks or terminal codes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Printable:
    """Shown as a table: in text at a prompt, and in HTML in a notebook."""

    _contents: Callable[..., tuple[str, list[list[str]], list[str]]]  # the title, cells and notes

    def __repr__(self) -> str:
        title, cells, notes = self._contents()
        return "\n".join([title, *aligned(cells), *notes])

    def _repr_html_(self) -> str:
        title, cells, notes = self._contents()
        body = ""
        for row, tag in zip(cells, ["th"] + ["td"] * (len(cells) - 1), strict=True):
            body += "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row) + "</tr>"
        lines = (html.escape(note) for note in notes)
        below = "<br>".join(f"<b>{x}</b>" if x.startswith(WARNING) else x for x in lines)
        return f"<p>{html.escape(title)}</p><table>{body}</table><p>{below}</p>"
