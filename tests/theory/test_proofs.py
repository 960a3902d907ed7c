import itertools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxq
from jaxq import mdps, theory
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.proofs import optimism, prove

MELO, LEE_HE = "Melo, Meyn and Ribeiro", "Lee and He"
CONVERGES = ["convergence", "one root"]
RNG = np.random.default_rng(0)
MOVES, COSTS = RNG.dirichlet(np.ones(2), (2, 2)), RNG.normal(size=(2, 2))
BINS = np.eye(2)[[[0, 1], [1, 0]]]


def proofs(mdp, features, **parts):
    """The criteria alone, without the search for equilibria."""
    report = theory.Diagnosis(None, 0.01)
    prove(Problem(jaxq.q_learning(mdp, q=jaxq.Linear(features), **parts)), report, counted=False)
    return report


def choice(discount):
    """One state and ψ = (1, 3), tried with chances (0.9, 0.1): A = 3.6γ − 1.8 where θ < 0."""
    mdp = jaxq.MDP([[[1], [1]]], [[-1, -1]], discount)
    return {"mdp": mdp, "features": [[[1], [3]]], "policy": jaxq.Oblivious([0.9, 0.1])}


@pytest.mark.parametrize("discount", [0.1, 0.499, 0.5 - 1e-9, 0.5, 0.501])
def test_with_one_feature_both_criteria_stop_where_stability_does(discount):
    expected = {MELO: CONVERGES, LEE_HE: CONVERGES} if discount < 0.4999 else {}
    assert proofs(**choice(discount)).criteria == expected


@pytest.mark.parametrize(("eta", "holds"), [(1.83, True), (0.81 * 9 / 4, False)])
def test_the_ridge_must_pass_its_level(eta, holds):
    setting = choice(0.9) | {"target": jaxq.Regularized(eta)}
    assert ("ridge" in proofs(**setting).criteria) == holds
    moving = proofs(**setting | {"policy": jaxq.EpsilonGreedy(0.9)})
    assert moving.criteria == ({"ridge": ["bounded runs"]} if holds else {})


@pytest.mark.parametrize(("eta", "holds"), [(1.43, False), (1.45, True)])
def test_a_smaller_ridge_counts_in_the_other_criteria(eta, holds):
    found = proofs(**choice(0.9), target=jaxq.Regularized(eta))  # A = 1.44 − η
    assert set(found.criteria) == ({MELO, LEE_HE} if holds else set())


def test_the_criteria_as_their_authors_state_them_are_covered():
    rng, seen = np.random.default_rng(1), []
    for _ in range(40):
        moves, discount = rng.dirichlet(np.ones(2), (2, 2)), rng.uniform(0.4, 0.95)
        psi = BINS * rng.uniform(0.5, 1.5, (2, 2, 1))
        chain = moves.mean(1)
        mu = np.array([chain[1, 0], chain[0, 1]]) / (chain[1, 0] + chain[0, 1])
        gram = np.einsum("x,xui,xuj->ij", mu / 2, psi, psi)
        picks = [psi[[0, 1], actions] for actions in itertools.product(range(2), repeat=2)]
        melo = all(np.linalg.eigvalsh(gram - discount**2 * x.T * mu @ x)[0] > 0 for x in picks)
        onward = [np.einsum("x,xui,xuy,yj->i", mu / 2, psi, moves, x) for x in picks]
        lee_he = (discount * np.array(onward) < gram.diagonal()).all()
        found = proofs(jaxq.MDP(moves, COSTS, discount), psi).criteria
        assert melo <= (MELO in found)
        assert lee_he <= (LEE_HE in found)
        seen.append((melo, lee_he, MELO in found, LEE_HE in found))
    assert (np.ptp(np.array(seen, int), axis=0) == 1).all()


def test_only_the_greedy_target_may_ignore_policies_that_are_never_greedy():
    """A = 0.588γ·(ψ′(0) − ψ′(1)) − 1.8. That difference is 4 if greedy, but can be 6."""
    mdp = jaxq.MDP([[[0.99, 0.01]] * 2, [[0.01, 0.99]] * 2], COSTS, 0.7)
    setting = {"features": [[[1], [3]], [[-1], [-3]]], "policy": jaxq.Oblivious([0.9, 0.1])}
    assert set(proofs(mdp, **setting).criteria) == {MELO, LEE_HE}
    assert not proofs(mdp, **setting, target=jaxq.Evaluate([1, 1])).criteria


class TestBins:
    MDP = jaxq.MDP(MOVES, COSTS, 0.99)

    def test_a_fixed_policy_converges_but_not_to_q_star(self):
        report = theory.diagnose(jaxq.q_learning(self.MDP, q=jaxq.Linear(BINS * [2, -3])))
        assert (report.verdict, report.criteria["binning"]) == ("converges", CONVERGES)
        assert "bins" in report.proved[0]
        assert "Q*" not in report.proved[0]
        assert report.as_dict()["criteria"] == report.criteria

    def test_a_moving_policy_is_only_bounded_unless_the_bins_are_exact(self):
        policy = jaxq.EpsilonGreedy(0.5)
        assert proofs(self.MDP, BINS, policy=policy).criteria == {"binning": ["bounded runs"]}
        exact = proofs(jaxq.MDP(BINS @ MOVES[0], BINS @ COSTS[0], 0.99), BINS, policy=policy)
        assert "converge to Q*" in exact.proved[0]

    def test_uneven_heights_are_not_bins(self):
        assert "binning" in proofs(self.MDP, BINS * [[[1]], [[2]]]).unmet

    @pytest.mark.parametrize(
        "rule",
        [jaxq.RobbinsMonro(0.1), jaxq.RobbinsMonro(jaxq.PowerLaw(1, 0.5)), jaxq.Zap()],
        ids=["constant", "slow", "Zap"],
    )
    def test_other_steps_keep_the_root_and_lose_the_runs(self, rule):
        found = proofs(self.MDP, BINS, rule=rule)
        assert found.criteria["binning"] == ["one root"]
        assert ("Newton flow" in found.proved[-1]) == isinstance(rule, jaxq.Zap)

    def test_a_bin_that_is_read_but_never_tried_spoils_it(self):
        found = proofs(self.MDP, np.eye(2)[[[0, 1], [0, 1]]], policy=jaxq.Oblivious([1, 0]))
        assert found.criteria == {"binning": ["bounded runs"]}

    def test_a_target_of_ones_own_gains_by_its_claim(self):
        class Hedged(jaxq.Target):
            def next_value(self, q_values, allowed):
                return (jnp.min(q_values) + jnp.mean(q_values)) / 2

        class Claimed(Hedged):
            claims = frozenset({"averaging"})

        assert not proofs(self.MDP, BINS, target=Hedged()).criteria
        assert proofs(self.MDP, BINS, target=Claimed()).criteria[LEE_HE] == CONVERGES


def test_a_linear_mdp_has_one_root_but_can_diverge(baird):
    star = theory.diagnose(baird(epsilon=1.0))
    assert (star.verdict, star.criteria) == ("unstable", {"linear MDP": ["exact root"]})
    first_order = theory.diagnose(baird(epsilon=1.0, rule=jaxq.ZapZero(form="first-order")))
    assert "Newton flow" not in " ".join(first_order.proved)
    psi = np.random.default_rng(2).dirichlet(np.ones(2), (2, 2))
    found = proofs(jaxq.MDP(psi @ MOVES[0], psi @ COSTS[0]), psi, policy=jaxq.EpsilonGreedy(0.9))
    assert found.proved[0].startswith("There is exactly one equilibrium, and its Q is Q*")
    for moves, costs in ((psi @ MOVES[0], psi @ COSTS[0] + 1e-8 * COSTS), (MOVES, psi @ COSTS[0])):
        assert "linear MDP" in proofs(jaxq.MDP(moves, costs), psi).unmet


def test_many_policies_are_bounded_at_once_or_refused():
    features = np.random.default_rng(0).normal(size=(40, 3, 8))
    low, high = (proofs(mdps.garnet(40, 3, 5, discount=x), features) for x in (0.5, 0.9))
    assert (low.criteria, low.notes) == ({MELO: CONVERGES}, [])  # γ² < 1/3 is always enough
    assert (high.criteria, high.notes) == ({}, [high.unmet[MELO]])
    assert "too many policies" in high.notes[0]


class TestOptimism:
    @staticmethod
    def tamed(kappa, epsilon=0.1):
        return choice(0.5) | {"policy": jaxq.TamedGibbs(epsilon, kappa=kappa)}

    def test_the_size_of_kappa_in_closed_form(self):
        level = 0.5 * np.log(2) / (1 - 0.5 / 0.9**0.5) / (0.95 * 1 + 0.05 * 9) ** 0.5
        assert 0.619 < level < 0.62
        short = proofs(**self.tamed(0.619))
        assert (short.criteria, short.proved) == ({}, [])
        assert "at least 0.62" in short.notes[0]
        steady = proofs(**self.tamed(0.62), rule=jaxq.RobbinsMonro(0.01))
        assert steady.criteria == {"tamed Gibbs": ["a root", "bounded flow"]}
        assert "bounded runs" in proofs(**self.tamed(0.62)).criteria["tamed Gibbs"]

    def test_the_bound_that_lists_no_policies_is_lower_but_of_use(self, baird, monkeypatch):
        learner = baird(0.5, policy=jaxq.TamedGibbs(0.1, kappa=1, explore=[0.33, 0.67]))
        listed = theory.assumptions(learner).kappa
        monkeypatch.setattr(optimism, "_MOST_POLICIES", 0)
        assert listed <= theory.assumptions(learner).kappa < 4 * listed

    @pytest.mark.parametrize(("epsilon", "holds"), [(0.37, True), (0.38, False), (0.0, False)])
    def test_the_greedy_action_needs_a_chance_above_gamma_squared(self, epsilon, holds):
        found = proofs(**choice(0.9) | {"policy": jaxq.EpsilonGreedy(epsilon)})  # 1 − ε/2 > 0.81
        assert found.criteria == ({"ε-greedy": ["a root", "bounded flow"]} if holds else {})

    def test_epsilon_greedy_is_not_said_to_converge(self, baird):
        report = theory.diagnose(baird(epsilon=1e-4))
        assert (report.verdict, "ε-greedy" in report.criteria) == ("locally stable", True)
        assert "not proved that runs" in theory.assumptions(baird(epsilon=1e-4)).conclusion
        assert "sharper" in theory.assumptions(baird(epsilon=0.01)).conclusion

    def test_a_time_limit_spoils_it(self):
        """Restarting at once gives the weights of the classic θ → 2θ example."""
        moves, psi = [[[0, 1]] * 2] * 2, [[[1], [1]], [[2], [2]]]
        policy = jaxq.EpsilonGreedy(0.01)
        free, cut = (jaxq.MDP(moves, COSTS, initial=[1, 0], time_limit=x) for x in (None, 1))
        assert "ε-greedy" in proofs(free, psi, policy=policy).criteria
        assert not proofs(cut, psi, policy=policy).criteria
        assert theory.jacobian(jaxq.q_learning(cut, q=jaxq.Linear(psi), policy=policy), [1]) > 0

    def test_a_trap_that_only_greed_enters_spoils_it(self):
        mdp = jaxq.MDP([np.eye(2), [[0, 1], [0, 1]]], COSTS, initial=[1, 0])
        policy = jaxq.EpsilonGreedy(0.001, explore=[1, 0])
        found = theory.assumptions(
            jaxq.q_learning(mdp, q=jaxq.Linear(BINS[..., :1]), policy=policy)
        )
        failed = {text for text, holds in found.checks.items() if not holds}
        assert failed - found.unneeded == {"exploring alone gives one recurrent class"}


@pytest.mark.slow
def test_no_proof_is_contradicted_on_random_models(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    import check_proofs

    kinds = ["rarely tried features", "orthogonal features", "bins", "linear MDP", "ridge"]
    found = check_proofs.check(5, 200_000, seed=0, kinds=[*kinds, "ε-greedy", "tamed Gibbs"])
    assert [fault for each in found for fault in check_proofs.contradictions(*each)] == []
    held = {name for _, report, _ in found for name in report.criteria}
    assert held == {*check_proofs.CRITERIA} - {"table", "affine"}

    model, report, ends = next(each for each in found if not abs(each[2]).max() < 1e6)
    report.criteria = {"forged": ["bounded runs", "bounded flow"]}
    assert len(list(check_proofs.contradictions(model, report, ends))) == 2
