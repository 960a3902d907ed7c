"""An agent's file. A built-in part is kept as its public name and arguments, and never as code."""

from __future__ import annotations

import dataclasses
import inspect
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxq import migrations, qlearning, sa
from jaxq.core import digests
from jaxq.core.pytree import Function, Node
from jaxq.core.types import Json, Tree
from jaxq.engine import protocol
from jaxq.experience.defaults import Design
from jaxq.experience.spaces import Encoded, Observations
from jaxq.results import archive
from jaxq.sa.rules.zap import Counts
from jaxq.sa.schedules import Constant

_PUBLIC = {name: getattr(module, name) for module in (qlearning, sa) for name in module.__all__}
FORMAT = archive.NEWEST_FORMATS["agent"]


class Saved(NamedTuple):
    """All that an agent has learned or drawn.

    `masks` are the last that it was shown. Those that it last learned under are among the `arrays`.
    """

    arrays: dict[str, Tree]
    draws: int
    returns: list[float]
    masks: dict[Encoded, bytes]
    version: int | None = None  # of the file, if the arrays are named as in one


def write(path: Path, design: Design, seed: int, saved: Saved) -> None:
    metadata = {
        "observations": dataclasses.asdict(design.observations),
        "actions": [design.actions.start, design.actions.stop],
        "discount": design.discount,
        "optimistic": design.optimistic,
        "is_old": design.is_old,
        "parts": {role: _described(part) for role, part in design.parts.items()},
        "seed": seed,
        "draws": saved.draws,
        "versions": archive.library_versions(),
    }
    arrays = archive.prefixed("state", migrations.stored(saved.arrays)) | {
        "returns": np.array(saved.returns, np.float64),
        "masked": np.array(list(saved.masks), np.float64),
        "masks": np.array([[*mask] for mask in saved.masks.values()], bool),
    }
    archive.write(path, "agent", metadata, arrays, FORMAT)


def read(path: Path, given: dict[str, Tree]) -> tuple[Design, int, Saved]:
    metadata, arrays = archive.read(path, "agent")
    with archive.decoding(path, "agent"):
        described = metadata["parts"]
        parts = {
            role: _built(x["call"]) for role, x in described.items() if x and x["call"] is not None
        }
        observations = Observations.from_json(metadata["observations"])
        facts = observations, range(*metadata["actions"]), metadata["discount"]
        states, flags = map(tuple, arrays["masked"].tolist()), map(bytes, arrays["masks"].tolist())
        masks = dict(zip(states, flags, strict=True))
        learned = archive.under("state", arrays), metadata["draws"], arrays["returns"].tolist()
        saved = Saved(*learned, masks, metadata["format"])
    if unknown := set(given) - set(described):
        raise TypeError(f"load takes {', '.join(described)}, and not {min(unknown)}.")
    is_old = metadata["format"] < FORMAT
    is_saved = migrations.is_part if is_old else lambda digest, part: digest == digests.digest(part)
    for role, known in described.items():
        if role in given and not is_saved((known or {}).get("digest", ""), given[role]):
            was = known["text"] if known else "the default"
            raise ValueError(f"{path} was saved with another {role}: {was}.")
        if known and role not in parts | given:
            raise ValueError(
                f"{path} was saved with {role}={known['text']}, which holds code or data that the "
                f"file cannot. Give it again: Agent.load(path, env, {role}=...)."
            )
    design = Design(
        *facts,
        dict.fromkeys(described) | parts | given,
        metadata["optimistic"],
        is_old or metadata["is_old"],
    )
    return design, metadata["seed"], saved


def as_state(like: Tree, arrays: dict[str, Tree], version: int | None = None) -> Tree:
    """A state like this one, from `protocol.named_arrays` or from a file of this `version`."""
    if isinstance(like.rule, Counts) and "rule.times" in arrays:  # the list may have grown
        like = like._replace(rule=Counts.empty(len(like.rule.visits), len(arrays["rule.times"])))
    wanted = protocol.named_arrays(like)
    if version is not None:
        arrays = migrations.restored(arrays, wanted, "agent", version)
    if {name: x.shape for name, x in wanted.items()} != {n: x.shape for n, x in arrays.items()}:
        raise ValueError("The saved state does not fit this agent's parts. Give them as they were.")
    return protocol.from_arrays(like, [np.asarray(arrays[n], x.dtype) for n, x in wanted.items()])  # type: ignore[misc]


def _described(part: Node | None) -> Json:
    """With no "call" unless that would build the very same part."""
    if part is None:
        return None
    digest = digests.digest(part)
    try:
        again = _built(call := _call(part))
        is_whole = len({jax.tree.structure(again), jax.tree.structure(part)}) == 1
        call = call if is_whole and digests.digest(again) == digest else None
    except (TypeError, ValueError):
        call = None
    return {"text": repr(part), "digest": digest, "call": call}


def _call(value: Tree) -> Json:
    if isinstance(value, Constant):
        return float(value.value)
    if not isinstance(value, Node):
        return None if value is None else np.asarray(value).tolist()
    if _PUBLIC.get(name := type(value).__name__) is not type(value):
        raise TypeError(f"{name} is not jaxq's own.")
    given = {x: getattr(value, x, None) for x in inspect.signature(type(value)).parameters}
    given = {
        x: held
        for x, held in given.items()
        if not (isinstance(held, Function) or (callable(held) and not isinstance(held, Node)))
    }
    return {
        "class": name,
        "arguments": {x: _call(held) for x, held in given.items() if held is not None},
    }


def _built(call: Json) -> Tree:
    if not isinstance(call, dict):
        return call
    if not (isinstance(kind := _PUBLIC[call["class"]], type) and issubclass(kind, Node)):
        raise ValueError(f"{call['class']} is not a part")
    return kind(**{name: _built(value) for name, value in call["arguments"].items()})
