"""The columns that a known model gives: the error as a share, and the greedy policy's value."""

import dataclasses

import numpy as np
import pytest
from mdp_cases import dense_values

import jaxq
from jaxq.judging.policy_values import PolicyValues

SIX = jaxq.mdps.six_state()


def true_costs(mdp, q_values):
    return dense_values(mdp, q_values.argmin(-1)) @ mdp.initial


@pytest.mark.parametrize("sign", [1, -1], ids=["costs", "rewards"])
def test_the_columns_are_those_of_a_dense_solve_in_the_problems_own_sign(sign):
    def learner(discount):
        return jaxq.q_learning(SIX.with_discount(discount)._replace(rewards=sign < 0))

    result = jaxq.sweep(learner, {"discount": [0.5, 0.9]}, steps=60, runs=6)
    for i, discount in enumerate([0.5, 0.9]):
        mdp, found = SIX.with_discount(discount), {x: y[i] for x, y in result.measures.items()}
        best = jaxq.solve(mdp).q_values
        costs, errors = true_costs(mdp, result.q_values[i]), result.q_values[i] - best.clip(max=1e9)
        assert np.ptp(costs) > 1
        np.testing.assert_allclose(found["greedy_value"], sign * costs)
        np.testing.assert_allclose(found["optimum"], sign * true_costs(mdp, best[None])[0])
        share = abs(errors[:, mdp.allowed]).max(-1) / abs(best[mdp.allowed]).max()
        np.testing.assert_allclose(found["error_share"], share, rtol=1e-6)


def test_the_policy_of_a_learner_that_averages_is_the_averages():
    learner = jaxq.q_learning(SIX, average_from=0)
    result = jaxq.run(learner, steps=60, runs=6)
    costs = true_costs(SIX, learner.q_values(result.theta_average))
    assert not np.allclose(costs, true_costs(SIX, result.q_values))
    np.testing.assert_allclose(result.measures["greedy_value"], costs)


def test_the_work_is_bounded_and_the_table_says_what_it_left_out(monkeypatch):
    mdp = jaxq.mdps.garnet(30, 3, 2)
    result = jaxq.run(jaxq.q_learning(mdp), steps=100, runs=12)
    solved, solve = [], PolicyValues._solve
    monkeypatch.setattr(PolicyValues, "_solve", lambda *given: solved.append(1) or solve(*given))
    monkeypatch.setattr("jaxq.judging.policy_values._MOST_POLICIES", 8)
    assert "greedy value covers 7 of 12 runs" in repr(result)
    assert len(solved) == 7
    np.testing.assert_allclose(result.evaluate_policies(), true_costs(mdp, result.q_values))
    assert "covers" not in repr(result)


def test_a_large_model_has_few_policies_evaluated():
    large = jaxq.mdps.garnet(20_000, 2, 3)
    assert (
        PolicyValues(large, average=False).affordable
        < 10
        < PolicyValues(SIX, average=False).affordable
    )


def test_a_saved_result_prints_the_same_table_and_warning(tmp_path):
    result = jaxq.run(jaxq.q_learning(SIX), steps=60, runs=6)
    result.save(tmp_path / "r.npz")
    loaded = jaxq.load_result(tmp_path / "r.npz")
    assert "Warning: " in repr(result)
    assert repr(loaded) == repr(result)
    assert loaded.table()[0]["warning"] == result.table()[0]["warning"]
    assert np.load(tmp_path / "r.npz")["format_version"] == 1


def test_a_run_that_never_started_is_not_judged():
    result = jaxq.run(jaxq.q_learning(SIX), steps=10**5, runs=6)
    final = result.final | {"theta": result.theta * (np.arange(6) < 4)[:, None]}
    cut = dataclasses.replace(result, final=final, steps_done=10**5 * (np.arange(6) < 4))
    assert "Warning" not in repr(cut)


def test_a_policy_is_judged_by_the_states_that_it_meets():
    """At γ = 1 on the cliff, a loop off the path is harmless, and one on it costs without end."""
    mdp = jaxq.mdps.from_gymnasium("CliffWalking-v1", 1)
    q_values = np.stack([jaxq.solve(mdp).q_values] * 2)
    q_values[0, 0, 0] = q_values[1, 36, 3] = -1e3  # each walks into a wall for ever
    np.testing.assert_allclose(PolicyValues(mdp, average=False).costs(q_values), [13, np.inf])


def test_a_policy_is_judged_by_its_average():
    policies = PolicyValues(jaxq.mdps.baird(), average=True)
    (cost,) = policies.costs(np.array([[[0, 1]] * 6 + [[1, 0]]], float))
    assert (cost, policies.optimum, policies.gap(cost)) == pytest.approx((-5, -10, 0.5))


def test_a_huge_penalty_hides_no_gap():
    mdp = jaxq.MDP(np.ones((1, 3, 1)), [[1, 2, 1e20]], 0.5)
    assert PolicyValues(mdp, average=False).gap(4.0) == pytest.approx(1)
