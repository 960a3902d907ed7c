"""Checkpoints 1 to 3 and agents 1 know a learner by a digest of the private fields it had."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import jax

from jaxq.core import digests
from jaxq.core.pytree import Node, differ, fields, is_structure, static
from jaxq.core.types import Json, Tree
from jaxq.migrations.defaults import first_damping, first_defaults
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import FiniteEnvironment
from jaxq.sa import Optax, Zap

Fields = dict[str, tuple[Tree, bool]]  # in their order: the value, and whether it was structure

_CLASSES = {"Ensemble": "Twins"}


def is_digest_of(experiment: Json, learners: list[Tree]) -> bool:
    """Whether an older checkpoint's experiment is of these learners."""
    if "values" in experiment:
        return experiment["values"] in _digests_of_format_3(learners)
    unmarked = [_with_given_model(each) for each in learners]
    return any(
        experiment["learners"] == digests.of_leaves(_shadow(x)) for x in (learners, unmarked)
    )


def is_part(digest: str, part: Tree) -> bool:
    """Whether an agent of format 1 was saved with this part."""
    return digest == digests.digest(part, _held)


def _digests_of_format_3(learners: list[Tree]) -> Iterator[str]:
    """A learner then also held those of its fields whose defaults had once been different."""
    for former in (lambda learner: learner, first_defaults, first_damping):

        def held(node: Node, former: Tree = former) -> dict[str, Tree]:
            if not isinstance(node, QLearner):
                return _held(node)
            then, names = former(node), ("q", "policy", "target", "rule", "diverged_above")
            changed = {
                x: getattr(then, x) for x in names if differ(getattr(node, x), getattr(then, x))
            }
            return _held(node) | {"given": node.asked and node.asked.mdp, "former": changed or None}

        yield digests.digest(learners, held)


def _held(node: Node) -> dict[str, Tree]:
    found = _fields(node).items()
    return {name: x for name, (x, fixed) in found if isinstance(x, digests.PLAIN) or not fixed}


def _fields(node: Node) -> Fields:
    now = {x.name: (getattr(node, x.name), is_structure(x)) for x in fields(node)}
    if isinstance(node, QLearner):
        del now["asked"]
    if isinstance(node, Optax):
        del now["is_flat"]
    if not isinstance(node, Zap):
        return now
    form = {x.name: getattr(node.form, x.name) for x in fields(node.form)} if node.form else {}
    shown = ("step_size", "matrix_step_size", "regularization")
    numbers = {x: None if node.sparse else now[x][0] for x in shown} | {"score": node.score}
    numbers |= {x: form.get(x) for x in ("horizon", "whitening")}
    fixed = {"block": node.block, "whiten": node.whiten}
    fixed |= {x: form.get(x, False) for x in ("factored", "equilibrated")}
    fixed |= {"sparse": node.sparse, "transitions": node.transitions}
    fixed |= {x: form.get(x) for x in ("room", "sample_cost")}
    then = {x: (value, x in fixed) for x, value in (numbers | fixed).items()}
    return then | {name: x for name, x in now.items() if name not in then and name != "form"}


def _with_given_model(learner: Tree) -> Tree:
    """The first release did not mark a model's ends."""
    if not isinstance(learner, QLearner) or not learner.asked or (mdp := learner.asked.mdp) is None:
        return learner
    return learner._replace(mdp=mdp, environment=FiniteEnvironment.of(mdp))


def _shadow(tree: Tree) -> Tree:
    """The pytree with the classes and fields that it once had."""

    def of_node(node: Tree) -> Tree:
        if not isinstance(node, Node):
            return node
        then, name = _fields(node), type(node).__name__
        kind = _class(_CLASSES.get(name, name), tuple((x, fixed) for x, (_, fixed) in then.items()))
        return kind(*(x if fixed else _shadow(x) for x, fixed in then.values()))

    return jax.tree.map(of_node, tree, is_leaf=digests.is_node)


@functools.cache
def _class(name: str, held: tuple[tuple[str, bool], ...]) -> type[Node]:
    structure = {field: static() for field, fixed in held if fixed}
    return type(name, (Node,), structure | {"__annotations__": {x: "Tree" for x, _ in held}})
