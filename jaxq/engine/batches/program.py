"""One family's start, step, records and report: traced, and then compiled by an engine."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxq.core.types import Tree
from jaxq.core.warn import warn
from jaxq.engine import identity, protocol, streams
from jaxq.engine.batches.family import Family
from jaxq.engine.loops.hardware import Hardware, size_of
from jaxq.engine.loops.stage import Kind, Loop, Stage, Tile
from jaxq.engine.loops.xla import XlaLoop
from jaxq.engine.native import NativeLoop, Unsupported, block_of, suits_xla
from jaxq.engine.protocol import Algorithm, Observer

Engine = Literal["native", "xla"]
FAULT = "warning: "
Named = dict[str, jax.Array]
_Arrays = list[jax.Array]


class _Run(NamedTuple):
    """What a stage is given: one run's learner and observers, its keys, its state and its calls."""

    learner: Algorithm
    observers: dict[str, Observer]
    key_at: Callable[[ArrayLike], jax.Array]
    state: Tree
    done: jax.Array

    def clocked(self) -> Tree:
        stride = protocol.stride(self.learner)
        return protocol.clocked(
            self.learner, self.state, self.done * stride if stride > 1 else self.done
        )


class _Numbers:
    """A family's learners, as a function of the arrays that they share and those they do not."""

    def __init__(self, family: Family, trees: Sequence[Tree], runs: int, seed: int) -> None:
        self._assemble, shared, own = family.stack(trees)
        self._runs = runs
        shared, own = jax.tree.map(_canonical, ((streams.origin(seed), shared), own))
        self._shared, self._shared_tree = jax.tree.flatten(shared)
        self._own, self._own_tree = jax.tree.flatten(own)
        self.kinds = [Kind((), np.uint32), *(Kind(x.shape[1:], x.dtype) for x in self._own)]

    def own(self, lanes: range) -> list[np.ndarray]:
        """The parameters of some lanes, where lane m·runs + i is run i of member m."""
        members, runs = np.divmod(np.arange(lanes.start, lanes.stop), self._runs)
        return [runs.astype(np.uint32), *(x[members] for x in self._own)]

    def stage(
        self, function: Callable[[_Run], Named], state: Tree = ()
    ) -> tuple[Stage, dict[str, Kind]]:
        """`function` traced for a state of this type, and the types of what it gives."""
        names: list[str] = []

        def flat(shared: _Arrays, own: _Arrays, arrays: _Arrays, done: jax.Array) -> _Arrays:
            origin, common = jax.tree.unflatten(self._shared_tree, shared)
            learner, observers = self._assemble(common, jax.tree.unflatten(self._own_tree, own[1:]))
            present = protocol.from_arrays(state, arrays)
            key_at = functools.partial(streams.key_at, origin, own[0])
            made = function(_Run(learner, observers, key_at, present, done))
            names.extend(made)
            return [jnp.asarray(x) for x in made.values()]

        stored = jax.eval_shape(lambda x: list(protocol.named_arrays(x).values()), state)
        stage = Stage.of(flat, self._shared, self.kinds, stored)
        return stage, dict(zip(names, stage.traced.results, strict=True))


class Program:
    """Starts, advances and reports on runs of one family.

    Attributes:
        state, final, observed: the types of one run's stored state, last report and records.
        reported: `final`, and a flag for each warning, whose name is `FAULT` and then its text.
        shapes: those of the report and the records, on which all of a sweep's programs must agree.
        stride: the steps that one pass of the loop takes.
        lanes: one for each run of each member.
        footprint: the bytes of one run's state and of its own parameters.
        loop, width: once `fit` is called, the compiled loop and the most runs in one of its tiles.
    """

    def __init__(
        self,
        family: Family,
        observers: list[dict[str, Observer]],
        runs: int,
        seed: int,
        hardware: Hardware,
    ) -> None:
        self.family, self.runs, self.hardware = family, runs, hardware
        learners = [(family.grid.learners[i], observers[i]) for i in family.members]
        self.stride = protocol.stride(learners[0][0])
        self._starting = _Numbers(family, [(each, {}) for each, _ in learners], runs, seed)
        trees = [(x.for_stepping() if protocol.has_clock(x) else x, seen) for x, seen in learners]
        self._stepping = _Numbers(family, trees, runs, seed)
        kinds = []

        def start(run: _Run) -> Named:
            state = protocol.first_state(run.learner, run.key_at(0))
            state = protocol.clocked(run.learner, state, None)
            kinds.append(jax.tree.map(lambda x: Kind(x.shape, x.dtype), state))
            return protocol.named_arrays(state)

        self._start, self.state = self._starting.stage(start)
        self._step, _ = self._stepping.stage(_step, kinds[0])
        self._observe, self.observed = self._stepping.stage(_observe, kinds[0])
        self._report, self.reported = self._stepping.stage(_report, kinds[0])
        self.final = {name: x for name, x in self.reported.items() if not name.startswith(FAULT)}
        kept = self.final | {f"record {name}": x for name, x in self.observed.items()}
        self.shapes = {name: list(kind.shape) for name, kind in kept.items()}
        self.lanes = range(len(family.members) * runs)
        self.footprint = max(1, size_of([self.state, self._stepping.kinds[1:]]))

    def fit(self, lanes: int, engine: Engine | None) -> None:
        """Compile, for waves of `lanes` runs."""
        self.width = self.hardware.width(lanes)
        self.loop = self._compiled(self._step, self._observe, engine)

    def tile(self, lanes: range, state: Sequence[np.ndarray] | None) -> Tile:
        """Up to `width` lanes in this state, or else in their first."""
        if state is None:
            state = self._once(self._start, self._starting.own(lanes), [], 0)
        return self.loop.load(self._stepping.own(lanes), state)

    def report(self, lanes: range, state: Sequence[np.ndarray], done: int) -> list[np.ndarray]:
        return self._once(self._report, self._stepping.own(lanes), state, done // self.stride)

    def behaviour(self) -> str:
        """A digest of all that is computed, which holds within one version of jaxq and JAX."""
        stages = self._start, self._step, self._observe, self._report
        return identity.of_behaviour((stage.traced.jaxpr, stage.shared) for stage in stages)

    def _once(
        self, stage: Stage, own: Sequence[np.ndarray], state: Sequence[np.ndarray], done: int
    ) -> list[np.ndarray]:
        """One call of a stage, which is a loop of no steps.

        It is not worth the longer compilation that several runs to a register would take.
        """
        kinds = ([Kind(x.shape[1:], x.dtype) for x in some] for some in (own, state))
        still = Stage.of(lambda shared, own, state, done: state, [], *kinds)
        loop = self._compiled(still, stage, "xla" if self.loop.name == "xla" else None, pack=1)
        return [x[:, 0] for x in loop.load(own, state).advance(done, [done])]

    def _compiled(
        self, step: Stage, observe: Stage, engine: Engine | None, pack: int | None = None
    ) -> Loop:
        """The loop from the given engine, or else from the faster of those that can compile it."""
        width, hardware = self.width, self.hardware
        try:
            if not hardware.is_cpu:
                raise Unsupported("devices other than a CPU")
            if engine == "native" or not (engine or suits_xla(block_of(step.traced), width)):
                return NativeLoop(step, observe, width, pack=pack)
        except Unsupported as error:
            if engine == "native":
                raise NotImplementedError(
                    f"The native engine does not support {error}. Leave out engine=, and XLA will "
                    "run this learner."
                ) from error
        except Exception as error:  # a newer JAX may write a primitive in a form no rule expects
            if engine == "native":
                raise
            warn(
                f"The native engine failed to compile this learner ({error!r}), so XLA runs it, "
                "more slowly. Pass engine='native' to see where, or engine='xla' to skip the "
                "attempt."
            )
        return XlaLoop(step, observe, width, hardware)


def _step(run: _Run) -> Named:
    state = protocol.next_state(run.learner, run.clocked(), run.key_at(run.done + 1))
    return protocol.named_arrays(protocol.clocked(run.learner, state, None))


def _observe(run: _Run) -> Named:
    return protocol.observe(run.learner, run.observers, run.clocked())


def _report(run: _Run) -> Named:
    learner, state = run.learner, run.clocked()
    faults = {FAULT + text: x for text, x in protocol.faults(learner, state).items()}
    return dict(sorted((protocol.report(learner, state) | faults).items()))


def _canonical(x: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """In the precision that JAX is set to."""
    if isinstance(x, jax.Array):
        return x
    with np.errstate(over="ignore"):
        return np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
