"""`q_learning`: check four choices against a problem and each other, and fill in the defaults."""

from __future__ import annotations

import dataclasses
import functools
import os

import jax
import numpy as np

from jaxq.core import checks
from jaxq.core.keywords import suggesting
from jaxq.core.options import with_usual_options
from jaxq.core.part import is_trusted
from jaxq.core.pytree import differ, is_traced
from jaxq.core.types import Scalar, Tree
from jaxq.logs import Log
from jaxq.mdps import MDP
from jaxq.qlearning.building import logged, sizes, trials
from jaxq.qlearning.directions.outcomes import is_separable, most_outcomes
from jaxq.qlearning.estimator import Asked
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.functions.observed import Observed
from jaxq.qlearning.functions.tabular import Tabular
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.optimistic import Oblivious
from jaxq.qlearning.sources.environment import Environment, FiniteEnvironment, horizon
from jaxq.qlearning.sources.reachability import Support
from jaxq.qlearning.sources.rows import Rows
from jaxq.qlearning.sources.undiscounted import for_totals, has_trap
from jaxq.qlearning.targets.base import Target, innermost
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.sa import RobbinsMonro, Watkins, Zap
from jaxq.sa.learner import Start, abstract_key, shape_of, shared_options
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Traits
from jaxq.tables import is_frame

MAX_ACTORS = 4096


@suggesting
@with_usual_options
def q_learning(
    mdp: MDP | Log | Environment,
    *,
    q: QFunction | None = None,
    policy: Policy | None = None,
    target: Target | None = None,
    rule: Rule | None = None,
    actors: int = 1,
    theta0: Tree = None,
    average_from: int | None = None,
    diverged_above: float | None = None,
) -> QLearner:
    """Build a Q-learner from a problem and four parts, to pass to `run`, `sweep` or `jaxq.theory`.

    In state x, a step draws an action u from `policy`, and sees the cost c and the next state x′.
    `target` forms the temporal difference D, by default c + γ·min Q(x′, ·) − Q(x, u). Then `rule`
    moves the parameters θ of `q`, using the update direction f = D·∇Q(x, u). The learner seeks a θ
    at which f has mean zero, which is the projected Bellman equation (Meyn 2023, section 1).

    Q is in costs, so the best action has the least Q. `help(jaxq)` lists the notation.

    At γ = 1, a model with no terminal outcome is given a time limit if a run could be trapped, and
    `learner.mdp` shows the model that is run. One with both terminal outcomes and a time limit is
    run as it is, so leave θ₀ at 0 in its absorbing states. To sweep over discounts that include 1,
    give the model a time limit, so that every setting has episodes.

    On a log, the error and the theory are those of the counted model, and leave out the log's own
    sampling error. `Traces`, or any target with a memory of its past, follows a random episode to
    its end, so it needs the rows in order.

    A function given as `theta0` must draw with `jax.random`, or every run has the same start. An
    outcome's probability is resolved to 2⁻³¹ and an action's to 2⁻²⁴, and one of 0 is never drawn.

    Args:
        mdp: an `MDP`, a simulator, or a `Log`, whose rows are drawn at random. At γ = 1, an episode
            ends on arriving at an absorbing state that costs nothing.
        q: the function class. The default is `Tabular()`.
        policy: how actions are drawn in training. The default is `Oblivious()`, which is uniform
            over the allowed actions.
        target: the temporal difference. The default is `Greedy()`.
        rule: how f moves θ. The default is `Watkins` for a table, `RobbinsMonro` for linear Q and
            `Zap` for a network, each with its default step size.
        actors: how many copies of the problem move side by side and share θ, up to 4,096. Each has
            its own episode, trace and memories. `Optax` takes the mean f of their transitions, and
            any other rule learns from them in turn. Steps and schedules count transitions.
        theta0: the first θ, as a [d] array or a function of a random key. The default is zero, or a
            network's own random start.
        average_from: also keep the mean of θ over the steps after this one, which is Polyak–Ruppert
            averaging. It is off by default.
        diverged_above: a run whose largest |Q| ends above this is marked diverged. The default is
            1000·(max |cost|/(1−γ) + the largest |Q| at the start). For a simulator it bounds |θ|.
    """
    q = Tabular() if q is None else q
    policy = Oblivious() if policy is None else policy
    target = Greedy() if target is None else target
    checks.instance("q", q, QFunction, "a function class such as jaxq.Linear(features)")
    checks.instance("policy", policy, Policy, "a policy such as jaxq.EpsilonGreedy(0.1)")
    checks.instance("target", target, Target, "a target such as jaxq.Relative()")
    if rule is not None:
        checks.instance("rule", rule, Rule, "a rule such as jaxq.Zap() or jaxq.Optax(optimizer)")
    actors = checks.count("actors", actors, 1, MAX_ACTORS)
    is_own, log = not is_trusted(q, policy, target), mdp if isinstance(mdp, Log) else None
    environment: Environment
    if isinstance(mdp, Log):
        environment, model, policy = logged.source_of(mdp, policy)
    elif isinstance(mdp, MDP):
        environment = FiniteEnvironment.of(model := model_for(target, mdp))
    else:
        _check_source(mdp)
        environment, model = mdp, None
    problem = QLearner(
        mdp=model,
        environment=environment,
        q=q,
        policy=policy,
        target=target,
        rule=Rule(),
        actors=actors if actors > 1 else None,
        **shared_options(theta0, average_from, diverged_above),
    )

    # Where no table gives the sizes that defaults need, a short sample does.
    measured = model is None or (log is not None and logged.reads_numbers(q, log))
    costs = functools.cache(lambda: sizes.cost_size(environment))
    suited = q.for_costs(lambda: costs() * horizon(environment.discount)) if measured else q
    joined = _joined(problem._replace(q=suited), log)
    traits = traits_of(joined)
    rule = _default_rule(traits) if rule is None else rule
    if rule.score_decay is not None and {"oblivious", "piecewise constant"} & policy.claims:
        raise ValueError(
            "Zap's score= needs a policy with a derivative in θ. Use Gibbs or TamedGibbs, or "
            "leave out score."
        )
    given = mdp if isinstance(mdp, MDP) and mdp.episodic and model is not mdp else None
    asked = Asked(given, q, target, rule, problem.diverged_above)
    learner = unsized = joined._replace(rule=rule.bind(traits), asked=asked)
    if measured and _needs_feature_size(learner, rule):
        size = sizes.feature_size(learner.q, environment)
        learner = learner._replace(rule=rule.bind(traits_of(learner, size)))
    sized = model is None and (suited is not q or learner is not unsized)
    if sized and diverged_above is None and not is_traced(costs()) and costs() > 1000:
        learner = learner._replace(diverged_above=1e8 * costs())
    if diverged_above is None and model and target.objective == "total" and has_trap(model):
        # Q is right to grow there, and does so at about the rate at which costs are paid.
        learner = learner._replace(diverged_above=1e10 * float(abs(model.costs).max()))
    _check_memory(learner)
    if is_own or not is_trusted(rule):
        learner.try_a_step()
        trials.check_next_value(learner)
    return learner


def _joined(problem: QLearner, log: Log | None) -> QLearner:
    """With the function class, the policy and the target bound to the source, and tried."""
    q, environment, model, start = problem.q, problem.environment, problem.mdp, problem.theta0
    numeric = log is not None and logged.reads_numbers(q, log)
    q = for_log(q, log, start) if log and numeric else _fitted(q, environment, model, start)
    _check_start(start, q, problem.target.estimates)
    q = Ensemble.of(q, checks.count("the target's estimates", problem.target.estimates))
    learner = problem._replace(
        q=q,
        policy=problem.policy.bind(environment, model),
        target=problem.target.bind(q, environment, model),
    )
    trials.check_function_class(learner)
    trials.check_policy(learner)
    learner = learner._replace(needs=trials.needs_of(learner))
    return logged.completed(learner, log) if log else learner


def model_for(target: Target, mdp: MDP) -> MDP:
    """The model as a learner with this target runs it."""
    return for_totals(mdp) if target.objective == "total" else mdp


def for_log(q: QFunction, log: Log, theta0: Start = None) -> QFunction:
    """The class bound to a log. It takes a state's index, or where there is none, its numbers."""
    if log.state_names is not None and not logged.reads_numbers(q, log):
        return _fitted(q, Rows.of(log, np.ones(log.visits.shape, bool)), None, theta0)
    inner = _fitted(q, Rows.of(log, None), None, theta0)
    if log.state_names is None:
        return inner
    return Observed(inner, log.observations, dimension=inner.dimension, shape=log.visits.shape)


def _check_source(source: object) -> None:
    if is_frame(source) or isinstance(source, str | os.PathLike):
        raise TypeError(
            "mdp must be a jaxq.MDP, a jaxq.Log or a simulator. Read a table of logged steps with "
            "jaxq.Log, and a model with jaxq.mdps.load. For a Gymnasium id, use jaxq.Agent."
        )
    if hasattr(source, "observation_space") and hasattr(source, "unwrapped"):
        raise TypeError(
            "A Gymnasium environment cannot be compiled. Learn from it with jaxq.Agent(env), or "
            "if it has a table of its moves, pass jaxq.mdps.from_gymnasium(env)."
        )
    checks.instance("mdp", source, Environment, "a jaxq.MDP (see jaxq.mdps), a Log or a simulator")


def _check_memory(learner: QLearner) -> None:
    target = learner.target
    if (
        learner.actors
        and not target.shares_memory
        and type(innermost(target)).learned is not Target.learned
    ):
        raise ValueError(
            f"{type(target).__name__} reports values from its memory, and each actor would have "
            "its own. Give it shares_memory = True, or leave out actors."
        )


def _check_start(theta0: Start, single: QFunction, estimates: int) -> None:
    shape = (single.dimension,) if theta0 is None else shape_of(theta0)
    if shape not in ((single.dimension,), (single.dimension * estimates,)):
        order = ", the allowed pairs by state and then action" * single.traits(None).tabular
        raise ValueError(f"theta0 must have shape [{single.dimension}]{order}, not {list(shape)}.")


def _fitted(q: QFunction, environment: Environment, mdp: MDP | None, theta0: Start) -> QFunction:
    states = environment.num_states if mdp is None else mdp.num_states
    q = q._replace(shape=(states, environment.num_actions)).bind(environment, mdp)
    if q.dimension:
        return q
    shape = jax.eval_shape(q.init, abstract_key()).shape
    shape = shape_of(theta0) if shape == (0,) and theta0 is not None else shape
    if len(shape) != 1 or shape == (0,):
        raise ValueError(
            f"{type(q).__name__} needs a flat θ of known length. Pass theta0= of shape [d], or "
            "give it init(self, key), which returns one."
        )
    return q._replace(dimension=shape[0])


def _needs_feature_size(learner: QLearner, rule: Rule) -> bool:
    """Whether the class does not know its own, and some default of the rule depends on it."""
    traits = learner.q.traits(None)
    if traits.tabular or not traits.linear or is_traced(traits.feature_scale):
        return False
    return bool(traits.feature_scale == 1) and differ(
        learner.rule, rule.bind(traits_of(learner, 2.0))
    )


def traits_of(learner: QLearner, feature_size: Scalar = 1.0) -> Traits:
    mdp, tried, needs = learner.mdp, learner.policy.support(), learner.needs
    source = learner.environment
    known = mdp is not None and not is_traced(mdp.probabilities, mdp.initial, tried)
    traits = learner.q.traits(Support(mdp, tried) if mdp is not None and known else None)
    traits = dataclasses.replace(
        traits,
        feature_scale=traits.feature_scale * feature_size,
        horizon=horizon(learner.environment.discount),
        rank_one=traits.rank_one and not needs.ridge,
        spread=needs.along or needs.keep or needs.ridge,
        continuing=isinstance(source, FiniteEnvironment) and not source.has_episodes,
        transitions=most_outcomes(learner.q, mdp)
        if traits.tabular and is_separable(learner.target)
        else None,
        sample_cost=learner.environment.sample_cost,
    )
    return learner.target.traits(traits, learner.environment.discount)


def _default_rule(traits: Traits) -> Rule:
    if traits.tabular:
        return Watkins(compensated=True)
    return RobbinsMonro(compensated=True) if traits.linear else Zap()
