"""What every rule promises, whatever its equation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from replay import jit

import jaxq
from jaxq.sa.rules.base import Rule

RULES = {
    "RobbinsMonro": jaxq.RobbinsMonro(),
    "Watkins": jaxq.Watkins(),
    "Zap": jaxq.Zap(),
    "Zap in blocks": jaxq.Zap(block=10),
    "ZapZero": jaxq.ZapZero(),
    "ZapZero, centred": jaxq.ZapZero(form="centred"),
    "ZapZero as printed": jaxq.ZapZero(form="printed"),
    "ZapZero of first order": jaxq.ZapZero(form="first-order"),
    "Optax": jaxq.Optax(optax.adam(0.01)),
    "GaussNewton": jaxq.GaussNewton(),
    "Speedy": jaxq.Speedy(),
    "GQ": jaxq.GQ(),
    "PolSA": jaxq.PolSA(),
    "NeSA": jaxq.NeSA(),
}
each_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)

# Action u leads to state u, so Q* is known and every sample of f is exactly 0 there.
MODEL = jaxq.MDP([np.eye(2), np.eye(2)], [[1, 2], [3, 4]], discount=0.5)
Q_STAR = np.array([2.0, 4, 4, 6])


def test_every_public_rule_is_listed():
    exported = (getattr(jaxq.sa, name) for name in jaxq.sa.__all__)
    rules = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Rule)}
    assert rules - {Rule} == {type(rule) for rule in RULES.values()}


@each_rule
def test_a_rule_holds_a_root_finds_it_and_keeps_runs_apart(rule):
    def error(theta0, discount, keys):
        learner = jaxq.q_learning(MODEL.with_discount(discount), rule=rule, theta0=theta0)
        state, _ = jax.lax.scan(learner.step, learner.init(keys[0]), keys[1:])
        return jnp.abs(state.theta - Q_STAR).max(), learner.report(state)["diverged"], state.steps

    starts = np.stack([Q_STAR, np.zeros(4), np.full(4, np.nan), np.zeros(4)])
    # The printed form's w does not vanish at a root, so its noise moves θ even there, for longer.
    noisy = getattr(rule, "form", None) == "printed"
    count = 300_000 if noisy else 20_000
    keys = np.random.default_rng(0).integers(2**32, size=(count + 1, 2), dtype=np.uint32)
    errors, diverged, steps = jit(jax.vmap(error, (0, None, None)))(starts, 0.5, keys)
    errors = np.asarray(errors)
    assert errors[0] < (0.06 if noisy else 1e-5)
    assert errors[1] < 0.06
    assert errors[1] == errors[3]
    assert diverged.tolist() == [False, False, True, False]
    assert steps.tolist() == [count] * 4


@each_rule
@pytest.mark.parametrize("x64", [False, True])
def test_a_step_keeps_the_types_of_its_state(rule, x64):
    with jax.enable_x64(x64):
        learner = jaxq.q_learning(MODEL, rule=rule, average_from=5)
        key = jax.ShapeDtypeStruct((2,), np.uint32)
        before = jax.eval_shape(learner.init, key)
        after, _ = jax.eval_shape(type(learner).step, learner, before, key)
    assert jax.tree.structure(after) == jax.tree.structure(before)
    kinds = [[(x.shape, x.dtype) for x in jax.tree.leaves(state)] for state in (before, after)]
    assert kinds[0] == kinds[1]
    assert after.theta.dtype == (np.float64 if x64 else np.float32)
    assert after.steps.dtype == np.int32


@each_rule
def test_a_rule_is_an_immutable_pytree_whose_numbers_are_leaves(rule):
    before = repr(rule)
    low, high = (jaxq.q_learning(MODEL.with_discount(g), rule=rule).rule for g in (0.5, 0.9))
    assert repr(rule) == before
    assert before.startswith(type(rule).__name__)
    leaves, structure = jax.tree.flatten(low)
    assert structure == jax.tree.structure(high)
    assert repr(structure.unflatten(leaves)) == repr(low)
    with pytest.raises(AttributeError, match="immutable"):
        setattr(rule, next(iter(vars(rule))), None)
