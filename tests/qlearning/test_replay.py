"""What a replay stores, what it draws, and the λ-returns along its segments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxq
from jaxq import theory

GARNET = jaxq.mdps.garnet(4, 3, 3, discount=0.8, seed=2)
CALM = jaxq.PowerLaw(500, delay=1000)
SMALL = jaxq.Replay(64, batch=8, length=2)


class Probe(jaxq.Rule):
    """Leaves θ as it is, and keeps the last batch's differences and gradients."""

    claims = frozenset({"batch"})

    def init(self, theta):
        return jnp.zeros(64), jnp.zeros((64, theta.size))

    def update(self, state, sample, n):
        batch = sample.as_batch()
        return 0 * sample.theta, (batch.differences, batch.zeta.dense(sample.point))


def counter(ends_at=None, **options):
    """It counts up at a cost of 1. Action 1 is forbidden at odd counts."""
    return jaxq.Simulator(
        lambda key: jnp.int32(0),
        lambda x, u, key: (x + 1, 1.0, x + 1 == (ends_at or -1)),
        num_actions=2,
        discount=0.9,
        allowed=lambda x: jnp.array([True, x % 2 == 0]),
        **options,
    )


@pytest.mark.parametrize(("actors", "terminates"), [(1, True), (3, False)])
def test_a_return_stops_at_the_end_of_an_episode_and_of_what_is_stored(actors, terminates):
    source = counter(5) if terminates else counter(time_limit=5)
    table = np.random.default_rng(0).normal(size=(6, 2)).astype("float32")
    table[1::2, 1] = -50  # which a minimum over forbidden actions would find
    learner = jaxq.q_learning(
        source,
        q=jaxq.Linear(lambda x: jnp.eye(12).reshape(6, 2, 12)[x]),
        rule=Probe(),
        theta0=table.ravel(),
        actors=actors,
        replay=jaxq.Replay(21, batch=64, length=4, decay=0.7, period=actors),
    )
    first, keys = jaxq.replay_keys(steps=33)  # the rows wrap round, and the newest has x = 2
    state, _ = jax.lax.scan(learner.step, learner.init(first), keys)
    found, rows = map(np.asarray, state.rule)
    x, u = (each.reshape(4, 16) for each in divmod(rows.argmax(1), 2))
    assert not (u & x & 1).any()
    masked = np.where(table == -50, np.inf, table)
    onward = masked.min(1) * (np.arange(6) < 5 if terminates else 1)
    wanted = 1 + 0.9 * onward[x + 1] - table[x, u]
    follows = np.cumprod(x[1:] == (x[:-1] + 1) % 5, 0) * (x[1:] > 0)
    for k in (2, 1, 0):
        greedy = u[k + 1] == masked[x[k + 1]].argmin(1)
        wanted[k] += 0.9 * 0.7 * np.where(greedy, 1, 0.5) * follows[k] * wanted[k + 1]
    assert 0 < follows.mean() < 1
    # A segment that runs past the newest row repeats its start.
    past = np.cumsum(np.r_[[np.zeros(16)], x[1:] != (x[:-1] + 1) % 5], 0) > 0
    assert_allclose(found.reshape(4, 16)[~past], wanted[~past], atol=1e-5)


@pytest.mark.parametrize("rule", [jaxq.GaussNewton(CALM), jaxq.Zap(), jaxq.Watkins()])
def test_a_table_learns_q_star_from_a_replay(rule):
    learner = jaxq.q_learning(GARNET, rule=rule, replay=jaxq.Replay(batch=16, length=4))
    found = jaxq.run(learner, steps=60_000, runs=8).q_values
    misses = (found - jaxq.solve(GARNET).q_values).reshape(8, -1)
    assert (abs(misses.mean(0)) < 6 * misses.std(0, ddof=1) / 8**0.5).all()
    assert abs(misses).max() < 0.1 * np.ptp(found)


def test_a_log_is_replayed_along_its_own_episodes():
    columns = {"state": [0, 1, 2] * 4, "action": [0] * 12, "cost": [1.0, 2, 4] * 4}
    log = jaxq.Log(columns | {"episode": np.arange(12) // 3, "terminal": [0, 0, 1] * 4}, 0.5)
    learner = jaxq.q_learning(log, rule=jaxq.GaussNewton(), replay=jaxq.Replay(batch=16))
    assert_allclose(jaxq.run(learner, steps=2000).q_values[0, :3, 0], [3, 4, 4], atol=1e-3)


def test_a_checkpoint_holds_the_replay(tmp_path):
    learner = jaxq.q_learning(counter(9), q=jaxq.Standardized(jaxq.MLP((4,))), replay=SMALL)
    jaxq.run(learner, steps=160, checkpoint=tmp_path)
    carried = jaxq.run(learner, steps=480, checkpoint=tmp_path)
    whole = jaxq.run(learner, steps=480)
    assert_array_equal(carried.theta, whole.theta)
    assert_array_equal(carried.theta_average, whole.theta_average)
    assert abs(whole.theta - whole.theta_average).max() > 0


def test_its_memory_is_stated():
    learner = jaxq.q_learning(counter(), replay=jaxq.Replay(2**20))
    state = jax.eval_shape(learner.init, jax.random.key(0))
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state.source["replay"]))
    assert f"({size / 2**20:.1f} MiB a run)" in repr(learner)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: jaxq.Replay(batch=100), ValueError, "no multiple of length=8"),
        (lambda: jaxq.Replay(decay=2), ValueError, "decay"),
        (lambda: jaxq.q_learning(GARNET, replay=1000), TypeError, r"jaxq.Replay\(\)"),
        (lambda: replaying(replay=jaxq.Replay(2**31 - 99)), MemoryError, "capacity of at most"),
        (lambda: replaying(target=jaxq.Traces()), ValueError, "own decay="),
        (lambda: replaying(target=jaxq.Sarsa()), ValueError, "takes the next action"),
        (lambda: theory.equilibria(replaying()), ValueError, "a replay.*replay=False"),
        (
            lambda: theory.equilibria(jaxq.q_learning(GARNET, average_from="recent")),
            ValueError,
            "Give average_from a number",
        ),
    ],
)
def test_bad_input_is_refused_with_its_remedy(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


def replaying(**parts):
    return jaxq.q_learning(GARNET, **{"replay": SMALL} | parts)
