import gymnasium
import numpy as np
import pytest

import jaxq
from jaxq.plot import policy_grid

LEFT, DOWN, RIGHT, UP = (-1, 0), (0, 1), (1, 0), (0, -1)


def arrows(ax):
    """Each arrow's direction, by its (row, column)."""
    (field,) = ax.collections
    cells = zip(field.Y.tolist(), field.X.tolist(), strict=True)
    return dict(zip(cells, zip(np.sign(field.U), np.sign(field.V), strict=True), strict=True))


@pytest.mark.parametrize(
    ("name", "shape", "moves"),
    [
        ("FrozenLake-v1", (4, 4), [LEFT, DOWN, RIGHT, UP]),
        ("CliffWalking-v1", (4, 12), [UP, RIGHT, DOWN, LEFT]),
    ],
)
def test_arrows_are_the_moves_that_gymnasium_documents(ax, name, shape, moves):
    mdp = jaxq.mdps.from_gymnasium(gymnasium.make(name), discount=0.99)
    policy = np.arange(mdp.num_states) % 4
    assert policy_grid(mdp, -np.eye(4)[policy], shape=shape, ax=ax) is ax
    assert len(arrows(ax)) > 10
    for (_, column), direction in arrows(ax).items():
        assert direction == moves[column % 4]


def test_frozen_lake_shows_rewards_and_no_arrow_in_a_hole(ax):
    policy_grid(jaxq.mdps.from_gymnasium(gymnasium.make("FrozenLake-v1"), discount=0.99), ax=ax)
    assert ax.images[0].get_array()[0, 0] == pytest.approx(0.542026, abs=1e-6)
    assert ax.images[0].colorbar.ax.get_ylabel() == "reward to go"
    assert set(np.ndindex(4, 4)) - set(arrows(ax)) == {(1, 1), (1, 3), (2, 3), (3, 0), (3, 3)}


def corridor():
    stay, right = np.eye(3), np.eye(3)[[1, 2, 2]]
    return jaxq.MDP(
        np.stack([stay, right], 1),
        np.ones((3, 2)),
        allowed=np.array([[1, 1], [1, 1], [1, 0]], bool),
        state_names="abc",
        action_names=["wait", "walk"],
    )


@pytest.mark.filterwarnings("error")
def test_names_forbidden_actions_and_diverged_states(ax):
    policy_grid(corridor(), [[2, 1], [np.nan, 0], [5, -9]], shape=(1, 3), ax=ax)
    assert ax.images[0].get_array().tolist() == [[1, None, 5]]
    assert arrows(ax) == {(0, 0): RIGHT}
    assert [text.get_text() for text in ax.texts] == ["wait", "a", "b", "c"]
    assert ax.texts[0].get_position() == (2, 0)


def test_bad_input_is_named(ax):
    with pytest.raises(ValueError, match="rows × columns = 3 states"):
        policy_grid(corridor(), ax=ax)
    with pytest.raises(ValueError, match=r"result.q_values\[0\]"):
        policy_grid(corridor(), np.zeros((4, 3, 2)), shape=(1, 3), ax=ax)
    with pytest.raises(ValueError, match="past the 10,000"):
        policy_grid(jaxq.mdps.garnet(101**2, 1, 1), ax=ax)


@pytest.mark.parametrize(("last_costs", "drawn"), [([5, 5], 2), ([5, 4], 3)])
def test_a_last_state_has_an_arrow_only_if_its_actions_differ(ax, last_costs, drawn):
    moves = np.array([[0, 1], [0, 2], [1, 2]])[..., None]
    costs = np.array([[9, 1], [9, 1], last_costs])[..., None]
    ends = np.broadcast_to(np.arange(3)[:, None, None] == 2, moves.shape)
    mdp = jaxq.MDP.from_outcomes(np.ones(moves.shape), moves, costs, terminal=ends)
    policy_grid(mdp, shape=(1, 3), ax=ax)
    assert sorted(arrows(ax)) == [(0, column) for column in range(drawn)]
