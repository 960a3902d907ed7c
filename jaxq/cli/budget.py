"""The default steps and runs of `jaxq learn`.

They follow from the model and the algorithm, never from a clock, so that a command takes the same
steps on every machine and can carry on from its checkpoint.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import horizon
from jaxq.sa import GQ, PolSA, RobbinsMonro, Speedy, Watkins, Zap, ZapZero

SECONDS = 25  # at most, by `step_seconds`
MOST_RUNS, FEWEST_RUNS = 8, 2


class Budget(NamedTuple):
    """`needed` is the fewest steps that could suit the model, whatever they cost."""

    steps: int
    runs: int
    needed: int


def budget(learner: QLearner) -> Budget:
    mdp = learner.mdp
    assert mdp is not None
    # Zap's sparse form solves about once in as many steps as it has room for transitions.
    size = max(mdp.num_pairs, _room(learner) / 32)
    ample = max(1e6, 1000 * size)
    if mdp.probabilities.shape[-1] > 1 and not isinstance(learner.rule, Zap):
        # A scalar gain grows with the horizon, and so does the noise that it has to average out.
        ample = max(ample, 5e4 * float(horizon(mdp.discount)))
    affordable = SECONDS / step_seconds(learner)
    runs = MOST_RUNS if ample * MOST_RUNS <= affordable else FEWEST_RUNS
    return Budget(_round(min(ample, affordable / runs)), runs, _round(300 * size))


def step_seconds(learner: QLearner) -> float:
    """Roughly, from the entries that a step sweeps. A large matrix would else take days."""
    d, rule, needs = learner.q.dimension, learner.rule, learner.needs
    if _room(learner):
        return 2.5e-7
    plain = isinstance(rule, Watkins | RobbinsMonro | Speedy | GQ)
    clocked = isinstance(rule, ZapZero) and rule.form == "clocked"
    if isinstance(rule, Zap | PolSA):
        entries = d * d
    elif learner.q.traits(None).tabular and (plain or clocked):
        # An offset, a trace and a ridge each touch the whole table.
        entries = d * (learner.target.objective != "total" or needs.keep or needs.ridge)
    else:
        entries = 10 * d
    return 3e-8 + 3e-10 * entries


def _room(learner: QLearner) -> int:
    return getattr(getattr(learner.rule, "form", None), "room", 0)


def _round(steps: float) -> int:
    """Down to one significant digit, forgiving the rounding of 1/(1−γ)."""
    steps = max(steps, 1) * 1.001
    unit = 10 ** int(math.log10(steps))
    return int(steps // unit) * unit
