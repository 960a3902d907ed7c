"""Several copies of a problem that share one θ."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_parts import HeavyBall, NStep
from stored_learners import EPISODIC

import jaxq
from jaxq import theory
from jaxq.qlearning.recipes import RECIPES, make_learner

GARNET = jaxq.mdps.garnet(4, 3, 3, discount=0.8, seed=2)
LIMITED = GARNET._replace(time_limit=7)


def played(learner, calls):
    """The last state, and the transitions as [calls, actors]."""
    first, keys = jaxq.replay_keys(steps=calls)
    return jax.tree.map(np.asarray, jax.lax.scan(learner.step, learner.init(first), keys))


def rows(t):
    return zip(*(np.ravel(column) for column in t[:5]), strict=True)


def test_each_actor_walks_its_own_way_and_the_table_learns_from_them_in_turn():
    state, t = played(jaxq.q_learning(GARNET, actors=5), 100)
    assert_array_equal(t.observation[1:], t.next_observation[:-1])
    assert len({path.tobytes() for path in t.action.T}) == 5
    q, visits = np.zeros((4, 3)), np.zeros((4, 3))
    for x, u, cost, y, _ in rows(t):
        visits[x, u] += 1
        q[x, u] += min(1, 5 / visits[x, u]) * (cost + 0.8 * q[y].min() - q[x, u])
    assert_allclose(state.theta, q.ravel(), atol=1e-5)
    assert (state.steps, state.memory["visits"].sum()) == (500, 500)


@pytest.mark.parametrize("together", [False, True])
def test_each_actor_has_its_own_trace_and_an_optimiser_takes_the_mean(together):
    rule = jaxq.Optax(optax.sgd(0.1)) if together else jaxq.RobbinsMonro(0.1)
    state, t = played(jaxq.q_learning(LIMITED, target=jaxq.Traces(0.5), rule=rule, actors=3), 40)
    q, traces = np.zeros((4, 3)), np.zeros((3, 4, 3))
    for n, (x, u, cost, y, _) in enumerate(rows(t)):
        call, actor = divmod(n, 3)
        seen = q.copy() if actor == 0 or not together else seen  # noqa: F821
        traces[actor] *= 0.4 * (call % 7 > 0)
        traces[actor, x, u] += 1
        q += (
            0.1 / (3 if together else 1) * (cost + 0.8 * seen[y].min() - seen[x, u]) * traces[actor]
        )
    assert_allclose(state.theta, q.ravel(), atol=1e-5)


def test_a_batch_for_a_network_has_the_mean_f_and_jacobian():
    class Probe(jaxq.Rule):
        claims = frozenset({"batch"})

        def init(self, theta):
            return jnp.zeros_like(theta), jnp.zeros((theta.size, theta.size))

        def update(self, state, sample, n):
            return 0 * sample.theta, (sample.f, sample.jacobian())

    learner = jaxq.q_learning(GARNET, q=jaxq.MLP((2,)), rule=Probe(), actors=4)
    state, t = played(learner, 1)
    theta = jnp.asarray(state.theta)
    each = [learner.sample(theta, jax.tree.map(lambda x, k=k: x[0, k], t)) for k in range(4)]
    assert_allclose(state.rule[0], np.mean([x.f for x in each], 0), atol=1e-4)
    assert_allclose(state.rule[1], np.mean([x.jacobian() for x in each], 0), atol=1e-3)


def test_sarsa_takes_the_action_that_it_valued_and_a_target_network_is_shared():
    policy = jaxq.EpsilonGreedy(0.5)
    t = played(jaxq.q_learning(GARNET, target=jaxq.Sarsa(), policy=policy, actors=3), 50)[1]
    assert_array_equal(t.action[1:], t.next_action[:-1])

    parts = {"target": jaxq.TargetNetwork(10), "rule": jaxq.RobbinsMonro(0.5)}
    state, t = played(jaxq.q_learning(GARNET, actors=4, **parts), 20)
    q = np.zeros((4, 3))
    for n, (x, u, cost, y, _) in enumerate(rows(t)):
        frozen = q.copy() if n % 10 == 0 else frozen  # noqa: F821
        q[x, u] += 0.5 * (cost + 0.8 * frozen[y].min() - q[x, u])
    assert_allclose(state.theta, q.ravel(), atol=1e-5)


def each_method():
    others = {"soft": {"target": jaxq.Soft(1.0)}, "n-step": {"target": NStep(3)}}
    others |= {"novelty": {"policy": jaxq.Novelty()}, "own": {"rule": HeavyBall(0.002, 0.9)}}
    others |= {"score": {"policy": jaxq.Gibbs(0.3, kappa=1), "rule": jaxq.Zap(score=0.5)}}
    others |= {"adam": {"rule": jaxq.Optax(optax.adam(0.003)), "target": jaxq.Relative()}}
    methods = {name: (name, {}) for name in RECIPES} | {x: ("watkins", others[x]) for x in others}
    quick = ("zap", "n-step", "double")
    return [
        pytest.param(*x, id=name, marks=() if name in quick else pytest.mark.slow)
        for name, x in methods.items()
    ]


@pytest.mark.parametrize(("name", "parts"), each_method())
def test_every_method_learns_with_actors_what_it_learns_alone(name, parts):
    parts = {"policy": jaxq.Oblivious()} | parts
    alone, several = (
        jaxq.run(make_learner(name, GARNET, actors=k, **parts), steps=200_000, runs=16).q_values
        for k in (1, 4)
    )
    error = np.sqrt((alone.var(0, ddof=1) + several.var(0, ddof=1)) / 16)
    assert (abs(alone.mean(0) - several.mean(0)) < 5 * error + 0.002 * abs(alone).max()).all()


def test_steps_count_transitions_in_records_engines_and_checkpoints(tmp_path):
    learner, record = jaxq.q_learning(GARNET, actors=8), jaxq.Record("visits", at=[0, 7, 8, 9, 100])
    size = {"steps": 103, "runs": 2, "record": record}
    native, xla = (jaxq.run(learner, engine=name, **size) for name in ("native", "xla"))
    assert native.records["visits"].sum(-1).tolist() == [[0, 0, 8, 8, 96]] * 2
    assert native.steps_done.tolist() == [96, 96]
    assert "in whole batches, 96 steps" in repr(native)
    assert_allclose(native.theta, xla.theta, atol=1e-5)
    state, records = jaxq.simulate(learner, jax.random.key(0), steps=103, record=record)
    assert_allclose(state.theta, native.theta[0], atol=1e-5)
    assert_array_equal(records["visits"], native.records["visits"][0])

    jaxq.run(learner, steps=43, runs=2, checkpoint=tmp_path)
    assert_array_equal(
        jaxq.run(learner, steps=103, runs=2, checkpoint=tmp_path).theta, native.theta
    )
    with pytest.raises(ValueError, match="differs"):
        jaxq.run(jaxq.q_learning(GARNET, actors=4), steps=103, runs=2, checkpoint=tmp_path)


def test_a_sweep_may_vary_the_actors():
    swept = jaxq.sweep(lambda k: jaxq.q_learning(GARNET, actors=k), {"k": [1, 3]}, steps=100)
    assert swept.final["visits"].sum(-1).tolist() == [[100], [99]]
    assert_array_equal(swept.theta[0], jaxq.run(jaxq.q_learning(GARNET), steps=100).theta)


def test_episodes_are_listed_as_they_end():
    learner = jaxq.q_learning(EPISODIC, actors=3)
    result, t = jaxq.run(learner, episodes=10), played(learner, 100)[1]
    totals, running, last = [], np.zeros(3), 0
    for n, (_, _, cost, _, ends) in enumerate(rows(t)):
        running[n % 3] += cost
        if ends and len(totals) < 10:
            totals, last = [*totals, running[n % 3]], n // 3 + 1
        running[n % 3] *= not ends
    assert_allclose(result.episode_returns[0], totals)
    assert result.steps_done[0] == result.final["visits"].sum() == 3 * last


@pytest.mark.slow
def test_the_theory_of_one_actor_holds_for_several():
    mdp, runs = jaxq.mdps.garnet(2, 2, 2, discount=0.5), 2000
    learner = jaxq.q_learning(mdp, actors=4)
    found = theory.empirical_covariance(jaxq.run(learner, steps=40_000, runs=runs))
    assert (
        abs(np.diag(found) / np.diag(theory.covariance(learner)) - 1).max()
        < 4.5 * (2 / runs) ** 0.5
    )


def test_what_has_no_meaning_is_refused():
    class Reporting(jaxq.Greedy):
        def learned(self, q, memory):
            return {}

    class Gained(jaxq.RobbinsMonro):
        claims = frozenset({"batch"})

    for actors, words in (0, "from 1 to 4,096"), (10**6, "from 1 to 4,096"), (2.5, "whole number"):
        with pytest.raises((TypeError, ValueError), match=words):
            jaxq.q_learning(GARNET, actors=actors)
    with pytest.raises(ValueError, match="8 transitions at a time"):
        jaxq.run(jaxq.q_learning(GARNET, actors=8), steps=7)
    with pytest.raises(ValueError, match="shares_memory"):
        jaxq.q_learning(GARNET, target=Reporting(), actors=2)
    with pytest.raises(ValueError, match="Gained with several actors"):
        theory.covariance(jaxq.q_learning(GARNET, rule=Gained(), actors=2))
