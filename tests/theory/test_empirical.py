import dataclasses
import warnings

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxq
from jaxq import PowerLaw, mdps, theory

TOO_SHORT = pytest.mark.filterwarnings("ignore:.* may misjudge the error")
METHODS = ["random-scaling", "batch-means"]
SIX = mdps.six_state(0.8)


@pytest.fixture(scope="module")
def result():
    learner = jaxq.q_learning(mdps.six_state(), rule=jaxq.Zap())
    return jaxq.run(learner, steps=2000, runs=6, record=jaxq.Record("theta", every=400))


def with_diverged(result, count):
    diverged = np.arange(6) < count
    theta = np.where(diverged[:, None], np.nan, result.theta)
    return dataclasses.replace(result, final=result.final | {"theta": theta, "diverged": diverged})


def test_over_runs_against_numpy_and_scipy(result):
    kept, result = result.theta[2:].astype(float), with_diverged(result, 2)
    assert_allclose(theory.empirical_covariance(result), 2000 * np.cov(kept.T), rtol=1e-9)
    expected = scipy.stats.t.interval(0.9, 3, kept.mean(0), scipy.stats.sem(kept))
    assert_allclose(theory.confidence_intervals(result, level=0.9), [kept.mean(0), *expected])


@TOO_SHORT
def test_batch_means_of_a_running_mean(result):
    sums = result.records["theta"][0].astype(float) * result.record_steps[:, None]
    expected = 400 * np.cov(np.diff(sums, axis=0).T / 400)
    assert_allclose(theory.batch_means(result, batches=4)[0], expected, rtol=1e-6)


def test_forbidden_actions_and_a_loaded_result(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded, allowed = jaxq.load_result(tmp_path / "result.npz"), mdps.six_state().allowed
    of_q = np.array(theory.confidence_intervals(loaded, "q_values"))
    assert_allclose(of_q[:, allowed], theory.confidence_intervals(result))
    assert (of_q[:, ~allowed] == np.inf).all()
    with pytest.raises(ValueError, match="loaded result"):
        theory.batch_means(loaded, batches=4)


@TOO_SHORT
def test_diverged_runs_give_no_limits(result):
    result = with_diverged(result, 5)
    assert np.isinf(theory.empirical_covariance(result)).all()
    assert np.isinf(theory.confidence_intervals(result)[1:]).all()
    finite = np.isfinite(theory.batch_means(result, batches=4)).all((1, 2))
    assert finite.tolist() == [False] * 5 + [True]


def test_what_is_missing_is_named(result):
    with pytest.raises(ValueError, match=r"Record\('theta', every=10\)"):
        theory.batch_means(result)
    with pytest.raises(ValueError, match="average_from"):
        theory.empirical_covariance(result, averaged=True)
    with pytest.raises(TypeError, match="takes the result"):
        theory.confidence_intervals(result.theta)
    with pytest.raises(ValueError, match="method must be"):
        theory.confidence_intervals(result, method="bootstrap")
    with pytest.raises(ValueError, match="no batches"):
        theory.confidence_intervals(result, method="random-scaling", batches=5)


def with_terms(result, terms):
    """As if θ had been the running mean of `terms` [runs, steps, d]."""
    steps = np.arange(terms.shape[1]) + 1
    means = {"theta": terms.cumsum(1) / steps[:, None]}
    return dataclasses.replace(result, records=means, record_steps=steps)


@TOO_SHORT
@pytest.mark.parametrize(("level", "critical"), [(0.8, 3.875), (0.9, 5.323), (0.95, 6.747)])
def test_random_scaling_against_its_formula_and_published_values(result, level, critical):
    """The values are Abadir and Paruolo's (1997). The first tenth of Zap's run is left out."""
    terms = np.random.default_rng(0).normal(size=(6, 100, 18))
    made = with_terms(result, terms)
    centre, low, high = theory.confidence_intervals(made, level=level, method="random-scaling")
    variance = ((terms[:, 10:] - terms[:, 10:].mean(1, keepdims=True)).cumsum(1) ** 2).sum(
        1
    ) / 90**2
    assert_allclose(centre, terms.mean(1))
    assert_allclose([centre - low, high - centre], [critical * (variance / 100) ** 0.5] * 2, 2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_each_sign_of_a_wrong_interval_is_warned_of(result, method):
    rng, steps = np.random.default_rng(0), np.arange(1000)[:, None]
    noise = rng.normal(size=(6, 1000, 18))
    for words, terms in {
        "last too long": noise + 0.3 * np.sin(steps / 100),  # in no one entry is it plain
        "first steps": noise + 20 * (steps < 10),
        "a few stretches": noise * (rng.random(noise.shape) < 0.004),
        "stood still": 0 * noise,
    }.items():
        with pytest.warns(UserWarning, match=words):
            theory.confidence_intervals(with_terms(result, terms), method=method)
    with warnings.catch_warnings(action="error"):
        theory.confidence_intervals(with_terms(result, noise), method=method)


def coverage(result, method):
    """The share of intervals that hold Q*; and its standard error, if a run's all move as one."""
    _, low, high = theory.confidence_intervals(result, "q_values", method=method)
    truth = jaxq.solve(SIX).q_values
    shares = ((low < truth) & (truth < high))[..., SIX.allowed].mean(-1)
    return shares.mean(), (0.95 * 0.05 / len(shares)) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, None])
def test_one_run_of_zap_covers_as_often_as_it_says(sparse):
    learner = jaxq.q_learning(SIX, rule=jaxq.Zap(sparse=sparse))
    result = jaxq.run(learner, steps=20_000, runs=200, record=jaxq.Record("theta", every=100))
    for method in METHODS:
        with warnings.catch_warnings(action="error"):
            share, error = coverage(result, method)
        assert abs(share - 0.95) < 2 * error


def averaged_watkins(gain, steps, runs):
    rule = jaxq.Watkins(PowerLaw(gain, 0.6, cap=1))
    learner = jaxq.q_learning(SIX, rule=rule, average_from=steps // 5)
    record = jaxq.Record("theta_average", every=steps // 200 or 1)
    return jaxq.run(learner, steps=steps, runs=runs, record=record)


def test_a_short_average_is_warned_of_and_a_longer_one_covers():
    short = averaged_watkins(1, 20_000, 48)
    for method in METHODS:
        with pytest.warns(UserWarning, match="48 of 48 runs: the estimate's errors last too long"):
            assert coverage(short, method)[0] < 0.93
    with warnings.catch_warnings(action="error"):
        share, error = coverage(averaged_watkins(5, 500_000, 48), "random-scaling")
    assert abs(share - 0.95) < 2 * error
    with pytest.warns(UserWarning, match="step size this large"):
        coverage(averaged_watkins(100, 20_000, 48), "random-scaling")
    with pytest.warns(UserWarning, match="never tried"):
        coverage(averaged_watkins(1, 40, 48), "random-scaling")


def test_an_average_under_a_step_of_g_over_n_is_not_told_to_run_for_longer():
    learner = jaxq.q_learning(jaxq.mdps.garnet(3, 2, 2), average_from=500)
    result = jaxq.run(learner, steps=5000, record=jaxq.Record("theta_average", every=20))
    with pytest.warns(UserWarning, match="g/n, the errors .* last as long as the run"):
        theory.confidence_intervals(result, "q_values", method="random-scaling")
