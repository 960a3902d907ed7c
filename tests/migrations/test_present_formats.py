"""Files of checkpoints 4 and agents 2, with the θ that each run went on to when it was stored."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxq

DATA = Path(__file__).parent / "data"
LINE = jaxq.Simulator(
    lambda key: jax.random.uniform(key),
    lambda x, u, key: (jax.random.uniform(key), x * u + 1, x > 0.9),
    num_actions=2,
    discount=0.9,
)
LEARNERS = {
    "actors": lambda: jaxq.q_learning(
        jaxq.mdps.six_state(), target=jaxq.Traces(0.5), actors=4, average_from=8
    ),
    "replay": lambda: jaxq.q_learning(
        LINE, q=jaxq.MLP((4,)), rule=jaxq.GaussNewton(), replay=jaxq.Replay(64, batch=16)
    ),
}


def assert_as_stored(theta, path):
    wanted = np.load(DATA / path)
    np.testing.assert_allclose(theta, wanted, atol=1e-3 * abs(wanted).max())


@pytest.mark.parametrize("name", LEARNERS)
def test_a_checkpoint_carries_on(name, tmp_path):
    shutil.copytree(DATA / "checkpoints-4" / name, tmp_path, dirs_exist_ok=True)
    result = jaxq.run(LEARNERS[name](), steps=128, checkpoint=tmp_path)
    assert_as_stored(result.theta_average, f"checkpoints-4/{name}.npy")


def test_an_agent_with_the_default_network_carries_on():
    agent = jaxq.Agent.load(DATA / "agents-2" / "network.npz", "CartPole-v1")
    for x in np.linspace(-0.1, 0.1, 16).reshape(4, 4):
        agent.learn(x, 1, 1.0, -x, False)
    assert agent.steps == 104
    assert_as_stored(agent.theta, "agents-2/network.npy")
