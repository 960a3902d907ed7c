"""Parts as a user writes them, from public names alone."""

import jax
import jax.numpy as jnp

import jaxq


class Soft(jaxq.Target):
    temperature: float

    def next_value(self, q_values, allowed):
        return -self.temperature * jax.nn.logsumexp(-q_values / self.temperature, where=allowed)


class HeavyBall(jaxq.Rule):
    step_size: float
    decay: float

    def init(self, theta):
        return jnp.zeros_like(theta)

    def update(self, velocity, sample, n):
        velocity = self.decay * velocity + sample.f
        return self.step_size * velocity, velocity


class Logistic(jaxq.Policy):
    sharpness: float

    def probabilities(self, q_values, allowed, **context):
        weights = allowed * jax.nn.sigmoid(-self.sharpness * q_values)
        return weights / weights.sum()


class Dueling(jaxq.QFunction):
    """Q(x, u) = V(x) + an advantage that every state shares."""

    def init(self, key):
        return jnp.zeros(sum(self.shape) - 1)

    def values(self, theta, observation):
        return theta[observation] + jnp.append(0, theta[self.shape[0] :])


class Harmonic(jaxq.Schedule):
    gain: float

    def __call__(self, n):
        return self.gain / (n + 1000)

    def asymptote(self):
        return self.gain, 1.0


def learner(mdp, temperature=0.5, step_size=0.01, sharpness=2.0):
    parts = {"target": Soft(temperature), "rule": HeavyBall(step_size, 0.9)}
    return jaxq.q_learning(mdp, policy=Logistic(sharpness), **parts)


class NStep(jaxq.Target):
    """For a problem with no episodes. It moves the pair of `length` − 1 steps ago."""

    length: int

    def init(self, theta):
        return jnp.zeros((self.length, 2), jnp.int32), jnp.zeros(self.length)

    def observe(self, step, memory):
        t, slot = step.transition, (step.n - 1) % self.length
        pairs, costs = (
            memory[0].at[slot].set(jnp.stack([t.observation, t.action])),
            memory[1].at[slot].set(t.cost),
        )
        return t._replace(extra=step.n), (pairs, costs)

    def terms(self, q, t, memory):
        order = (t.extra + jnp.arange(self.length)) % self.length
        (x, u), costs = memory[0][order[0]], memory[1][order]
        weights = q.discount ** jnp.arange(self.length + 1)
        goal = weights @ jnp.append(costs, q.values(t.next_observation).min())
        is_ready = t.extra >= self.length
        return jaxq.Terms(is_ready * (goal - q.value(x, u)), along=lambda q: q.value(x, u))
