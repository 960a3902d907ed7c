"""A sweep's settings, gathered into families that each share one compiled program.

Every setting is built on the host, so it gets its checks and its float64 preparation. The arrays
that differ are then stacked, and the rest are shared.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.digests import is_array
from jaxq.core.pytree import is_traced
from jaxq.core.types import Array, Tree
from jaxq.engine import identity, protocol
from jaxq.engine.protocol import Algorithm

MAX_SETTINGS = 100_000

Values = Iterable[object]  # of one swept name
Leaves = Mapping[int, Array]  # by place in a flattened tree
Own = tuple[Leaves, Mapping[str, Array]]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The values of each swept name, and the learner of each combination, last name fastest."""

    axes: dict[str, list[object]]
    learners: list[Algorithm]
    make_learner: Callable[..., Algorithm]

    @staticmethod
    def of(make_learner: Callable[..., Algorithm], grid: Mapping[str, Values]) -> Grid:
        if not callable(make_learner):
            raise TypeError(
                "sweep takes a function that builds a learner from the swept names, such as "
                "lambda epsilon: jaxq.q_learning(...). To run one learner, use jaxq.run."
            )
        if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
            raise TypeError("grid must map names to values, such as {'epsilon': [0.1, 0.5]}.")
        built = Grid({name: _values(name, grid[name]) for name in grid}, [], make_learner)
        if math.prod(built.shape) > MAX_SETTINGS:
            raise ValueError(
                f"The grid has {math.prod(built.shape):,} settings; the limit is {MAX_SETTINGS:,}."
            )
        for setting in built.settings:
            try:
                learner = make_learner(**setting)
            except Exception as error:
                error.add_note(f"While building the learner for {setting}.")
                raise
            protocol.check(learner, "What make_learner returns")
            built.learners.append(
                _sharing(built.learners[-1], learner) if built.learners else learner
            )
        return built

    def replaced(self, learners: list[Algorithm]) -> Grid:
        return dataclasses.replace(self, learners=learners)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @functools.cached_property
    def settings(self) -> list[dict[str, object]]:
        combinations = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in combinations]


def _values(name: str, values: Any) -> list[object]:
    if is_traced(values):
        raise TypeError("sweep cannot be called under jit or vmap. Use jaxq.simulate there.")
    if isinstance(values, np.ndarray | jax.Array) and values.ndim:
        values = list(np.asarray(values))
    if isinstance(values, str | Mapping | set) or not np.iterable(values):
        raise TypeError(f"The values of {name} must be a list, such as [{values!r}].")
    values = [x.item() if getattr(x, "shape", None) == () else x for x in values]
    if not values:
        raise ValueError(f"The list of values for {name} is empty.")
    return values


def _sharing(last: Algorithm, learner: Algorithm) -> Algorithm:
    """`learner` holding the last one's arrays where they are equal, so a model is stored once."""
    (_, leaves, structure), (_, others, other_structure) = map(identity.flatten, (learner, last))
    if structure != other_structure:
        return learner
    pairs = zip(leaves, others, strict=True)
    return structure.unflatten([old if identity.same(new, old) else new for new, old in pairs])


@dataclasses.dataclass(frozen=True)
class Family:
    """The settings `members` of a grid, whose learners differ only in numbers."""

    grid: Grid
    members: list[int]

    def stack(self, trees: Sequence[Tree]) -> tuple[Callable[..., Tree], Leaves, Own]:
        """What rebuilds a member's pair (learner, extra) from its numbers, and those numbers.

        First come the leaves that settings share. Then come a member's own, each [G, ...]: the
        other leaves, and the settings themselves if functions have to be rebuilt from them.
        """
        paths, _, structure = identity.flatten(trees[0])
        columns = zip(*(identity.flatten(tree)[1] for tree in trees), strict=True)
        fixed, shared, varying, swept, rebuilt = {}, {}, {}, {}, []
        for index, column in enumerate(columns):
            alike = all(identity.same(column[0], leaf) for leaf in column[1:])
            is_jax = isinstance(column[0], jax.Array)
            if alike and not is_array(column[0]):
                fixed[index] = column[0]
            elif alike:
                shared[index] = column[0] if is_jax else np.asarray(column[0])
            elif is_array(column[0]) or type(column[0]) is int:
                varying[index] = (jnp if is_jax else np).stack(column)
            else:
                rebuilt.append(index)
        first, make_learner = self.grid.settings[self.members[0]], self.grid.make_learner
        for name in filter(lambda name: _is_number(first[name]), first if rebuilt else ()):
            values = np.array([self.grid.settings[i][name] for i in self.members])
            if (values != values[0]).any():
                swept[name] = values

        def assemble(shared: Leaves, own: Own) -> Tree:
            varying, swept = own
            leaves = {**fixed, **shared, **varying}
            if rebuilt:  # these close over swept numbers, so they must see each run's own
                traced = identity.flatten((make_learner(**{**first, **swept}), None))
                by_path = dict(zip(*traced[:2], strict=True))
                leaves |= {index: by_path[paths[index]] for index in rebuilt}
            return structure.unflatten([leaves[index] for index in range(len(paths))])

        return assemble, shared, (varying, swept)


def families(grid: Grid) -> list[Family]:
    """The fewest families that cover the grid: one, unless a setting changes the structure."""
    found: dict[tuple[object, ...], list[int]] = {}
    for index, (setting, learner) in enumerate(zip(grid.settings, grid.learners, strict=True)):
        _, leaves, structure = identity.flatten(learner)
        kinds = tuple(np.shape(leaf) if is_array(leaf) else type(leaf) for leaf in leaves)
        choices = tuple(id(value) for value in setting.values() if not _is_number(value))
        found.setdefault((structure, kinds, choices), []).append(index)
    gathered = [Family(grid, members) for members in found.values()]
    return [part for family in gathered for part in _traceable_parts(family)]


def _traceable_parts(family: Family) -> list[Family]:
    """The family, or its members one by one if `make_learner` needs its numbers concrete."""
    learners = [family.grid.learners[i] for i in family.members]
    if all(
        is_array(column[0]) or all(identity.same(column[0], leaf) for leaf in column)
        for column in zip(*(identity.flatten(each)[1] for each in learners), strict=True)
    ):
        return [family]

    assemble, shared, own = family.stack([(each, None) for each in learners])
    own = jax.tree.map(lambda x: x[0], own)

    def first_step(shared: Leaves, own: Own) -> Tree:
        learner, _ = assemble(shared, own)
        return learner.step(learner.init(jax.random.key(0)), jax.random.key(0))[0]

    # JAX's tracing errors are among these.
    with contextlib.suppress(TypeError, ValueError, KeyError, IndexError):
        traced = jax.make_jaxpr(first_step)(shared, own)
        if not any(identity.callbacks(traced.jaxpr)):  # a callback might close over a tracer
            return [family]
    return [Family(family.grid, [member]) for member in family.members]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
