import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mdp_cases import all_policies, dense, dense_values, models, quick, random_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxq import MDP, mdps, solve


def deterministic(next_states, costs, terminal=None, discount=1):
    next_states = np.array(next_states)[..., None]
    return MDP.from_outcomes(
        np.ones(next_states.shape), next_states, costs, terminal=terminal, discount=discount
    )


def largest_residual(mdp, q_values):
    """max |Bellman error| over max |V|, without the code under test."""
    values = q_values.min(axis=-1)
    following = mdp.costs + mdp.discount * values[mdp.next_states] * ~mdp.terminal
    residual = (mdp.probabilities * following).sum(axis=-1) - q_values
    return np.abs(residual[mdp.allowed]).max() / np.abs(values).max()


@quick(80)
@given(models())
def test_solve_finds_the_best_of_all_policies(mdp):
    best = dense_values(mdp, all_policies(mdp)).min(axis=0)
    moves, costs = dense(mdp)
    solution = solve(mdp)
    q_star = np.where(mdp.allowed, costs + mdp.discount * moves @ best, np.inf)
    assert_allclose(solution.q_values, q_star, rtol=1e-10, atol=1e-10)
    assert_allclose(solution.values, best, rtol=1e-10, atol=1e-10)
    assert_allclose(dense_values(mdp, solution.policy), best, rtol=1e-10, atol=1e-10)


@quick(20)
@given(models(), st.sampled_from([1e-200, 1e-9, 1e9, 1e200]))
def test_values_scale_with_the_costs(mdp, scale):
    scaled = mdp._replace(costs=scale * mdp.costs)
    assert_allclose(solve(scaled).values / scale, solve(mdp).values, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("discount", [0, 0.9, 0.999999])
@pytest.mark.parametrize("cost", [0, 3, -3])
def test_a_constant_cost_gives_a_geometric_series(cost, discount):
    graph = mdps.garnet(20, 3, 4)
    mdp = MDP.from_outcomes(
        graph.probabilities, graph.next_states, np.full((20, 3), cost), discount=discount
    )
    assert_allclose(solve(mdp).q_values, cost / (1 - discount), rtol=1e-8)


@pytest.mark.parametrize("discount", [0.9, 0.99999])
def test_actions_that_differ_by_rounding_are_never_switched(discount):
    one = mdps.garnet(50, 1, 5, discount=discount)

    def twice(table):  # the same outcomes in another order, so that sums round differently
        return np.concatenate([table, table[..., ::-1]], axis=1)

    mdp = MDP.from_outcomes(
        twice(one.probabilities), twice(one.next_states), twice(one.costs), discount=discount
    )
    solution = solve(mdp)
    assert_allclose(solution.values, dense_values(one, np.zeros(50, int)), rtol=1e-9)
    assert_array_equal(solution.policy, mdp.expected_costs.argmin(axis=-1))


def test_a_huge_penalty_does_not_hide_a_small_gain():
    mdp = deterministic([[0, 1, 0], [1, 1, 1]], [[1, 1.001, 1e30], [0.999, 2, 1e30]], discount=0.9)
    assert_allclose(solve(mdp).values, [1.001 + 0.9 * 9.99, 9.99], rtol=1e-13)


def test_values_past_float64_are_an_error():
    with pytest.raises(ValueError, match="overflow"):
        solve(deterministic([[0]], [[1e308]], discount=0.9))


class TestTotalCost:
    def test_the_gamblers_ruin_lasts_k_times_n_minus_k_steps(self):
        wealth = np.arange(1, 100)
        following = wealth[:, None, None] + np.array([-1, 1])
        mdp = MDP.from_outcomes(
            np.full(following.shape, 0.5),
            np.clip(following, 1, 99) - 1,
            np.ones((99, 1)),
            terminal=following % 100 == 0,
            discount=1,
        )
        assert_allclose(solve(mdp).values, wealth * (100 - wealth), rtol=1e-11)

    def test_an_absorbing_free_state_is_an_end(self):
        assert_array_equal(solve(deterministic([[1], [2], [2]], [[2], [3], [0]])).values, [5, 3, 0])

    def test_waiting_for_free_beats_paying_to_end(self):
        solution = solve(deterministic([[0, 0]], [[1, 0]], [[True, False]]))
        assert (solution.values[0], solution.policy[0]) == (0, 1)

    def test_the_policy_ends_where_waiting_ties_with_it(self):
        solution = solve(deterministic([[0, 0]], [[0, -1]], [[False, True]]))
        assert_array_equal(solution.q_values, [[-1, -1]])
        assert solution.policy[0] == 1

    @pytest.mark.parametrize(
        "mdp",
        [
            deterministic([[0]], [[1]]),
            deterministic([[0, 0]], [[-1, 0]], [[False, True]]),
            deterministic([[1], [0]], [[1], [-1]]),
            deterministic([[1, 0], [0, 1]], [[1, 0], [-2, 0]], [[False, True]] * 2),
            mdps.baird(1),
        ],
        ids=["no end", "a paying loop", "no limit", "a paying cycle", "baird"],
    )
    def test_an_unbounded_total_is_an_error(self, mdp):
        with pytest.raises(ValueError, match=r"total cost from state \d is unbounded"):
            solve(mdp)

    def test_it_is_the_limit_of_discounting_or_an_error(self):
        bounded = 0
        for seed in range(60):
            mdp = random_model(np.random.default_rng(seed), ending=0.4, discount=1)
            nearly = dense_values(mdp.with_discount(1 - 1e-10), all_policies(mdp)).min(axis=0)
            if nearly.min() < -1e6 or nearly.min() > 1e6:
                with pytest.raises(ValueError, match="unbounded"):
                    solve(mdp)
            else:
                expected = np.where(nearly > 1e6, np.inf, nearly)
                assert_allclose(solve(mdp).values, expected, rtol=1e-5, atol=1e-7)
                bounded += 1
        assert 10 < bounded < 55

    def test_cycles_whose_costs_cancel_are_passed_over(self):
        solved = 0
        for seed in range(150):
            rng = np.random.default_rng(seed)
            mdp = random_model(rng, 4, 2, 1 + seed % 2, ending=0.3, whole_costs=True, discount=1)
            nearly, policies = mdp.with_discount(1 - 1e-10), all_policies(mdp)
            values = dense_values(nearly, policies)
            sizes = nearly._replace(costs=np.abs(mdp.expected_costs)[..., None])
            settled = np.where(dense_values(sizes, policies) < 1e6, values, np.inf).min(axis=0)
            swings = np.isinf(settled) & (values.min(axis=0) < 1e6)
            if np.isfinite(settled).any() and values.min() > -1e6 and not swings.any():
                assert_allclose(solve(mdp).values, settled, atol=1e-5)
                solved += 1
            else:
                with pytest.raises(ValueError, match="unbounded"):
                    solve(mdp)
        assert 30 < solved < 140

    @pytest.mark.parametrize(
        ("chance", "win", "loss"), [(0.3, 7, 3), (0.7, 3e20, 7e20), (1 - 0.999999, 999999, 1)]
    )
    def test_a_fair_bet_may_be_repeated(self, chance, win, loss):
        bet = MDP.from_outcomes(
            [[[chance, 1 - chance], [1, 0]]],
            [[0, 0]],
            [[[win, -loss], [-1, 0]]],
            terminal=[[False, True]],
            discount=1,
            rewards=True,
        )
        assert_array_equal(solve(bet).q_values, [[0, 1]])
        assert mdps.evaluate_policy(bet, [0]) == 0
        with pytest.raises(ValueError, match="unbounded"):
            solve(bet._replace(costs=bet.costs * [1 + 1e-7, 1]))

    @pytest.mark.parametrize("costs", list(itertools.permutations([0.3, -0.1, -0.2, 0])), ids=str)
    def test_a_cycle_that_cancels_but_for_rounding_is_no_gain(self, costs):
        mdp = deterministic(
            [[1, 0], [2, 1], [3, 2], [0, 3]], [[c, 0] for c in costs], [[False, True]] * 4
        )
        stops = [np.cumsum([0, *np.roll(costs, -state)[:3]]).min() for state in range(4)]
        solution = solve(mdp)
        assert_allclose(solution.values, stops, atol=1e-15)
        assert_allclose(mdps.evaluate_policy(mdp, solution.policy), stops, atol=1e-15)

    def test_a_gambler_paid_each_change_of_wealth_gains_nothing(self):
        wealth, stakes = np.arange(1, 30)[:, None, None], np.arange(4)[:, None]
        changes = stakes * np.array([7, -3]) + 0 * wealth
        following = wealth + changes
        mdp = MDP.from_outcomes(
            np.broadcast_to([0.3, 0.7], changes.shape),
            np.clip(following, 1, 29) - 1,
            0.1 * changes,
            terminal=(following < 1) | (following > 29),
            discount=1,
            rewards=True,
        )
        assert_array_equal(solve(mdp).values, 0)

    def test_a_trap_that_can_be_avoided_is_infinite(self):
        mdp = deterministic([[1, 2], [1, 1], [2, 2]], [[1, 1], [0, 0], [1, 1]])
        solution = solve(mdp)
        assert_array_equal(solution.q_values, [[1, np.inf], [0, 0], [np.inf, np.inf]])
        assert_array_equal(mdps.evaluate_policy(mdp, solution.policy), [1, 0, np.inf])
        assert_array_equal(mdps.evaluate_policy(mdp, [1, 0, 0]), [np.inf, 0, np.inf])
        with pytest.raises(ValueError, match="from state 2 is unbounded"):
            solve(mdp._replace(initial=np.array([0, 0, 1.0])))

    def test_a_rare_end_is_not_lost_beside_a_chance_of_one(self):
        mdp = MDP.from_outcomes([[[1, 1e-20]]], [[0]], [[1]], terminal=[[[0, 1]]], discount=1)
        assert_allclose(solve(mdp).values, 1e20, rtol=1e-14)


class TestEvaluatePolicy:
    @quick(20)
    @given(models())
    def test_a_batch_of_actions(self, mdp):
        policies = all_policies(mdp)[[0, -1, 0]]
        expected = dense_values(mdp, policies)
        assert_allclose(mdps.evaluate_policy(mdp, policies), expected, rtol=1e-10, atol=1e-10)

    @quick(20)
    @given(models())
    def test_probabilities(self, mdp):
        weights = mdp.allowed / mdp.allowed.sum(axis=-1, keepdims=True)
        moves, costs = dense(mdp)
        matrix = np.eye(mdp.num_states) - mdp.discount * np.einsum("sa,sat->st", weights, moves)
        expected = np.linalg.solve(matrix, (weights * costs).sum(axis=-1))
        assert_allclose(mdps.evaluate_policy(mdp, weights), expected, rtol=1e-10, atol=1e-10)

    @pytest.mark.parametrize(
        ("policy", "message"),
        [
            ([0, 0, 0, 0, 0, 4], "action 4 in state 5"),
            ([-1, 0, 0, 0, 0, 0], "action -1 in state 0"),
            ([2, 0, 0, 0, 0, 0], "forbidden pair: state 0, action 2"),
            (np.full((6, 4), 0.25), "forbidden pair: state 0, action 2"),
            (np.full((6, 4), 0.2), "sum to 1"),
            (np.full((6, 4), np.nan), "sum to 1"),
            (np.zeros(6), "integer actions"),
        ],
    )
    def test_a_bad_policy_names_its_cause(self, policy, message):
        with pytest.raises(ValueError, match=message):
            mdps.evaluate_policy(mdps.six_state(), policy)


def corridor(states, discount):
    """Each step costs 1 and goes left or right; only the right end leads out."""
    here = np.arange(states)
    next_states = np.clip(here[:, None] + np.array([-1, 1]), 0, states - 1)
    terminal = np.zeros((states, 2), bool)
    terminal[-1, 1] = True
    return deterministic(next_states, np.ones((states, 2)), terminal, discount)


def slippery_grid(side, discount):
    moves = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
    cells = np.indices((side, side)).reshape(2, -1).T
    steps = moves[(np.arange(4)[:, None] + np.array([0, 1, 3])) % 4]
    next_states = np.clip(cells[:, None, None] + steps, 0, side - 1) @ [side, 1]
    return MDP.from_outcomes(
        np.broadcast_to([0.8, 0.1, 0.1], next_states.shape),
        next_states,
        np.ones((side**2, 4)),
        terminal=next_states == 0,
        discount=discount,
    )


def cycle_with_jumps(states, discount):
    """Slow to mix, and too well connected to factorise."""
    rng = np.random.default_rng(0)
    next_states = rng.integers(states, size=(states, 2, 3))
    next_states[..., 0] = (np.arange(states)[:, None] + np.array([1, 2])) % states
    probabilities = np.broadcast_to([0.998, 0.001, 0.001], next_states.shape)
    return MDP.from_outcomes(probabilities, next_states, rng.random((states, 2)), discount=discount)


@pytest.mark.parametrize("discount", [0.9999, 1])
def test_a_long_corridor(discount):
    steps = np.arange(3000, 0, -1)
    expected = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
    assert_allclose(solve(corridor(3000, discount)).values, expected, rtol=1e-10)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def garnet(states, discount):
    return mdps.garnet(states, 3, 3, discount=discount)


@pytest.mark.parametrize(
    ("build", "size", "discount"),
    [
        (garnet, 3000, 0.99),
        (garnet, 3000, 0.999999),
        (slippery_grid, 40, 1),
        (cycle_with_jumps, 3000, 0.9999),
        slow(slippery_grid, 200, 0.999),
        slow(cycle_with_jumps, 20_000, 0.999),
    ],
)
def test_large_models_of_each_shape_are_solved_to_rounding(build, size, discount):
    mdp = build(size, discount)
    assert largest_residual(mdp, solve(mdp).q_values) < 1e-13


def test_100_000_states_need_no_square_array():
    """Even one of bytes would take 10 GB."""
    states = 100_000
    rng = np.random.default_rng(0)
    rows = np.arange(2 * states).repeat(3)
    entries = np.full(rows.size, 1 / 3), (rows, rng.integers(states, size=rows.size))
    transitions = sparse.coo_array(entries, shape=(2 * states, states))
    mdp = MDP(transitions, rng.random((states, 2)))
    assert mdp.probabilities.shape == (states, 2, 3)
    q_values = solve(mdp).q_values
    assert largest_residual(mdp, q_values) < 1e-13
    assert np.abs(mdps.bellman_error(mdp, q_values)).max() < 1e-12


@pytest.mark.parametrize("states", [1, 30])
def test_very_many_equal_outcomes_do_not_round_one_way(states):
    shape = states, 1, 300_000 // states
    following = np.broadcast_to(np.arange(shape[2]) % states, shape)
    mdp = MDP.from_outcomes(np.full(shape, 1 / shape[2]), following, np.full((states, 1), 0.1))
    assert_allclose(solve(mdp).values, 1, rtol=1e-10)
    assert mdps.solve_average_cost(mdp).gain == pytest.approx(0.1, rel=1e-12)


@pytest.mark.parametrize("states", [9900, 30_000])
def test_a_restart_may_lead_to_very_many_states(states):
    """State 0 ends for free, and each other state pays 1 to reach it."""
    first = np.arange(states)[:, None] == 0
    mdp = MDP.from_outcomes(np.ones((states, 1, 1)), 0 * first, 1.0 * ~first, terminal=first)
    expected = (states - 1) / (2 * states - 1)
    assert mdps.solve_average_cost(mdp).gain == pytest.approx(expected, rel=1e-12)
