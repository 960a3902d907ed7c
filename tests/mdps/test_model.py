import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mdp_cases import assert_same_model, dense, models, quick
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxq import MDP, mdps, solve

P = np.array(
    [
        [[0.5, 0.5, 0.0], [0.0, 0.0, 1.0]],
        [[0.25, 0.25, 0.5], [1.0, 0.0, 0.0]],
        [[0.0, 0.0, 1.0], [0.0, 0.75, 0.25]],
    ]
)
C = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def test_outcomes_are_packed_to_the_widest_row():
    mdp = MDP(P, C)
    assert mdp.probabilities.shape == (3, 2, 3)
    assert mdp.probabilities.dtype == mdp.costs.dtype == np.float64
    assert_array_equal(mdp.probabilities[2, 1], [0.75, 0.25, 0])
    assert_array_equal(mdp.next_states[2, 1, :2], [1, 2])
    assert_array_equal(dense(mdp)[0], P)
    assert_array_equal(mdp.expected_costs, C)
    assert_array_equal(mdp.initial, [1 / 3] * 3)
    assert repr(mdp) == "MDP(3 states, 2 actions, discount=0.9)"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": changed(P, (1, 1, 0), 0.9)}, r"state 1, action 1 sum to 0\.9,"),
        ({"transitions": changed(P, (1, 1, 0), 0.994)}, r"sum to 0\.994, not 1 \(± 0\.005\)"),
        ({"transitions": changed(P, (1, 1), 0)}, "state 1, action 1 sum to 0, .*`allowed`"),
        ({"transitions": changed(P, (2, 0), [-0.5, 0, 1.5])}, r"state 2, action 0 .* -0\.5"),
        ({"transitions": changed(P, (0, 1, 0), np.nan)}, "state 0, action 1 has probability nan"),
        ({"transitions": changed(P, (0, 1, 0), np.inf)}, "state 0, action 1 sum to inf"),
        ({"transitions": P.transpose(1, 0, 2)}, r"transpose\(1, 0, 2\), or from_mdptoolbox"),
        ({"transitions": P.transpose(0, 2, 1)}, r"transpose\(0, 2, 1\)"),
        ({"transitions": [[[1]], [[1, 0]]]}, "rectangular"),
        ({"transitions": P + 0j}, "real numbers"),
        ({"transitions": sparse.eye_array(4, 3)}, r"\[S·A, S\]"),
        ({"transitions": [sparse.eye_array(3), sparse.eye_array(2)]}, "matrix per action"),
        ({"transitions": np.zeros((0, 2, 0))}, "needs a state and an action"),
        ({"costs": changed(C, (2, 1), np.nan)}, "state 2, action 1 has cost nan"),
        ({"costs": changed(C, (2, 1), -np.inf), "rewards": True}, "reward -inf.*`allowed`"),
        ({"costs": C.T}, r"costs must have shape \[S, A\] = \(3, 2\)"),
        ({"allowed": [[1, 1], [0, 0], [1, 0]]}, "no allowed action in state 1"),
        ({"allowed": [[1, 2], [1, 1], [1, 1]]}, "only True and False"),
        ({"allowed": [True, True]}, "allowed must have shape"),
        ({"discount": 1.01}, r"\[0, 1\], but is 1\.01"),
        ({"discount": -0.1}, r"\[0, 1\], but is -0\.1"),
        ({"discount": np.nan}, "but is nan"),
        ({"discount": [0.5, 0.9]}, "one number"),
        ({"initial": 0}, "each of 3 states"),
        ({"initial": [0.5, 0.2, 0.2]}, r"initial sums to 0\.9"),
        ({"initial": [1.5, -0.5, 0]}, r"state 1 the probability -0\.5"),
        ({"time_limit": 0}, "time_limit"),
        ({"time_limit": 2.5}, "time_limit"),
        ({"rewards": C}, "True or False"),
        ({"state_names": ["a", "b"]}, "2 names for 3 states"),
        ({"state_names": "abcd"}, "too many names for 3 states"),
        ({"action_names": ["go", "go"]}, "repeats 'go'"),
        ({"action_names": ["go", "\0"]}, "no file can store"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        MDP(**{"transitions": P, "costs": C} | changes)


def test_errors_use_the_models_names():
    with pytest.raises(ValueError, match=r"state 'mid', action 'fix' sum to 0\.9"):
        MDP(
            changed(P, (1, 1, 0), 0.9),
            C,
            state_names=["low", "mid", "high"],
            action_names=["run", "fix"],
        )


@pytest.mark.parametrize("successor", [-1, 2, 0.5, np.nan])
def test_a_next_state_must_be_a_state(successor):
    with pytest.raises(ValueError, match=f"state 1, action 0 has next state {successor}"):
        MDP.from_outcomes(np.ones((2, 1, 1)), [[[0]], [[successor]]], np.zeros((2, 1)))


@pytest.mark.parametrize("third", [0.333, np.float32(1 / 3), np.float32(0.333), 0.33333334])
@pytest.mark.filterwarnings("error")
def test_rounded_rows_are_normalised(third):
    mdp = MDP(np.full((3, 1, 3), third), np.ones((3, 1)), initial=[third] * 3)
    assert_allclose(mdp.probabilities, 1 / 3, rtol=1e-15)
    assert_allclose(mdp.initial, 1 / 3, rtol=1e-15)
    assert_allclose(solve(mdp).values, 10, rtol=1e-14)


@quick(40)
@given(st.integers(0, 2**32), st.sampled_from([".3f", ".4f", ".6f", ".3g", ".5g", ".15g"]))
@pytest.mark.filterwarnings("error")
def test_no_rounding_of_a_true_law_gets_a_warning(seed, style):
    law = np.random.default_rng(seed).dirichlet([2] * 5, 5)
    typed = np.array([[float(format(p, style)) for p in row] for row in law])
    assert_allclose(MDP(typed[:, None], np.zeros((5, 1))).probabilities.sum(-1), 1)


@pytest.mark.parametrize(
    "row",
    [[0.996], [0.999999], [0.5, 0.496], [0.335] * 3, [1, 0.004], [0.6123456, 0.3876]],
    ids=str,
)
def test_a_gap_that_rounding_cannot_explain_gets_a_warning(row):
    with pytest.warns(UserWarning, match=f"state 0, action 0 sum to {sum(row):.7g}") as caught:
        MDP.from_outcomes([[row]], [[0]], [[1]])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="initial sums to"):
        MDP(np.eye(len(row))[:, None], np.ones((len(row), 1)), initial=row)


def test_a_remainder_that_rounds_below_zero_is_zero():
    remainder = 1 - 0.9 - 0.1
    assert remainder < 0
    mdp = MDP(changed(P, (0, 0), [0.9, 0.1, remainder]), C)
    assert_array_equal(mdp.probabilities[0, 0], [0.9, 0.1, 0])


def test_a_successor_listed_twice_keeps_both_outcomes():
    mdp = MDP.from_outcomes([[[0.25, 0.75]]], [[[0, 0]]], [[[8, 0]]], discount=0.5)
    assert_array_equal(mdp.probabilities, [[[0.25, 0.75]]])
    assert_array_equal(mdp.costs, [[[8, 0]]])
    assert_allclose(solve(mdp).values, 4)


def test_forbidden_pairs_and_padding_may_hold_anything():
    mdp = MDP.from_outcomes(
        [[[0, 1], [np.nan, -3]]],
        [[[-7, 0], [np.nan, 99]]],
        [[[np.nan, 2], [np.inf, np.nan]]],
        terminal=[[[True, False], [True, True]]],
        allowed=[[True, False]],
        discount=0.5,
    )
    assert (mdp.num_pairs, mdp.episodic) == (1, False)
    assert_array_equal(solve(mdp).q_values, [[4, np.inf]])


SPARSE_FORMS = {
    "csr array": lambda x: sparse.csr_array(x.reshape(6, 3)),
    "csc matrix": lambda x: sparse.csc_matrix(x.reshape(6, 3)),
    "lil array": lambda x: sparse.lil_array(x.reshape(6, 3)),
    "one for each action": lambda x: [sparse.csr_array(x[:, a]) for a in range(2)],
    "dense and sparse": lambda x: (x[:, 0], sparse.coo_array(x[:, 1])),
}


@pytest.mark.parametrize("form", SPARSE_FORMS.values(), ids=SPARSE_FORMS)
def test_sparse_input_gives_the_dense_model(form):
    per_transition = np.arange(18.0).reshape(3, 2, 3)
    expected = MDP(P, per_transition)
    assert_allclose(expected.expected_costs, (P * per_transition).sum(axis=-1))
    assert_same_model(MDP(form(P), form(per_transition)), expected)
    assert_same_model(MDP(form(P), per_transition), expected)
    assert_same_model(MDP(form(P), sparse.csr_array(C)), MDP(P, C))


def test_rewards_become_costs_and_are_remembered():
    mdp = MDP(P, C, rewards=True)
    assert mdp.rewards
    assert_array_equal(mdp.expected_costs, -C)
    assert not np.signbit(MDP(P, 0 * C, rewards=True).costs).any()


def test_a_model_keeps_its_own_copy_and_cannot_be_changed():
    given = {"transitions": P.copy(), "costs": C.copy(), "initial": np.array([1.0, 0, 0])}
    given["allowed"] = np.ones((3, 2), bool)
    mdp = MDP(**given)
    for array in given.values():
        array[...] = 0
    assert_same_model(mdp, MDP(P, C, initial=[1, 0, 0]))
    with pytest.raises(AttributeError, match="immutable"):
        mdp.discount = 0.5
    assert (mdp.with_discount(0.5).discount, mdp.discount) == (0.5, 0.9)


def test_one_wide_row_past_the_limit_is_refused_before_padding():
    states = 20_000
    transitions = sparse.vstack([np.full((1, states), 1 / states), sparse.eye_array(states)])
    with pytest.raises(ValueError, match=r"too large.*100,000,000.*terminal outcome"):
        MDP(transitions.tocsr()[:-1], np.zeros((states, 1)))


@quick(40)
@given(models())
def test_building_from_a_models_own_outcomes_changes_nothing(mdp):
    again = MDP.from_outcomes(
        mdp.probabilities,
        mdp.next_states,
        -mdp.costs if mdp.rewards else mdp.costs,
        terminal=mdp.terminal,
        discount=mdp.discount,
        allowed=mdp.allowed,
        initial=mdp.initial,
        rewards=mdp.rewards,
    )
    assert_same_model(again, mdp)
    assert_allclose(mdp.probabilities.sum(axis=-1), 1, rtol=1e-14)
    assert (np.diff((mdp.probabilities > 0).astype(int)) <= 0).all()


def test_a_model_can_be_built_under_jit_and_vmap():
    q_values = np.arange(6.0).reshape(3, 2)

    @jax.jit
    @jax.vmap
    def error(mix, discount):
        mdp = MDP(mix * P + (1 - mix) / 3, mix * C, discount)
        return mdps.bellman_error(mdp, q_values)

    expected = [
        mix * C + discount * (mix * P + (1 - mix) / 3) @ q_values.min(axis=-1) - q_values
        for mix, discount in [(1, 0.5), (0.25, 0.9)]
    ]
    assert_allclose(error(jnp.array([1, 0.25]), jnp.array([0.5, 0.9])), expected, atol=1e-5)


def test_solve_takes_a_float32_copy_but_not_a_tracer_or_a_batch():
    mdp = mdps.six_state()
    single = jax.tree.map(lambda x: np.float32(x) if np.asarray(x).dtype == float else x, mdp)
    assert_allclose(solve(single).values, solve(mdp).values, rtol=1e-6)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(solve, mdp)
    with pytest.raises(ValueError, match="not a batch"):
        solve(jax.tree.map(lambda x: np.stack([x, x]), mdp))
    with pytest.raises(TypeError, match="takes an MDP"):
        solve(P)
