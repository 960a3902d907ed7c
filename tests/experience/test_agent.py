"""The agent on real Gymnasium environments, and against Q-learning in plain NumPy."""

import json
import shutil
from pathlib import Path

import gymnasium
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal
from own_parts import Soft

import jaxq
from jaxq.engine import in_place

DATA = Path(__file__).parent / "data"


class Corridor(gymnasium.Env):
    """Cells 10 to 13 and actions −1 to 1. Action 0 pays best, and is masked everywhere."""

    observation_space, action_space = spaces.Discrete(4, start=10), spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.age = 10, 0
        return self.cell, {"action_mask": np.array([1, 0, 1], np.int8)}

    def step(self, action):
        assert action in (-1, 1)
        self.cell, self.age = max(10, self.cell + action), self.age + 1
        mask = np.array([1, 0, 1]) * (self.cell < 13)
        return self.cell, -1.0, self.cell == 13, self.age == 4, {"action_mask": mask}


@pytest.fixture(scope="module")
def agent():
    return jaxq.Agent(Corridor())


def spaced(observation_space, action_space=None):
    env = Corridor()
    env.observation_space, env.action_space = observation_space, action_space or spaces.Discrete(2)
    return env


def play(agent, env, steps):
    """The user's own loop. Gives each transition."""
    seen, (x, _) = [], env.reset(seed=0)
    for _ in range(steps):
        u = agent.act(x, explore=True)
        y, reward, terminated, truncated, _ = env.step(u)
        seen.append((x, u, reward, y, terminated, truncated))
        agent.learn(*seen[-1])
        x = env.reset()[0] if terminated or truncated else y
    return seen


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_it_is_q_lambda_and_only_termination_ends_the_bootstrap(engine, monkeypatch):
    monkeypatch.setattr(in_place, "suits_xla", lambda *_: engine == "xla")
    env = gymnasium.make("CliffWalking-v1", max_episode_steps=9)
    agent = jaxq.Agent(env, 0.9, target=jaxq.Traces(0.5), rule=jaxq.RobbinsMonro(0.1))
    assert agent._machine.engine == engine
    seen = [*play(agent, env, 500), (35, 2, -1.0, 47, True, False), (0, 0, 3.0, 36, True, False)]
    for each in seen[-2:]:
        agent.learn(*each)
    (q, trace), last = np.zeros((2, 48, 4)), None
    for x, u, reward, y, terminated, truncated in seen:
        trace *= 0.45 * (x == last)
        trace[x, u] += 1
        q += 0.1 * trace * (-reward + 0.9 * (not terminated) * q[y].min() - q[x, u])
        last = None if terminated or truncated else y
    assert_allclose(agent.theta, q.ravel(), rtol=1e-4, atol=1e-5)
    assert_allclose(agent.q_values(36), q[36], rtol=1e-4)
    assert (agent.steps, agent.returns[0]) == (502, sum(each[2] for each in seen[:9]))


def test_sarsa_takes_the_action_that_it_learned_from():
    env = gymnasium.make("CliffWalking-v1")
    parts = {"target": jaxq.Sarsa(), "policy": jaxq.EpsilonGreedy(0.5)}
    agent = jaxq.Agent(env, 0.9, rule=jaxq.RobbinsMonro(0.5), **parts)
    seen, q = play(agent, env, 300), np.zeros((48, 4))
    following = [each[1] for each in seen[1:]] + [agent.act(seen[-1][3], explore=True)]
    for (x, u, reward, y, terminated, _), v in zip(seen, following, strict=True):
        q[x, u] += 0.5 * (-reward + 0.9 * (not terminated) * q[y, v] - q[x, u])
    assert_allclose(agent.theta, q.ravel(), rtol=1e-4)


def test_train_is_that_loop_and_a_seed_repeats_it():
    env = gymnasium.make("CartPole-v1")
    by_hand, trained, other = (jaxq.Agent(env, seed=seed) for seed in (0, 0, 1))
    play(by_hand, env, 500)
    assert_array_equal(trained.train(steps=500), by_hand.returns)
    assert_array_equal(trained.theta, by_hand.theta)
    assert other.train(steps=500).tolist() != by_hand.returns
    assert (len(trained.train(episodes=3)), len(trained.returns)) == (3, len(by_hand.returns) + 3)


@pytest.mark.parametrize("q", [None, jaxq.TileCoding(10, 14, 1, 4)], ids=["table", "bins"])
def test_masks_and_spaces_that_do_not_start_at_0(q):
    agent = jaxq.Agent(Corridor(), 0.5, q=q, policy=jaxq.Oblivious(), rule=jaxq.RobbinsMonro(0.5))
    agent.train(episodes=500)
    assert [agent.act(cell) for cell in (10, 11, 12)] == [1, 1, 1]
    assert_allclose(agent.q_values(10), [1.875, np.inf, 1.75], rtol=1e-4)
    assert agent.evaluate(2).tolist() == [-3, -3]
    assert agent.act(10, action_mask=[1, 0, 0]) == agent.act(10, explore=True) == -1


@pytest.mark.slow
def test_a_table_gets_the_counted_models_q_though_its_list_must_grow_and_masks_differ(tmp_path):
    """Action 2 is forbidden in odd states, where its Q of 0 would else be the least."""
    env, rng, steps = (
        spaced(spaces.Discrete(90), spaces.Discrete(3)),
        np.random.default_rng(0),
        2**16,
    )
    agent, masks = jaxq.Agent(env, 0.5), np.array([[1, 1, 1], [1, 1, 0]] * 45, np.int8)
    x = rng.integers(90, size=steps + 1)
    u, cost = rng.integers(masks[x[:-1]].sum(1)), rng.random(steps) + x[1:] / 90
    for n in range(steps):
        agent.learn(x[n], u[n], -cost[n], x[n + 1], False, action_mask=masks[x[n + 1]])
    q, pairs = np.zeros((90, 3)), 3 * x[:-1] + u
    assert len(set(90 * pairs + x[1:])) > 1.1 * 2**14
    for _ in range(30):
        totals = np.bincount(pairs, cost + 0.5 * q.min(1)[x[1:]], 270).reshape(90, 3)
        q = np.where(masks, totals / np.bincount(pairs, None, 270).clip(1).reshape(90, 3), np.inf)
    agent.save(tmp_path / "agent.npz")
    loaded = jaxq.Agent.load(tmp_path / "agent.npz")
    assert_allclose([loaded.q_values(state) for state in range(90)], q, rtol=1e-5)


@pytest.mark.parametrize(
    ("space", "kind", "size"),
    [
        (spaces.Tuple([spaces.Discrete(3, start=1), spaces.Discrete(2)]), jaxq.Tabular, 12),
        (spaces.MultiDiscrete([[2, 3]], start=[[-1, 5]]), jaxq.Tabular, 12),
        (
            spaces.Dict(a=spaces.MultiBinary(2), b=spaces.Tuple([spaces.Discrete(3)])),
            jaxq.Tabular,
            24,
        ),
        (
            spaces.Box(np.float32([-np.inf, 0]), np.float32([np.inf, np.inf])),
            jaxq.Standardized,
            None,
        ),
        (spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (2, 2))]), jaxq.Standardized, None),
        (spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(1)]), jaxq.Tabular, 12),
        (spaces.MultiDiscrete([50] * 9), jaxq.Standardized, None),
    ],
    ids=repr,
)
def test_the_default_follows_the_observation_space(space, kind, size):
    agent, _ = jaxq.Agent(spaced(space)), space.seed(0)
    assert type(agent.q) is kind
    points = list({repr(x): x for x in (space.sample() for _ in range(100))}.values())
    points = points if size else points[:2]
    for index, x in list(enumerate(points)) * 60:
        for action in (0, 1):
            agent.learn(x, action, -float(action != index % 2), x, True)
    assert [agent.act(x) for x in points] == [index % 2 for index in range(len(points))]
    assert size in (None, len(agent.theta))


@pytest.mark.parametrize("parts", [{"rule": jaxq.RobbinsMonro(0.01)}, {"target": jaxq.Double()}])
def test_a_named_rule_or_target_gets_tiles(parts):
    assert "TileCoding" in repr(jaxq.Agent("CartPole-v1", **parts))


def test_a_replay_recalls_which_actions_were_masked():
    """The masked action's Q stays at 0, which is the least. The goal is 3 steps away."""

    class Measured(Corridor):
        observation_space = spaces.Box(10, 13, ())

    features = np.eye(12).reshape(4, 3, 12)
    q = jaxq.Linear(lambda x: jnp.asarray(features)[x.sum().astype(int) - 10])
    agent = jaxq.Agent(Measured(), 1, q=q, rule=jaxq.GaussNewton(), replay=jaxq.Replay(batch=16))
    agent.train(steps=3000)
    assert_allclose([agent.q_values(x)[2] for x in (10.0, 11.0, 12.0)], [3, 2, 1], atol=0.01)


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("Taxi-v4", lambda: {}),
        ("CartPole-v1", lambda: {"replay": jaxq.Replay(64, batch=16)}),
        ("CartPole-v1", lambda: {"replay": False}),
        ("CartPole-v1", lambda: {"policy": jaxq.Gibbs(jaxq.PowerLaw(1, 0.2), kappa=2)}),
        ("Blackjack-v1", lambda: {"target": jaxq.Double(), "rule": jaxq.ZapZero()}),
        ("CartPole-v1", lambda: {"q": jaxq.MLP((3,)), "rule": jaxq.Zap(block=7)}),
    ],
)
def test_a_loaded_agent_goes_on_as_the_saved_one_does(name, parts, tmp_path):
    agent = jaxq.Agent(name, **parts())
    agent.train(episodes=3)
    agent.save(tmp_path / "agent.npz")
    loaded = jaxq.Agent.load(tmp_path / "agent.npz")
    assert (repr(loaded), loaded.returns) == (repr(agent), agent.returns)
    assert str(play(loaded, agent.env, 50)) == str(play(agent, agent.env, 50))
    assert_array_equal(loaded.theta, agent.theta)
    with pytest.raises(ValueError, match="no environment"):
        loaded.train(steps=1)
    with pytest.raises(ValueError, match="not those that the agent learned in"):
        jaxq.Agent.load(tmp_path / "agent.npz", "FrozenLake-v1")


def test_code_of_ones_own_is_given_again(tmp_path):
    def parts():
        features = jaxq.Linear(lambda x: jnp.kron(jnp.eye(2), jnp.append(x, 1)))
        return {"q": features, "target": Soft(0.5), "rule": jaxq.Optax(optax.adam(0.01))}

    agent, path = jaxq.Agent("CartPole-v1", **parts()), tmp_path / "agent.npz"
    agent.train(steps=100)
    agent.save(path)
    assert_array_equal(jaxq.Agent.load(path, **parts()).theta, agent.theta)
    with pytest.raises(ValueError, match=r"Give it again: Agent.load\(path, env, q=...\)"):
        jaxq.Agent.load(path)
    with pytest.raises(ValueError, match=r"another target: Soft\(temperature=0.5\)"):
        jaxq.Agent.load(path, **parts() | {"target": Soft(2.0)})


def test_a_stored_agent_of_format_1_opens_and_trains_on(tmp_path):
    agent = jaxq.Agent.load(DATA / "agent-v1.npz", Corridor())
    assert (agent.steps, agent.discount, agent.act(11)) == (2000, 0.5, 1)
    assert_allclose(agent.q_values(10), [1.875, np.inf, 1.75], rtol=1e-4)
    assert len(agent.train(episodes=2)) == 2

    with np.load(shutil.copy(DATA / "agent-v1.npz", tmp_path)) as file:
        members = dict(file)
    metadata = json.loads(members["metadata"].item())
    metadata["parts"]["q"]["call"]["class"] = "from_gymnax"
    np.savez(tmp_path / "other.npz", **members | {"metadata": json.dumps(metadata)})
    with pytest.raises(ValueError, match="from_gymnax is not a part"):
        jaxq.Agent.load(tmp_path / "other.npz")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: jaxq.Agent("Pendulum-v1"), "Discrete action.*Box.*ActionWrapper"),
        (lambda _: jaxq.Agent(spaced(spaces.Text(5))), "Text.*ObservationWrapper"),
        (lambda _: jaxq.Agent(spaced(spaces.Box(0, 9, (84, 84))), rule=jaxq.Zap()), "7,056.*MLP"),
        (lambda _: jaxq.Agent(spaced(spaces.Box(1e9, 1e9 + 2, dtype=float))), "too narrow"),
        (lambda _: jaxq.Agent(gymnasium.make_vec("CartPole-v1", 2)), "not a vector"),
        (lambda _: jaxq.Agent(jaxq.mdps.baird()), "use jaxq.q_learning"),
        (lambda _: jaxq.Agent("CartPole-v1", q=jaxq.Tabular()), "TileCoding"),
        (lambda _: jaxq.Agent(Corridor(), target=jaxq.Residual()), "Residual needs a move"),
        (lambda agent: jaxq.q_learning(agent.env), r"jaxq\.Agent\(env\)"),
        (lambda agent: agent.act(agent.env.reset()), r"observation, info = env\.reset"),
        (lambda agent: agent.act(9), r"9 is not in the environment's space.*\(10"),
        (lambda agent: agent.act(10.5), "not in the environment's space"),
        (lambda agent: agent.act(10, action_mask=[0, 0, 0]), "at least one is true"),
        (lambda agent: agent.learn(10, 2, 0, 11, False), "from -1 to 1, not 2"),
        (lambda agent: agent.learn(10, 1, np.nan, 11, False), "reward at step 1 is nan"),
        (lambda agent: agent.train(), "steps= or episodes="),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, words, agent):
    with pytest.raises((TypeError, ValueError), match=words):
        call(agent)
    assert (agent.steps, agent.theta.any()) == (0, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "length", "episodes", "least"),
    [
        ("CartPole-v1", {"steps": 200_000}, 20, 450),
        ("MountainCar-v0", {"steps": 200_000}, 50, -140),
        ("Taxi-v4", {"steps": 20_000}, 500, 7),
    ],
)
def test_the_defaults_learn(name, length, episodes, least):
    agents = [jaxq.Agent(name, seed=seed) for seed in range(3)]
    for agent in agents:
        agent.train(**length)
    assert np.median([agent.evaluate(episodes).mean() for agent in agents]) > least


def test_a_step_of_four_values_is_refused():
    class Old(gymnasium.Wrapper):
        def step(self, action):
            observation, reward, done, _, info = self.env.step(action)
            return observation, reward, done, info

    with pytest.raises(TypeError, match="five values"):
        jaxq.Agent(Old(gymnasium.make("FrozenLake-v1")), rule=jaxq.Watkins()).train(steps=1)
