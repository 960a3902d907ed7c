"""CPU seconds until a greedy policy first reaches a score: python scripts/bench/peers.py PEER

The peers are jaxq, pqn and dqn. The last needs `pip install stable-baselines3`, and nothing of JAX.
Neither compiling nor judging is counted. A policy is judged on 20 episodes, each 5,120 steps or so.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator

GOALS = {"CartPole-v1": 495, "Acrobot-v1": -90, "MountainCar-v0": -110}
Progress = Iterator[tuple[int, float, float]]  # steps, CPU seconds and the score

ZOO = {  # the RL Baselines3 Zoo's, each tuned to its task, with two layers of 256
    "CartPole-v1": (50_000, 2.3e-3, 64, 100_000, 1000, 0.99, 10, 256, 128, 0.16, 0.04),
    "Acrobot-v1": (100_000, 6.3e-4, 128, 50_000, 0, 0.99, 250, 4, -1, 0.12, 0.1),
    "MountainCar-v0": (120_000, 4e-3, 128, 10_000, 1000, 0.98, 600, 16, 8, 0.2, 0.07),
}
ZOO_NAMES = """learning_rate batch_size buffer_size learning_starts gamma target_update_interval
    train_freq gradient_steps exploration_fraction exploration_final_eps""".split()


def dqn(task: str, seed: int) -> Progress:
    import gymnasium
    import torch
    from stable_baselines3 import DQN
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    torch.set_num_threads(1)
    (total, *values), seconds = ZOO[task], 0.0
    settings = dict(zip(ZOO_NAMES, values, strict=True), policy_kwargs={"net_arch": [256, 256]})
    model, judge = DQN("MlpPolicy", task, seed=seed, **settings), Monitor(gymnasium.make(task))
    judge.reset(seed=0)
    for stop in range(5120, total + 5120, 5120):
        began = time.process_time()
        model.learn(  # ε follows the whole run's length, so a callback stops it
            total - model.num_timesteps,
            lambda *_, stop=stop: model.num_timesteps < stop,
            reset_num_timesteps=False,
        )
        seconds += time.process_time() - began
        yield model.num_timesteps, seconds, evaluate_policy(model, judge, 20)[0]


def pqn(task: str, seed: int) -> Progress:
    """After Gallici and others (2024), at PureJaxQL's settings for classic control."""
    import flax.linen as nn
    import gymnax
    import jax
    import jax.numpy as jnp
    import optax

    actors, length, epochs, batches, trace, total = 32, 64, 4, 16, 0.95, 500_000
    rounds, (env, settings) = total // (actors * length), gymnax.make(task)
    hidden = [x for _ in range(2) for x in (nn.Dense(256), nn.LayerNorm(), nn.relu)]
    net = nn.Sequential([*hidden, nn.Dense(env.num_actions)])
    rate = optax.linear_schedule(1e-4, 0, rounds * epochs * batches)
    optimizer = optax.chain(optax.clip_by_global_norm(10), optax.radam(rate))

    def started(key, count):
        return jax.vmap(env.reset, (0, None))(jax.random.split(key, count), settings)

    def play(params, places, epsilon, key, steps):
        def move(places, key):
            (x, inner), (one, two, three) = places, jax.random.split(key, 3)
            q = net.apply(params, x)
            random = jax.random.randint(one, (len(x),), 0, env.num_actions)
            u = jnp.where(jax.random.uniform(two, (len(x),)) < epsilon, random, q.argmax(1))
            keys = jax.random.split(three, len(x))
            y, inner, reward, *ends, _ = jax.vmap(env.step, (0, 0, 0, None))(
                keys, inner, u, settings
            )
            return (y, inner), (x, u, reward, jnp.any(jnp.stack(ends), 0), q.max(1))

        return jax.lax.scan(move, places, jax.random.split(key, steps))

    def one_round(params, memory, places, index, key):
        epsilon, (key, order) = jnp.maximum(1 - 4 * index / rounds, 0.2), jax.random.split(key)
        places, (x, u, reward, ended, value) = play(params, places, epsilon, key, length)
        last = net.apply(params, places[0]).max(1)

        def back(later, row):
            reward, ended, value = row
            goal = 0.1 * reward + 0.99 * ~ended * (trace * later[0] + (1 - trace) * later[1])
            return (goal, value), goal

        goals = jax.lax.scan(back, (last, last), (reward, ended, value), reverse=True)[1]
        x, u, goals = (each.reshape(actors * length, *each.shape[2:]) for each in (x, u, goals))

        def fit(carry, rows):
            def loss(params):
                q = net.apply(params, x[rows])[jnp.arange(len(rows)), u[rows]]
                return optax.l2_loss(q, goals[rows]).mean()

            change, memory = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], change), memory), None

        rows = jax.vmap(lambda key: jax.random.permutation(key, len(u)))(
            jax.random.split(order, epochs)
        )
        return *jax.lax.scan(fit, (params, memory), rows.reshape(epochs * batches, -1))[0], places

    @jax.jit
    def score(params, key):
        _, _, reward, ended, _ = play(params, started(key, 20), 0, key, 500)[1]
        return (reward * (ended.cumsum(0) == ended)).sum(0).mean()

    first, second, *keys = jax.random.split(jax.random.key(seed), rounds + 2)
    places = started(first, actors)
    params = net.init(second, places[0])
    carry, seconds = (params, optimizer.init(params), places), 0.0
    compiled = jax.jit(one_round)
    compiled(*compiled(*carry, 0, first), 0, first)[2][0].block_until_ready()
    for index, key in enumerate(keys):
        began = time.process_time()
        carry = jax.block_until_ready(compiled(*carry, index, key))
        seconds += time.process_time() - began
        if index % 3 == 2:
            yield (index + 1) * actors * length, seconds, float(score(carry[0], jax.random.key(0)))


def ours(task: str, seed: int) -> Progress:
    """Each length is a whole call of `run`, from its start."""
    from networks import simulator

    import jaxq

    learner = jaxq.q_learning(simulator(task))
    jaxq.run(learner, steps=16)
    for steps in range(5120, 102_401, 5120):
        began = time.process_time()
        theta = jaxq.run(learner, steps=steps, seed=seed, progress=False).theta_average
        seconds = time.process_time() - began
        yield steps, seconds, jaxq.greedy_returns(learner, theta, episodes=20).mean()


def verdict(progress: Progress, goal: float) -> str:
    for steps, seconds, score in progress:
        found = f"{score:.0f} at {steps:,} steps and {seconds:.1f} s"
        if score >= goal:
            return f"reached {found}"
    return f"missed, with {found}"


if __name__ == "__main__":
    peers = {"jaxq": ours, "pqn": pqn, "dqn": dqn}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=list(peers))
    parser.add_argument("--only", nargs="+", choices=list(GOALS), default=list(GOALS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for task, seed in itertools.product(options.only, range(options.seeds)):
        print(f"{task}, seed {seed}:", verdict(peers[options.peer](task, seed), GOALS[task]))
