"""Decision problems as simulators, each with a rule of thumb and, where it is known, its optimum.

One with no ends is scored by its cost per step, and any other by an episode's discounted cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxq


class Decision(NamedTuple):
    simulator: jaxq.Simulator
    rule_of_thumb: Callable
    optimum: float | None = None
    longest: int | None = None  # of an episode

    def cost(self, choose: Callable) -> jax.Array:
        source, count = self.simulator, self.longest or 4000

        def path(key):
            def move(carry, key):
                x, weight = carry
                x, cost, ends = source.step(x, choose(x), key)
                kept = source.discount * (1 - ends) if self.longest else 1
                return (x, weight * kept), weight * cost

            first, *_ = keys = jax.random.split(key, 2)
            start = source.reset(first), jnp.float32(1)
            costs = jax.lax.scan(move, start, jax.random.split(keys[1], count))[1]
            return costs.sum() if self.longest else costs[200:].mean()

        keys = jax.random.split(jax.random.key(7), 100_000 if self.longest else 256)
        return jax.vmap(path)(keys).mean()


def drawn(chances: np.ndarray, key: jax.Array) -> jax.Array:
    return jnp.sum(np.cumsum(chances, dtype="float32") < jax.random.uniform(key))


def inventory(lead, penalty, room, level, optimum, demands=None) -> Decision:
    """Lost sales. Holding a unit costs 1 a period. The optima are those of Zipkin (2008)."""
    chances = stats.poisson.pmf(np.arange(20), 5) if demands is None else demands

    def step(pipeline, order, key):
        surplus = pipeline[0] - drawn(chances, key)
        kept = surplus.clip(0)
        moved = jnp.roll(pipeline, -1).at[-1].set(order).at[0].add(kept)
        return moved, jnp.where(surplus < 0, -penalty, 1.0) * surplus, False

    simulator = jaxq.Simulator(
        lambda key: jnp.array([5] * lead),
        step,
        num_actions=15,
        discount=0.95,
        allowed=lambda pipeline: pipeline.sum() + jnp.arange(15) <= room,
    )
    return Decision(simulator, lambda pipeline: (level - pipeline.sum()).clip(0, 14), optimum)


def routing(arrivals, services, optimum=None) -> Decision:
    """An arrival joins one of the queues, which each hold 10, or is refused at a cost of 20."""
    count = len(services)

    def step(queues, action, key):
        event = jnp.arange(count + 1) == drawn(np.array([arrivals, *services])[:-1], key)
        joins = event[0] & (jnp.arange(count) == action) & (queues < 10)
        cost = queues.sum() + jnp.where(event[0] & ~joins.any(), 20.0, 0.0)
        return (queues + joins - event[1:]).clip(0), cost, False

    empty = jnp.zeros(count, int)
    simulator = jaxq.Simulator(lambda key: empty, step, num_actions=count + 1, discount=0.99)
    return Decision(simulator, jnp.argmin, optimum)


def storage() -> Decision:
    """A battery sells, waits or buys, at a price that follows the hour and a lasting noise."""

    def price(state):
        return 50 + state[1] + 20 * jnp.sin(2 * jnp.pi * state[2] / 24)

    def step(state, action, key):
        level, noise, hour = state
        flow = (level + 2 * action - 2).clip(1, 9) - level
        after = [level + flow, 0.8 * noise + 6 * jax.random.normal(key), (hour + 1) % 24]
        return jnp.stack(after), price(state) * flow * 0.95 ** -jnp.sign(flow), False

    half = jnp.array([5.0, 0, 0])
    simulator = jaxq.Simulator(lambda key: half, step, num_actions=3, discount=0.99)
    return Decision(simulator, lambda x: jnp.digitize(-price(x), jnp.array([-60, -40])), -11.56)


def option(payoff, start, dates, years, rate, dividend, optimum) -> Decision:
    """Action 1 exercises it. Each asset has a volatility of 0.2. The rule waits to the end."""
    dt = years / dates

    def step(state, action, key):
        prices, date = state[:-1], state[-1]
        shocks = 0.2 * dt**0.5 * jax.random.normal(key, prices.shape)
        after = jnp.append(prices * jnp.exp((rate - dividend - 0.02) * dt + shocks), date + 1)
        ends = (action > 0) | (date == dates)
        return after, -payoff(prices).clip(0) * ends, ends

    first, discount = jnp.array([*start, 0.0]), float(np.exp(-rate * dt))
    simulator = jaxq.Simulator(lambda key: first, step, num_actions=2, discount=discount)
    return Decision(simulator, lambda state: 0, optimum, dates + 1)


def pricing(stock=15, periods=40) -> Decision:
    """Each period one buyer takes a unit with the chance exp(−price/4). γ = 1."""
    prices = np.arange(1.0, 11)
    chances, values = np.exp(-prices / 4), np.zeros(stock + 1)
    for _ in range(periods):
        values[1:] += (chances * (prices - np.diff(values)[:, None])).max(1)

    def step(state, action, key):
        sold = jax.random.uniform(key) < jnp.asarray(chances)[action]
        state = state - jnp.array([sold, 1])
        return state, -(action + 1.0) * sold, state.min() == 0

    first = jnp.array([stock, periods])
    simulator = jaxq.Simulator(lambda key: first, step, num_actions=10, discount=1)
    return Decision(simulator, lambda state: 3, -values[-1], periods)


# The put's value is that of Longstaff and Schwartz (2001), and value iteration gave the next two.
TUNED_ON = {
    "inventory2": inventory(2, 9, 26, 19, 6.09),
    "inventory4": inventory(4, 9, 36, 28, 6.84),
    "put": option(lambda s: 40 - s[0], [36.0], 50, 1, 0.06, 0, -4.478),
    "queues": routing(0.47, [0.35, 0.18], 3.85),
    "battery": storage(),
}
# The call's value is that of Andersen and Broadie (2004).
UNSEEN = {
    "inventory3": inventory(3, 4, 28, 20, 4.60),
    "call on two": option(lambda s: s.max() - 100, [100.0, 100.0], 9, 3, 0.05, 0.1, -13.902),
    "pricing": pricing(),
    "three queues": routing(0.46, [0.27, 0.18, 0.09]),
}
