"""`Relative` and `AverageCost` with no fixed ν: their mean is over the pairs that a run visits."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from logged import counted_q, draw
from numpy.testing import assert_allclose
from replay import FEATURES, GAMMA, MODEL, assert_follows, follow, unit_features

import jaxq
from jaxq import mdps, theory

SIX = mdps.six_state(0.9)
EVERY_Q = jaxq.Linear(unit_features(SIX))
PLAIN = jaxq.RobbinsMonro(0.05)


def sticky(**parts):
    """Its stationary law is (0.9, 0.1), so the mean of ψ is 0.6, and −1 under the uniform law."""
    mdp = jaxq.MDP([[[0.99, 0.01]], [[0.09, 0.91]]], [[1.0], [0.0]], discount=0.99)
    return jaxq.q_learning(mdp, q=jaxq.Linear([[[1.0]], [[-3.0]]]), **parts)


@pytest.mark.parametrize(
    ("target", "mean", "published"),
    [
        (jaxq.Greedy(), 0, -0.16),
        (jaxq.Relative(nu=[[0.5], [0.5]]), -1, 0.44),
        (jaxq.Relative(), 0.6, -0.52),
    ],
)
def test_the_default_stays_stable_where_a_uniform_law_is_not(target, mean, published):
    slope = -1.8 + 0.99 * (0.9 * 0.96 + 0.3 * 2.64) - 0.6 * mean  # E[ψ(γψ′ − ψ − mean)]
    assert round(slope, 2) == published
    (root,) = theory.equilibria(learner := sticky(target=target))
    assert_allclose([*root.eigenvalues, *root.theta], [slope, -0.9 / slope])
    assert (theory.diagnose(learner).verdict == "unstable") == (slope > 0)
    result = jaxq.run(learner, steps=10**6, runs=8)
    assert (result.diverged == (slope > 0)).all()
    if mean > 0:
        for found, wanted in (result.theta, root.theta), (result.q_values, root.q_values):
            error = found.std(0) / 7**0.5
            assert (abs(found.mean(0) - wanted) < np.minimum(4 * error, 0.05 * abs(wanted))).all()


@pytest.mark.slow
def test_runs_that_exploit_settle_where_the_theory_says():
    parts = {"q": jaxq.Linear(FEATURES["dense"]), "policy": jaxq.EpsilonGreedy(0.5)}
    learner = jaxq.q_learning(MODEL, **parts, target=jaxq.Relative())
    report, result = theory.diagnose(learner), jaxq.run(learner, steps=10**6, runs=16)
    assert "running mean" in str(report)
    # It lies on a boundary, about which runs chatter at a distance of the order of their step.
    assert_allclose(result.theta.mean(0), report.equilibrium.theta, atol=0.015)
    fixed = jaxq.Relative(nu=MODEL.allowed / MODEL.num_pairs)
    for other in theory.equilibria(jaxq.q_learning(MODEL, **parts, target=fixed)):
        assert abs(other.theta - report.equilibrium.theta).max() > 0.05


def test_a_step_that_ends_an_episode_counts_for_more_in_the_mean():
    sums = np.zeros(10)

    def increment(theta, s):
        weight = 1 if s.gamma else 1 / (1 - GAMMA)
        sums[:] += weight * np.append(s.psi, 1)
        return 0.05 * (s.difference(theta) - 0.5 * weight * sums[:9] @ theta / sums[9]) * s.psi

    assert_follows(increment, "sparse", target=jaxq.Relative(delta=0.5), rule=PLAIN)


@pytest.mark.slow
def test_the_average_cost_is_read_from_the_plain_mean():
    thetas, seen = follow("dense", target=jaxq.AverageCost(delta=0.5), rule=PLAIN)[1:]
    means = np.cumsum([s.psi for s in seen], 0) / np.arange(1, 301)[:, None]
    for before, after, s, mean in zip(thetas, thetas[1:], seen[1:], means[1:], strict=False):
        slope = s.greedy(before, s.extra) - s.psi - 0.5 * mean
        assert_allclose(after, before + 0.05 * (s.cost + slope @ before) * s.psi, atol=1e-9)


def test_every_report_adds_the_offset_that_the_run_learned(tmp_path):
    """Half of the run exploits, so its mean is far from that of the policy with which it ends."""
    policy = jaxq.EpsilonGreedy(lambda n: jnp.where(n < 10**5, 0.3, 1))
    parts = {"q": EVERY_Q, "policy": policy, "target": jaxq.Relative()}
    learner = jaxq.q_learning(SIX, **parts, average_from=190_000)
    record = jaxq.Record("q_values", "error", "average_error", "bellman_error", every=200_000)
    result = jaxq.run(learner, steps=200_000, runs=4, record=record)
    result.save(tmp_path / "result.npz")
    best, loaded = jaxq.solve(SIX).q_values[SIX.allowed], jaxq.load_result(tmp_path / "result.npz")
    for q_values in result.q_values, loaded.q_values, result.records["q_values"][:, -1]:
        assert_allclose(q_values[:, SIX.allowed] / best, 1, atol=0.07)  # θ lags the mean
    errors = [result.measures[name] for name in ("error", "average_error")]
    errors += [result.records[name] for name in ("error", "average_error", "bellman_error")]
    assert max(x.max() for x in errors) < 0.07 * abs(best).max()
    assert abs(learner.q_values(result.theta)[:, SIX.allowed] / best - 1).min() > 0.5


@pytest.mark.parametrize("limit", [None, pytest.param(7, marks=pytest.mark.slow)])
def test_theta_alone_takes_the_mean_at_its_limit(limit):
    mdp, thetas = MODEL._replace(time_limit=limit), np.random.default_rng(0).normal(size=(2, 4))
    parts = {"q": jaxq.Linear(FEATURES["dense"]), "policy": jaxq.Gibbs(0.2, kappa=1)}
    learner = jaxq.q_learning(mdp, **parts, target=jaxq.Relative(delta=0.5))
    weights = 1 + (mdp.probabilities * mdp.terminal).sum(-1) * GAMMA / (1 - GAMMA)
    found = learner.q_values(thetas), jax.jit(learner.q_values)(thetas)
    for theta, on_host, traced in zip(thetas, *found, strict=True):
        table = FEATURES["dense"] @ theta
        mean = np.average(table, weights=theory.stationary_law(learner, theta) * weights)
        wanted = np.where(mdp.allowed, table + 0.5 * mean / (1 - GAMMA), np.inf)
        assert_allclose(on_host, wanted, atol=1e-10)
        assert_allclose(traced, wanted, atol=1e-4)


def coin(ends, discount=0.9):
    """States 0 and 1 come at random, and cost as much. Half of the steps from 1 may end it."""

    def step(x, action, key):
        heads, tails = jax.random.bernoulli(key, shape=(2,))
        return heads * 1.0, x, (x > 0) & tails if ends else False

    return jaxq.Simulator(lambda key: 0.0, step, num_actions=1, discount=discount)


LINE = jaxq.Linear(lambda x: jnp.array([[1, x]]))


@pytest.mark.parametrize(
    ("ends", "q", "delta", "wanted"),
    [
        (False, LINE, 1, [4.5, 5.5]),
        pytest.param(True, LINE, 0.1, [18 / 13, 22 / 13], marks=pytest.mark.slow),
        pytest.param(False, jaxq.MLP((4,), scale=1.0), 1, [4.5, 5.5], marks=pytest.mark.slow),
    ],
)
def test_a_simulator_gives_its_q_with_the_offset(ends, q, delta, wanted):
    rule = jaxq.RobbinsMonro(jaxq.PowerLaw(20, 0.85, 0.02))
    learner = jaxq.q_learning(coin(ends), q=q, target=jaxq.Relative(), rule=rule)
    assert learner.target.delta == pytest.approx(delta)
    result = jaxq.run(learner, steps=10**5, runs=16)
    for x, value in enumerate(wanted):
        table = jax.vmap(learner.q.values, (0, None))(result.theta, jnp.float32(x))
        assert_allclose(table[:, 0] + result.final["offset"], value, rtol=0.1)


@pytest.mark.slow
def test_a_simulator_gives_its_average_cost():
    learner = jaxq.q_learning(coin(False), q=LINE, target=jaxq.AverageCost())
    gains = jaxq.run(learner, steps=10**5, runs=16).measures["gain"]
    assert abs(gains.mean() - 0.5) < 4 * gains.std() / 15**0.5 < 0.03


@pytest.mark.slow
def test_a_log_and_a_network_give_the_counted_solution():
    columns = draw(mdp := mdps.garnet(3, 2, 3, discount=0.9), 500)
    log, wanted = jaxq.Log(columns, discount=0.9), counted_q(columns, 0.9)
    for q in jaxq.Linear(unit_features(mdp)), jaxq.MLP((8,), scale=1.0):
        learner = jaxq.q_learning(log, q=q, target=jaxq.Relative(), rule=jaxq.Zap())
        result = jaxq.run(learner, steps=50_000, runs=2)
        for q_values in result.q_values, learner.q_values(result.theta):
            assert_allclose(q_values / wanted, 1, atol=0.05)


@pytest.mark.slow
def test_the_mean_stops_with_theta_when_the_episodes_are_over():
    learner = jaxq.q_learning(MODEL, q=jaxq.Linear(FEATURES["dense"]), target=jaxq.Relative())
    counting, keys = learner.for_episodes(3), jax.random.split(jax.random.key(0), 60)

    def step(state, key):
        return counting.step(state, key)[0], counting.report(state)["offset"]

    offsets = jax.lax.scan(step, counting.init(keys[0]), keys)[1]
    assert offsets[1] != offsets[25] == offsets[-1]  # three episodes take at most 21 steps


@pytest.mark.parametrize("rule", [None, jaxq.Zap()])
@pytest.mark.slow
def test_an_agent_adds_its_offset_and_keeps_it_in_its_file(rule, tmp_path):
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    agent = jaxq.Agent(env, 0.9, target=jaxq.Relative(), policy=jaxq.Oblivious(), rule=rule)
    agent.train(steps=20_000)
    agent.save(tmp_path / "agent.npz")
    for each in agent, jaxq.Agent.load(tmp_path / "agent.npz"):
        assert_allclose(each.q_values(1), [-0.81, -0.9, -1, -0.9], atol=0.01)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"nu gives probabilities to a finite MDP.*Leave it out"):
        jaxq.q_learning(coin(False), q=LINE, target=jaxq.Relative(nu=[[1.0]]))
    with pytest.raises(ValueError, match="discount below 1 where an episode can end"):
        jaxq.q_learning(coin(True, 1), q=LINE, target=jaxq.Relative())
    learner = sticky(target=jaxq.AverageCost())
    with pytest.raises(ValueError, match=r"running mean.*learner.q_values.*nu="):
        learner.target.estimate(np.ones((2, 1)))
    with pytest.warns(UserWarning, match=r"leaves out that lag.*nu="):
        theory.covariance(sticky(target=jaxq.Relative(), policy=jaxq.Gibbs(0.5, kappa=1)))


def coin_tosses(gain, **options):
    """ψ is 1 or 3 by a fair coin, and the cost is 1 in the first state."""
    mdp = jaxq.MDP([[[0.5, 0.5]]] * 2, [[1.0], [0.0]], discount=0.5)
    rule = jaxq.RobbinsMonro(jaxq.PowerLaw(gain, 1, cap=0.02))
    parts = {"q": jaxq.Linear([[[1.0]], [[3.0]]]), "target": jaxq.Relative(delta=4), "rule": rule}
    return jaxq.q_learning(mdp, **parts, **options)


@pytest.mark.parametrize("gain", [0.06, 0.5])
def test_under_a_step_of_g_over_n_the_covariance_is_that_of_theta_and_the_mean_together(gain):
    psi, theta, slope = np.array([1.0, 3.0]), 0.5 / 19, -19  # −E[ψ²] + γψ̄² − δψ̄² = −5 + 2 − 16
    f = psi[:, None] * ([[1], [0]] + (0.5 * psi - psi[:, None] - 4 * 2) * theta)  # at (x, x′)
    pushes = np.broadcast_to(((psi - 2) * theta)[:, None], (2, 2))
    both = np.stack([gain * f, pushes])
    lag = both.mean(1) @ both.mean(2).T / 2  # a sample shares only x′ with the next
    noise = np.einsum("ixy,jxy->ij", both, both) / 4 + lag + lag.T
    drift = np.array([[gain * slope, gain * -4 * 2], [0, -1]])
    joint = scipy.linalg.solve_continuous_lyapunov(drift + np.eye(2) / 2, -noise)
    assert_allclose(theory.covariance(coin_tosses(gain)), joint[0, 0], rtol=1e-6)
    average = -2 * np.linalg.solve(drift, joint)[0, 0]
    assert_allclose(theory.covariance(coin_tosses(gain), averaged=True), average, rtol=1e-6)


@pytest.mark.slow
def test_runs_have_that_covariance_and_the_best_gain_makes_it_least():
    learner, runs = coin_tosses(0.5), 4096
    measured = theory.empirical_covariance(jaxq.run(learner, steps=20_000, runs=runs))
    assert_allclose(measured, theory.covariance(learner), rtol=4 * (2 / runs) ** 0.5)
    least, best, trace = theory.scalar_gains(learner)
    assert least == pytest.approx(0.5 / 19)
    lower, at, higher = (theory.covariance(coin_tosses(k * best)).item() for k in (0.9, 1, 1.1))
    assert min(lower, higher) > at == pytest.approx(trace)
    assert theory.covariance(coin_tosses(0.9 * least)) == np.inf


def test_a_sample_with_no_memory_takes_the_mean_at_its_limit():
    learner, key = coin_tosses(1), jax.random.key(0)
    _, t = learner.step(learner.init(key), key)
    here, there = (1 + 2 * int(x) for x in (t.observation, t.next_observation))
    sample = learner.sample(jnp.ones(1), t)
    assert_allclose(sample.vector.to_array(1), here * (t.cost + there / 2 - here - 8), rtol=1e-5)


@pytest.mark.parametrize("decay", [None, pytest.param(0.6, marks=pytest.mark.slow)])
def test_the_theory_follows_the_mean_as_the_policy_moves_it(decay):
    def build(nu=None):
        target = jaxq.Relative(delta=0.7, nu=nu)
        parts = {"q": jaxq.Linear(FEATURES["dense"]), "policy": jaxq.Gibbs(0.2, kappa=1.5)}
        target = target if decay is None else jaxq.Traces(decay, target=target)
        return jaxq.q_learning(MODEL, **parts, target=target)

    learner, (theta, direction) = build(), np.random.default_rng(0).normal(size=(2, 4))
    ending = (MODEL.probabilities * MODEL.terminal).sum(-1)
    nu = theory.stationary_law(learner, theta) * (1 + ending * GAMMA / (1 - GAMMA))
    assert_allclose(theory.mean_flow(learner, theta), theory.mean_flow(build(nu / nu.sum()), theta))
    up, down = theory.mean_flow(learner, theta + np.outer([1e-6, -1e-6], direction))
    assert_allclose(theory.jacobian(learner, theta) @ direction, (up - down) / 2e-6, atol=1e-7)


class Summing(jaxq.Rule):
    def init(self, theta):
        return 0 * theta

    def update(self, total, sample, n):
        return 0 * total, total + sample.f


@pytest.mark.parametrize("decay", [0.0, 0.9])
@pytest.mark.slow
def test_the_noise_includes_that_of_the_mean(decay):
    features, theta, steps, runs = 1 + 2 * FEATURES["dense"][..., :2], [2.0, -1.0], 2000, 4000
    target = jaxq.Traces(decay, target=jaxq.Relative(delta=2)) if decay else jaxq.Relative(delta=2)
    parts = {"q": jaxq.Linear(features), "target": target, "rule": Summing(), "theta0": theta}
    learner = jaxq.q_learning(MODEL, **parts)
    record = jaxq.Record(every=steps, total=lambda state: state.rule)
    totals = jaxq.run(learner, steps=steps, runs=runs, record=record).records["total"][:, -1]
    wanted = theory.noise_covariance(learner, theta)
    assert_allclose(np.cov(totals.T) / steps, wanted, atol=4 * wanted.max() * (2 / runs) ** 0.5)


@pytest.mark.parametrize("rule", [jaxq.Zap(), jaxq.RobbinsMonro(jaxq.PowerLaw(0.5, 0.6, 0.1))])
@pytest.mark.slow
def test_the_covariance_is_that_of_the_runs(rule):
    mdp = jaxq.MDP([[[0.7, 0.3]], [[0.4, 0.6]]], [[1.0], [2.0]], discount=0.9)
    q = jaxq.Linear([[[1.0]], [[2.0]]])
    learner = jaxq.q_learning(mdp, q=q, target=jaxq.Relative(), rule=rule)
    result, power = jaxq.run(learner, steps=20_000, runs=2000), learner.rule.limiting_gain().power
    measured = theory.empirical_covariance(result, power=power)
    assert_allclose(measured, theory.covariance(learner), rtol=0.2)


@pytest.mark.slow
def test_an_interval_from_one_run_warns_that_it_misses_the_noise_of_the_mean():
    mdp = jaxq.MDP([[[0.7, 0.3]], [[0.4, 0.6]]], [[1.0], [2.0]], discount=0.3)
    q = jaxq.Linear([[[1.0, 0.0]], [[1.0, 1.0]]])
    learner = jaxq.q_learning(mdp, q=q, target=jaxq.Relative(), rule=jaxq.Zap())
    result = jaxq.run(learner, steps=20_000, runs=100, record=jaxq.Record("theta", every=100))
    with pytest.warns(UserWarning, match="running mean.*several runs"):
        found = theory.confidence_intervals(result, "theta", method="random-scaling")
    wanted = theory.equilibria(learner)[0].theta
    assert ((found.low < wanted) & (wanted < found.high))[:, 0].mean() < 0.88
    together = theory.confidence_intervals(result, "theta", level=0.999)
    assert ((together.low < wanted) & (wanted < together.high)).all()
