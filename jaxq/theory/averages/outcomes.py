"""The target's own `observe` and `terms`, run on every sample that a step can draw.

They read a table of Q-values, whatever the function class, so their gradients stay sparse. The
chain rule through the class comes later.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.options import with_usual_options
from jaxq.core.pytree import Node, static
from jaxq.core.types import Floats, Indices, Tree
from jaxq.mdps import MDP
from jaxq.qlearning import QFunction, Tabular, Target, Terms
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.needs import Needs
from jaxq.qlearning.reader import Reader, TableReader
from jaxq.qlearning.sources.environment import Environment, FiniteEnvironment, Transition
from jaxq.qlearning.step import Step
from jaxq.theory.averages.autodiff import Caller, float64, widened
from jaxq.theory.averages.coverage import OnlySampled, check_size

_UNREAD = ("thresholds", "successors", "costs", "starts", "time_limit")
_NO_DRAWS: Tree = (None,) * 3  # each one that the target asks for is filled in


class SampledTerms(NamedTuple):
    """What the target gives for each of M samples. A gradient is (index, value), both [M, k].

    Attributes:
        means: [V, N], the weighted sums of Q that it read. The indices from N on stand for them.
        by_policy: ∂D/∂φ(· | x′), [M, A], if it read that law.
        held: not None if it used an arg min that was held.
    """

    difference: Floats
    slope: tuple[Indices, Floats]
    zeta: tuple[Indices, Floats] | None
    keep: Floats | None
    ridge: Floats | None
    means: Floats | None
    by_policy: Floats | None
    held: Floats | None
    drift: Floats | None  # the size of the gradient of `keep` and `ridge`


class Samples(Node):
    """The target, and every sample as a column of `table`: all that JAX needs."""

    target: Target
    environment: Environment
    family: QFunction
    table: Tree
    needs: Needs = static()

    def values(
        self, entries: jax.Array, acting: jax.Array, chosen: jax.Array | None
    ) -> SampledTerms:
        """At the Q-values `entries` [N], with the policy `acting` and the arg min: both [S, A]."""
        axes = SampledTerms(0, 0, 0, 0, None, None, 0, None, 0)  # type: ignore[arg-type]

        def each(hidden: Tree) -> SampledTerms:
            one = lambda row: self._one(row, hidden, entries, acting, chosen)  # noqa: E731
            return jax.vmap(one, out_axes=axes)(self.table)

        # Mapping over what the theory cannot know proves that nothing depends on it.
        hidden = self.target.init(entries), entries, jnp.int32(1)
        return jax.vmap(each, out_axes=None)(jax.tree.map(lambda x: jnp.asarray(x)[None], hidden))

    def _one(
        self, row: Tree, hidden: Tree, entries: Tree, acting: Tree, chosen: Tree
    ) -> SampledTerms:
        first, second, next_action = row
        law, notes = acting[first.next_observation], dict[str, Tree]()

        def reader() -> TableReader:
            own = {"chosen": chosen, "lags": self.needs.lags, "notes": notes}
            return TableReader(self.family, self.environment, entries, first.extra, **own)

        def terms(q: Reader, law: jax.Array = law) -> Terms:
            step = Step(first, hidden[1], hidden[2], self.environment, self.family, *_NO_DRAWS)
            draws = {"next_probabilities": law, "next_action": next_action, "second": second}
            vars(step).update(draws, successor=first.next_observation)
            return self.target.terms(q, *self.target.observe(step, hidden[0]))

        def gradient(function: Callable[[Reader], Tree]) -> Tree:
            pieces: Tree = reader().gradient_of(function).pieces
            parts = zip(*(jnp.broadcast_arrays(*piece[:2]) for piece in pieces), strict=True)
            return tuple(jnp.concatenate([jnp.ravel(x) for x in part]) for part in parts)

        def constants(q: Reader) -> jax.Array:
            return jnp.asarray(sum(x for x in terms(q)[2:] if x is not None), float)

        difference, along, keep, ridge = terms(reader())
        by_law = jax.grad(lambda law: terms(reader(), law).difference)
        by_policy = by_law(law) if "next_probabilities" in self.needs.draws else None
        drift = abs(gradient(constants)[1]).sum() if self.needs.keep or self.needs.ridge else None
        notes.pop("means", None)
        slope, zeta = gradient(lambda q: terms(q).difference), along and gradient(along)
        means = jnp.stack(notes["means"]) if "means" in notes else None
        held = notes.get("held")
        traced: Tree = difference, slope, zeta, keep, ridge, means, by_policy, held, drift
        return SampledTerms(*traced)


def _turning(samples: Samples, at: Tree, chosen: Tree, weights: Floats, tangents: Tree) -> Tree:
    def total(entries: jax.Array, acting: jax.Array) -> jax.Array:
        found = samples.values(entries, acting, chosen)
        assert found.zeta is not None
        size = len(entries) + (0 if found.means is None else len(found.means))
        return jnp.zeros(size).at[found.zeta[0]].add(weights[:, None] * found.zeta[1])

    return jax.lax.map(lambda tangent: jax.jvp(total, at, tangent)[1], tangents)


class AllSamples:
    """Every sample, in R rows of J. A row has one pair and one ζ.

    The rows are each estimate's pairs, unless the target has a ζ of its own: then J is 1.

    Attributes:
        pairs: the pair of each row, [R].
        chances: of each sample given its pair, [R, J], but for the chance of its next action.
        next_pairs: (x′, u′) if the target draws u′, else None.
    """

    @with_usual_options
    def __init__(
        self, learner: QLearner, target: Target, mdp: MDP, pair_at: Indices, call: Caller
    ) -> None:
        needs, count, width = learner.needs, learner.target.estimates, mdp.probabilities.shape[-1]
        draws_action, draws_second = "next_action" in needs.draws, "second" in needs.draws
        shape = (count, mdp.num_pairs, width, mdp.num_actions**draws_action, width**draws_second)
        check_size("samples that a step can draw", int(np.prod(shape)), 2**26)
        estimate, pair, k, action, again = np.indices(shape, np.int32).reshape(5, -1)
        x, u = np.array(np.nonzero(mdp.allowed), np.int32)[:, pair]
        columns = mdp.costs, mdp.next_states, mdp.terminal
        first, second = (Transition(x, u, *(c[x, u, at] for c in columns)) for at in (k, again))
        chances = mdp.probabilities[x, u, k] / count
        chances *= mdp.probabilities[x, u, again] if draws_second else 1
        chances *= mdp.allowed[first.next_observation, action] if draws_action else 1

        rows = len(pair) if needs.along else count * mdp.num_pairs
        self.name, self.pairs = type(learner.target).__name__, pair.reshape(rows, -1)[:, 0]
        self.chances, self.costs, self.next_states, self.terminal = (
            np.reshape(column, (rows, -1)) for column in (chances, *first[2:5])
        )
        following = pair_at[self.next_states, action.reshape(rows, -1)]
        self.next_pairs = following if draws_action else None
        first = first._replace(extra=estimate if count > 1 else None)
        table = first, second if draws_second else None, action if draws_action else None
        family = Ensemble.of(Tabular().bind(learner.environment, mdp), count)
        source = FiniteEnvironment.of(mdp)._replace(**dict.fromkeys(_UNREAD), has_episodes=True)
        with float64():
            own = widened((target, source, family, table))
            self._call, self._samples = call, jax.device_put(Samples(*own, needs=needs))

    def values(
        self,
        entries: Floats,
        acting: Floats,
        chosen: Tree,
        target: Target | None = None,
        lags: bool = False,
    ) -> SampledTerms:
        """With `lags`, the gradient holds any earlier θ still, as that of a step does."""
        own = self._samples
        samples = own._replace(target=target or own.target, needs=own.needs._replace(lags=lags))
        try:
            found = self._call(Samples.values, samples, entries, acting, chosen)
        except (TypeError, ValueError) as error:
            raise OnlySampled(
                f"{self.name}, whose update depends on its memory, on the step or on θ itself"
            ) from error
        if found.drift is not None and found.drift.any():
            raise OnlySampled(f"{self.name}, whose `keep` or `ridge` changes smoothly with θ")
        if not (np.isfinite(found.difference).all() and np.isfinite(found.slope[1]).all()):
            raise ValueError(
                f"{self.name}'s temporal difference, or its gradient, is not finite at this θ."
            )
        return found

    def turning(self, at: Tree, chosen: Tree, weights: Floats, tangents: Tree) -> Floats:
        """The change of Σ weights·ζ as `at` = (entries, acting) follows each tangent: [m, N]."""
        return self._call(_turning, self._samples, at, chosen, weights, tangents)
