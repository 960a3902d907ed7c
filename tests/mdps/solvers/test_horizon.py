import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxq import MDP, mdps, solve


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("beta", [0, 0.9, 1])
def test_it_agrees_with_quantecon(beta):
    from quantecon.markov import DiscreteDP, backward_induction

    rng = np.random.default_rng(0)
    rewards, final = rng.normal(size=(12, 3)), rng.normal(size=12)
    rewards[::2, 0] = -np.inf
    ddp = DiscreteDP(rewards, rng.dirichlet(np.ones(12), (12, 3)), beta)
    values, policy = backward_induction(ddp, 7, final)
    solution = solve(mdps.from_quantecon(ddp), horizon=7, final_costs=-final)
    assert_allclose(-solution.values, values[:-1], rtol=1e-12)
    assert_array_equal(solution.policy, policy)
    assert solution.q_values.shape == (7, 12, 3)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("final", [None, np.arange(5.0)])
def test_it_agrees_with_pymdptoolbox(discount, final):
    forest = mdptoolbox.example.forest(5)
    peer = mdptoolbox.mdp.FiniteHorizon(*forest, discount, 6, final)
    peer.run()
    costs = None if final is None else -final
    solution = solve(mdps.from_mdptoolbox(*forest, discount), horizon=6, final_costs=costs)
    assert_allclose(-solution.values, peer.V[:, :-1].T, rtol=1e-12)
    assert_array_equal(solution.policy, peer.policy.T)


def test_an_episode_that_has_ended_pays_no_final_cost():
    mdp = MDP.from_outcomes([[[0.5, 0.5]]], [[0]], [[1]], terminal=[[[0, 1]]], discount=1)
    assert_array_equal(solve(mdp, horizon=2, final_costs=[8]).values, [[3.5], [5]])


def test_an_infinite_final_cost_rules_a_state_out():
    moves = np.eye(3)[[[0, 1], [1, 2], [2, 2]]]
    mdp = MDP(moves, [[0, 1]] * 3, 1, allowed=[[0, 1], [1, 1], [1, 1]])
    solution = solve(mdp, horizon=2, final_costs=[np.inf, np.inf, 0])
    assert_array_equal(solution.values, [[2, 1, 0], [np.inf, 1, 0]])
    assert_array_equal(solution.policy[1], [1, 1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be from 1"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 10**9}, "past the limit"),
        ({"final_costs": np.zeros(7)}, "give `horizon` too"),
        ({"horizon": 2, "final_costs": [1]}, r"shape \[S\]"),
        ({"horizon": 2, "final_costs": [np.nan] * 7}, "state 0 is nan"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(mdps.baird(), **options)


def test_an_overflow_is_an_error():
    with pytest.raises(ValueError, match="overflow"):
        solve(MDP([[[1]]], [[1e308]], 1), horizon=3)
