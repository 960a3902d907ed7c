"""The learners that the same call built in earlier releases, under which old runs carry on."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax

from jaxq.core.part import Part
from jaxq.core.types import Tree
from jaxq.qlearning import MLP, Nonlinear, Relative
from jaxq.qlearning.building.build import traits_of
from jaxq.qlearning.building.trials import needs_of
from jaxq.qlearning.functions.observed import Observed
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import value_scale
from jaxq.qlearning.sources.rows import Rows
from jaxq.sa import Optax, Zap, ZapZero
from jaxq.sa.rules.zap.rule import MAX_DIMENSION


def editions(learners: list[Tree]) -> Iterator[tuple[list[Tree], bool]]:
    """The learners under each older set of defaults, and whether a user should be told of it."""
    flat = [_with_random_rows(with_flat_optax(each)) for each in learners]
    yield flat, False
    if any(getattr(getattr(each, "asked", None), "call", None) for each in learners):
        flat = [_with_zap(each) for each in learners]
        yield flat, True
    for former in (first_defaults, first_damping):
        yield [former(each) for each in flat], True


def with_flat_optax(learner: Tree) -> Tree:
    """In both releases an optimiser saw a network as one array, and its state is shaped so."""
    if not (isinstance(learner, QLearner) and isinstance(learner.rule, Optax)):
        return learner
    is_tree = learner.q.traits(None).arranged and "pytree" in learner.rule.claims
    return learner._replace(rule=learner.rule._replace(is_flat=True)) if is_tree else learner


def with_second_rule(parts: dict[str, Tree]) -> dict[str, Tree]:
    """In both releases a network of any size had Zap."""
    is_network = isinstance(parts["q"], MLP | Nonlinear)
    return parts | {"rule": Zap()} if is_network and parts["rule"] is None else parts


def _with_zap(learner: Tree) -> Tree:
    """As `with_second_rule`. Zap refuses a d past its limit, of which no checkpoint was left."""
    call = getattr(getattr(learner, "asked", None), "call", None)
    if call is None or learner.q.dimension > MAX_DIMENSION:
        return learner
    return _with_random_rows(call.again(rule=Zap()))


def _with_random_rows(learner: Tree) -> Tree:
    """Only a trace went through a log in order."""
    rows = getattr(learner, "environment", None)
    if not isinstance(rows, Rows) or rows.starts is None or learner.needs.keep:
        return learner
    return learner._replace(environment=rows._replace(starts=None, follows=None))


def first_defaults(learner: Tree) -> Tree:
    """The first release measured no sizes, and had one form of Zap Zero and no sparse Zap."""
    if not isinstance(learner, QLearner) or (asked := learner.asked) is None:
        return learner
    q, source, mdp = learner.q, learner.environment, learner.mdp
    is_measured = mdp is None or isinstance(getattr(q, "single", q), Observed)
    if is_measured and isinstance(asked.q, MLP) and asked.q.scale is None:
        q = _each(MLP, lambda network: network._replace(scale=value_scale(source, None)), q)

    def uniform(target: Relative) -> Relative:
        if target.nu is not None:
            return target
        if mdp is None:
            raise ValueError("Relative needed a model.")
        return target._replace(nu=mdp.allowed / mdp.num_pairs)

    rule = _each(
        Zap, lambda x: x._replace(sparse=bool(x.sparse), whiten=bool(x.whiten)), asked.rule
    )
    rule = _each(ZapZero, lambda x: x._replace(form=x.form or "centred"), rule)
    try:
        target = _each(Relative, uniform, asked.target).bind(q, source, mdp)
        former = learner._replace(q=q, target=target, diverged_above=asked.diverged_above)
        former = former._replace(needs=needs_of(former))
        return with_flat_optax(former._replace(rule=rule.bind(traits_of(former))))
    except ValueError:  # it refused this call, and so left no checkpoint of it
        return learner


def first_damping(learner: Tree) -> Tree:
    """The first command line damped Zap Zero on a model with episodes."""
    asked, mdp = getattr(learner, "asked", None), getattr(learner, "mdp", None)
    if not (asked and mdp and mdp.episodic and type(asked.rule) is ZapZero and not asked.rule.form):
        return learner
    return learner._replace(rule=ZapZero(regularization=0.02).bind(traits_of(learner)))


def _each(kind: type[Part], change: Callable[[Tree], Part], part: Part) -> Tree:
    """The part, with each of this kind changed: itself, or any that it holds."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        part,
        is_leaf=lambda x: isinstance(x, kind),
    )
