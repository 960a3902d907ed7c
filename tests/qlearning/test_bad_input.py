"""Each slip is refused when the learner is built, with its cause."""

import numpy as np
import pytest
from replay import FEATURES, MODEL

import jaxq
from jaxq.qlearning.recipes import NAMES, RECIPES, make_learner

LINEAR = jaxq.Linear(FEATURES["dense"])
ENDLESS = jaxq.mdps.baird(1.0)
APART = jaxq.MDP(np.eye(2)[:, None], np.ones((2, 1)))


def learner(mdp=MODEL, **parts):
    return lambda: jaxq.q_learning(mdp, **parts)


WRONG_VALUES = [
    (lambda: jaxq.EpsilonGreedy(1.5), r"epsilon must be a finite number in \[0, 1\], not 1.5"),
    (lambda: jaxq.EpsilonGreedy(np.nan), "epsilon must be a finite number"),
    (lambda: jaxq.EpsilonGreedy(jaxq.PowerLaw(5)), "epsilon must not exceed 1.*cap=1"),
    (lambda: jaxq.EpsilonGreedy(0.1, explore=[0.5, 0.4]), "explore must sum to 1.*0.9"),
    (lambda: jaxq.Oblivious([1.5, -0.5]), "negative probability -0.5"),
    (lambda: jaxq.Gibbs(0.1, kappa=-1), "kappa must be"),
    (lambda: jaxq.PowerLaw(0), "gain must be"),
    (lambda: jaxq.PowerLaw(1, -0.85), "power .the ρ of n.−ρ. must be"),
    (lambda: jaxq.PowerLaw(cap=0.1, floor=0.2), "floor must be"),
    (lambda: jaxq.RobbinsMonro(-0.1), "step_size must be"),
    (lambda: jaxq.Linear(np.ones((5, 3))), r"shape \[states, actions, d\], not \[5, 3\]"),
    (lambda: jaxq.Linear(np.full((5, 3, 1), np.nan)), r"features\[0, 0, 0\] is nan"),
    (lambda: jaxq.Relative(delta=0), "delta must be"),
    (lambda: jaxq.Traces(1.1), "decay .the λ of the trace. must be"),
    (lambda: jaxq.Traces(target=jaxq.Double()), "Traces cannot take Double"),
    (lambda: jaxq.Regularized(-1), "eta must be"),
    (lambda: jaxq.TargetNetwork(0), "period must be from 1"),
    (lambda: jaxq.TargetNetwork(bound=0), "bound must be"),
    (lambda: jaxq.NeSA(gain=-1), "gain must be"),
    (lambda: jaxq.GQ(inner_step_size=-1), "inner_step_size must be"),
    (learner(q=jaxq.Linear(np.ones((3, 5, 2)))), r"features are for \[3, 5\].*has \[5, 3\]"),
    (learner(policy=jaxq.Oblivious([0.5, 0.5])), r"shape \[2\].*needs \[3\] or \[5, 3\]"),
    (learner(policy=jaxq.Oblivious([0, 1, 0])), "nothing to any action allowed in state 1"),
    (learner(target=jaxq.Relative(nu=np.full((5, 3), 1 / 15))), "action 0, forbidden in state 0"),
    (learner(target=jaxq.AverageCost(nu=[0.5, 0.5])), r"nu must have shape \[5, 3\]"),
    (learner(theta0=np.zeros((5, 3))), r"theta0 must have shape \[12\], the allowed pairs"),
    (learner(theta0=lambda key: np.zeros(3)), r"theta0 must have shape \[12\].*not \[3\]"),
    (learner(average_from=-1), "average_from must be from 0"),
    (learner(diverged_above=0), "diverged_above must be"),
    (learner(q=LINEAR, rule=jaxq.Watkins()), "Watkins counts the visits"),
    (learner(q=jaxq.MLP(), rule=jaxq.Watkins()), "Watkins counts the visits"),
    (learner(q=LINEAR, rule=jaxq.Speedy()), "Speedy.*needs q=Tabular"),
    (learner(target=jaxq.Traces(), rule=jaxq.Speedy()), "other than Traces"),
    (learner(APART, rule=jaxq.Speedy()), "one of 2 separate parts"),
    (learner(q=jaxq.MLP(), rule=jaxq.GQ()), "GQ needs.*linear Q"),
    (learner(target=jaxq.Regularized(), rule=jaxq.GQ()), "GQ needs"),
    (learner(jaxq.mdps.garnet(10_000, 2, 1), rule=jaxq.PolSA()), "d = 20,000.*Use rule=jaxq.NeSA"),
    (learner(ENDLESS), "total cost is unbounded.*AverageCost"),
    (learner(ENDLESS, target=jaxq.Traces()), "total cost is unbounded"),
    (learner(MODEL.with_discount(1), target=jaxq.Relative()), "discount below 1"),
    (lambda: make_learner("Watkin", MODEL), "no method 'Watkin'. Did you mean 'watkins'"),
    (lambda: make_learner("convex", MODEL), "convex_q_learning"),
]
WRONG_TYPES = [
    (lambda: jaxq.EpsilonGreedy([0.1, 0.2]), "use jaxq.sweep"),
    (lambda: jaxq.RobbinsMonro("fast"), "step_size must be a number"),
    (lambda: jaxq.Watkins(jaxq.PowerLaw), "with brackets"),
    (lambda: jaxq.TargetNetwork(2.5), "period must be a whole number"),
    (lambda: jaxq.Traces(target=jaxq.Sarsa), "with brackets"),
    (learner("baird"), "mdp must be a jaxq.MDP"),
    (learner(q=FEATURES["dense"]), r"jaxq.Linear\(features\)"),
    (learner(policy=0.1), "policy must be a policy"),
    (learner(rule=jaxq.Zap), r"write Zap\(...\), with brackets"),
    (learner(target=jaxq.Speedy()), "target must be a target.*not Speedy"),
    (learner(rule=jaxq.Double()), "rule must be a rule.*not Double"),
]


@pytest.mark.parametrize(("build", "cause"), WRONG_VALUES, ids=range(len(WRONG_VALUES)))
def test_a_wrong_value(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(("build", "cause"), WRONG_TYPES, ids=range(len(WRONG_TYPES)))
def test_a_wrong_type(build, cause):
    with pytest.raises(TypeError, match=cause):
        build()


def test_each_name_builds_a_learner_of_its_own():
    assert set(NAMES) - set(RECIPES) == {"convex", "gauss-newton", "dqn", "pqn"}
    assert len({repr(make_learner(name, MODEL)) for name in RECIPES}) == len(RECIPES) == 17


def test_an_option_replaces_a_recipes_default_unless_it_is_none():
    assert type(make_learner("sarsa", MODEL, policy=None).policy) is jaxq.EpsilonGreedy
    assert type(make_learner("sarsa", MODEL, policy=jaxq.Oblivious()).policy) is jaxq.Oblivious
