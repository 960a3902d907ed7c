"""A Gymnasium observation space, as the numbers or the index that Q is given."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.core.types import Json, Tree

MASK = "action_mask"
_MOST_KNOWN = 2**18  # observations whose encoding is kept
Encoded = tuple[float, ...]
Path = tuple[int | str, ...]


@dataclasses.dataclass(frozen=True)
class Observations:
    """An observation is k numbers between `low` and `high`, found at `paths` within it.

    Attributes:
        shape: of those numbers, as Q is given them.
        whole: whether they are all discrete.
        indexed: whether Q is given the observation's place in a list of them all, instead.
    """

    paths: tuple[Path, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    shape: tuple[int, ...]
    whole: bool
    indexed: bool = False

    @staticmethod
    def of(space: Any) -> Observations:
        paths, lows, highs, whole = zip(*_leaves(space, ()), strict=True)
        low, high = (np.concatenate(ends, axis=None).tolist() for ends in (lows, highs))
        shape = np.shape(lows[0]) if paths == ((),) else (len(low),)
        return Observations(paths, tuple(low), tuple(high), shape, all(whole))

    @staticmethod
    def from_json(stored: Json) -> Observations:
        lists: dict[str, Any] = {name: tuple(stored[name]) for name in ("low", "high", "shape")}
        return Observations(**stored | lists | {"paths": tuple(map(tuple, stored["paths"]))})

    @property
    def count(self) -> int:
        """How many there are, if they are discrete."""
        return math.prod(int(b - a) + 1 for a, b in zip(self.low, self.high, strict=True))

    def encoder(self) -> Callable[[Tree], Encoded]:
        """From an observation to its numbers, or its one index. It runs at every step."""
        paths, size, indexed = self.paths, len(self.low), self.indexed
        ends = zip(self.low, self.high, strict=True) if self.whole else ()
        spans = [(int(low), int(high - low) + 1) for low, high in ends]

        def numbers(observation: Tree) -> Sequence[float]:
            if paths == ((),):
                is_one = type(observation) is int
                return (observation,) if is_one else np.asarray(observation).ravel().tolist()
            if isinstance(observation, tuple) and len(observation) != len({p[0] for p in paths}):
                raise ValueError
            return np.concatenate([_at(observation, path) for path in paths], axis=None).tolist()

        def encode(observation: Tree) -> Encoded:
            try:
                found, index = numbers(observation), 0
                if len(found) != size or not math.isfinite(sum(found)):
                    raise ValueError
                for number, (low, length) in zip(found, spans, strict=False):
                    if not 0 <= (place := number - low) < length or place % 1:
                        raise ValueError
                    index = index * length + int(place)
            except (ValueError, TypeError, LookupError):
                raise self._refusal(observation) from None
            return (index,) if indexed else tuple(found)

        known: dict[Tree, Encoded] = {}

        def recall(observation: Tree) -> Encoded:
            try:
                return known[observation]
            except KeyError:
                if len(known) < _MOST_KNOWN:
                    known[observation] = encode(observation)
            except TypeError:  # an array or a dict
                pass
            return encode(observation)

        return recall if self.whole else encode

    def _refusal(self, observation: Tree) -> ValueError:
        is_pair = isinstance(observation, tuple) and isinstance([0, *observation][-1], dict)
        wanted = f"whole numbers from {self.low} to {self.high}" if self.whole else "finite numbers"
        return ValueError(
            f"The observation {str(observation)[:200]} is not in the environment's space, of "
            f"{len(self.low)} {wanted}."
            + " reset() gives a pair: write observation, info = env.reset()."
            * is_pair
        )


def discrete_actions(space: Any) -> range:
    if "Discrete" not in _kinds(space):
        raise ValueError(
            f"Q-learning needs one Discrete action, and this action space is {space}. Wrap the "
            "environment in a gymnasium.ActionWrapper that turns an index into such an action."
        )
    start = int(getattr(space, "start", 0))
    return range(start, start + int(space.n))


def mask_in(observation: Tree, info: Mapping[str, Tree]) -> Tree:
    """The mask that came with an observation, or None."""
    return (
        observation.get(MASK, info.get(MASK)) if isinstance(observation, dict) else info.get(MASK)
    )


def _leaves(space: Any, path: Path) -> Iterator[tuple[Path, np.ndarray, np.ndarray, bool]]:
    kinds = _kinds(space)
    if kinds & {"Tuple", "Dict"}:
        parts = space.spaces.items() if "Dict" in kinds else enumerate(space.spaces)
        for key, part in parts:
            yield from () if key == MASK else _leaves(part, (*path, key))
    elif "Box" in kinds:
        yield path, np.asarray(space.low, float), np.asarray(space.high, float), False
    elif kinds & {"Discrete", "MultiDiscrete", "MultiBinary"}:
        counts = np.full(space.shape, 2) if "MultiBinary" in kinds else getattr(space, "nvec", None)
        counts = np.asarray(space.n if counts is None else counts, float)
        start = getattr(space, "start", 0) + 0 * counts
        yield path, start, start + counts - 1, True
    else:
        raise ValueError(
            f"The observation space {space} has no fixed list of numbers. Wrap the environment in "
            "a gymnasium.ObservationWrapper that gives a Box or a Discrete."
        )


def _kinds(space: object) -> set[str]:
    """By name, so that Gymnasium need not be imported."""
    return {kind.__name__ for kind in type(space).__mro__}


def _at(observation: Tree, path: Path) -> Tree:
    for key in path:
        observation = observation[key]
    return observation
