"""Convex Q-learning: a linear program over sampled transitions, in place of a recursion."""

from __future__ import annotations

import dataclasses
import os
import time
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.matrices import from_rows
from jaxq.core.pytree import static
from jaxq.engine import Interrupted, Record, Result, run
from jaxq.mdps.model import MDP, on_host
from jaxq.qlearning import Greedy, Linear, Oblivious, QFunction, Tabular, q_learning
from jaxq.qlearning.sources.environment import Environment, FiniteEnvironment, Transition
from jaxq.qlearning.step import Step
from jaxq.sa import RobbinsMonro
from jaxq.sa.state import State

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_PAIRS = 20_000


def convex_q_learning(
    mdp: MDP,
    *,
    steps: int,
    runs: int = 1,
    seed: int = 0,
    q: Tabular | Linear | None = None,
    policy: Oblivious | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Convex Q-learning: estimate Q* by one linear program over all the samples of a run.

    It maximises Σ Q(x, u) subject to mean(c + γ·min Q(x′, ·)) ≥ Q(x, u) at each pair that was
    tried. This is the method for a stochastic model (Lu and Meyn 2023, arXiv 2309.05105), with an
    indicator of each pair as the eligibility vector.

    The means are over the transitions that `run` would draw for the same seed. A table gives the Q*
    of the model estimated from them. Q is also kept below the most that Q* could be, which is where
    a pair that was never tried ends up.

    Args:
        mdp: a finite MDP with at most 20,000 allowed pairs.
        steps, runs, seed, checkpoint, progress: as for `run`. Each run solves its own program.
        q: `Tabular()`, the default, or `Linear`.
        policy: an `Oblivious` policy. The default is uniform.
    """
    mdp = on_host(mdp, "convex_q_learning")
    check_convex(mdp, q, policy)
    learner, steps = q_learning(mdp, q=q, policy=policy), checks.count("steps", steps)
    mdp = learner.mdp or mdp  # with its end states marked
    sampler = q_learning(mdp, policy=policy, target=_Tally(), rule=RobbinsMonro(0.0))
    record = Record(every=checks.MAX_STEPS, counts=_counts)  # only the last step
    options = {"runs": runs, "seed": seed, "checkpoint": checkpoint, "progress": progress}
    try:
        sampled = run(sampler, steps=steps, record=record, **options)  # type: ignore[arg-type]
    except Interrupted:
        raise KeyboardInterrupt from None  # its result would hold no estimate

    began, program = time.perf_counter(), _Program(mdp, learner.q, steps)
    theta = np.stack([program.solve(counts[-1]) for counts in sampled.records["counts"]])
    final = {"theta": theta, "diverged": np.zeros(len(theta), bool)}
    if isinstance(learner.q, Tabular):
        final["visited"] = sampled.final["visited"]
    described = f"convex_q_learning({mdp}, q={learner.q}, policy={learner.policy})"
    return dataclasses.replace(
        sampled,
        final=final,
        records={},
        record_steps=sampled.record_steps[:0],
        labels=sampled.labels | {"learner": described, "stepped": False},
        seconds=sampled.seconds + time.perf_counter() - began,
        learners=[learner],
    )


def check_convex(mdp: MDP, q: object, policy: object) -> None:
    """Refuse what the linear program cannot take."""
    if not (q is None or (isinstance(q, Tabular | Linear) and "linear" in q.claims)):
        raise TypeError(
            "Convex Q-learning solves a linear program, so it needs q=Tabular() or "
            "q=Linear(features)."
        )
    if not (policy is None or "oblivious" in getattr(policy, "claims", ())):
        raise TypeError(
            "Convex Q-learning has no Q until all its samples are in, so its policy must be "
            "Oblivious."
        )
    if mdp.num_pairs > MAX_PAIRS:
        raise ValueError(
            f"The linear program has a row for each of {mdp.num_pairs:,} pairs, and the limit is "
            f"{MAX_PAIRS:,}. Use q_learning."
        )


class _Tally(Greedy, trusted=True):
    """Counts each outcome of the model, [S·A·K]: all that the program needs of the samples."""

    outcomes: int = static(default=0)

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> _Tally:
        assert mdp is not None
        return _Tally(mdp.costs.size)

    def init(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros(self.outcomes, jnp.int32)

    def observe(self, step: Step, memory: jax.Array) -> tuple[Transition, jax.Array]:
        assert isinstance(step.source, FiniteEnvironment)
        return step.transition, memory.at[step.source.place(step.transition)].add(1)


def _counts(state: State) -> jax.Array:
    return state.memory["target"]


class _Program:
    """The variables are θ and V. Since V(x) ≤ Q(x, ·) and a larger V only helps, V is min Q."""

    def __init__(self, mdp: MDP, q: QFunction, steps: int) -> None:
        self.mdp, self.features = mdp, _features(mdp, q)
        # The solver's tolerances are absolute, so it works on costs and features of size 1.
        self.unit = float(abs(mdp.costs).max()) or 1.0
        self.lengths = abs(self.features).max(axis=0).toarray().ravel()
        self.lengths[self.lengths == 0] = 1
        longest = 1 / (1 - mdp.discount) if mdp.discount < 1 else steps
        self.ceiling = max(mdp.costs.max(), 0) / self.unit * longest

    def solve(self, counts: np.ndarray) -> np.ndarray:
        from scipy import optimize, sparse

        mdp, psi = self.mdp, sparse.csr_array(self.features / self.lengths)
        counts = counts.reshape(mdp.costs.shape)[mdp.allowed]
        tried, pairs = np.flatnonzero(counts.any(-1)), np.arange(mdp.num_pairs)
        shares = counts / np.maximum(counts.sum(-1, keepdims=True), 1)
        costs = (shares * mdp.costs[mdp.allowed]).sum(-1) / self.unit

        def by_state(weights: np.ndarray, states: np.ndarray) -> csr_array:
            where = np.repeat(pairs, states.size // len(pairs)), states.ravel()
            return sparse.csr_array((weights.ravel(), where), shape=(len(pairs), mdp.num_states))

        moves = by_state(shares * ~mdp.terminal[mdp.allowed], mdp.next_states[mdp.allowed])
        own_state = by_state(np.ones(len(pairs)), np.nonzero(mdp.allowed)[0])
        rows = [[psi[tried], -mdp.discount * moves[tried]], [-psi, own_state], [psi, None]]
        limits = [costs[tried], np.zeros(len(pairs)), np.full(len(pairs), self.ceiling)]
        found = optimize.linprog(
            np.append(-psi.sum(axis=0), np.zeros(mdp.num_states)),
            A_ub=sparse.block_array(rows),
            b_ub=np.concatenate(limits),
            bounds=(None, None),
        )
        if found.status == 2:
            raise ValueError(
                "No Q in this class satisfies the sampled Bellman inequalities. Add a constant "
                "feature; at discount 1, also take more steps."
            )
        if not found.success:
            raise ValueError(f"The linear program was not solved: {found.message}")
        return found.x[: psi.shape[1]] * self.unit / self.lengths


def _features(mdp: MDP, q: QFunction) -> csr_array:
    """ψ by allowed pair, [pairs, d]."""
    from scipy import sparse

    features = q.by_pair()
    assert features is not None
    values = np.asarray(features.values, np.float64)[mdp.allowed]
    columns = None if features.columns is None else features.columns[mdp.allowed]
    return sparse.csr_array(from_rows(values, columns, q.dimension))
