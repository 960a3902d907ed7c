"""A user's own parts get all that ours get, and are refused by name if they do not fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_parts import Dueling, Harmonic, HeavyBall, Logistic, NStep, Soft, learner
from replay import MODEL, PAIRS, assert_drawn_from, assert_follows, follow, iterate_values
from scipy.special import expit, logsumexp

import jaxq
from jaxq import theory

GARNET = jaxq.mdps.garnet(4, 3, 3, discount=0.8, seed=2)


def test_they_follow_their_equations():
    velocity, laws = np.zeros(PAIRS), []

    def increment(theta, s):
        weights = MODEL.allowed[s.x] * expit(-2 * s.features[s.x] @ theta)
        laws.append(weights / weights.sum())
        soft = -0.5 * logsumexp(-s.features[s.y, MODEL.allowed[s.y]] @ theta / 0.5)
        velocity[:] = 0.9 * velocity + s.psi * (s.cost + s.gamma * soft - s.psi @ theta)
        return 0.01 * velocity

    parts = {"target": Soft(0.5), "rule": HeavyBall(0.01, 0.9), "policy": Logistic(2.0)}
    assert_drawn_from([s.u for s in assert_follows(increment, steps=2000, **parts)], laws)


def test_they_run_on_both_engines_in_sweeps_and_with_checkpoints(tmp_path):
    size = {"steps": 300, "runs": 3}
    native, xla = (jaxq.run(learner(MODEL), engine=name, **size) for name in ("native", "xla"))
    assert_allclose(native.theta, xla.theta, atol=1e-4)

    grid = {"temperature": [0.5, 2], "step_size": [0.01, 0.02], "sharpness": [2, 0]}
    swept = jaxq.sweep(lambda **values: learner(MODEL, **values), grid, **size)
    assert swept.engine == "native"
    assert_allclose(swept.theta[0, 0, 0], native.theta, atol=1e-5)
    assert_allclose(swept.theta[1, 1, 1], jaxq.run(learner(MODEL, 2, 0.02, 0), **size).theta, 1e-4)

    jaxq.run(learner(MODEL), steps=100, runs=3, checkpoint=tmp_path)
    assert_array_equal(jaxq.run(learner(MODEL), checkpoint=tmp_path, **size).theta, native.theta)
    with pytest.raises(ValueError, match="differs"):
        jaxq.run(learner(MODEL, temperature=0.6), checkpoint=tmp_path, **size)


def test_they_have_their_equilibrium_and_covariance():
    own = learner(GARNET)
    limit = iterate_values(GARNET, lambda q: -0.5 * logsumexp(-q / 0.5, axis=-1))
    (root,) = theory.equilibria(own)
    assert_allclose(root.q_values, limit, rtol=1e-9)

    moves = (GARNET.probabilities[..., None] * np.eye(4)[GARNET.next_states]).sum(2)
    acting = expit(-2 * limit) / expit(-2 * limit).sum(1, keepdims=True)
    law = np.linalg.matrix_power((moves[..., None] * acting).reshape(12, 12), 4096)[0]
    values = -0.5 * logsumexp(-limit / 0.5, axis=-1)
    differences = GARNET.costs + 0.8 * values[GARNET.next_states] - limit[..., None]
    variances = (GARNET.probabilities * differences**2).sum(-1).ravel()
    soft = np.exp((values[:, None] - limit) / 0.5)
    inverse = np.linalg.inv(np.eye(12) - 0.8 * (moves[..., None] * soft).reshape(12, 12))
    assert_allclose(theory.optimal_covariance(own), inverse * (variances / law) @ inverse.T, 1e-8)

    report = theory.diagnose(own)
    assert report.verdict == "unknown"
    assert "HeavyBall, which declares no limiting_gain" in " ".join(report.notes)


@pytest.mark.slow
def test_a_rule_that_declares_its_gain_has_the_covariance_of_its_runs():
    class Falling(HeavyBall):
        def update(self, velocity, sample, n):
            change, velocity = super().update(velocity, sample, n)
            return change / (n + 1000), velocity

        def limiting_gain(self):
            return jaxq.Gain(Harmonic(self.step_size / (1 - self.decay)))

    mdp = jaxq.mdps.garnet(2, 2, 2, discount=0.5)
    own, runs = jaxq.q_learning(mdp, target=Soft(0.5), rule=Falling(10.0, 0.5)), 2000
    result = jaxq.run(own, steps=100_000, runs=runs)
    ratio = np.diag(theory.empirical_covariance(result)) / np.diag(theory.covariance(own))
    assert abs(ratio - 1).max() < 4.5 * (2 / runs) ** 0.5
    assert theory.diagnose(own).verdict == "locally stable"


@pytest.mark.slow
def test_a_function_class_and_a_schedule_match_the_built_in_ones_that_they_spell_out():
    states, actions = np.indices((4, 3))
    features = np.dstack([np.eye(4)[states], np.eye(3)[actions, 1:]])
    own = jaxq.q_learning(GARNET, q=Dueling(), rule=jaxq.RobbinsMonro(Harmonic(50.0)))
    rule = jaxq.RobbinsMonro(jaxq.PowerLaw(50, delay=1000))
    ours = jaxq.q_learning(GARNET, q=jaxq.Linear(features), rule=rule)
    results = [jaxq.run(each, steps=500, runs=2) for each in (own, ours)]
    assert results[0].engine == "native"
    assert_allclose(results[0].q_values, results[1].q_values, rtol=1e-4)
    assert_allclose(theory.covariance(own), theory.covariance(ours), rtol=1e-6)


BUILT_IN = [
    *(("target", getattr(jaxq, name), ()) for name in ["Greedy", "Relative", "Sarsa", "Double"]),
    *(("rule", getattr(jaxq, name), ()) for name in ["Watkins", "Zap", "ZapZero", "Speedy"]),
    ("target", jaxq.Traces, (0.5,)),
    ("policy", jaxq.EpsilonGreedy, (0.2,)),
    ("q", jaxq.Tabular, ()),
    ("q", jaxq.Linear, (np.random.default_rng(0).random((4, 3, 2)),)),
]


@pytest.mark.parametrize(
    ("role", "kind", "arguments"),
    [pytest.param(*x, marks=[pytest.mark.slow] * (k % 3 > 0)) for k, x in enumerate(BUILT_IN)],
)
def test_a_subclass_of_a_built_in_part_is_the_same_learner(role, kind, arguments):
    class Mine(kind):
        pass

    own, ours = (jaxq.q_learning(GARNET, **{role: each(*arguments)}) for each in (Mine, kind))
    assert_array_equal(*(jaxq.run(each, steps=200).theta for each in (own, ours)))
    assert theory.diagnose(own).as_dict()["steps"] == theory.diagnose(ours).as_dict()["steps"]


def test_a_subclass_adds_fields_and_loses_the_claims_of_what_it_replaces():
    class Clipped(jaxq.Watkins):
        most: float

        def update(self, state, sample, n):
            change, state = super().update(state, sample, n)
            return jnp.clip(change, -self.most, self.most), state

    class Worst(jaxq.Greedy):
        def next_value(self, q_values, allowed):
            return q_values.max()

    clipped = jaxq.q_learning(GARNET, rule=Clipped(1.0, most=1e-3))
    assert abs(jaxq.run(clipped, steps=100).theta).sum() == pytest.approx(0.1, rel=0.02)
    with pytest.raises(ValueError, match="Clipped, which declares no limiting_gain"):
        theory.covariance(clipped)
    with pytest.warns(UserWarning, match="the worst"):
        (root,) = theory.equilibria(jaxq.q_learning(GARNET, target=Worst()))
    assert_allclose(root.q_values, iterate_values(GARNET, lambda q: q.max(-1)))
    assert not Worst.claims


@pytest.mark.parametrize("inner", [jaxq.ExpectedSarsa(), jaxq.Sarsa(), jaxq.Relative(), Soft(0.5)])
@pytest.mark.slow
def test_a_trace_that_keeps_nothing_is_its_inner_target(inner):
    parts = {"policy": jaxq.Gibbs(0.2, kappa=1), "rule": jaxq.Zap(score=0.9)}
    plain, traced = (
        follow("dense", target=target, **parts)[1]
        for target in (inner, jaxq.Traces(0, target=inner))
    )
    assert_allclose(traced, plain, rtol=1e-9)


def part(kind, **members):
    return type("Mine", (kind,), members)()


def target(function):
    return {"target": part(jaxq.Target, next_value=lambda self, q, allowed: function(q))}


def policy(function):
    return {"policy": part(jaxq.Policy, probabilities=lambda self, q, ok, **_: function(q, ok))}


def rule(function, state=None):
    update = lambda self, state, sample, n: function(sample.f, state)  # noqa: E731
    return {"rule": part(jaxq.Rule, update=update, init=lambda self, theta: state)}


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (lambda: target(lambda q: q), r"Mine.next_value's result must be one number.*\[3\]"),
        (lambda: target(lambda q: None), "Mine.next_value's result must be one number.*NoneType"),
        (lambda: target(lambda q: q[0] if q[0] > 0 else q[1]), "Mine must be pure JAX"),
        (lambda: {"target": part(jaxq.Target)}, r"Mine must define next_value\(self"),
        (lambda: {"target": part(jaxq.Target, terms=lambda *_: 0.0)}, "must return jaxq.Terms"),
        (lambda: {"target": part(jaxq.Sarsa, next_value=max)}, "never calls next_value"),
        (lambda: {"target": part(jaxq.Target, claims={"fast"})}, r"Mine.claims .* holds \['fast'"),
        (lambda: target(lambda q: jax.lax.stop_gradient(q.min())), "Mine stops a gradient"),
        (lambda: {"target": part(jaxq.Greedy, observe=lambda *_: 0.0)}, "must return a pair"),
        (lambda: {"rule": part(jaxq.Zap, regularization=0.1)}, "Mine.regularization would be ign"),
        (lambda: {"target": Soft}, "write Soft"),
        (lambda: policy(lambda q, ok: 1.0 * ok), "Mine.probabilities must sum to 1"),
        (lambda: policy(lambda q, ok: jax.nn.softmax(q)), "0 for an action that is not allowed"),
        (lambda: policy(lambda q, ok: ok * q / (ok * q).sum()), "finite and not negative"),
        (lambda: policy(lambda q, ok: q.argmin()), r"Mine.probabilities' result .* shape \[3\]"),
        (lambda: rule(lambda f, state: f), "Mine.update must return a pair"),
        (lambda: rule(lambda f, state: (f.sum(), state)), r"change of θ must be .* shape \[12\]"),
        (lambda: rule(lambda f, state: (f, f), 0.0), "a state like that of Mine.init"),
        (lambda: {"rule": part(jaxq.Rule)}, "Mine must define update"),
        (lambda: {"q": part(jaxq.QFunction)}, "Mine needs a flat θ"),
        (
            lambda: {"q": part(jaxq.QFunction, values=lambda self, at, x: at), "theta0": [1, 2]},
            r"Mine.values' result must be an array of shape \[3\]",
        ),
        (
            lambda: {"rule": jaxq.Watkins(part(jaxq.Schedule, __call__=lambda self, n: -1 / n))},
            "a Mine at n = 1",
        ),
    ],
)
def test_a_part_that_does_not_fit_is_refused_by_name(parts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxq.q_learning(MODEL, **parts())


def test_a_branch_on_a_field_is_refused_unless_that_field_is_structure():
    class Either(jaxq.Target):
        weight: float

        def next_value(self, q_values, allowed):
            return q_values.min() if self.weight else q_values.max()

    class Flagged(Either):
        weight: bool

    with pytest.raises(TypeError, match="Either must be pure JAX"):
        jaxq.q_learning(GARNET, target=Either(1.0))
    (root,) = theory.equilibria(jaxq.q_learning(GARNET, target=Flagged(True)))
    assert_allclose(root.q_values, iterate_values(GARNET))


def test_a_run_diverges_if_its_policy_stops_giving_a_law():
    def diverged(start):
        own = jaxq.q_learning(GARNET, policy=Logistic(2.0), theta0=np.full(12, start))
        return jaxq.run(own, steps=20, runs=2).diverged.tolist()

    assert [diverged(30), diverged(60)] == [[False, False], [True, True]]


def test_the_theory_follows_a_number_that_a_part_closes_over():
    class Shifted(jaxq.Target):
        def next_value(self, q_values, allowed):
            return q_values.min() + shifts[-1]

    shifts = []
    for shift in (1.0, 0.1):
        shifts.append(shift)
        (root,) = theory.equilibria(jaxq.q_learning(GARNET, target=Shifted()))
        assert_allclose(root.q_values, iterate_values(GARNET) + 4 * shift)


def test_a_diagnosis_says_what_it_assumes_of_a_policy():
    class Periodic(Logistic):
        def probabilities(self, q_values, allowed, **context):
            return super().probabilities(q_values * (context["n"] % 10 > 0), allowed)

    notes = " ".join(theory.diagnose(jaxq.q_learning(GARNET, policy=Periodic(1.0))).notes)
    assert "taken to be smooth" in notes
    assert "keeps changing" in notes


def test_the_theory_refuses_a_false_claim_and_samples_what_it_cannot_average():
    class Bent(Soft):
        claims = frozenset({"piecewise linear"})

    class Fading(jaxq.Greedy):
        def observe(self, step, memory):
            return step.transition._replace(cost=step.transition.cost * (1 + 1 / step.n)), memory

    with pytest.raises(ValueError, match="Bent claims to be piecewise linear"):
        theory.equilibria(jaxq.q_learning(GARNET, target=Bent(1.0)))
    with pytest.raises(
        ValueError, match=r"Fading, whose update depends on .* step .*theory\.estimate"
    ):
        theory.equilibria(jaxq.q_learning(GARNET, target=Fading()))


class Unmasked(jaxq.Target):
    def next_value(self, q_values, allowed):
        return q_values.min()


class Largest(jaxq.Target):
    def next_value(self, q_values, allowed):
        return q_values.max(where=allowed, initial=-jnp.inf)


class NoContext(jaxq.Policy):
    def probabilities(self, q_values, allowed):
        return allowed / allowed.sum()


def test_the_usual_slips_are_named():
    jaxq.q_learning(GARNET, target=Unmasked())  # it forbids nothing
    with pytest.warns(UserWarning, match="Unmasked.next_value reads the Q of forbidden actions"):
        jaxq.q_learning(MODEL, target=Unmasked())
    with pytest.warns(UserWarning, match="Largest.next_value gives the largest Q.*minimises"):
        jaxq.q_learning(GARNET, target=jaxq.Traces(0.5, target=Largest()))
    with pytest.raises(TypeError, match=r"NoContext.probabilities must take .*\*\*context"):
        jaxq.q_learning(GARNET, policy=NoContext())


class Always(jaxq.Target):
    values_a_policy = True
    action: int

    def next_value(self, q_values, allowed):
        return q_values[self.action]

    def exact(self, mdp):
        return jaxq.Evaluate(np.eye(3)[[self.action] * mdp.num_states]).exact(mdp)


def test_targets_that_differ_only_in_a_static_field_are_each_judged_by_their_own_q():
    for action in 0, 1:
        result = jaxq.run(jaxq.q_learning(GARNET, target=Always(action)), steps=100)
        error = abs(result.q_values[0] - Always(action).exact(GARNET)).max()
        assert_allclose(result.measures["error"], error, rtol=1e-4)


class Spread(NStep):
    """The same update, as two pieces."""

    def terms(self, q, t, memory):
        terms = super().terms(q, t, memory)
        return terms._replace(along=lambda q: (terms.along(q) + terms.along(q)) / 2)


@pytest.mark.parametrize("kind", [NStep, pytest.param(Spread, marks=pytest.mark.slow)])
def test_an_earlier_pair_moves_by_its_own_step_size(kind):
    rng, chances, right = np.random.default_rng(0), np.array([0.8, 0.2]), np.zeros((3, 2))
    moves, costs = rng.dirichlet(np.ones(3), (3, 2)), rng.random((3, 2)) + np.array([0, 1])
    for _ in range(200):
        right = costs + 0.8 * moves @ ((costs + 0.8 * moves @ right.min(1)) @ chances)
    own = jaxq.q_learning(
        jaxq.MDP(moves, costs, 0.8), policy=jaxq.Oblivious(chances), target=kind(2)
    )
    found = jaxq.run(own, steps=200_000, runs=16).q_values
    assert (abs(found.mean(0) - right) < 5 * found.std(0, ddof=1) / 4).all()


def test_any_part_may_declare_its_checks_needless():
    class Unchecked(jaxq.Policy, trusted=True):
        def probabilities(self, q_values, allowed, **context):
            return 1.0 * allowed

    assert not jaxq.run(jaxq.q_learning(GARNET, policy=Unchecked()), steps=5).diverged.any()
    with pytest.raises(ValueError, match="must sum to 1"):
        jaxq.q_learning(GARNET, policy=part(Unchecked))


def test_a_target_with_a_memory_is_given_a_logs_rows_in_order():
    rows = {
        "state": [0, 1] * 50,
        "action": [0] * 100,
        "cost": [0, 1] * 50,
        "next_state": [1, 0] * 50,
    }
    own = jaxq.q_learning(jaxq.Log(rows, 0.5), target=NStep(2))
    assert_allclose(jaxq.run(own, steps=5000).theta[0], [2 / 3, 4 / 3], rtol=1e-3)


def test_a_memory_starts_from_a_blank_transition_and_the_theory_samples_it():
    class Lagging(jaxq.Greedy):
        blank: jaxq.Transition = None

        def bind(self, q, environment, mdp):
            return Lagging(environment.blank())

        def init(self, theta):
            return self.blank

        def observe(self, step, memory):
            return memory._replace(cost=jnp.where(step.starts, 0, memory.cost)), step.transition

    plane = jaxq.Simulator(
        lambda key: {"x": jnp.ones(2)}, lambda x, u, key: (x, 1, False), num_actions=1, discount=0.5
    )
    q = jaxq.Linear(lambda state: state["x"][None] / 2)
    assert_allclose(
        jaxq.run(jaxq.q_learning(plane, q=q, target=Lagging()), steps=500).theta, 2, 1e-3
    )
    with pytest.raises(ValueError, match=r"just begun.*theory\.estimate"):
        theory.equilibria(jaxq.q_learning(GARNET, target=Lagging()))


def test_an_error_inside_a_rule_names_it():
    mine = part(jaxq.Rule, update=lambda self, state, sample, n: (sample.f / sample.visits, state))
    with pytest.raises(TypeError, match=r"In Mine\. .*sample\.visits"):
        jaxq.q_learning(GARNET, q=jaxq.MLP(()), rule=mine)
