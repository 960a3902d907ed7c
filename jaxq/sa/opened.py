"""A function's results, with the equations that made them. Structure is read from those."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxq.core.types import Tree

Atom = Var | Literal


class Opened:
    """Calls `function`. Whatever is then rebuilt another way is dead code, which engines drop.

    Attributes:
        results: what it returned.
        atoms: the variable of each array in that, in the order of its leaves.
    """

    def __init__(self, function: Callable[[], Tree]) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        jaxpr, self.atoms = closed.jaxpr, closed.jaxpr.outvars
        self._makers = {made: equation for equation in jaxpr.eqns for made in equation.outvars}
        read = (x for equation in jaxpr.eqns for x in equation.invars)
        wanted = list(dict.fromkeys(x for x in (*self.atoms, *read) if not isinstance(x, Literal)))
        computed = jax.core.eval_jaxpr(jaxpr.replace(outvars=wanted), closed.consts)
        self._values = dict(zip(wanted, computed, strict=True))
        self.results = jax.tree.unflatten(jax.tree.structure(shapes), map(self.value, self.atoms))

    def value(self, atom: Atom) -> Tree:
        return atom.val if isinstance(atom, Literal) else self._values[atom]

    def maker(self, atom: Atom) -> JaxprEqn | None:
        return None if isinstance(atom, Literal) else self._makers.get(atom)

    def is_zeros(self, atom: Atom) -> bool:
        if (equation := self.maker(atom)) and equation.primitive.name == "broadcast_in_dim":
            atom = equation.invars[0]
        return isinstance(atom, Literal) and not np.any(atom.val)
