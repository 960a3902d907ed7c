"""From a model to each kind of answer, proved against Bellman's equation before it is returned."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxq.core.remedies import Option
from jaxq.mdps.graphs import sustainable
from jaxq.mdps.model import MDP, labels_of
from jaxq.mdps.solvers import average_cost, total_cost
from jaxq.mdps.solvers.bellman import RESIDUAL, Bellman
from jaxq.mdps.solvers.policy_iteration import Endless

_ONE_GAIN = 1e4  # gains within this many times their rounding count as the same
_TIE = 1e-5  # of two learned Q-values, which float32 leaves some roundings apart

Answer = tuple[np.ndarray, np.ndarray]  # Q-values and a policy
quietly = np.errstate(all="ignore")  # what overflows is caught by name


@quietly
def least_total(bellman: Bellman) -> Answer:
    mdp, problem = bellman.mdp, bellman.problem()
    with _explained(mdp):
        policy, values, _, leeway = total_cost.optimise(problem)
    _check_some_start_is_finite(mdp, values, "no policy is sure to reach an end or a free loop")
    q_values = bellman.q_values(values)
    bellman.prove(values, q_values, bellman.terms(values) + leeway, problem.weights_of(policy))
    return q_values, policy


@quietly
def policy_totals(mdp: MDP, weights: np.ndarray) -> np.ndarray:
    """From probabilities `[..., S, A]` to values `[..., S]`."""
    bellman = Bellman(mdp)
    problem = bellman.problem()
    solved: dict[bytes, np.ndarray] = {}  # many runs learn the same policy
    values = np.empty(weights.shape[:-1])
    for index in np.ndindex(weights.shape[:-2]):
        if (key := (law := weights[index]).tobytes()) not in solved:
            with _explained(mdp):
                solved[key] = found = total_cost.evaluate(problem.under(law))
            _check_some_start_is_finite(mdp, found, "the policy can go on paying for ever")
            used = bellman.costs + bellman.following(found), bellman.terms(found)
            mean, rounding = (np.where(law > 0, law * x, 0).sum(-1, keepdims=True) for x in used)
            bellman.prove(found, mean, rounding, np.ones_like(mean))
        values[index] = solved[key]
    return values


@quietly
def least_average(mdp: MDP) -> tuple[float, np.ndarray, np.ndarray]:
    """The gain, relative Q-values and a policy."""
    bellman = Bellman(mdp.with_discount(1))
    problem = average_cost.restarting(bellman.problem(), mdp.initial)
    policy, run, eligible = average_cost.optimise(problem, np.append(np.ones(mdp.num_states), 0))
    gain, doubt = run.gain[:-1], run.doubt[:-1]
    if (gain - _ONE_GAIN * doubt).max() > (gain + _ONE_GAIN * doubt).min():
        noun, shown = ("reward", 0 - gain) if mdp.rewards else ("cost", gain)
        low, high = (
            f"{shown[state]:.10g} from {labels_of(mdp).state(state)}"
            for state in (shown.argmin(), shown.argmax())
        )
        raise ValueError(
            f"The optimal average {noun} depends on the start: it is {low} and {high}. Solve the"
            " separate parts of the model one by one, or use `solve` with a discount."
        )
    values = run.bias.high[:-1]
    restarted = mdp.initial @ values
    q_values = bellman.q_values(values) + bellman.ending * restarted - gain[:, None]
    rounding = bellman.terms(values) + RESIDUAL * bellman.ending * (mdp.initial @ abs(values))
    rounding += (10 * doubt * (1 + run.returns[:-1] + run.returns[-1]))[:, None]
    rivals = np.where(eligible[:-1], q_values, np.inf)
    bellman.prove(values, rivals, rounding, problem.weights_of(policy)[:-1])
    return float(gain[doubt.argmin()]), q_values, policy[:-1]


@quietly
def by_steps_to_go(mdp: MDP, horizon: int, final_costs: np.ndarray) -> Answer:
    """Backward induction applies the equation itself, so it leaves no residual to check."""
    bellman, values = Bellman(mdp), final_costs
    q_values = np.empty((horizon, *mdp.allowed.shape))
    for step in reversed(range(horizon)):
        q_values[step] = bellman.q_values(values)
        values = q_values[step].min(axis=-1)
    hopeless = np.isinf(q_values).all(axis=-1)
    return q_values, np.where(hopeless, mdp.allowed.argmax(axis=-1), q_values.argmin(axis=-1))


def tied(q_values: np.ndarray) -> np.ndarray:
    """Which learned Q-values `[S, A]` are as good as the least in their state."""
    values = q_values.min(axis=-1, keepdims=True)
    return q_values <= values + _TIE * abs(values)


@quietly
def greedy_and_ending(mdp: MDP, q_values: np.ndarray) -> np.ndarray:
    """The arg min, but with ties broken toward an end, where the arg min might never get there."""
    problem, policy = Bellman(mdp).problem(), q_values.argmin(axis=-1)
    values = q_values.min(axis=-1, keepdims=True)
    # To wait for ever is worth 0, so it will not do where Q promises a gain.
    restful = (problem.costs == 0) & (values >= 0)
    chosen = problem.weights_of(policy)
    ties = chosen | (mdp.allowed & tied(q_values))
    (as_chosen, _), (by_ties, ending) = (
        total_cost.policy_that_ends(problem, pairs, sustainable(problem.moves, pairs & restful))
        for pairs in (chosen, ties)
    )
    return np.where(by_ties.any(axis=-1) & ~as_chosen.any(axis=-1), ending, policy)


@contextlib.contextmanager
def _explained(mdp: MDP) -> Iterator[None]:
    try:
        yield
    except Endless as cycle:
        reason = f"a policy can go on for ever, and gain {-cycle.gain:.3g} a step on average"
        if cycle.gain == 0:
            reason = "a policy can go on for ever, with gains and losses that cancel"
        raise _unbounded(mdp, cycle.state, reason) from None


def _check_some_start_is_finite(mdp: MDP, values: np.ndarray, reason: str) -> None:
    if np.isinf(values[mdp.initial > 0]).all():
        raise _unbounded(mdp, mdp.initial.argmax(), reason)


def _unbounded(mdp: MDP, state: int | np.intp, reason: str) -> ValueError:
    noun = "reward" if mdp.rewards else "cost"
    horizon = Option("horizon", python="a horizon")
    average = Option("average_cost", python="solve_average_cost")
    return ValueError(
        f"At discount 1 the total {noun} from {labels_of(mdp).state(state)} is unbounded or has no"
        f" limit: {reason}. Use a discount below 1, {horizon}, or {average}."
    )
