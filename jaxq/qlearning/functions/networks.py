"""Nonlinear function classes: any `init`/`apply` pair, and a small built-in network."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import Function, static
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.sources.environment import Environment, value_scale
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.learner import abstract_key
from jaxq.sa.sample import Traits
from jaxq.sa.vector import product
from jaxq.sa.weights import Point, Weights, split


class _Network(QFunction):
    """Q(x, ·) = scale·apply(parameters, input(x)), with θ the parameters laid end to end."""

    inputs: Array | None
    scale: Scalar
    full_jacobian: bool = static()
    num_states: int | None = static()

    def _configure(
        self, inputs: ArrayLike | None, scale: Scalar | None, full_jacobian: bool
    ) -> None:
        self.inputs = None if inputs is None else _checked_inputs(inputs)
        self.scale = checks.optional(checks.number, "scale", scale, low=0, above=True)
        self.full_jacobian, self.num_states = bool(full_jacobian), None

    def _arranged(self, theta: Point) -> Weights:
        raise NotImplementedError

    def _apply(self, theta: Point, features: Tree) -> jax.Array:
        raise NotImplementedError

    def _attach(self, environment: Environment, mdp: MDP | None) -> tuple[Self, Tree]:
        """The network told about the problem's states, and the type of its input."""
        if self.inputs is not None and self.inputs.shape[:1] != self.shape[:1]:
            raise ValueError(
                f"inputs must have one row for each state of a finite MDP, but has shape "
                f"{list(self.inputs.shape)}. A simulator's observation is the input itself."
            )
        network = self._replace(num_states=self.shape[0] or None)
        return network, jax.eval_shape(
            lambda key: network._input(environment.init(key).observation), abstract_key()
        )

    def takes_indices(self, are_ids: bool) -> bool:
        return are_ids or self.inputs is not None

    def _input(self, observation: Tree) -> Tree:
        if self.inputs is not None:
            return jnp.asarray(self.inputs)[observation]
        if self.num_states is None:
            return observation
        return jax.nn.one_hot(observation, self.num_states)

    def traits(self, occurring: Support | None) -> Traits:
        facts = {"rank_one": not self.full_jacobian, "feature_scale": self.scale**2}
        return Traits(self.dimension, arranged=self._arranged, **facts)  # type: ignore[arg-type]

    def values(self, theta: Point, observation: Tree) -> jax.Array:
        return self.scale * jnp.asarray(self._apply(theta, self._input(observation)), float)


class Layer(NamedTuple):
    """Of an `MLP`: [inputs, outputs] and [outputs]."""

    weight: jax.Array
    bias: jax.Array


def _normalized(x: jax.Array) -> jax.Array:
    centred = x - x.mean()
    return centred * jax.lax.rsqrt((centred * centred).mean() + 1e-5)


class MLP(_Network, trusted=True):
    """A fully connected network with one output for each action.

    Args:
        hidden: the widths of the hidden layers.
        activation: the function after each hidden layer.
        normalize: whether each hidden layer is brought to mean 0 and variance 1 before that, and
            the last layer starts at 0 (Ba and others 2016). By default it is, under `GaussNewton`.
        inputs: for a finite MDP, each state's input, [S, m]. The default is one-hot.
        scale: multiplies the output, so that weights of order 1 suit costs of any size. The default
            is max |cost|/(1−γ), where a simulator's costs are those of a short walk at random.
        full_jacobian: whether the Jacobian that Zap and Zap Zero use includes the term D·∇²Q, with
            D the temporal difference. By default ∇Q is held fixed in it, which works better.
    """

    activation: Function
    hidden: tuple[int, ...] = static()
    widths: tuple[int, ...] = static()
    normalize: bool | None = static()

    def __init__(
        self,
        hidden: Sequence[int] = (32,),
        *,
        activation: Callable[[jax.Array], jax.Array] = jnp.tanh,
        normalize: bool | None = None,
        inputs: ArrayLike | None = None,
        scale: Scalar | None = None,
        full_jacobian: bool = False,
    ) -> None:
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden must list the layers' widths: write hidden=({hidden},).")
        if not callable(activation):
            raise TypeError(f"activation must be a function such as jnp.tanh, not {activation!r}.")
        self.hidden = tuple(checks.count("a hidden width", width) for width in hidden)
        self.normalize = None if normalize is None else bool(normalize)
        self.activation, self.widths = Function(activation), ()
        self._configure(inputs, scale, full_jacobian)

    def __repr__(self) -> str:
        return f"MLP(hidden={self.hidden}{', normalize=True' * bool(self.normalize)})"

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        network, example = self._attach(environment, mdp)
        size = sum(leaf.size for leaf in jax.tree.leaves(example))
        widths = (size, *self.hidden, environment.num_actions)
        scale = value_scale(environment, mdp) if self.scale is None else self.scale
        network = network._replace(widths=widths, scale=scale)
        return network._replace(dimension=sum(math.prod(shape) for shape in network._shapes()))

    def for_costs(self, size: Callable[[], Scalar]) -> Self:
        return self._replace(scale=size()) if self.scale is None else self

    def traits(self, occurring: Support | None) -> Traits:
        size = self.scale**2 * (1 + sum(self.hidden))  # ‖ζ‖² if every unit adds about 1 to it
        return dataclasses.replace(super().traits(occurring), feature_scale=size)

    def init(self, key: jax.Array) -> jax.Array:
        """Normal weights of variance 1/fan-in, less in the last layer, and biases of 0."""
        spreads = [np.full(shape, (len(shape) == 2) / shape[0] ** 0.5) for shape in self._shapes()]
        if self.normalize and self.hidden:
            # Without biases, normalising would hide the size of an input and leave its direction.
            spreads[1][:], spreads[-2][:] = 0.5, 0
        elif self.hidden and self.num_states is not None and self.inputs is None:
            # Each state has first-layer weights of its own. They can fit its Q-values only while
            # the units are unsaturated and the last layer passes them a gradient.
            spreads[0][:] = 0.15
            spreads[-2] *= 0.6
        else:
            spreads[-2] *= 0.1
        return jax.random.normal(key, (self.dimension,)) * np.concatenate(spreads, axis=None)

    def _shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.widths, self.widths[1:], strict=False)
        return [shape for before, after in pairs for shape in ((before, after), (after,))]

    def _arranged(self, theta: Point) -> Weights:
        if isinstance(theta, Weights):
            return theta
        arrays = split(theta, self._shapes())
        return Weights.of([Layer(*pair) for pair in zip(arrays[::2], arrays[1::2], strict=True)])

    def _apply(self, theta: Point, features: Tree) -> jax.Array:
        *hidden, last = self._arranged(theta).tree
        x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(features)]).astype(float)
        for weight, bias in hidden:
            x = product(x, weight) + bias
            x = self.activation(_normalized(x) if self.normalize else x)
        return product(x, last.weight) + last.bias


class Nonlinear(_Network, trusted=True):
    """A function class made from any model with a pytree of parameters, as in Flax or Equinox.

    θ is the pytree's floating-point arrays laid end to end, and `parameters` turns it back. In
    Flax, only the "params" collection or the `nnx.Param` variables are trained. Any other array,
    such as a batch statistic or a constant, is part of θ too, and keeps its first value.

    Args:
        init: `init(key)` gives the parameters.
        apply: `apply(parameters, input)` gives Q(x, ·), [A].
        inputs: for a finite MDP, each state's input, [S, ...]. The default is one-hot.
        scale: multiplies the output. Set it near the size of Q*, so that weights stay of order 1.
        full_jacobian: whether the Jacobian that Zap and Zap Zero use includes the term D·∇²Q, with
            D the temporal difference. By default ∇Q is held fixed in it, which works better.
    """

    initialize: Function
    apply: Function
    fixed: tuple[range, ...] = static()  # the stretches of θ that are not trained

    def __init__(
        self,
        init: Callable[[jax.Array], Tree],
        apply: Callable[[Tree, Tree], jax.Array],
        *,
        inputs: ArrayLike | None = None,
        scale: Scalar = 1.0,
        full_jacobian: bool = False,
    ) -> None:
        if not (callable(init) and callable(apply)):
            raise TypeError("Nonlinear needs two functions: init(key) and apply(parameters, x).")
        self.initialize, self.apply, self.fixed = Function(init), Function(apply), ()
        self._configure(inputs, scale, full_jacobian)

    def __repr__(self) -> str:
        fixed = f", {sum(map(len, self.fixed))} of them fixed" * bool(self.fixed)
        return f"Nonlinear(d={self.dimension}{fixed})"

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        network, example = self._attach(environment, mdp)
        theta = jax.eval_shape(self.init, abstract_key())
        output = jax.eval_shape(self._apply, theta, example)
        shape = getattr(output, "shape", None)
        if shape != (environment.num_actions,):
            raise ValueError(
                f"apply must return one value for each action, shape [{environment.num_actions}], "
                f"but gave {f'a {type(output).__name__}' if shape is None else list(shape)}."
            )
        return network._replace(dimension=theta.size, fixed=self._untrained())

    def init(self, key: jax.Array) -> jax.Array:
        arrays = [jnp.ravel(x) for x in jax.tree.leaves(self.initialize(key)) if _is_real(x)]
        if not arrays:
            raise ValueError(
                "init(key) gave no floating-point arrays, so there is nothing to learn."
            )
        return jnp.concatenate(arrays).astype(float)

    def parameters(self, theta: Point) -> Tree:
        """The pytree that θ [d] stands for."""
        arrays, start = [], 0
        for array in jax.tree.leaves(self._arranged(theta)):
            is_fixed = any(start in stretch for stretch in self.fixed)
            arrays.append(jax.lax.stop_gradient(array) if is_fixed else array)
            start += array.size
        return self._filled(arrays, lambda leaf: leaf)

    def learned(self) -> np.ndarray | None:
        return (
            ~np.isin(np.arange(self.dimension), np.concatenate(self.fixed)) if self.fixed else None
        )

    def _arranged(self, theta: Point) -> Weights:
        """With None for whatever is not a real array, as Equinox gives a model to Optax."""
        if isinstance(theta, Weights):
            return theta
        shapes = [leaf.shape for leaf in jax.tree.leaves(self._template()) if _is_real(leaf)]
        return Weights.of(self._filled(split(theta, shapes), lambda leaf: None))

    def _template(self) -> Tree:
        """Only its shapes and its other leaves are used, so its draws compile away."""
        return self.initialize(jax.random.key(0))

    def _filled(self, arrays: list[jax.Array], other: Callable[[Tree], Tree]) -> Tree:
        each = iter(arrays)
        return jax.tree.map(lambda x: next(each) if _is_real(x) else other(x), self._template())

    def _untrained(self) -> tuple[range, ...]:
        stretches, start = [], 0

        def survey() -> None:
            nonlocal start
            for size, is_trained in _stretches(self._template()):
                stretches.extend([range(start, start + size)] * (size > 0 and not is_trained))
                start += size

        jax.eval_shape(survey)
        return tuple(stretches)

    def _apply(self, theta: Point, features: Tree) -> jax.Array:
        return self.apply(self.parameters(theta), features)


def _stretches(tree: Tree, is_trained: bool = True) -> Iterator[tuple[int, bool]]:
    """The size of each real array in turn, and whether Flax would train it."""
    kinds = {kind.__name__ for kind in type(tree).__mro__ if kind.__module__.startswith("flax")}
    is_trained &= "Variable" not in kinds or "Param" in kinds
    # Linen's variables are a plain dict of collections, each a dict.
    is_linen = isinstance(tree, Mapping) and "params" in tree and "flax.linen" in sys.modules
    is_linen = is_linen and all(isinstance(each, Mapping) for each in tree.values())
    for path, child in jax.tree.leaves_with_path(tree, lambda node: node is not tree):
        if not path:
            yield (child.size if _is_real(child) else 0), is_trained
            continue
        name = getattr(path[0], "key", None)
        is_state = name == "batch_stats" or (is_linen and name != "params")
        yield from _stretches(child, is_trained and not is_state)


def _checked_inputs(inputs: ArrayLike) -> Array:
    """Integers stay integers, so that a model can look them up in an embedding."""
    array = checks.finite_array("inputs", inputs)
    whole = np.issubdtype(getattr(inputs, "dtype", float), np.integer)
    return array.astype(np.int32) if whole else array


def _is_real(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
