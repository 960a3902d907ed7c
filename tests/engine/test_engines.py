"""Which engine runs, and that both mean what JAX means."""

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from walks import Position, Walk, path

import jaxq
from jaxq.engine.native import host
from jaxq.qlearning import recipes

ENGINES = ["native", "xla"]
MDP = jaxq.mdps.garnet(5, 2, 2)


def control(name):
    observation = gymnax.make(name)[0].reset(jax.random.key(0))[0]
    features = jaxq.Linear(lambda x: jnp.kron(jnp.eye(actions), jnp.append(x, 1)))
    actions = (simulator := jaxq.from_gymnax(name)).num_actions
    assert observation.ndim == 1
    return jaxq.q_learning(simulator, q=features, rule=jaxq.RobbinsMonro(0.001))


def neural(rule, **options):
    return jaxq.q_learning(MDP, q=jaxq.MLP((3,), **options), rule=rule)


LEARNERS = {name: lambda name=name: recipes.make_learner(name, MDP) for name in recipes.RECIPES}
LEARNERS |= {
    name: lambda name=name: control(name)
    for name in ("CartPole-v1", "MountainCar-v0", "Acrobot-v1")
}
LEARNERS |= {
    "adam": lambda: neural(jaxq.Optax(optax.adam(0.01))),
    "neural zap-zero": lambda: neural(jaxq.ZapZero()),
    "full zap": lambda: neural(jaxq.Zap(block=10, regularization=0.01), full_jacobian=True),
    "score": lambda: jaxq.q_learning(
        MDP, policy=jaxq.TamedGibbs(0.2, kappa=2), rule=jaxq.Zap(score=0.5)
    ),
}


def assert_native_equals_a_scan(learner, rounding):
    result = jaxq.run(learner, steps=60, runs=17)
    wanted = np.asarray(path(learner, jaxq.replay_keys(steps=60, run=16))[-1])
    assert (result.engine, result.theta.dtype) == ("native", wanted.dtype)
    np.testing.assert_allclose(result.theta[16], wanted, atol=rounding * abs(wanted).max())


@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_runs_natively_and_equals_a_plain_scan(name):
    assert_native_equals_a_scan(LEARNERS[name](), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_does_so_in_float64(name):
    with jax.enable_x64():
        assert_native_equals_a_scan(LEARNERS[name](), 1e-6 if "-v" in name else 1e-10)


class Using(Walk):
    """A walk whose step adds `growth(θ)`, which here is a function."""

    def step(self, state, key):
        return Position(state.theta + self.growth(state.theta + 1), state.count), None


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), "the primitive eigh"),
        (lambda x: jax.debug.callback(len, x) or x, "the primitive debug_callback"),
        (lambda x: x.astype(jnp.float16).astype(float), "numbers of type float16"),
        (lambda x: jnp.sort(jnp.tile(x, 200))[:2], "the primitive sort, on over 256"),
        (lambda x: x + 0 * jax.random.uniform(jax.random.key(0, impl="rbg")), "random keys"),
    ],
)
def test_what_native_lacks_goes_to_xla_or_is_named(function, named):
    result = jaxq.run(Using(growth=function), steps=3)
    assert (result.engine, result.theta.tolist()) == ("xla", [[7, 7]])
    with pytest.raises(NotImplementedError, match=named):
        jaxq.run(Using(growth=function), steps=3, engine="native")


def test_a_start_that_native_lacks_does_not_cost_the_steps_their_engine():
    learner = jaxq.q_learning(MDP, theta0=lambda key: jax.random.orthogonal(key, 10)[0])
    assert_native_equals_a_scan(learner, 1e-5)


def test_a_large_product_goes_to_xla_unless_native_is_asked_for():
    learner = Using(growth=lambda x: (jnp.full((300, 300), x[0]) @ jnp.eye(300))[0, :2])
    results = [jaxq.run(learner, steps=3, engine=engine) for engine in (None, "native")]
    assert [(each.engine, each.theta[0, 0]) for each in results] == [("xla", 7), ("native", 7)]


def test_a_sweep_may_need_both():
    functions = [lambda x: x, lambda x: jnp.linalg.eigvalsh(jnp.diag(x))]
    result = jaxq.sweep(Using, {"growth": functions}, steps=3)
    assert (result.engine, set(result.theta.ravel())) == ("native+xla", {7})


def test_a_fault_in_the_compiler_is_reported_and_loses_no_run(monkeypatch):
    monkeypatch.setattr(host, "_compiled", lambda *_: {}["a new parameter"])
    with pytest.warns(UserWarning, match="a new parameter"):
        assert jaxq.run(Using(growth=lambda x: x), steps=3).theta[0, 0] == 7


def test_jaxq_works_without_llvmlite(python):
    script = """
        import sys
        sys.modules["llvmlite"] = None
        import jaxq
        from walks import Walk
        print(jaxq.run(Walk(), steps=3).engine)
        try:
            jaxq.run(Walk(), steps=3, engine="native")
        except NotImplementedError as error:
            print(error)
    """
    engine, refusal = python(script).communicate()[0].splitlines()
    assert engine == "xla"
    assert "llvmlite 0.44 or later" in refusal


@pytest.mark.parametrize("engine", ENGINES)
def test_a_feature_past_the_last_bin_is_clamped_as_in_a_scan(engine):
    def step(x, action, key):
        return jnp.clip(x + 0.3 * action - 0.1 + 0.05 * jax.random.normal(key), 0, 1), x, False

    learner = jaxq.q_learning(
        jaxq.Simulator(jax.random.uniform, step, num_actions=2, discount=0.5, time_limit=20),
        q=jaxq.Linear(lambda x: jnp.kron(jnp.eye(2), jnp.eye(4)[(4 * x).astype(int)])),
        rule=jaxq.RobbinsMonro(0.02),
    )
    wanted = path(learner, jaxq.replay_keys(steps=500, run=5))[-1]
    np.testing.assert_allclose(
        jaxq.run(learner, steps=500, runs=9, engine=engine).theta[5], wanted, 1e-4
    )


def test_a_run_that_diverges_to_nan_goes_on_safely_beside_healthy_ones():
    def make_learner(gain):
        def step(x, action, key):
            return gain * (x + 1) - jnp.arange(40.0)[x.astype(int)] % 2, x, False

        features = jaxq.Linear(lambda x: jnp.zeros((2, 50)).at[:, x.astype(int)].set(x))
        simulator = jaxq.Simulator(lambda key: 0.0, step, num_actions=2, discount=0.5)
        return jaxq.q_learning(simulator, q=features, rule=jaxq.RobbinsMonro(0.01))

    result = jaxq.sweep(
        make_learner, {"gain": [0.5, 1e9, -1e9]}, steps=300, runs=3, engine="native"
    )
    assert result.diverged.tolist() == [[False] * 3, [True] * 3, [True] * 3]
    np.testing.assert_array_equal(
        result.theta[0], jaxq.run(make_learner(0.5), steps=300, runs=3).theta
    )


def test_tables_of_one_shape_but_other_contents_do_not_share_what_was_assumed_of_them():
    def walk(table):
        return Using(np.int32(table), lambda x: jnp.arange(3.0)[jnp.asarray(table)[x.astype(int)]])

    for table, entry in (([1, 1, 1], 1), ([-1, -1, -1], 2), ([9, 9, 9], 2)):
        assert jaxq.run(walk(np.int32(table)), steps=2).theta[0, 0] == 2 * entry
