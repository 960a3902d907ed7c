"""The finite Markov decision process."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxq.core.keywords import suggesting
from jaxq.core.pytree import Node, is_traced, static
from jaxq.mdps.building import validity
from jaxq.mdps.building.matrices import Matrices, outcomes_of_matrix
from jaxq.mdps.building.packing import Outcomes, listed, packed, per_outcome, traced_tables

_Model = TypeVar("_Model", bound="MDP")


class MDP(Node):
    """A finite Markov decision process with S states and A actions, whose costs are minimised.

    Each pair (s, a) has up to K outcomes, kept in the `[S, A, K]` arrays `probabilities`,
    `next_states`, `costs` and `terminal`. The possible outcomes come first in a row, and the rest
    is padding of probability 0. A terminal outcome pays its cost and ends the episode, and a run
    then restarts from `initial`. A forbidden pair holds one outcome, which stays put at no cost.

    Args:
        transitions: `[S, A, S]` probabilities. Sparse forms: a SciPy matrix `[S·A, S]` with pair
            (s, a) in row s·A + a, or a list of one `[S, S]` matrix per action. A row within 0.005
            of summing to 1 is normalised, with a warning unless rounding explains the gap.
        costs: `[S, A]`, or one per transition in any of the forms above.
        discount: γ in [0, 1].
        allowed: which actions may be taken in each state, `[S, A]` bool. The rows of forbidden
            pairs are ignored.
        initial: the probabilities of the first state, `[S]`; uniform by default.
        rewards: if true, the second argument holds rewards. `costs` is then minus those, and
            tables and plots show rewards.
        time_limit: the steps after which a run restarts. The last state's value still counts, so
            the limit does not change Q*.
        state_names, action_names: labels for tables, plots and files.

    `transitions`, `costs`, `discount` and `initial` may be traced, and are then not checked.
    """

    # These are the types on the host. Inside a run, each is one of JAX's arrays.
    probabilities: np.ndarray
    next_states: np.ndarray
    costs: np.ndarray
    terminal: np.ndarray
    allowed: np.ndarray
    initial: np.ndarray
    discount: float
    time_limit: Any
    num_pairs: int = static()
    episodic: bool = static()
    rewards: bool = static()
    state_names: tuple[str, ...] | None = static()
    action_names: tuple[str, ...] | None = static()

    @suggesting
    def __init__(
        self,
        transitions: Matrices,
        costs: Matrices,
        discount: ArrayLike = 0.9,
        allowed: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        *,
        rewards: bool = False,
        time_limit: int | None = None,
        state_names: Iterable[object] | None = None,
        action_names: Iterable[object] | None = None,
    ) -> None:
        built = self.from_outcomes(
            *outcomes_of_matrix(transitions, costs),
            discount=discount,
            allowed=allowed,
            initial=initial,
            rewards=rewards,
            time_limit=time_limit,
            state_names=state_names,
            action_names=action_names,
        )
        vars(self).update(vars(built))

    @classmethod
    def from_outcomes(
        cls,
        probabilities: ArrayLike,
        next_states: ArrayLike,
        costs: ArrayLike,
        *,
        terminal: ArrayLike | None = None,
        discount: ArrayLike = 0.9,
        allowed: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        rewards: bool = False,
        time_limit: int | None = None,
        state_names: Iterable[object] | None = None,
        action_names: Iterable[object] | None = None,
    ) -> Self:
        """Build a model from `[S, A, K]` arrays of outcomes; the other arguments are `MDP`'s.

        `costs` and `terminal` may also be `[S, A]`. Outcomes of probability 0 are ignored, and
        two outcomes with one next state stay apart, since merging them would change the noise.
        """
        probabilities = validity.as_floats(probabilities, "probabilities")
        shape = probabilities.shape
        if len(shape) != 3 or not shape[2]:
            raise ValueError(f"probabilities must have shape [S, A, K], but has {shape}.")
        if not isinstance(rewards, bool | np.bool_):
            raise ValueError("rewards is True or False: pass the rewards themselves as `costs`.")
        validity.check_size(*shape)
        labels = validity.Labels(
            validity.check_names(state_names, shape[0], "state"),
            validity.check_names(action_names, shape[1], "action"),
        )
        allowed = validity.check_allowed(allowed, shape[:2], labels)
        terminal = np.zeros(shape[:2], bool) if terminal is None else terminal
        terminal = per_outcome(validity.as_flags(terminal, "terminal"), shape, "terminal")
        if not (isinstance(next_states, np.ndarray) and next_states.dtype.kind == "i"):
            next_states = validity.as_floats(next_states, "next_states")
        next_states = per_outcome(next_states, shape, "next_states")
        costs = per_outcome(validity.as_floats(costs, "costs"), shape, "costs")

        given = Outcomes(probabilities, next_states, costs, terminal)
        if is_traced(given):
            tables, episodic = traced_tables(given, allowed, rewards, labels)
        else:
            tables = packed(*listed(given, allowed), allowed, rewards, labels)
            episodic = bool(tables.terminal.any())
        return assembled(
            cls, tables, episodic, allowed, labels, rewards, discount, initial, time_limit
        )

    @property
    def num_states(self) -> int:
        return self.allowed.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.allowed.shape[-1]

    @property
    def expected_costs(self) -> np.ndarray:
        """c(s, a) = E[cost | s, a], of shape `[S, A]`; 0 at forbidden pairs."""
        return (self.probabilities * self.costs).sum(axis=-1)

    def with_discount(self, discount: ArrayLike) -> Self:
        """The same model with another discount, which may be traced."""
        return self._replace(discount=validity.check_discount(discount))

    def __repr__(self) -> str:
        if not hasattr(self.allowed, "shape"):  # jax.tree.map can put anything in the leaves
            return super().__repr__()
        parts = [f"{self.num_states} states", f"{self.num_actions} actions"]
        if self.num_pairs < self.num_states * self.num_actions:
            parts.append(f"{self.num_pairs} allowed pairs")
        parts.append(f"discount={self.discount}")
        if self.time_limit is not None:
            parts.append(f"time_limit={self.time_limit}")
        parts += ["episodic"] * self.episodic + ["given in rewards"] * self.rewards
        return f"MDP({', '.join(parts)})"


def assembled(
    kind: type[_Model],
    tables: Outcomes,
    episodic: bool,
    allowed: np.ndarray,
    labels: validity.Labels,
    rewards: bool,
    discount: ArrayLike,
    initial: ArrayLike | None,
    time_limit: int | None,
) -> _Model:
    """The model of tables that `packing` has checked."""
    mdp = object.__new__(kind)
    vars(mdp).update(
        **tables._asdict(),
        allowed=allowed,
        initial=validity.check_initial(initial, len(allowed), labels),
        discount=validity.check_discount(discount),
        time_limit=validity.check_time_limit(time_limit),
        num_pairs=int(allowed.sum()),
        episodic=episodic,
        rewards=bool(rewards),
        state_names=labels.states,
        action_names=labels.actions,
    )
    return mdp


def labels_of(mdp: MDP) -> validity.Labels:
    return validity.Labels(mdp.state_names, mdp.action_names)


def on_host(mdp: MDP, caller: str) -> MDP:
    """The model in float64 NumPy, even if a trip through `jit` left it in float32."""
    if not isinstance(mdp, MDP):
        hint = " Pass its model()." * (type(mdp).__name__ == "Log")
        raise TypeError(f"{caller} takes an MDP, not {type(mdp).__name__}.{hint}")
    if is_traced(mdp):
        raise ValueError(f"{caller} runs in NumPy, in float64, so call it outside jit and vmap.")
    if np.ndim(mdp.probabilities) != 3 or np.ndim(mdp.discount) != 0:
        raise ValueError(f"{caller} takes one model, not a batch: call it on each in turn.")
    return mdp._replace(
        probabilities=validity.normalise(np.asarray(mdp.probabilities, np.float64)),
        next_states=np.asarray(mdp.next_states),
        costs=np.asarray(mdp.costs, np.float64),
        terminal=np.asarray(mdp.terminal),
        allowed=np.asarray(mdp.allowed),
        initial=validity.normalise(np.asarray(mdp.initial, np.float64)),
        discount=float(mdp.discount),
        time_limit=None if mdp.time_limit is None else int(mdp.time_limit),
    )
