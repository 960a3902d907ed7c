import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq
from jaxq import mdps, theory


def test_the_curve_follows_an_equilibrium_that_moves(two_solutions):
    epsilons = np.array([[0.1, 0.02], [0.05, 0.07]])
    learners = [two_solutions(policy=jaxq.EpsilonGreedy(e)) for e in epsilons.flat]
    nearby = [theory.matrices(learner, [-1, 0]).A for learner in learners]
    expected = np.linalg.eigvals(nearby).real.max(1).reshape(2, 2)
    assert_allclose(theory.largest_eigenvalue(two_solutions(), epsilons), expected)


def test_the_critical_epsilon_of_a_gibbs_policy_is_where_its_jacobian_turns(baird):
    def learner(epsilon):
        return baird(policy=jaxq.TamedGibbs(epsilon, kappa=1000, explore=[0.33, 0.67]))

    critical, theta = theory.critical_epsilon(learner(0.05)), theory.equilibria(baird())[0].theta
    below, above = (theory.jacobian(learner(critical + h), theta) for h in (-1e-4, 1e-4))
    assert np.linalg.eigvals(below).real.max() < 0 < np.linalg.eigvals(above).real.max()


def test_a_table_is_stable_at_every_epsilon_and_a_flat_policy_at_none(baird):
    assert theory.critical_epsilon(jaxq.q_learning(mdps.six_state())) == np.inf
    assert theory.critical_epsilon(baird(policy=jaxq.Gibbs(0.1, kappa=0))) == 0


@pytest.mark.parametrize(
    ("options", "fails"),
    [
        ({}, None),
        ({"policy": jaxq.TamedGibbs(2e-4, kappa=10)}, "ε_γ = 0.000102"),
        ({"policy": jaxq.TamedGibbs(0.9, kappa=10), "target": jaxq.OnPolicy()}, None),
        ({"policy": jaxq.EpsilonGreedy(1e-4)}, None),
        ({"policy": jaxq.EpsilonGreedy(2e-4)}, "ε_γ = 0.000102"),
        ({"policy": jaxq.Gibbs(1e-4, kappa=10)}, "TamedGibbs"),
        ({"policy": jaxq.TamedGibbs(1e-4, kappa=10, explore=[1, 0])}, "full rank"),
        ({"q": jaxq.Linear(np.ones((7, 2, 2)))}, "full rank"),
        ({"rule": jaxq.RobbinsMonro(0.01)}, "power"),
        ({"target": jaxq.Relative()}, "target"),
    ],
)
def test_each_assumption_is_checked(baird, options, fails):
    found = theory.assumptions(baird(**{"policy": jaxq.TamedGibbs(1e-4, kappa=10)} | options))
    failed = [text for text, holds in found.checks.items() if not holds]
    failed = [text for text in failed if text not in found.unneeded]
    assert [fails in text for text in failed] == ([] if fails is None else [True])
    assert found.hold == (fails is None) == ("does not apply" not in str(found))


@pytest.mark.parametrize(("options", "falls"), [({}, True), ({"rule": jaxq.Zap()}, False)])
def test_epsilon_greedy_answers_the_checks_for_tamed_gibbs_and_needs_neither(baird, options, falls):
    policy = "the policy is TamedGibbs, with κ₀ > 0"
    rule = "the rule is RobbinsMonro, with a power in (½, 1]"
    found = theory.assumptions(baird(policy=jaxq.EpsilonGreedy(1e-4), **options))
    assert (found.checks[policy], found.checks[rule]) == (False, falls)
    assert found.unneeded == {policy, rule}
    assert found.hold
    assert str(found).splitlines() == [
        "yes  Q is linear in θ",
        "yes  the target is Greedy or on-policy",
        "yes  the policy is ε-greedy",
        "yes  0 < ε < ε_γ = 0.000102",
        "yes  γ < 1, with no episode end or time limit",
        "yes  exploring alone gives one recurrent class",
        "yes  the features have full rank under that exploration",
        found.conclusion,
    ]
    assert found.conclusion.startswith("An equilibrium exists")
    assert not theory.assumptions(baird(policy=jaxq.TamedGibbs(1e-4, kappa=10))).unneeded
