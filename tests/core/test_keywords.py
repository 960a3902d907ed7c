"""Another library's word for something is answered with ours."""

import pytest

import jaxq

MOVES, COSTS = [[[1.0]]], [[1.0]]
SIX = jaxq.mdps.six_state()


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jaxq.MDP(MOVES, COSTS, gamma=0.5), "^MDP .* 'gamma'. Use discount="),
        (lambda: jaxq.MDP(MOVES, COSTS, discont=0.5), "Is it 'discount'"),
        (lambda: jaxq.MDP(MOVES, rewards=COSTS), "add rewards=True"),
        (lambda: jaxq.q_learning(SIX, epsilon=0.1), r"policy=jaxq.EpsilonGreedy"),
        (lambda: jaxq.Agent("FrozenLake-v1", alpha=0.1), r"rule=jaxq.Watkins"),
        (lambda: jaxq.q_learning(SIX, gamma=0.5), "It takes mdp, q, policy"),
        (lambda: jaxq.run(None, steps=1, seeds=4), "Use runs="),
        (lambda: jaxq.Log("log.csv", names={}), "Use columns="),
        (lambda: jaxq.mdps.load("model.csv", columns={}), "Use names="),
    ],
)
def test_an_unknown_keyword(call, remedy):
    with pytest.raises(TypeError, match=remedy):
        call()


def test_a_name_that_lives_in_a_subpackage():
    with pytest.raises(AttributeError, match=r"Use jaxq\.theory\.diagnose"):
        _ = jaxq.diagnose
    assert not hasattr(jaxq, "nothing")
