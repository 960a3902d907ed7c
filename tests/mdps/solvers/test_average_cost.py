import numpy as np
import pytest
from hypothesis import given
from mdp_cases import all_policies, dense, models, quick
from numpy.testing import assert_allclose

from jaxq import MDP, mdps


def restarting(mdp):
    moves, costs = dense(mdp)
    endings = (mdp.probabilities * mdp.terminal).sum(axis=-1, keepdims=True)
    return moves + endings * mdp.initial, costs


def limit_of(chains):
    """The Cesàro limit, which is the plain limit of the chain made lazy."""
    power = (chains + np.eye(chains.shape[-1])) / 2
    for _ in range(60):
        power = power @ power
        power /= power.sum(axis=-1, keepdims=True)
    return power


@quick(80)
@given(models())
def test_the_gain_is_the_best_of_all_policies(mdp):
    moves, costs = restarting(mdp)
    states, policies = np.arange(mdp.num_states), all_policies(mdp)
    gains = np.einsum("pst,pt->ps", limit_of(moves[states, policies]), costs[states, policies])
    best = gains.min(axis=0)
    if np.ptp(best) > 1e-8:
        with pytest.raises(ValueError, match="depends on the start"):
            mdps.solve_average_cost(mdp)
        return
    solution = mdps.solve_average_cost(mdp)
    assert_allclose(solution.gain, best, atol=1e-10)
    target = np.where(mdp.allowed, costs + moves @ solution.values, np.inf)
    assert_allclose(solution.gain + solution.q_values, target, atol=1e-9)
    limit = limit_of(moves[states, solution.policy])
    assert_allclose(limit @ costs[states, solution.policy], best, atol=1e-10)
    assert_allclose(limit @ solution.values, 0, atol=1e-9)


def test_a_periodic_chain():
    solution = mdps.solve_average_cost(MDP([[[0, 1]], [[1, 0]]], [[1], [3]]))
    assert solution.gain == pytest.approx(2)
    assert_allclose(solution.values, [-0.5, 0.5])


def test_a_queue_whose_far_end_is_almost_never_reached():
    length = np.arange(1000)
    next_states = np.clip(length[:, None, None] + np.array([1, -1]), 0, 999)
    probabilities = np.broadcast_to([0.3, 0.7], next_states.shape)
    mdp = MDP.from_outcomes(probabilities, next_states, length[:, None])
    load = 0.3 / 0.7
    assert mdps.solve_average_cost(mdp).gain == pytest.approx(load / (1 - load), rel=1e-10)


def test_two_wells_that_hardly_ever_swap_weigh_the_same():
    place = np.arange(160)
    up = np.where(place // 40 % 2, 0.3, 0.7)
    next_states = np.clip(place[:, None, None] + np.array([1, -1]), 0, 159)
    mdp = MDP.from_outcomes(np.stack([up, 1 - up], -1)[:, None], next_states, place[:, None])
    assert mdps.solve_average_cost(mdp).gain == pytest.approx(79.5, rel=1e-10)


def test_a_gain_that_depends_on_the_start_is_reported_in_the_models_terms():
    mdp = MDP(np.eye(2)[:, None], [[1], [2]], rewards=True, state_names=["poor", "rich"])
    with pytest.raises(ValueError, match=r"reward .* 1 from state 'poor' and 2 from state 'rich'"):
        mdps.solve_average_cost(mdp)
