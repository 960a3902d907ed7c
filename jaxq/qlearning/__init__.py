"""Q-learning: function classes, policies, targets, and the learner that joins them."""

from jaxq.qlearning.building.build import q_learning
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.functions.linear import Linear
from jaxq.qlearning.functions.networks import MLP, Nonlinear
from jaxq.qlearning.functions.standardized import Standardized
from jaxq.qlearning.functions.tabular import Tabular
from jaxq.qlearning.functions.tiles import TileCoding
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.novelty import Novelty
from jaxq.qlearning.policies.optimistic import EpsilonGreedy, Gibbs, Oblivious, TamedGibbs
from jaxq.qlearning.policies.persistent import Persistent
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.rollouts import greedy_policy, greedy_returns
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.qlearning.sources.simulators import Simulator, from_gymnax
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.advantage import Advantage
from jaxq.qlearning.targets.base import Target, Terms
from jaxq.qlearning.targets.double import Double
from jaxq.qlearning.targets.evaluate import Evaluate
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.qlearning.targets.maxmin import Maxmin
from jaxq.qlearning.targets.on_policy import ExpectedSarsa, OnPolicy, Sarsa
from jaxq.qlearning.targets.regularized import Regularized
from jaxq.qlearning.targets.relative import AverageCost, Relative
from jaxq.qlearning.targets.residual import Residual
from jaxq.qlearning.targets.soft import Soft
from jaxq.qlearning.targets.target_network import TargetNetwork
from jaxq.qlearning.targets.traces import Traces

__all__ = [
    "MLP",
    "Advantage",
    "AverageCost",
    "Double",
    "Environment",
    "EpsilonGreedy",
    "Evaluate",
    "ExpectedSarsa",
    "Gibbs",
    "Greedy",
    "Linear",
    "Maxmin",
    "Nonlinear",
    "Novelty",
    "Oblivious",
    "OnPolicy",
    "Persistent",
    "Policy",
    "QFunction",
    "Reader",
    "Regularized",
    "Relative",
    "Replay",
    "Residual",
    "Sarsa",
    "Simulator",
    "Soft",
    "Standardized",
    "Step",
    "Tabular",
    "TamedGibbs",
    "Target",
    "TargetNetwork",
    "Terms",
    "TileCoding",
    "Traces",
    "Transition",
    "from_gymnax",
    "greedy_policy",
    "greedy_returns",
    "q_learning",
]
