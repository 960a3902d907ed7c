import sys
from collections import Counter

import gymnasium
import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from mdp_cases import assert_same_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from jaxq import mdps, solve


class TestGymnasium:
    @pytest.mark.parametrize(
        ("name", "discount", "reward"),
        [
            ("FrozenLake-v1", 0.99, 0.542026),
            ("CliffWalking-v1", 0.99, -12.247898),
            ("Taxi-v4", 0.99, 6.327464),
            ("FrozenLake-v1", 1, 0.823529),
            ("CliffWalking-v1", 1, -13),
        ],
    )
    def test_optimal_reward_from_the_start(self, name, discount, reward):
        mdp = mdps.from_gymnasium(name, discount)
        solution = solve(mdp)
        assert mdp.rewards
        assert -mdp.initial @ solution.values == pytest.approx(reward, abs=1e-6)
        assert_allclose(mdps.evaluate_policy(mdp, solution.policy), solution.values, atol=1e-9)

    def test_taxi_enters_some_states_both_with_and_without_ending(self):
        mdp = mdps.from_gymnasium("Taxi-v4")
        going_on = (mdp.probabilities > 0) & ~mdp.terminal
        assert np.intersect1d(mdp.next_states[mdp.terminal], mdp.next_states[going_on]).size

    def test_a_successor_with_two_rewards_keeps_both(self):
        mdp = mdps.from_gymnasium(gymnasium.make("CliffWalking-v1", is_slippery=True))
        start, up = 36, 0
        assert sorted(mdp.costs[start, up][mdp.next_states[start, up] == start]) == [1, 100]

    @pytest.mark.parametrize(
        ("name", "options"),
        [
            ("FrozenLake8x8-v1", {}),
            ("CliffWalking-v1", {"is_slippery": True}),
            ("Taxi-v4", {"is_rainy": True}),
        ],
    )
    def test_real_steps_follow_the_model(self, name, options):
        env = gymnasium.make(name, **options)
        mdp = mdps.from_gymnasium(env)
        state, _ = env.reset(seed=0)
        observed, expected = Counter(), Counter()
        for action in np.random.default_rng(0).integers(mdp.num_actions, size=2000).tolist():
            following, reward, terminated, truncated, _ = env.step(action)
            law = Counter()
            for k, chance in enumerate(mdp.probabilities[state, action]):
                at = state, action, k
                law[mdp.next_states[at], -mdp.costs[at], mdp.terminal[at]] += chance
            chance = law[following, reward, terminated]
            assert chance > 0
            observed[round(chance, 6)] += 1
            for chance in filter(None, law.values()):
                expected[round(chance, 6)] += chance
            state = env.reset()[0] if terminated or truncated else following
            assert mdp.initial[state] > 0 or not (terminated or truncated)
        counts = [observed[chance] for chance in expected]
        assert stats.chisquare(counts, list(expected.values())).pvalue > 1e-4

    def test_the_tightest_time_limit_is_kept(self):
        env = gymnasium.make("FrozenLake-v1")
        assert mdps.from_gymnasium(env).time_limit == 100
        assert mdps.from_gymnasium(gymnasium.wrappers.TimeLimit(env, 7)).time_limit == 7
        assert mdps.from_gymnasium(env.unwrapped).time_limit is None

    def test_what_the_table_does_not_show_is_refused(self):
        with pytest.raises(ValueError, match="fickle_passenger=False"):
            mdps.from_gymnasium(gymnasium.make("Taxi-v4", fickle_passenger=True))
        doubled = gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda r: r)
        with pytest.raises(ValueError, match="wrapper TransformReward"):
            mdps.from_gymnasium(doubled)

    @pytest.mark.parametrize(
        ("name", "message"),
        [("Blackjack-v1", "no transition table"), ("FrozenLak-v1", "cannot make 'FrozenLak-v1'")],
    )
    def test_other_ids_are_explained(self, name, message):
        with pytest.raises(ValueError, match=message):
            mdps.from_gymnasium(name)

    def test_a_missing_package_is_explained(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "gymnasium", None)
        with pytest.raises(ImportError, match="pip install gymnasium"):
            mdps.from_gymnasium("Taxi-v4")

    def test_a_users_own_table(self):
        env = gymnasium.Env()
        env.P = {0: {1: [(1.0, 1, 2, False)]}, 1: {0: [(1.0, 1, 4, True)], 1: []}}
        with pytest.warns(UserWarning, match="start uniformly"):
            mdp = mdps.from_gymnasium(env, 0.5)
        assert_array_equal(solve(mdp).q_values, [[np.inf, -4], [-4, np.inf]])
        env.P = {0: {0: [(1.0, 0, 2)]}}
        with pytest.raises(ValueError, match=r"must have the form P\[s\]\[a\]"):
            mdps.from_gymnasium(env)

    @pytest.mark.parametrize(
        "change",
        [
            lambda lake, step, action: (lambda s, r, *rest: (s, r - 0.1, *rest))(*step(action)),
            lambda lake, step, action: (lambda s, r, *rest: (s, 2 * r, *rest))(*step(action)),
            lambda lake, step, action: step(action if lake.np_random.random() < 0.99 else 0),
            lambda lake, step, action: (lambda s, r, _, *rest: (s, r, r > 0, *rest))(*step(action)),
        ],
        ids=["a toll", "the goal's reward", "a rare slip", "holes that do not end"],
    )
    def test_a_step_that_differs_from_the_table_is_refused(self, change):
        with pytest.raises(ValueError, match="`step` of OwnLake differs from its table"):
            mdps.from_gymnasium(OwnLake(change, is_slippery=False, map_name="8x8"))

    def test_other_chances_of_the_same_outcomes_are_refused(self):
        def surer(lake, step, action):
            _, lake.s, reward, ended = lake.P[lake.s][action][1]
            return lake.s, reward, ended, False, {}

        with pytest.raises(ValueError, match="differs from its table"):
            mdps.from_gymnasium(OwnLake(surer))

    def test_a_step_that_agrees_is_taken_and_not_disturbed(self):
        lake = OwnLake(lambda lake, step, action: step(action))
        lake.s = 9
        with pytest.warns(UserWarning, match="They agreed in 10,000 trials"):
            mdp = mdps.from_gymnasium(lake)
        assert_same_model(mdp, mdps.from_gymnasium(FrozenLakeEnv()))
        assert lake.s == 9

    def test_a_reset_that_starts_elsewhere_is_pointed_out(self):
        class Late(FrozenLakeEnv):
            def reset(self, **options):
                self.s = 14
                return 14, {}

        with pytest.warns(UserWarning, match="gave state 14 in 500 of 500 trials"):
            mdps.from_gymnasium(Late())

    def test_a_table_on_a_wrapper(self):
        class Tabled(gymnasium.Wrapper):
            P = property(lambda _: [{0: [(1.0, 0, 1.0, True)], 1: [(1.0, -1, 3.0, True)]}])
            initial_state_distrib = np.ones(1)

        env = gymnasium.wrappers.TimeLimit(Tabled(gymnasium.make("Blackjack-v1")), 9)
        mdp = mdps.from_gymnasium(env, discount=1)
        assert (solve(mdp).values, mdp.time_limit) == (-3, 9)

    def test_a_wrapper_that_only_copies_the_table_is_tried(self):
        env = gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda r: r - 1)
        env.P = env.unwrapped.P
        with pytest.raises(ValueError, match="differs from its table"):
            mdps.from_gymnasium(env)


class OwnLake(FrozenLakeEnv):
    def __init__(self, change, **options):
        super().__init__(**options)
        self.change = change

    def step(self, action):
        return self.change(self, super().step, action)


def boxed(matrices):
    box = np.empty(len(matrices), object)
    box[:] = matrices
    return box


BY_ACTION = {
    "array": lambda x: x,
    "lists": lambda x: x.tolist(),
    "tuple of arrays": tuple,
    "object array": lambda x: boxed(list(x)),
    "sparse list": lambda x: [sparse.csr_matrix(block) for block in x],
    "sparse object array": lambda x: boxed([sparse.csr_matrix(block) for block in x]),
}


def toolbox_values(transitions, rewards, discount):
    peer = mdptoolbox.mdp.PolicyIteration(transitions, rewards, discount)
    peer.run()
    return np.array(peer.V)


class TestMdptoolbox:
    def test_the_small_example_from_every_solver(self):
        mdp = mdps.from_mdptoolbox(*mdptoolbox.example.small(), 0.99)
        solution = solve(mdp)
        assert_allclose(-solution.values, [392.299, 386.161], atol=5e-4)
        assert_allclose(-mdps.evaluate_policy(mdp, solution.policy), [392.299, 386.161], atol=5e-4)

    @pytest.mark.parametrize("is_sparse", [False, True])
    def test_the_forest(self, is_sparse):
        mdp = mdps.from_mdptoolbox(*mdptoolbox.example.forest(30, is_sparse=is_sparse), 0.95)
        expected = toolbox_values(*mdptoolbox.example.forest(30), 0.95)
        assert_allclose(-solve(mdp).values, expected, rtol=1e-10)

    def test_the_forests_average_reward(self):
        peer = mdptoolbox.mdp.RelativeValueIteration(*mdptoolbox.example.forest(8), epsilon=1e-10)
        peer.run()
        solution = mdps.solve_average_cost(mdps.from_mdptoolbox(*mdptoolbox.example.forest(8)))
        assert -solution.gain == pytest.approx(peer.average_reward, abs=1e-8)

    @pytest.mark.parametrize("form", BY_ACTION.values(), ids=BY_ACTION)
    @pytest.mark.parametrize(("states", "actions"), [(4, 2), (3, 3), (3, 1)])
    def test_every_form_of_p_with_every_shape_of_r(self, form, states, actions):
        rng = np.random.default_rng(0)
        transitions = rng.dirichlet(np.ones(states), (actions, states))
        for shape in [(states,), (states, actions), (actions, states, states)]:
            rewards = rng.normal(size=shape)
            given = form(rewards) if len(shape) == 3 else rewards
            mdp = mdps.from_mdptoolbox(form(transitions), given, 0.8)
            if shape == (actions,):  # the toolbox takes this for a list of matrices, and fails
                rewards = np.tile(rewards[:, None], actions)
            assert_allclose(-solve(mdp).values, toolbox_values(transitions, rewards, 0.8))

    @pytest.mark.parametrize("form", BY_ACTION.values(), ids=BY_ACTION)
    def test_minus_infinity_or_a_row_of_zeros_forbids(self, form):
        transitions = np.array([[[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]])
        rewards = np.array([[1, -np.inf], [0, 2]])
        per_transition = rewards.T[..., None].repeat(2, axis=-1)
        models = [mdps.from_mdptoolbox(form(transitions), r) for r in (rewards, per_transition)]
        transitions[1, 0] = 0
        with pytest.warns(UserWarning, match="row of zeros .* state 0, action 1"):
            models.append(mdps.from_mdptoolbox(form(transitions), [[1, 99], [0, 2]]))
        for mdp in models:
            assert_array_equal(mdp.allowed, [[1, 0], [1, 1]])
            assert_allclose(-solve(mdp).values, [13.103, 13.793], atol=5e-4)

    def test_wrong_shapes_are_named(self):
        transitions, rewards = mdptoolbox.example.forest(3)
        with pytest.raises(ValueError, match=r"\[A, S, S\], but has \(3, 2, 3\)"):
            mdps.from_mdptoolbox(transitions.transpose(1, 0, 2), rewards)
        with pytest.raises(ValueError, match=r"S = 3 and A = 2, but has \(2, 3\)"):
            mdps.from_mdptoolbox(transitions, rewards.T)


@pytest.fixture(scope="module")
def markov():
    import quantecon  # slow, so not at collection

    return quantecon.markov


class TestQuantEcon:
    @pytest.mark.parametrize(
        "form", [{}, {"sa_pair": True}, {"sa_pair": True, "sparse": True}], ids=str
    )
    def test_solve_agrees_on_random_models(self, markov, form):
        rng = np.random.default_rng(0)
        for beta in (0, 0.5, 0.9, 0.99, 0.999):
            transitions = rng.dirichlet(np.full(20, 0.1), (20, 4))
            rewards = rng.normal(size=(20, 4))
            rewards[:, 1:][rng.random((20, 3)) < 0.3] = -np.inf
            ddp = markov.DiscreteDP(rewards, transitions, beta)
            if form:
                ddp = ddp.to_sa_pair_form(sparse="sparse" in form)
            peer, solution = ddp.solve("policy_iteration"), solve(mdps.from_quantecon(ddp))
            assert_allclose(-solution.values, peer.v, rtol=1e-9)
            assert_array_equal(solution.policy, peer.sigma)

    @pytest.mark.parametrize("row", [[0.5, 0.5], [0, 0], [np.nan, np.inf], [-1, 7]])
    def test_a_reward_of_minus_infinity_forbids_whatever_its_row(self, markov, row):
        transitions = [[[0.5, 0.5], [0, 1]], [[0, 1], row]]
        ddp = markov.DiscreteDP([[5, 10], [-1, -np.inf]], transitions, 0.95)
        q_values = solve(mdps.from_quantecon(ddp)).q_values
        assert_allclose(q_values, [[60 / 7, 9], [20, np.inf]])

    @pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
    @pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [3, 0, 2, 1]])
    def test_the_pair_form_in_any_order_is_the_product_form(self, markov, form, order):
        rewards = np.array([5, 10, -1, -np.inf])
        transitions = np.array([[0.5, 0.5], [0, 1], [0, 1], [0, 0]])
        product = markov.DiscreteDP(rewards.reshape(2, 2), transitions.reshape(2, 2, 2), 0.95)
        pairs = markov.DiscreteDP(
            rewards[order], form(transitions[order]), 0.95, *np.divmod(order, 2)
        )
        assert_same_model(mdps.from_quantecon(pairs), mdps.from_quantecon(product))

    def test_a_chance_of_survival_is_not_scaled_away_in_silence(self, markov):
        with pytest.warns(UserWarning, match=r"sum to 0\.996.* terminal outcome"):
            mdps.from_quantecon(markov.DiscreteDP([[1.0]], [[[0.996]]], 0.99))

    def test_other_objects_are_refused(self):
        with pytest.raises(TypeError, match="takes a DiscreteDP, not tuple"):
            mdps.from_quantecon(mdptoolbox.example.small())
