"""From the options that `learn` and `diagnose` share to a learner."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from jaxq.cli.arguments import UsageError
from jaxq.cli.budget import budget
from jaxq.cli.model import Model
from jaxq.cli.report import tell
from jaxq.engine.batches.checkpoint import holds, stored_runs
from jaxq.mdps import MDP
from jaxq.mdps.formats import check_bytes
from jaxq.qlearning import MLP, EpsilonGreedy, Gibbs, Linear, Novelty, Oblivious, Policy, TamedGibbs
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.recipes import make_learner
from jaxq.qlearning.sources.reachability import with_restarts
from jaxq.qlearning.sources.undiscounted import with_endings
from jaxq.sa import PowerLaw, ZapZero

_DEFAULT_EPSILON, _DEFAULT_KAPPA = 0.1, 1000.0


class Learners:
    """A model's learners, one for each ε. An ε of None leaves the policy to the algorithm."""

    def __init__(self, model: Model, options: argparse.Namespace) -> None:
        self.epsilons = epsilons_of(options)
        if model.average and options.discount not in (None, 1):
            tell("warning: average-cost has no discount, so --discount is not used.")
        self.model, self.options = model, options
        self.mdp, self.q = _as_learned(model.mdp, options), _function_class(model, options)
        options.algorithm = options.algorithm or self._default_algorithm()

    def _default_algorithm(self) -> str:
        """Zap gets more from a second than Watkins does, once there is time for a few solves."""
        options = self.options
        if options.hidden:
            return "zap"  # a network's default rule
        if self.q or chosen_step_size(options) or options.average_from is not None:
            return "watkins"
        if options.checkpoint and stored_runs(options.checkpoint):
            begun = holds(options.checkpoint, [self._learner("watkins", x) for x in self.epsilons])
            return "watkins" if begun else "zap"
        afforded = budget(self._learner("zap", self.epsilons[0]))
        return "zap" if afforded.steps >= afforded.needed else "watkins"

    def __call__(self, epsilon: float | None) -> QLearner:
        return self._learner(self.options.algorithm, epsilon)

    def _learner(self, name: str, epsilon: float | None) -> QLearner:
        options, policy = self.options, chosen_policy(self.options, epsilon)
        parts = {"q": self.q, "policy": policy, "average_from": options.average_from}
        learner = make_learner(name, self.mdp, **parts)
        if (step_size := chosen_step_size(options)) is None:
            return learner
        # Pairs far from the start are rarely visited, and undamped the centred form drifts.
        is_damped = isinstance(learner.rule, ZapZero) and self.mdp.episodic
        settings = {"step_size": step_size} | ({"regularization": 0.02} if is_damped else {})
        return make_learner(name, self.mdp, rule=type(learner.rule)(**settings), **parts)

    def notes(self) -> list[str]:
        limit = self.mdp.time_limit
        if self.options.time_limit or limit == self.model.mdp.time_limit:
            return []
        return [f"A run could leave some states for ever, so it restarts every {limit:,} steps."]


def epsilons_of(options: argparse.Namespace) -> list[float | None]:
    if options.policy == "uniform" and options.epsilon:
        raise UsageError("--policy uniform has no epsilon: leave out one of the two.")
    if options.kappa is not None and options.policy not in ("gibbs", "tamed-gibbs"):
        raise UsageError("--kappa needs --policy gibbs or --policy tamed-gibbs.")
    given = list(dict.fromkeys(x for listed in options.epsilon or () for x in listed))
    return given or [None if options.policy in (None, "uniform") else _DEFAULT_EPSILON]


def chosen_policy(options: argparse.Namespace, epsilon: float | None) -> Policy | None:
    name, kappa = options.policy, options.kappa
    if epsilon is None:
        return Oblivious() if name == "uniform" else None
    if name in (None, "epsilon-greedy"):
        return EpsilonGreedy(epsilon)
    if name == "novelty":
        return Novelty(epsilon)
    kind = Gibbs if name == "gibbs" else TamedGibbs
    return kind(epsilon, kappa=_DEFAULT_KAPPA if kappa is None else kappa)


def chosen_step_size(options: argparse.Namespace) -> PowerLaw | None:
    if options.gain is None and options.power is None:
        return None
    return PowerLaw(options.gain or 1, 1 if options.power is None else options.power, 1)


def _as_learned(mdp: MDP, options: argparse.Namespace) -> MDP:
    if options.time_limit is not None:
        return mdp._replace(time_limit=options.time_limit)
    if not mdp.episodic and options.algorithm not in ("relative", "average-cost"):
        mdp = with_endings(mdp)
    return with_restarts(mdp)


def _function_class(model: Model, options: argparse.Namespace) -> Linear | MLP | None:
    if options.hidden:
        return MLP(hidden=options.hidden)
    if options.features is None:
        return None
    if options.features != "own":
        return Linear(_read_features(Path(options.features).expanduser()))
    if model.features is None:
        raise UsageError(
            f"{model.name} has no features of its own; baird, no-solution and two-solutions do. "
            "Give --features a .npy file."
        )
    return Linear(model.features)


def _read_features(path: Path) -> np.ndarray:
    check_bytes(path.stat().st_size, str(path))
    try:  # mapped, so that a header which claims too much allocates nothing
        features = np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        raise ValueError(
            f"{path} is not an array of numbers [S, A, d] as numpy.save writes it ({error})."
        ) from error
    if features.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {features.dtype}, but features are real numbers.")
    return features
