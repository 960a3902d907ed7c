"""`q_learning`: check four choices against a problem and each other, and fill in the defaults."""

from __future__ import annotations

import dataclasses
import functools
import os

import numpy as np

from jaxq.core import checks
from jaxq.core.keywords import suggesting
from jaxq.core.options import with_usual_options
from jaxq.core.part import is_trusted
from jaxq.core.pytree import differ, is_traced
from jaxq.core.types import Scalar, Tree
from jaxq.logs import Log
from jaxq.mdps import MDP
from jaxq.qlearning.building import defaults, logged, sizes, trials
from jaxq.qlearning.building.defaults import Choices
from jaxq.qlearning.directions.outcomes import is_separable, most_outcomes
from jaxq.qlearning.estimator import Asked, Call
from jaxq.qlearning.functions.base import QFunction, sized
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.functions.observed import Observed
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.base import Policy, has_memory
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.sources.environment import Environment, FiniteEnvironment, horizon
from jaxq.qlearning.sources.reachability import Support
from jaxq.qlearning.sources.rows import Rows
from jaxq.qlearning.sources.undiscounted import for_totals, has_trap
from jaxq.qlearning.targets.base import Target, innermost
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.sa.learner import Start, shape_of, shared_options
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
    actors: int | None = None,
    replay: Replay | bool | None = None,
    theta0: Tree = None,
    average_from: int | str | None = None,
    diverged_above: float | None = None,
) -> QLearner:
    """Build a Q-learner from a problem and four parts, to pass to `run`, `sweep` or `jaxq.theory`.

    In state x, a step draws an action u from `policy`, and sees the cost c and the next state x′.
    `target` forms the temporal difference D, by default c + γ·min Q(x′, ·) − Q(x, u). Then `rule`
    moves the parameters θ of `q`, using the update direction f = D·∇Q(x, u). The learner seeks a θ
    at which f has mean zero, which is the projected Bellman equation (Meyn 2023, section 1).

    Q is in costs, so the best action has the least Q. `help(jaxq)` lists the notation.

    A simulator with no `q` gets a network's defaults: `Standardized` around a normalised `MLP`,
    `GaussNewton`, `Replay()`, 16 actors, `Persistent()`, `Advantage()` and a recent average. So
    does a named network under `GaussNewton`, or one of over 1,024 weights with no rule. Act by
    `theta_average`, which is much steadier than the last θ. Printing a learner shows its parts.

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
        q: the function class. The default is `Tabular()` where the states are listed.
        policy: how actions are drawn in training. The default is `Oblivious()`, which is uniform
            over the allowed actions.
        target: the temporal difference. The default is `Greedy()`.
        rule: how f moves θ. The default is `Watkins` for a table, `RobbinsMonro` for linear Q and
            `Zap` for a network of up to 1,024 weights, each with its default step size.
        actors: how many copies of the problem move side by side and share θ, up to 4,096. Each has
            its own episode, trace and memories. `Optax` takes the mean f of their transitions, and
            any other rule learns from them in turn. Steps and schedules count transitions.
        replay: a `Replay`, to learn from batches of past transitions; or False for none.
        theta0: the first θ, as a [d] array or a function of a random key. The default is zero, or a
            network's own random start.
        average_from: also keep the mean of θ over the steps after this one, which is Polyak–Ruppert
            averaging. With "recent" it leans on the last eighth of the steps so far.
        diverged_above: a run whose largest |Q| ends above this is marked diverged. The default is
            1000·(max |cost|/(1−γ) + the largest |Q| at the start). For a simulator it bounds |θ|.
    """
    given = Choices(q, policy, target, rule, actors, replay, average_from)
    _check_kinds(given)
    is_own, log = (
        not is_trusted(*filter(None, (q, policy, target))),
        mdp if isinstance(mdp, Log) else None,
    )
    environment: Environment
    if isinstance(mdp, Log):
        environment, model, policy = logged.source_of(mdp, policy)
    elif isinstance(mdp, MDP):
        environment = FiniteEnvironment.of(model := model_for(target or Greedy(), mdp))
    else:
        _check_source(mdp)
        environment, model = mdp, None
    choices = given._replace(policy=policy)
    is_numeric = log is not None and q is not None and logged.reads_numbers(q, log)
    read = (Rows.of(log, None), None) if log and is_numeric else (environment, model)
    if replays := defaults.wants_network_defaults(q, rule, *read):
        is_listed = bool(model or environment.num_states)
        choices = defaults.for_networks(choices, environment, is_listed, theta0 is not None)
    q, policy, target, rule, actors, replay, average_from = defaults.plain(choices)
    assert q is not None and policy is not None and target is not None  # noqa: PT018
    actors = checks.count("actors", actors, 1, MAX_ACTORS)
    recent = isinstance(average_from, str) and average_from == "recent"
    problem = QLearner(
        mdp=model,
        environment=environment,
        q=q,
        policy=policy,
        target=target,
        rule=Rule(),
        actors=actors if actors > 1 else None,
        recent=recent or None,
        **shared_options(theta0, 0 if recent else average_from, diverged_above),
    )

    # Where no table gives the sizes that defaults need, a short sample does.
    measured = model is None or (log is not None and logged.reads_numbers(q, log))
    costs = functools.cache(lambda: sizes.cost_size(environment))
    suited = q.for_costs(lambda: costs() * horizon(environment.discount)) if measured else q
    joined = _joined(problem._replace(q=suited), log)
    if replays and replay is None and not _against_replay(joined, rule):
        replay = Replay()
    if isinstance(replay, Replay):
        joined = _with_replay(joined, replay, rule, log)
    traits = traits_of(joined)
    rule = defaults.rule_for(traits) if rule is None else rule
    if rule.score_decay is not None and {"oblivious", "piecewise constant"} & policy.claims:
        raise ValueError(
            "Zap's score= needs a policy with a derivative in θ. Use Gibbs or TamedGibbs, or "
            "leave out score."
        )
    unmarked = mdp if isinstance(mdp, MDP) and mdp.episodic and model is not mdp else None
    options: dict[str, Tree] = given._asdict() | {
        "theta0": theta0,
        "diverged_above": diverged_above,
    }
    call = Call(functools.partial(q_learning, mdp, **options))
    is_new = replays and given.q is not None and given.rule is None
    asked = Asked(unmarked, q, target, rule, problem.diverged_above, call if is_new else None)
    learner = unsized = joined._replace(rule=rule.bind(traits), asked=asked)
    if measured and _needs_feature_size(learner, rule):
        size = sizes.feature_size(learner.q, environment)
        learner = learner._replace(rule=rule.bind(traits_of(learner, size)))
    is_sized = model is None and (suited is not q or learner is not unsized)
    if is_sized and diverged_above is None and not is_traced(costs()) and costs() > 1000:
        learner = learner._replace(diverged_above=1e8 * costs())
    if diverged_above is None and model and target.objective == "total" and has_trap(model):
        # Q is right to grow there, and does so at about the rate at which costs are paid.
        learner = learner._replace(diverged_above=1e10 * float(abs(model.costs).max()))
    _check_memory(learner)
    if is_own or not is_trusted(rule):
        learner.try_a_step()
        trials.check_next_value(learner)
    return learner


def _check_kinds(given: Choices) -> None:
    examples = {
        "q": (QFunction, "a function class such as jaxq.Linear(features)"),
        "policy": (Policy, "a policy such as jaxq.EpsilonGreedy(0.1)"),
        "target": (Target, "a target such as jaxq.Relative()"),
        "rule": (Rule, "a rule such as jaxq.Zap() or jaxq.Optax(optimizer)"),
        "replay": (Replay, "a jaxq.Replay(), or False for none"),
    }
    for name, (kind, example) in examples.items():
        if (part := getattr(given, name)) is not None and (name, part) != ("replay", False):
            checks.instance(name, part, kind, example)


def _joined(problem: QLearner, log: Log | None) -> QLearner:
    """With the function class, the policy and the target bound to the source, and tried."""
    q, environment, model, start = problem.q, problem.environment, problem.mdp, problem.theta0
    numeric = log is not None and logged.reads_numbers(q, log)
    q = for_log(q, log, start) if log and numeric else sized(q, environment, model, start)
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
        return sized(q, Rows.of(log, np.ones(log.visits.shape, bool)), None, theta0)
    inner = sized(q, Rows.of(log, None), None, theta0)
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


def _against_replay(learner: QLearner, rule: Rule | None) -> str:
    """Why old transitions would mislead it, if they would."""
    needs, target = learner.needs, learner.target
    reasons = {
        "keeps a trace along one episode. Use Replay's own decay= in its place": needs.keep,
        "remembers the moves before this one": needs.memory and not target.shares_memory,
        "needs a move that was not stored": needs.draws & {"second", "successor", "starts"},
        "takes the next action that it values": target.takes_next_action,
        "asks a policy that has a memory": needs.follows_policy and has_memory(learner.policy),
    }
    if rule is not None and rule.score_decay is not None:
        return "Zap's score= follows the policy along one episode"
    name = type(target).__name__
    return next((f"{name} {reason}" for reason, holds in reasons.items() if holds), "")


def _with_replay(learner: QLearner, replay: Replay, rule: Rule | None, log: Log | None) -> QLearner:
    if reason := _against_replay(learner, rule):
        raise ValueError(f"This learner cannot replay, since {reason}. Leave out the replay.")
    rows = learner.environment
    if log is not None and isinstance(rows, Rows) and replay.length > 1:
        learner = learner._replace(environment=rows.in_order(log))
    stride = learner._replace(replay=replay).stride
    return learner._replace(replay=replay.bind(rows, stride))


def _check_memory(learner: QLearner) -> None:
    target = learner.target
    if (
        learner.actors
        and not learner.replay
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
        if traits.tabular and is_separable(learner.target) and not learner.replay
        else None,
        replayed=learner.replay.batch if learner.replay else None,
        sample_cost=learner.environment.sample_cost,
    )
    return learner.target.traits(traits, learner.environment.discount)
