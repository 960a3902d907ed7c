"""The solvers against rational arithmetic, where costs span sixty orders of magnitude."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mdp_cases import quick, random_model
from numpy.testing import assert_allclose
from rational import GAP, HUGE, every_policy

from jaxq import MDP, mdps, solve
from jaxq.mdps.solvers import average_cost, total_cost

CLOSE = Fraction(1, 10**11)  # of the costs that an optimal policy pays from that state
seeds = st.integers(0, 2**32)


def spanning(seed, **options):
    """Costs at a few scales, so that pairs of one scale compete beside far larger ones."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 5), rng.integers(2, 4), rng.integers(1, 4)
    graph = random_model(rng, *shape, ending=rng.choice([0, 0.15, 0.3]), **options)
    scales = 10.0 ** rng.choice([-30, 30, *rng.uniform(-30, 30, rng.integers(4))], shape[:2])
    signs = rng.choice([-1, 0, 1], shape[:2], p=rng.permutation([0.1, 0.1, 0.8]))
    sizes = rng.uniform(0.5, 1, graph.costs.shape)
    return graph._replace(costs=(signs * scales)[..., None] * sizes * (graph.probabilities > 0))


def assert_close(found, exact):
    for number, (value, size) in zip(found, exact, strict=True):
        assert abs(Fraction(number) - value) <= CLOSE * size + Fraction(1, 10**150)


def best(outcomes):
    return [min(state) for state in zip(*outcomes.values(), strict=True)]


@quick(80)
@given(seeds, st.sampled_from([0, 0.5, 0.99, 1 - 1e-6, 1 - 1e-13]))
def test_discounted(seed, discount):
    mdp = spanning(seed, discount=discount)
    outcomes, solution = every_policy(mdp, Fraction(discount)), solve(mdp)
    assert_close(solution.values, best(outcomes))
    assert_close([value for value, _ in outcomes[tuple(solution.policy)]], best(outcomes))
    for policy in list(outcomes)[:2]:
        assert_close(mdps.evaluate_policy(mdp, list(policy)), outcomes[policy])


@quick(80)
@given(seeds)
def test_total(seed):
    mdp = spanning(seed, discount=1)
    outcomes = every_policy(mdp, 1 - GAP)
    least = best(outcomes)
    finite = np.array([value < HUGE for value, _ in least])
    if min(least)[0] < -HUGE or not finite.any():
        with pytest.raises(ValueError, match="unbounded"):
            solve(mdp)
        return
    solution = solve(mdp)
    assert (solution.values[~finite] == np.inf).all()
    attained = np.array([value for value, _ in outcomes[tuple(solution.policy)]])
    for values in (solution.values, attained, mdps.evaluate_policy(mdp, solution.policy)):
        assert_close(values[finite], np.array(least)[finite])


@quick(80)
@given(seeds)
def test_average(seed):
    mdp = spanning(seed)
    outcomes = every_policy(mdp, 1 - GAP, restart=True)
    least = [(GAP * value, GAP * size) for value, size in best(outcomes)]
    (low, low_size), (high, high_size) = min(least), max(least)
    if high - low > (low_size + high_size) / 10**8 + Fraction(1, 10**150):
        with pytest.raises(ValueError, match="depends on the start"):
            mdps.solve_average_cost(mdp)
        return
    solution = mdps.solve_average_cost(mdp)
    assert_close([solution.gain] * len(least), least)
    assert_close([GAP * value for value, _ in outcomes[tuple(solution.policy)]], least)


def test_most_actions_may_carry_a_huge_penalty():
    moves = np.tile(np.eye(2)[:, None], (1, 4, 1))
    moves[0, 1] = 0, 1
    mdp = MDP(moves, [[1, 0, -1e20, -1e20], [2, -1e20, -1e20, -1e20]], 0.99, rewards=True)
    assert_allclose(-solve(mdp).values, [198, 200], rtol=1e-13)
    assert mdps.solve_average_cost(mdp).gain == pytest.approx(-2, rel=1e-13)


def test_a_savings_model_whose_utility_is_clipped():
    capital = np.linspace(0.05, 2, 40)
    utility = -0.5 * np.maximum(capital[:, None] ** 0.65 - capital, 1e-10) ** -2.0
    values = np.zeros(40)
    for _ in range(1000):
        values = (utility + 0.95 * values).max(1)
    mdp = MDP(np.tile(np.eye(40), (40, 1, 1)), utility, 0.95, rewards=True)
    assert_allclose(-solve(mdp).values, values, rtol=1e-12)
    assert values[-1] == pytest.approx(-328.90, abs=0.005)


def test_small_values_keep_their_digits_beside_huge_ones_in_a_large_model():
    part = mdps.garnet(1500, 2, 3)
    values = np.zeros(1500)
    for _ in range(400):
        following = (part.probabilities * values[part.next_states]).sum(-1)
        values = (part.expected_costs + 0.9 * following).min(-1)
    scales = [1e30, 0, 1, 1e-30]
    whole = MDP.from_outcomes(
        np.concatenate([part.probabilities] * 4),
        np.concatenate([part.next_states + 1500 * i for i in range(4)]),
        np.concatenate([scale * part.costs for scale in scales]),
    )
    assert_allclose(solve(whole).values, np.outer(scales, values).ravel(), rtol=1e-12)


def tiny_cycle_with_huge_exits(way_back, stay):
    """States 0 and 1 swap for tiny costs. Each can leave for state 2, and so gain about 1e30."""
    return MDP.from_outcomes(
        np.ones((3, 2, 1)),
        [[1, 2], [0, 2], [0, 2]],
        [[1e-30, -1e30], [-2e-30, -1.1e30], [way_back, stay]],
        discount=1,
    )


def test_huge_values_hide_no_tiny_endless_gain():
    with pytest.raises(ValueError, match="gain 5e-31 a step"):
        solve(tiny_cycle_with_huge_exits(2e30, 0))


def test_a_huge_bias_hides_no_better_cycle():
    solution = mdps.solve_average_cost(tiny_cycle_with_huge_exits(2e30, 1e-31))
    assert solution.gain == pytest.approx(-5e-31, rel=1e-12, abs=0)


def test_an_answer_that_is_wrong_in_one_small_state_is_not_returned(monkeypatch):
    mdp = MDP(np.tile(np.eye(2)[:, None], (1, 2, 1)), [[1e30, 2e30], [1e-30, 2e-30]], 0.5)
    right = total_cost.optimise

    def worse_action(problem):
        return right(problem)._replace(policy=np.array([0, 1]), values=np.array([2e30, 4e-30]))

    monkeypatch.setattr(total_cost, "optimise", worse_action)
    monkeypatch.setattr(total_cost, "evaluate", lambda _: np.array([2e30, 2.000001e-30]))
    with pytest.raises(ValueError, match="fails Bellman's equation in state 1"):
        solve(mdp)
    with pytest.raises(ValueError, match="fails Bellman's equation in state 1"):
        mdps.evaluate_policy(mdp, [0, 0])


def test_an_average_that_can_be_bettered_is_not_returned(monkeypatch):
    right = average_cost.optimise

    def without_the_best(problem, durations):
        allowed = problem.allowed & np.array([[False, True], [True, False]])
        found = right(dataclasses.replace(problem, allowed=allowed), durations)
        return found._replace(eligible=problem.allowed)

    monkeypatch.setattr(average_cost, "optimise", without_the_best)
    with pytest.raises(ValueError, match="fails Bellman's equation in state 0"):
        mdps.solve_average_cost(MDP(np.ones((1, 2, 1)), [[1, 1.000001]]))
