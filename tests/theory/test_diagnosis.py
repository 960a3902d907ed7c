import json
import re

import gymnasium
import numpy as np
import optax
import pytest

import jaxq
from jaxq import PowerLaw, mdps, theory


def diagnose(learner, **options):
    report = theory.diagnose(learner, **options)
    data = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert (data["verdict"], data["advice"]) == (report.verdict, report.advice)
    assert "nan" not in str(report)
    return report


def test_too_much_exploration(baird):
    report = diagnose(baird(epsilon=0.5))
    assert (report.verdict, report.steps) == ("unstable", None)
    assert report.slowest_rate == pytest.approx(-0.06771834932014678)
    assert "Lower ε below 0.2096" in report.advice[0]
    assert "without bound" in str(report)


def test_local_stability_is_not_called_proved(baird):
    report = diagnose(baird(epsilon=0.05))
    assert report.verdict == "locally stable"
    assert report.slowest_rate == pytest.approx(0.00011559438639387564)
    assert not any("converges" in line or "bounded" in line for line in report.proved)
    assert report.steps > 1e7


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [
        (jaxq.Zap(), "locally stable"),
        (jaxq.ZapZero(), "locally stable"),
        (jaxq.ZapZero(form="printed"), "locally stable"),
        (jaxq.ZapZero(form="first-order"), "unstable"),
        (jaxq.Optax(optax.adam(0.1)), "unknown"),
        (jaxq.GQ(), "unknown"),
    ],
)
def test_the_verdict_is_the_rules_own(baird, rule, verdict):
    assert diagnose(baird(epsilon=0.5, rule=rule)).verdict == verdict


def test_a_gain_that_is_too_low():
    report = diagnose(jaxq.q_learning(mdps.six_state(0.99), rule=jaxq.Watkins(PowerLaw())))
    assert (report.verdict, report.steps) == ("converges", np.inf)
    assert report.least_gain == pytest.approx(50)
    for words in ("Raise the gain above 50", "Relative", "Zap"):
        assert any(words in line for line in report.advice)


def test_the_steps_for_noise_and_for_the_start_in_closed_form():
    coin = jaxq.MDP.from_outcomes([[[0.5, 0.5]]], [[[0, 0]]], [[[0, 4]]], discount=0.5)
    # Q* = 4, and n·Var θ tends to 16 at gain 2.
    noisy = diagnose(jaxq.q_learning(coin, rule=jaxq.Watkins(PowerLaw(2, cap=1))), accuracy=0.001)
    assert (noisy.steps, noisy.optimal_steps) == pytest.approx((1e6, 1e6))
    # Without noise, the error is 4·(1 − 0.001/2)ⁿ.
    steady = jaxq.q_learning(jaxq.MDP([[[1]]], [[2]], 0.5), rule=jaxq.Watkins(0.001))
    assert diagnose(steady).steps == pytest.approx(np.log(100) / 0.0005, rel=0.07)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rule": jaxq.Watkins(0.1)}, "does not fall"),
        ({"rule": jaxq.Watkins(PowerLaw(1, 1.5))}, "finite sum"),
        ({"rule": jaxq.Watkins(optax.linear_schedule(0.5, 0.0, 100))}, "at least|over 1e18"),
        ({"policy": jaxq.EpsilonGreedy(PowerLaw(1, 0.1))}, "ε keeps changing"),
        ({"policy": jaxq.Oblivious([0.5, 0.5, 0, 0])}, "stop being visited"),
    ],
)
def test_convergence_is_not_claimed_outside_the_theorem(options, words):
    report = diagnose(jaxq.q_learning(mdps.garnet(3, 4, 3), **options))
    assert report.verdict != "converges"
    assert any(each in " ".join(report.notes + report.local) for each in words.split("|"))


def test_the_counterexamples(no_solution, two_solutions):
    none = diagnose(no_solution())
    assert (none.verdict, none.equilibrium) == ("no equilibrium", None)
    assert "no solution" in none.proved[0]
    for start, optimal in (([-1, 0.01], True), ([-0.2, 0.6], False)):
        report = diagnose(two_solutions(theta0=start))
        assert report.equilibrium.optimal == optimal
        assert "depends on θ₀" in str(report)
    assert "boundary" in diagnose(two_solutions(theta0=[3, -0.6])).summary


def test_a_stable_equilibrium_that_the_start_does_not_reach():
    features = jaxq.Linear(mdps.no_solution_features())
    mdp = jaxq.MDP([np.eye(2), np.eye(2)], [[1, 2], [2, 4]], 0.9)
    verdicts = [diagnose(jaxq.q_learning(mdp, q=features, theta0=[x])).verdict for x in (0, -100)]
    assert verdicts == ["locally stable", "unstable"]


def test_steps_that_overshoot(baird):
    assert "Cap the step size at 0.2" in diagnose(baird(rule=jaxq.RobbinsMonro(1.0))).advice[0]


def test_a_singular_basis_is_named_and_still_diagnosed(baird):
    features = mdps.baird_features()
    report = diagnose(baird(epsilon=0.5, q=jaxq.Linear(features[..., [*range(14), 3]])))
    assert "15 features have rank 14" in report.notes[0]
    assert report.verdict == "unstable"


@pytest.mark.slow
def test_a_table_of_500_by_6():
    report = diagnose(jaxq.q_learning(mdps.garnet(500, 6, 3, discount=0.99)))
    assert report.verdict == "converges"
    assert report.slowest_rate == pytest.approx(0.01)
    assert report.optimal_steps < report.steps < np.inf
    assert any("Relative" in line for line in report.advice)


def test_pairs_that_training_leaves_are_not_claimed_as_learned():
    report = diagnose(
        jaxq.q_learning(jaxq.MDP([[[1, 0], [1, 0]], [[0, 1], [1, 0]]], [[0, 5], [3, 5]]))
    )
    assert "Its Q is Q*" not in str(report)
    assert any("stops visiting, 2 in all" in line for line in report.local)
    assert any("time_limit" in line for line in report.advice)


def lake(name, discount):
    return mdps.from_gymnasium(gymnasium.make(name), discount=discount)


def errors(learner, steps, runs=8):
    """Each run's largest error, as a share of the largest |Q*|."""
    size = abs(jaxq.solve(learner.mdp).q_values[learner.mdp.allowed]).max()
    return jaxq.run(learner, steps=int(steps), runs=runs).measures["error"] / size


class TestHeadline:
    def test_a_proof_does_not_hide_a_hopeless_speed(self):
        mdp = lake("FrozenLake8x8-v1", 0.99)
        report = diagnose(jaxq.q_learning(mdp))
        assert (report.verdict, report.steps) == ("converges", pytest.approx(4.6e10, rel=0.02))
        assert str(report).startswith("Converges, but is too slow to use: it needs about 4.6e10")
        assert "Zap" in report.advice[0]
        assert str(report).index("What to change") < str(report).index("Proved")

        zap = diagnose(jaxq.q_learning(mdp, rule=jaxq.Zap()))
        assert "too slow" not in zap.summary
        assert "No rule needs far fewer" in zap.summary
        assert "state 60, action 0 is tried once in" in zap.advice[0]
        restarted = mdp._replace(initial=np.full(64, 1 / 64), time_limit=10)
        assert diagnose(jaxq.q_learning(restarted, rule=jaxq.Zap())).steps < zap.steps / 100

    @pytest.mark.parametrize("discount", [0.8, 0.99])
    def test_a_good_learner_gets_no_alarm_and_runs_take_about_that_long(self, discount):
        learner = jaxq.q_learning(mdps.six_state(discount))
        report = diagnose(learner)
        assert report.summary.startswith("Converges, and needs about")
        assert (report.summary.count("."), report.advice, report.notes) == (1, [], [])
        early, late = (np.median(errors(learner, x * report.steps, 32)) for x in (0.25, 4))
        assert early > 0.01 > late

    def test_zap_is_advised_where_only_the_start_is_slow_to_forget(self):
        report = diagnose(jaxq.q_learning(mdps.river_swim()))
        assert report.steps < 2 * report.optimal_steps
        assert "too slow to use" in report.summary
        assert "Zap" in report.advice[0]

    def test_no_rule_is_faster_than_the_first_visit(self):
        rare = jaxq.Oblivious([1 - 1e-5, 1e-5])
        learner = jaxq.q_learning(jaxq.MDP([[[1], [1]]], [[1, 2]]), policy=rare, rule=jaxq.Zap())
        report = diagnose(learner)
        assert (report.steps, report.optimal_steps) == pytest.approx((1e5, 0))

    def test_a_constant_step_is_blamed_for_its_noise(self):
        learner = jaxq.q_learning(mdps.six_state(0.8), rule=jaxq.Watkins(0.1))
        assert "noise keeps it from an error of 1%" in diagnose(learner).summary
        assert np.median(errors(learner, 10**5)) > 0.01

    def test_a_poor_limit_is_in_the_headline(self, two_solutions):
        good, poor = (diagnose(two_solutions(theta0=x)) for x in ([-1, 0.01], [-0.2, 0.6]))
        assert "not optimal" not in good.summary
        assert f"and the best has a reward of {-good.equilibrium.cost:.6g}" in poor.summary

    def test_the_best_gain_is_never_the_slower(self):
        """A queue with quadratic features, whose own covariance takes an age to set in."""
        x, moves = np.arange(30), np.zeros((30, 2, 30))
        for action, service in enumerate([0.25, 0.6]):
            for step, chance in ((1, 0.3), (-1, service), (0, 0.7 - service)):
                moves[x, action, (x + step).clip(0, 29)] += chance
        features = np.stack([np.kron(np.eye(2), [1, i, i * i]) for i in x])
        mdp = jaxq.MDP(moves, x[:, None] + np.array([0, 5]), 0.95)
        report = diagnose(jaxq.q_learning(mdp, q=jaxq.Linear(features)))
        assert (report.steps, report.optimal_steps) == (np.inf, pytest.approx(2.5e6, rel=0.02))
        assert "noise takes 2.5e6 steps, even under the best matrix gain" in report.local[-1]


@pytest.mark.filterwarnings("ignore:At discount 1")
class TestFreeLoops:
    # Wait for nothing, or play once and win 1 with chance 0.4.
    GAME = jaxq.MDP.from_outcomes(
        [[[1, 0], [0.4, 0.6]]],
        [[[0, 0], [0, 0]]],
        [[[0, 0], [1, 0]]],
        terminal=[[[0, 0], [1, 1]]],
        discount=1,
        rewards=True,
        action_names=["wait", "play"],
    )
    SURE = jaxq.MDP.from_outcomes(
        [[[1], [1]]], [[0, 0]], [[0, 1]], terminal=[[0, 1]], discount=1, rewards=True
    )

    @staticmethod
    def values(learner, steps=10**5):
        return -jaxq.run(learner, steps=steps, runs=8).q_values[:, 0].min(-1)

    @staticmethod
    def advised(report, learner):
        discount = float(re.search(r"with_discount\((.*?)\)", report.advice[0])[1])
        return learner.mdp.with_discount(discount)

    def test_a_wait_is_named_and_the_remedy_works(self):
        learner = jaxq.q_learning(self.GAME)
        report = diagnose(learner)
        assert (report.verdict, report.steps, report.proved) == ("unknown", None, [])
        assert "free loop, through (state 0, action 'wait')." in report.summary
        assert "a reward of 0.4 " in report.local[0]
        assert "Locally stable" not in str(report)
        assert np.median(self.values(learner)) == 1
        mended = self.values(jaxq.q_learning(self.advised(report, learner)))
        assert mended == pytest.approx(0.4, abs=0.03)  # six standard deviations

    def test_the_top_row_of_frozen_lake(self):
        mdp = lake("FrozenLake-v1", 1)
        learner = jaxq.q_learning(mdp)
        report = diagnose(learner)
        assert (report.verdict, report.steps) == ("unknown", None)
        assert re.findall(r"state (\d+), action (\d)", report.summary) == [(x, "3") for x in "0123"]
        assert f"{14 / 17:.6g}" in report.advice[0]
        mended = jaxq.q_learning(self.advised(report, learner), rule=jaxq.Zap())
        policies = jaxq.run(mended, steps=10**6, runs=5).q_values.argmin(-1)
        assert np.median(-mdps.evaluate_policy(mdp, policies)[:, 0]) == pytest.approx(14 / 17)

    def test_costs_that_cancel_make_a_loop_free_too(self):
        # Pay 1 to go and get it back to return, or play as before.
        mdp = jaxq.MDP.from_outcomes(
            [[[1, 0], [0.4, 0.6]], [[1, 0], [1, 0]]],
            [[[1, 1], [0, 0]], [[0, 0], [0, 0]]],
            [[[1, 1], [-1, 0]], [[-1, -1], [0, 0]]],
            terminal=[[0, 1], [0, 0]],
            discount=1,
            initial=[1, 0],
        )
        learner = jaxq.q_learning(mdp)
        assert "(state 0, action 0) and (state 1, action 0)." in diagnose(learner).summary
        assert np.median(self.values(learner)) > 0.9

    @pytest.mark.parametrize(("start", "value"), [(0, 1), (-5, 5)])
    def test_without_noise_only_an_optimistic_start_sticks(self, start, value):
        learner = jaxq.q_learning(self.SURE, theta0=np.full(2, float(start)))
        report = diagnose(learner)
        assert self.values(learner) == pytest.approx(value)
        assert ("free loop" in report.summary) == (value != 1)
        assert "free loop" in " ".join([report.summary, *report.notes])

    def test_a_policy_that_leaves_the_loop_is_valued_rightly(self):
        learner = jaxq.q_learning(self.GAME, target=jaxq.Evaluate([[0.5, 0.5]]))
        assert diagnose(learner).verdict == "locally stable"
        assert self.values(learner) == pytest.approx(0.4, abs=0.03)


def test_a_solution_that_depends_on_the_start_is_not_called_the_only_one():
    mdp, roots = mdps.garnet(3, 2, 2), []
    assert "given θ₀" not in str(diagnose(jaxq.q_learning(mdp)))
    for start in 0.0, -50.0:
        learner = jaxq.q_learning(mdp, policy=jaxq.Oblivious([1, 0]), theta0=np.full(6, start))
        report = diagnose(learner)
        assert "given θ₀" in report.proved[-1]
        roots.append(report.equilibrium.theta[0])
    assert roots[0] - roots[1] > 40


def test_a_free_loop_does_not_undo_a_proof_for_a_policy_that_leaves_it():
    mdp = jaxq.MDP(np.eye(2)[[[0, 1], [1, 1]]], [[0, 1], [0, 0]], 1.0, initial=[1, 0])
    report = diagnose(jaxq.q_learning(mdp, target=jaxq.Evaluate([1, 1]), rule=jaxq.RobbinsMonro()))
    assert report.verdict == "converges"
    assert "no harm" in report.notes[0]
